"""ORU^R01 as reports."""

import base64
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from publisher.network.workflow._order_store import OrderStore
from publisher.network.workflow._report import Content, Heading, ReportStatus
from publisher.network.workflow.hl7._message import (
    DATA_TYPE,
    REQUIRED,
    SEGMENT,
    Hl7Error,
    Message,
    Segment,
    seconds,
)
from publisher.network.workflow.hl7._people import line, patient_of, staff_name

MAX_REPORTS, MAX_DOCUMENTS, MAX_TEXT = 100, 20, 1_000_000
_MAX_PIECES = 20_000

#: HL7 Tables 0123 and 0085. Any other status is short of final.
_STATUSES = {
    "F": ReportStatus.FINAL,
    "U": ReportStatus.FINAL,
    "C": ReportStatus.CORRECTED,
    "A": ReportStatus.ADDENDUM,
    **dict.fromkeys("XDW", ReportStatus.WITHDRAWN),
}
#: The suffixes of OBX-3 for narrative reports (HL7 2.5.1 7.2.3).
_SUFFIXES = {"GDT": "", "IMP": "Impression", "REC": "Recommendation", "ADT": "Addendum"}
#: IHE RAD-128 sends the study's UID as an observation.
_STUDY_REFERENCE = "113014"


@dataclass
class _Group:
    pid: Segment
    orc: Segment
    obr: Segment
    observations: list[Segment] = field(default_factory=list)


def read_reports(message: Message, orders: OrderStore) -> Iterator[tuple[Heading, Content]]:
    groups = _groups(message)
    if not 0 < len(groups) <= MAX_REPORTS:
        raise Hl7Error(SEGMENT, f"A result message needs 1 to {MAX_REPORTS} OBR segments.")
    for group in groups:
        obr, patient, status = group.obr, patient_of(group.pid), _status(group)
        heading = Heading(
            patient,
            _accession(group, orders),
            status,
            part=obr.get(4),
            title=line(obr.get(4, 2), 200),
            author=staff_name(obr, 32),
            organization=line(message.header.get(4)),
            issued_at=seconds(obr.get(22)),
            sent_at=seconds(message.header.get(7)),
        )
        withdrawn = status == ReportStatus.WITHDRAWN
        content = Content() if withdrawn else _content(group.observations)
        if {name for name, _ in content.sections} == {_SUFFIXES["ADT"]} and not content.pdfs:
            # Whatever its status, it must not take the place of the report that it adds to.
            heading = replace(heading, status=ReportStatus.ADDENDUM)
        if withdrawn or content != Content():
            yield heading, content
        elif status != ReportStatus.PRELIMINARY and (group.observations or len(groups) == 1):
            raise Hl7Error(REQUIRED, "The report has no text and no PDF in its OBX segments.")


def _groups(message: Message) -> list[_Group]:
    groups: list[_Group] = []
    pid = orc = message.absent
    collecting = False
    for segment in message.segments:
        if segment.name == "PID":
            pid, orc, collecting = segment, message.absent, False
        elif segment.name == "ORC":
            orc = segment
        elif segment.name == "OBR":
            groups.append(_Group(pid, orc, segment))
            orc, collecting = message.absent, True
        elif segment.name in ("OBX", "NTE") and collecting:
            groups[-1].observations.append(segment)
    return groups


def _accession(group: _Group, orders: OrderStore) -> str:
    if accession := group.obr.get(18):
        return accession
    placer, filler = (group.obr.get(n) or group.orc.get(n) for n in (2, 3))
    known = {
        order.details.accession
        for order in orders.numbered("" if filler else placer, filler, "")
        if order.details.patient_id == patient_of(group.pid).id
    }
    if len(known) == 1:
        return known.pop()
    if not filler:
        raise Hl7Error(REQUIRED, "There is no accession number in OBR-18 or OBR-3.")
    return filler


