"""A technician's PDF as an Encapsulated PDF instance (PS3.3 A.45.1)."""

import io
import os
import struct
import uuid
from datetime import datetime
from pathlib import Path

from pydicom.charset import convert_encodings, encode_string, python_encoding
from pydicom.datadict import dictionary_VR

from publisher import __version__
from publisher._errors import StorageError, UsageError
from publisher.content._attributes import tag_of
from publisher.content._previews import ENCAPSULATED_PDF
from publisher.content._reports import PDF_HEADER_WITHIN
from publisher.content._templates import plain
from publisher.dicom._dataset import open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._meta import file_header
from publisher.dicom._syntaxes import EXPLICIT_LITTLE
from publisher.dicom._text import decode_text
from publisher.dicom._writer import Writer

MAX_PDF_BYTES = 256 * 2**20
#: That of Series Description, where the title also goes.
MAX_TITLE = 64
SERIES_NUMBER = 9000

#: Copied byte for byte where the other instance has them. True marks type 2: present if empty.
_COPIED = {
    "SpecificCharacterSet": False,
    "StudyDate": True,
    "StudyTime": True,
    "AccessionNumber": True,
    "IssuerOfAccessionNumberSequence": False,
    "ReferringPhysicianName": True,
    "StudyDescription": False,
    "PatientName": True,
    "PatientID": True,
    "IssuerOfPatientID": False,
    "IssuerOfPatientIDQualifiersSequence": False,
    "PatientBirthDate": True,
    "PatientSex": True,
    "StudyID": True,
}


def encapsulate_pdf(pdf: bytes, title: str, like: Instance, path: Path, now: datetime) -> None:
    """Write `path` whole or not at all, as a new series of the study that `like` is in."""
    _check(pdf)
    title = plain(title)
    if not 0 < len(title) <= MAX_TITLE:
        raise UsageError(f"Give the document a title of 1 to {MAX_TITLE} characters.")
    sop_uid = _new_uid()
    out = io.BytesIO()
    out.write(file_header(ENCAPSULATED_PDF, sop_uid, EXPLICIT_LITTLE, ""))
    try:
        with open_source(like.path) as source:
            root = parse_file(source).root
            if root.code(tag_of("SOPInstanceUID")) != like.sop_uid:
                raise UsageError("The study has changed. Open it again, then attach the document.")
            copied = {tag_of(key) for key in _COPIED} & root.elements.keys()
            absent = (key for key in _COPIED if tag_of(key) not in copied)
            values = {key: b"" for key in absent if _COPIED[key]}
            values |= _own_values(pdf, like, sop_uid, now)
            values |= _title_values(title, root.value(tag_of("SpecificCharacterSet")))
            root.elements = {tag: root.elements[tag] for tag in copied}
            changes = {tag_of(key): (dictionary_VR(key), value) for key, value in values.items()}
            Writer(out).data_set(root, changes)
        _write(path, out)
    except OSError as error:
        raise StorageError(
            f"The document cannot be stored ({error.strerror}). Check the disk and try again."
        ) from error


def _check(pdf: bytes) -> None:
    if len(pdf) > MAX_PDF_BYTES:
        raise UsageError(
            f"The PDF is larger than the limit of {MAX_PDF_BYTES >> 20} MiB. Make it smaller."
        )
    if b"%PDF-" not in pdf[:PDF_HEADER_WITHIN]:
        raise UsageError("The file is not a PDF. Save or print the document as a PDF first.")
    if b"%%EOF" not in pdf.rstrip(b"\0 \r\n")[-2 * PDF_HEADER_WITHIN :]:
        raise UsageError("The PDF is cut short. Save it again, then attach the new file.")


def _own_values(pdf: bytes, like: Instance, sop_uid: str, now: datetime) -> dict[str, bytes]:
    date, time = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    texts = {
        "InstanceCreationDate": date,
        "InstanceCreationTime": time,
        "SOPClassUID": ENCAPSULATED_PDF,
        "SOPInstanceUID": sop_uid,
        "SeriesDate": date,
        "SeriesTime": time,
        "ContentDate": date,
        "ContentTime": time,
        "AcquisitionDateTime": "",
        "Modality": "DOC",
        "ConversionType": "WSD",
        "Manufacturer": "discpub",
        "SoftwareVersions": __version__,
        "StudyInstanceUID": like.study.uid,
        "SeriesInstanceUID": _new_uid(),
        "SeriesNumber": str(SERIES_NUMBER),
        "InstanceNumber": "1",
        # A report names its patient, which de-identification must know.
        "BurnedInAnnotation": "YES",
        "ConceptNameCodeSequence": "",
        "MIMETypeOfEncapsulatedDocument": "application/pdf",
    }
    return {key: text.encode() for key, text in texts.items()} | {
        "EncapsulatedDocument": pdf,
        "EncapsulatedDocumentLength": struct.pack("<I", len(pdf)),
    }


def _title_values(title: str, character_set: bytes) -> dict[str, bytes]:
    """In the study's character set, since the patient's bytes must keep their meaning."""
    encoded = title.encode("ascii") if title.isascii() else _encode(title, character_set)
    if encoded is None or decode_text(encoded, character_set) != title:
        raise UsageError(
            "The title has letters that this study's character set cannot hold. "
            "Write it without accents, in Latin letters."
        )
    # A backslash would make two values of a description, and some readers count bytes.
    fits = "\\" not in title and len(encoded) <= MAX_TITLE
    return {"DocumentTitle": encoded, "SeriesDescription": encoded if fits else b"Document"}


def _encode(title: str, character_set: bytes) -> bytes | None:
    terms = [term.strip() for term in character_set.decode("latin-1").strip(" \0").split("\\")]
    if not any(terms) or not all(term in python_encoding for term in terms):
        return None
    encodings = convert_encodings(terms)
    # An empty first term is ASCII, which pydicom takes for Latin-1.
    usable = [name for name in encodings if name != python_encoding[""]]
    if not all(c.isascii() or any(c.encode(name, "ignore") for name in usable) for c in title):
        return None
    return encode_string(title, encodings)


def _write(path: Path, out: io.BytesIO) -> None:
    part = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(part, "wb") as file:
            file.write(out.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        os.replace(part, path)
    finally:
        part.unlink(missing_ok=True)


def _new_uid() -> str:
    return f"2.25.{uuid.uuid4().int}"
