"""What is known of one DICOM file. Text is decoded for display; the file keeps its own bytes."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

IMPLEMENTATION_CLASS_UID = "2.25.216346712404566797542938686275498105288"

#: Equal for two instances only if they may be treated as one person's.
PatientKey = tuple[str, str, str, str, str]


@dataclass(frozen=True, slots=True)
class Patient:
    id: str = ""
    issuer: str = ""
    #: In PN form, "Family^Given=ideographic=phonetic".
    name: str = ""
    #: YYYYMMDD when it can be read as a date, else as it came.
    birth_date: str = ""
    sex: str = ""


@dataclass(frozen=True, slots=True)
class Study:
    #: Never empty: for a file that has none, a stand-in derived from the file's other values.
    uid: str
    #: YYYYMMDD and HHMMSS, or empty when absent or unreadable.
    date: str = ""
    time: str = ""
    id: str = ""
    accession: str = ""
    description: str = ""


@dataclass(frozen=True, slots=True)
class Series:
    #: Never empty, like a study's.
    uid: str
    number: int | None = None
    modality: str = ""
    description: str = ""


@dataclass(frozen=True, slots=True)
class Instance:
    path: Path
    size: int
    #: Of the whole file, in hex.
    sha256: str
    #: Where the data set starts, after any preamble and File Meta Information.
    data_offset: int
    sop_class: str
    sop_uid: str
    transfer_syntax: str
    patient: Patient
    study: Study
    series: Series
    number: int | None
    #: Frames of top-level pixel data; 0 for an object that has none.
    frames: int
    #: The top-level elements that directory records and queries need, as an Explicit VR Little
    #: Endian data set in tag order, with defined lengths and text bytes as they came.
    keys: bytes
    #: A close estimate of the file's size once it is Explicit VR Little Endian.
    explicit_size: int
    #: The data set may go on a disc in its own transfer syntax byte for byte.
    verbatim: bool
    #: Why the instance is not whole (such as short pixel data); empty when it is.
    defect: str = ""

    @property
    def patient_key(self) -> PatientKey:
        return patient_key(self.patient, self.study.uid)


def patient_key(patient: Patient, study_uid: str) -> PatientKey:
    """Same ID, issuer, name and birth date, ignoring letter case and padding.

    Without a Patient ID nothing shows that two studies are one person's, so each stands alone.
    """
    groups = ("^".join(map(_fold, group.split("^"))) for group in patient.name.split("="))
    name = "=".join(group.rstrip("^") for group in groups).rstrip("=")
    patient_id = _fold(patient.id)
    alone = "" if patient_id else study_uid
    return patient_id, _fold(patient.issuer), name, patient.birth_date, alone


def _fold(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(" \0")).lower()
