"""A report as a Basic Text SR (PS3.3 A.35.1) and Encapsulated PDFs (PS3.3 A.45.1)."""

import json
import struct
import uuid
from collections.abc import Iterator
from datetime import datetime

from pydicom.datadict import keyword_dict
from pydicom.uid import BasicTextSRStorage, EncapsulatedPDFStorage

from publisher import __version__
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID, Instance
from publisher.dicom._meta import file_header
from publisher.dicom._syntaxes import EXPLICIT_LITTLE
from publisher.dicom._text import decode_text
from publisher.dicom._writer import element_header
from publisher.network._records import Record, Value, encode_record, read_record, text_at
from publisher.network.workflow._report import Content, Report, ReportStatus

_NAMESPACE = uuid.UUID(int=int(IMPLEMENTATION_CLASS_UID.removeprefix("2.25.")))
_UTF_8 = "ISO_IR 192"
_SERIES_NUMBERS = {"SR": "9001", "DOC": "9002"}
_TITLES = {
    ReportStatus.PRELIMINARY: "PRELIMINARY report",
    ReportStatus.FINAL: "Final report",
    ReportStatus.CORRECTED: "Corrected report",
    ReportStatus.ADDENDUM: "ADDENDUM to the report",
}
#: PS3.16 CID 7000 and 7002.
_DOCUMENT = ("18748-4", "LN", "Diagnostic Imaging Report")
_FINDING = ("121071", "DCM", "Finding")
_PROCEDURE = ("121065", "DCM", "Procedure Description")
_COMMENT = ("121106", "DCM", "Comment")
_REMARKS = {
    ReportStatus.CORRECTED: "This corrected report replaces any earlier one.",
    ReportStatus.ADDENDUM: "This is an addendum. Read it together with the report.",
}


def series_uids(study_uid: str, report: Report) -> set[str]:
    """Every version of a report goes into these series, and its addenda into two more."""
    return {_series_uid(study_uid, report, modality) for modality in _SERIES_NUMBERS}


def sop_uid(report: Report, like: Instance, number: int) -> str:
    """The same report for the same study and patient is the same instance."""
    return _uid(report.fingerprint, like.study.uid, like.patient_key, number)


def files_of(report: Report, content: Content, like: Instance) -> Iterator[tuple[str, bytes]]:
    """Each with its SOP Instance UID. The patient and the study are those of `like`."""
    keys = read_record(like.keys, EXPLICIT_LITTLE)
    character_set = text_at(keys, keyword_dict["SpecificCharacterSet"])
    parts: list[tuple[int, bytes | None]] = [(0, None)] if content.sections else []
    for number, pdf in [*parts, *enumerate(content.pdfs, 1)]:
        uid, modality = sop_uid(report, like, number), "DOC" if pdf else "SR"
        sop_class = EncapsulatedPDFStorage if pdf else BasicTextSRStorage
        record = _common(report, like, modality) | _record(
            SOPClassUID=sop_class,
            SOPInstanceUID=uid,
            InstanceNumber=str(number or 1),
            ReferringPhysicianName=text_at(keys, keyword_dict["ReferringPhysicianName"]),
        )
        record |= _document(report) if pdf else _text(report, content)
        data = encode_record(record, EXPLICIT_LITTLE, _set_for(like, character_set))
        yield uid, file_header(sop_class, uid, EXPLICIT_LITTLE, "") + data + _encapsulated(pdf)


def _set_for(like: Instance, character_set: str) -> str:
    """The study's own, for the sake of old readers, where the patient is sure to read the same.

    Text that it cannot hold makes the whole instance UTF-8.
    """
    texts = (like.patient.name, like.patient.id, like.patient.issuer)
    if character_set in ("", "ISO_IR 100"):
        same = all(decode_text(each.encode("latin-1", "replace")) == each for each in texts)
        return "ISO_IR 100" if same else _UTF_8
    return _UTF_8


