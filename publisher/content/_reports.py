"""Structured reports as XHTML (PS3.3 C.17), and encapsulated PDFs as PDFs (PS3.3 C.24)."""

from dataclasses import dataclass
from pathlib import Path

from publisher._errors import UnreadableError
from publisher.content._attributes import Attributes
from publisher.content._cache import write_blob
from publisher.content._rendition import Report
from publisher.content._templates import clock_time, long_date, render
from publisher.dicom._text import display_name

MAX_ITEMS = 20_000
#: Readers of PDF look this far for its header.
PDF_HEADER_WITHIN = 1024

_CONTEXT = frozenset({"HAS OBS CONTEXT", "HAS ACQ CONTEXT", "HAS CONCEPT MOD"})
#: What a reader must know before relying on a report.
_CAUTIONS = (
    ("PreliminaryFlag", "PRELIMINARY", "This report is preliminary."),
    ("CompletionFlag", "PARTIAL", "This report is marked as incomplete."),
    ("VerificationFlag", "UNVERIFIED", "This report has not been verified."),
)


@dataclass(frozen=True, slots=True)
class _Item:
    name: str
    lines: list[str]
    kind: str
    #: It describes the observation rather than being one.
    context: bool
    children: list["_Item"]


def pdf_report(document: Attributes, folder: Path) -> Report:
    element = document.element("EncapsulatedDocument")
    source = document.data.parser.source
    _, at, length, _, _ = element or ("", 0, 0, None, None)
    if b"%PDF-" not in source.read(at, min(length, PDF_HEADER_WITHIN)):
        raise UnreadableError("the document in it is not a PDF")
    stated = document.integer("EncapsulatedDocumentLength")
    # Only the byte that made the length even is dropped, whatever the stated length claims.
    if stated != length and (stated == length - 1 or source.read(at + length - 1, 1) == b"\0"):
        length -= 1
    title = document.line("DocumentTitle") or document.meaning("ConceptNameCodeSequence")
    return Report(title, pdf=write_blob(folder, "document.pdf", source.chunks(at, length)))


def structured_report(document: Attributes) -> Report:
    reader = _Reader(document)
    items = reader.children(document)
    cautions = [words for key, value, words in _CAUTIONS if document.text(key) == value]
    if reader.count > MAX_ITEMS:
        cautions.append(
            f"Only the first {MAX_ITEMS:,} items are shown. The DICOM file holds the whole report."
        )
    details = [
        ("Written", _moment(document.text("ContentDate") + document.text("ContentTime"))),
        ("Referred by", display_name(document.line("ReferringPhysicianName"))),
        ("Institution", document.line("InstitutionName")),
        ("Completion", document.line("CompletionFlagDescription")),
    ]
    for observer in document.items("VerifyingObserverSequence"):
        parts = (
            display_name(observer.line("VerifyingObserverName")),
            observer.line("VerifyingOrganization"),
            _moment(observer.text("VerificationDateTime")),
        )
        details.append(("Verified by", " · ".join(filter(None, parts))))
    body = render("report_body.htm.j2", items=items, cautions=cautions, details=details)
    title = document.meaning("ConceptNameCodeSequence")
    return Report(title, body, tuple(reader.references))


class _Reader:
    def __init__(self, root: Attributes) -> None:
        self.root = root
        self.count = 0
        self.references: dict[str, None] = {}

    def children(self, parent: Attributes) -> list[_Item]:
        items = []
        for item in parent.items("ContentSequence"):
            self.count += 1
            if self.count > MAX_ITEMS:
                break
            kind = item.text("ValueType")
            name = item.meaning("ConceptNameCodeSequence")
            lines = item.lines("TextValue") if kind == "TEXT" else [self._value(item, kind)]
            context = item.text("RelationshipType") in _CONTEXT
            items.append(_Item(name, lines, kind, context, self.children(item)))
        return items

    def _value(self, item: Attributes, kind: str) -> str:
        match kind:
            case "CONTAINER":
                return ""
            case "CODE":
                return item.meaning("ConceptCodeSequence")
            case "NUM":
                return _measurement(item)
            case "PNAME":
                return display_name(item.line("PersonName"))
            case "DATE":
                return long_date(item.text("Date"))
            case "TIME":
                return clock_time(item.text("Time"))
            case "DATETIME":
                return _moment(item.text("DateTime"))
            case "UIDREF":
                return item.text("UID")
            case "IMAGE" | "COMPOSITE" | "WAVEFORM":
                targets = item.items("ReferencedSOPSequence")
                uids = [target.text("ReferencedSOPInstanceUID") for target in targets]
                self.references |= dict.fromkeys(uids)
                return f"{'Object' if kind == 'COMPOSITE' else kind.capitalize()} {', '.join(uids)}"
            case "SCOORD" | "SCOORD3D" | "TCOORD":
                shape = item.text("GraphicType") or item.text("TemporalRangeType")
                return f"Marked {shape.lower()} (a DICOM viewer can show it)"
            case "":
                return self._referred_to(item)
        return f"({kind} content, which a DICOM viewer can show)"

    def _referred_to(self, item: Attributes) -> str:
        """A relationship by reference names its target by position (PS3.3 C.17.3.2.5)."""
        target = self.root
        for position in map(int, item.numbers("ReferencedContentItemIdentifier")[1:]):
            siblings = target.items("ContentSequence")
            if not 1 <= position <= len(siblings):
                return "Refers to an item that is not in the report"
            target = siblings[position - 1]
        name = target.meaning("ConceptNameCodeSequence")
        return f"See: {name}" if name and target is not self.root else "Refers to another item"


def _measurement(item: Attributes) -> str:
    parts = []
    for value in item.items("MeasuredValueSequence"):
        parts.append(value.line("NumericValue"))
        for unit in value.items("MeasurementUnitsCodeSequence"):
            # UCUM's plain codes are the symbols that people use; its bracketed ones are not.
            code = unit.line("CodeValue")
            plain = unit.text("CodingSchemeDesignator") == "UCUM" and not set(code) & set("[{")
            parts.append("" if code == "1" else code if plain else unit.line("CodeMeaning") or code)
    parts.append(item.meaning("NumericValueQualifierCodeSequence"))
    return " ".join(filter(None, parts))


def _moment(value: str) -> str:
    date = long_date(value[:8])
    if date == value[:8]:
        return value
    return f"{date} {clock_time(value[8:])}" if value[8:12].isdigit() else date