def _status(group: _Group) -> ReportStatus:
    """A report is no more final than its least final part."""
    codes = (each.get(11).upper() for each in group.observations if each.name == "OBX")
    parts = {
        _STATUSES.get(code, ReportStatus.PRELIMINARY) for code in codes if code not in ("", "O")
    }
    stated = group.obr.get(25).upper()
    whole = _STATUSES.get(stated, ReportStatus.PRELIMINARY) if stated else None
    if whole == ReportStatus.WITHDRAWN or parts == {ReportStatus.WITHDRAWN}:
        return ReportStatus.WITHDRAWN
    for status in (
        ReportStatus.ADDENDUM,
        ReportStatus.PRELIMINARY,
        ReportStatus.CORRECTED,
        ReportStatus.FINAL,
    ):
        if status == whole or status in parts:
            return status
    return ReportStatus.PRELIMINARY


def _content(observations: Sequence[Segment]) -> Content:
    sections: list[tuple[str, list[str]]] = []
    documents: list[Segment] = []
    for each in observations:
        kind = each.get(2).upper()
        if each.name == "NTE":
            name, text = "Comment", each.text(3)
        elif each.get(11).upper() in ("D", "W", "X") or each.get(3) == _STUDY_REFERENCE:
            continue
        elif kind == "ED":
            documents.append(each)
            continue
        elif kind == "RP":  # A link into the sender's network means nothing on a disc.
            continue
        else:
            name = _SUFFIXES.get(each.get(3, 1, 2).upper(), each.get(3, 2) or each.get(3))
            text = _value(each, kind)
        # Many senders make an OBX of every line.
        if not sections or sections[-1][0] != name:
            sections.append((name, []))
        sections[-1][1].append(text)
    joined = [(line(name), "\n".join(lines).strip("\n").rstrip()) for name, lines in sections]
    if sum(len(text) for _, text in joined) > MAX_TEXT:
        raise Hl7Error(DATA_TYPE, f"The report has over {MAX_TEXT} characters of text.")
    return Content(tuple(each for each in joined if each[1]), _pdfs(documents))


def _value(observation: Segment, kind: str) -> str:
    if kind in ("CE", "CWE", "CNE"):
        codes = observation.repeats(5)
        return "\n".join(
            observation.get(5, 2, repeat=n) or observation.get(5, repeat=n) for n in codes
        )
    if kind in ("NM", "SN"):
        number = "".join(observation.get(5, component) for component in range(1, 5))
        return f"{number} {observation.get(6)}".strip()
    return observation.text(5)


def _pdfs(observations: Sequence[Segment]) -> tuple[bytes, ...]:
    """A long document may be cut into several OBX segments."""
    texts: list[str] = []
    for each in observations:
        if each.get(5, 4).upper() != "BASE64":
            raise Hl7Error(DATA_TYPE, "An ED value must have Base64 in its fourth component.")
        data = "".join(each.get(5, 5, repeat=n) for n in each.repeats(5)).replace(" ", "")
        if not texts or data.startswith("JVBERi"):  # "%PDF"
            texts.append("")
        texts[-1] += data
    if len(texts) > MAX_DOCUMENTS:
        raise Hl7Error(DATA_TYPE, f"The report has over {MAX_DOCUMENTS} documents.")
    return tuple(map(_pdf, texts))


def _pdf(text: str) -> bytes:
    try:
        # Pieces that were encoded one by one have padding between them.
        pdf = b"".join(
            base64.b64decode(piece + "=" * (-len(piece) % 4), validate=True)
            for piece in re.split("=+", text, maxsplit=_MAX_PIECES)
        )
    except ValueError:
        raise Hl7Error(DATA_TYPE, "The document in OBX-5 is not valid Base64.") from None
    if b"%PDF-" not in pdf[:1024]:
        raise Hl7Error(DATA_TYPE, "The document in OBX-5 is not a PDF. Send text or a PDF.")
    if b"%%EOF" not in pdf.rstrip(b"\0 \r\n")[-2048:]:
        raise Hl7Error(DATA_TYPE, "The PDF in OBX-5 is cut short.")
    return pdf
