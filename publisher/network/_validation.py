"""Why an instance that can be read may still be refused (PS3.4 Table B.2-1)."""

import datetime
import re
from collections.abc import Callable

from pydicom.datadict import dictionary_description, tag_for_keyword

from publisher._errors import DiscpubError
from publisher.dicom._instance import Instance
from publisher.dicom._keys import raw_keys

DOES_NOT_MATCH, CANNOT_UNDERSTAND = 0xA900, 0xC000

_UID = re.compile(rb"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+")
_TIME = re.compile(rb"([01][0-9]|2[0-3])([0-5][0-9](([0-5][0-9]|60)(\.[0-9]{1,6})?)?)?")
_NUMBER = re.compile(rb"[+-]?[0-9]{1,11}")
_CODE = re.compile(rb"[A-Z0-9_ ]{1,16}")
# Hanging protocols, colour palettes, implant templates, defined procedure protocols, protocol
# approvals and inventories belong to no patient (PS3.4 Table GG.3-1).
_NO_PATIENT = frozenset(
    "1.2.840.10008.5.1.4." + end
    for end in "38.1 39.1 43.1 44.1 45.1 1.1.200.1 1.1.200.3 1.1.200.7 1.1.201.1".split()  # noqa: SIM905
)


class RefusedError(DiscpubError):
    """The message is the Error Comment, so it has at most 64 characters and names no value."""

    def __init__(self, status: int, comment: str, element: int | None = None) -> None:
        super().__init__(comment)
        self.status = status
        self.element = element


def _is_uid(value: bytes) -> bool:
    return len(value) <= 64 and bool(_UID.fullmatch(value))


def _is_date(value: bytes) -> bool:
    try:
        datetime.date(int(value[:4]), int(value[4:6]), int(value[6:]))
    except ValueError:
        return False
    return len(value) == 8 and value.isdigit()


#: Keyword, whether it must have a value, and what a value must satisfy: the elements that identify
#: an instance and that a disc's directory is made of (PS3.3 C.7 and F.5).
_RULES: tuple[tuple[str, bool, Callable[[bytes], object]], ...] = (
    ("SOPInstanceUID", True, _is_uid),
    ("StudyInstanceUID", True, _is_uid),
    ("SeriesInstanceUID", True, _is_uid),
    ("Modality", True, _CODE.fullmatch),
    ("PatientID", True, bool),
    ("PatientBirthDate", False, _is_date),
    ("PatientSex", False, (b"M", b"F", b"O").__contains__),
    ("StudyDate", False, _is_date),
    ("StudyTime", False, _TIME.fullmatch),
    ("SeriesNumber", False, _NUMBER.fullmatch),
    ("InstanceNumber", False, _NUMBER.fullmatch),
)


def check_identity(instance: Instance, sop_class: str, sop_uid: str) -> None:
    if instance.sop_class != sop_class:
        raise RefusedError(DOES_NOT_MATCH, "SOP Class UID differs from the command's", 0x00080016)
    if instance.sop_uid != sop_uid:
        raise RefusedError(
            DOES_NOT_MATCH, "SOP Instance UID differs from the command's", 0x00080018
        )


def check_strictly(instance: Instance) -> None:
    if instance.defect:
        raise RefusedError(CANNOT_UNDERSTAND, instance.defect.capitalize(), 0x7FE00010)
    keys = raw_keys(instance.keys)
    for keyword, required, is_valid in _RULES[:1] if instance.sop_class in _NO_PATIENT else _RULES:
        tag = tag_for_keyword(keyword) or 0
        value = keys.get(tag, ("", b""))[1].strip(b" \0")
        if not is_valid(value) if value else required:
            fault = "is invalid" if value else "is missing or empty"
            raise RefusedError(DOES_NOT_MATCH, f"{dictionary_description(tag)} {fault}", tag)
