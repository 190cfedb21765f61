"""Patients and staff, from HL7's data types to DICOM's."""

import re

from publisher.dicom._instance import Patient
from publisher.network.workflow.hl7._message import REQUIRED, Hl7Error, Segment

_SEXES = {"F": "F", "M": "M", "O": "O", "A": "O", "N": "O"}
#: XPN-8, in the order of DICOM's component groups (PS3.5 6.2.1.2).
_REPRESENTATIONS = ("A", "I", "P")


def patient_of(pid: Segment) -> Patient:
    """Of several identifiers, the medical record number or the internal one counts."""
    given = [n for n in pid.repeats(3) if pid.get(3, repeat=n)]
    local = [n for n in given if pid.get(3, 5, repeat=n) in ("MR", "PI")]
    field, repeat = (3, (local or given)[0]) if given else (2, 1)
    if not pid.get(field, repeat=repeat):
        raise Hl7Error(REQUIRED, "There is no patient ID in PID-3.")
    groups: dict[str, str] = {}
    for n in sorted(pid.repeats(5), key=lambda n: pid.get(5, 7, repeat=n) not in ("", "L")):
        parts = [pid.get(5, component, repeat=n) for component in range(1, 6)]
        groups.setdefault(pid.get(5, 8, repeat=n) or "A", _name(parts))
    born = pid.get(7)[:8]
    return Patient(
        pid.get(field, repeat=repeat),
        pid.get(field, 4, repeat=repeat),
        "=".join(groups.get(each, "") for each in _REPRESENTATIONS).rstrip("="),
        # DICOM has no form for a year alone, and zeros stand for "unknown".
        born if re.fullmatch("[0-9]{8}", born) and "00" not in (born[4:6], born[6:]) else "",
        _SEXES.get(pid.get(8).upper(), ""),
    )


def staff_name(segment: Segment, field: int) -> str:
    """From an XCN; or an NDL, which has the same parts a level further down."""
    nested = [segment.get(field, 1, sub) for sub in range(2, 7)]
    plain = [segment.get(field, component) for component in range(2, 7)]
    return _name(nested if any(nested) else plain)


def line(text: str, limit: int = 64) -> str:
    """A description that fits a DICOM value."""
    return " ".join(text.replace("\\", "/").split())[:limit].rstrip()


def _name(parts: list[str]) -> str:
    """HL7 has the suffix before the prefix, and DICOM the other way round."""
    family, given, middle, suffix, prefix = (line(re.sub("[=^]", " ", each)) for each in parts)
    return "^".join((family, given, middle, prefix, suffix))[:64].rstrip("^ ")
