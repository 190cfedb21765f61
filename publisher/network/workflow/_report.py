"""A report, and which of its versions counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from publisher.dicom._instance import Patient


class ReportStatus(StrEnum):
    PRELIMINARY = "preliminary"
    FINAL = "final"
    CORRECTED = "corrected"
    #: It adds to the report, and does not replace it.
    ADDENDUM = "addendum"
    #: The sender takes back what it has sent so far.
    WITHDRAWN = "withdrawn"


class ReportState(StrEnum):
    #: No study has its accession number yet.
    WAITING = "waiting"
    ATTACHED = "attached"
    REPLACED = "replaced"
    #: A preliminary one that came after the final one. Jobs of its study are warned.
    UNUSED = "unused"
    #: The study with its accession number is another patient's.
    UNMATCHED = "unmatched"


@dataclass(frozen=True)
class Heading:
    patient: Patient
    accession: str
    status: ReportStatus
    #: The procedure's code. One accession number may have a report for each of several.
    part: str = ""
    title: str = ""
    author: str = ""
    organization: str = ""
    #: When the report was issued, and when its message was sent; 0 if the sender does not say.
    issued_at: float = 0
    sent_at: float = 0


@dataclass(frozen=True)
class Content:
    #: Each a name, which may be empty, and its text.
    sections: tuple[tuple[str, str], ...] = ()
    pdfs: tuple[bytes, ...] = ()


@dataclass(frozen=True)
class Report:
    id: int
    heading: Heading
    state: ReportState
    #: Of the study that it is attached to, or that it does not match.
    study_uid: str
    received_at: float
    fingerprint: str


_RANK = {ReportStatus.PRELIMINARY: 0, ReportStatus.FINAL: 1, ReportStatus.CORRECTED: 2}


@dataclass(frozen=True)
class Standing:
    """Those of one report's versions that nothing has replaced."""

    main: Report | None
    addenda: tuple[Report, ...]
    unused: tuple[Report, ...]


def standing_of(versions: Sequence[Report]) -> Standing:
    """Whatever order they came in. A preliminary one never replaces a final one."""
    dated = all(each.heading.issued_at for each in versions)
    stamped = all(each.heading.sent_at for each in versions)

    def issued(report: Report) -> float:
        return report.heading.issued_at if dated else 0

    def sent(report: Report) -> tuple[float, int]:
        return report.heading.sent_at if stamped else 0, report.id

    def age(report: Report) -> tuple[float, tuple[float, int]]:
        return issued(report), sent(report)

    def merit(report: Report) -> tuple[bool, float, int, tuple[float, int]]:
        rank = _RANK[report.heading.status]
        return rank > 0, issued(report), rank, sent(report)

    def having(status: ReportStatus, reports: Sequence[Report]) -> tuple[Report, ...]:
        return tuple(each for each in reports if each.heading.status == status)

    withdrawals = [age(each) for each in having(ReportStatus.WITHDRAWN, versions)]
    left = [each for each in versions if all(age(each) > other for other in withdrawals)]
    main = max((each for each in left if each.heading.status in _RANK), key=merit, default=None)
    if main is None or main.heading.status == ReportStatus.PRELIMINARY:
        return Standing(main, having(ReportStatus.ADDENDUM, left), ())
    later = [each for each in left if age(each) > age(main)]
    return Standing(
        main, having(ReportStatus.ADDENDUM, later), having(ReportStatus.PRELIMINARY, later)
    )