def _common(report: Report, like: Instance, modality: str) -> dict[int, Value]:
    patient, study, written = like.patient, like.study, _written(report)
    record = _record(
        PatientName=patient.name,
        PatientID=patient.id,
        PatientBirthDate=patient.birth_date,
        PatientSex=patient.sex,
        StudyInstanceUID=study.uid,
        StudyDate=study.date,
        StudyTime=study.time,
        StudyID=study.id,
        AccessionNumber=report.heading.accession,
        Modality=modality,
        SeriesInstanceUID=_series_uid(study.uid, report, modality),
        SeriesNumber=_SERIES_NUMBERS[modality],
        SeriesDescription=_TITLES[report.heading.status],
        Manufacturer="discpub",
        SoftwareVersions=__version__,
        ContentDate=f"{written:%Y%m%d}",
        ContentTime=f"{written:%H%M%S}",
        ConceptNameCodeSequence=_code(*_DOCUMENT),
    )
    optional = _record(IssuerOfPatientID=patient.issuer, StudyDescription=study.description)
    return record | {tag: value for tag, value in optional.items() if value}


def _text(report: Report, content: Content) -> dict[int, Value]:
    heading = report.heading
    final = heading.status in (ReportStatus.FINAL, ReportStatus.CORRECTED)
    items = [(_COMMENT, _REMARKS[heading.status])] if heading.status in _REMARKS else []
    items += [(_PROCEDURE, heading.title)] if heading.title else []
    for name, text in content.sections:
        local = (f"{uuid.uuid5(_NAMESPACE, name).hex[:12]}", "99DISCPUB", name)
        items.append((local if name else _FINDING, text))
    record = _record(
        ReferencedPerformedProcedureStepSequence=[],
        PerformedProcedureCodeSequence=[],
        PreliminaryFlag="FINAL" if final else "PRELIMINARY",
        CompletionFlag="COMPLETE" if final else "PARTIAL",
        VerificationFlag="VERIFIED" if final else "UNVERIFIED",
        ValueType="CONTAINER",
        ContinuityOfContent="SEPARATE",
        ContentSequence=[
            _record(
                RelationshipType="CONTAINS",
                ValueType="TEXT",
                ConceptNameCodeSequence=_code(*code),
                TextValue=text.replace("\n", "\r\n"),
            )
            for code, text in items
        ],
    )
    # HL7 calls a result final once it is verified (Table 0123), whether or not it says by whom.
    observer = _record(
        VerifyingObserverName=heading.author or "Not named^",
        VerifyingObserverIdentificationCodeSequence=[],
        VerifyingOrganization=heading.organization or "Not named",
        VerificationDateTime=f"{_written(report):%Y%m%d%H%M%S}",
    )
    return record | _record(VerifyingObserverSequence=[observer]) if final else record


def _document(report: Report) -> dict[int, Value]:
    heading = report.heading
    return _record(
        ConversionType="WSD",
        AcquisitionDateTime="",
        BurnedInAnnotation="YES",  # A report names its patient, which de-identification must know.
        DocumentTitle=": ".join(filter(None, (_TITLES[heading.status], heading.title))),
        VerificationFlag="UNVERIFIED" if heading.status == ReportStatus.PRELIMINARY else "VERIFIED",
    )


def _encapsulated(pdf: bytes | None) -> bytes:
    """These tags come after all of the record's."""
    if not pdf:
        return b""
    elements = (
        ("EncapsulatedDocument", "OB", pdf + b"\0" * (len(pdf) & 1)),
        ("MIMETypeOfEncapsulatedDocument", "LO", b"application/pdf "),
        ("EncapsulatedDocumentLength", "UL", struct.pack("<I", len(pdf))),
    )
    return b"".join(element_header(keyword_dict[k], vr, len(v)) + v for k, vr, v in elements)


def _written(report: Report) -> datetime:
    heading = report.heading
    return datetime.fromtimestamp(heading.issued_at or heading.sent_at or report.received_at)


def _series_uid(study_uid: str, report: Report, modality: str) -> str:
    heading = report.heading
    kind = f"{modality} addenda" if heading.status == ReportStatus.ADDENDUM else modality
    return _uid(study_uid, heading.accession, heading.part, kind)


def _uid(*facts: object) -> str:
    return f"2.25.{uuid.uuid5(_NAMESPACE, json.dumps(['report', *facts])).int}"


def _code(value: str, scheme: str, meaning: str) -> list[Record]:
    return [_record(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def _record(**values: Value) -> dict[int, Value]:
    return {keyword_dict[keyword]: value for keyword, value in values.items()}
