"""Whose instance it is, and of which study and series."""

import datetime
import functools
import re
import uuid

from publisher.dicom._dataset import DataSet
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID, Patient, Series, Study, patient_key
from publisher.dicom._keys import SPECIFIC_CHARACTER_SET
from publisher.dicom._text import decode_text

#: In the order of the fields of Patient, Study and Series.
_PATIENT_TAGS = (0x00100020, 0x00100021, 0x00100010, 0x00100030, 0x00100040)
_STUDY_TAGS = (0x0020000D, 0x00080020, 0x00080030, 0x00200010, 0x00080050, 0x00081030)
_SERIES_TAGS = (0x0020000E, 0x00080060, 0x0008103E)
_SERIES_NUMBER = 0x00200011
_NAMESPACE = uuid.UUID(int=int(IMPLEMENTATION_CLASS_UID.removeprefix("2.25.")))
_DATE = re.compile(r"(\d{4})[-./]?(\d\d)[-./]?(\d\d)", re.ASCII)
_TIME = re.compile(r"([01]\d|2[0-3])(?::?([0-5]\d)(?::?([0-5]\d|60)(?:\.\d*)?)?)?", re.ASCII)


def identify(root: DataSet, sop_class: str, sop_uid: str) -> tuple[Patient, Study, Series]:
    """Equal results are the same objects, so that a large study's instances share them."""
    value = root.value
    charset = value(SPECIFIC_CHARACTER_SET)
    patient = _patient(charset, *map(value, _PATIENT_TAGS))
    study_values = list(map(value, _STUDY_TAGS))
    series_values = list(map(value, _SERIES_TAGS))
    number = whole_number(root, _SERIES_NUMBER)
    study = _study(charset, *study_values)
    series = _series(charset, number, *series_values)
    if not study.uid:
        # Without a Patient ID only a shared series shows that two instances are one person's.
        alone = "" if patient.id else series.uid or sop_uid
        uid = _stand_in("study", patient_key(patient, alone), study.date, study.id, study.accession)
        study = _study(charset, uid, *study_values[1:])
    if not series.uid:
        uid = _stand_in("series", study.uid, number, series.modality, series.description, sop_class)
        series = _series(charset, number, uid, *series_values[1:])
    return patient, study, series


def whole_number(data: DataSet, tag: int) -> int | None:
    """An IS value, if it is one (PS3.5 6.2)."""
    number = data.integer(tag)
    return number if number is not None and -(2**31) <= number < 2**31 else None


@functools.lru_cache(maxsize=1024)
def _patient(charset: bytes, *values: bytes) -> Patient:
    patient_id, issuer, name, born, sex = (decode_text(value, charset) for value in values)
    return Patient(patient_id, issuer, name, _date(born) or born, sex)


@functools.lru_cache(maxsize=1024)
def _study(charset: bytes, *values: bytes) -> Study:
    uid, date, time, *rest = (decode_text(value, charset) for value in values)
    return Study(uid, _date(date), _time(time), *rest)


@functools.lru_cache(maxsize=1024)
def _series(charset: bytes, number: int | None, *values: bytes) -> Series:
    uid, modality, description = (decode_text(value, charset) for value in values)
    return Series(uid, number, modality, description)


def _stand_in(*facts: object) -> bytes:
    return b"2.25.%d" % uuid.uuid5(_NAMESPACE, ascii(facts)).int


def _date(text: str) -> str:
    if not (match := _DATE.fullmatch(text)):
        return ""
    try:
        datetime.date(*map(int, match.groups()))
    except ValueError:
        return ""
    return "".join(match.groups())


def _time(text: str) -> str:
    match = _TIME.fullmatch(text)
    return "".join(match.groups("00")) if match else ""
