"""The fields of the form for a worklist order."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from publisher.console._context import Context
from publisher.network.workflow._order import OrderDetails


@dataclass(frozen=True)
class Box:
    key: str
    title: str
    #: text, name, date, time, number, list, check or choice.
    kind: str = "text"
    hint: str = ""
    #: Each a value and its words.
    choices: Sequence[tuple[str, str]] = ()
    wide: bool = False
    value: Any = ""
    required: bool = False
    longest: int | None = None


_MADE_UP = "Made up if empty"
_SEXES = (("", "Not known"), ("F", "Female"), ("M", "Male"), ("O", "Other"))
_PRIORITIES = (
    ("", "Not set"),
    *((each, each.capitalize()) for each in ("STAT", "HIGH", "MEDIUM", "ROUTINE", "LOW")),
)
#: The last is folded away.
GROUPS = {
    "Patient": (
        Box("patient_name", "Name", "name"),
        Box("patient_id", "Patient ID"),
        Box("birth_date", "Birth date", "date"),
        Box("sex", "Sex", "choice", choices=_SEXES),
    ),
    "Examination": (
        Box("description", "Procedure", wide=True),
        Box("modality", "Modality", hint="CT, MR, US…"),
        Box("accession", "Accession number", hint=_MADE_UP),
        Box("date", "Date (empty: now)", "date"),
        Box("time", "Time", "time"),
        Box("stations", "Station AE titles", "list", "Any station"),
        Box("priority", "Priority", "choice", choices=_PRIORITIES),
        Box("reason", "Reason", wide=True),
        Box("referring_physician", "Referring physician", "name"),
        Box("disc_profile", "Disc when complete", "choice"),
    ),
    "More details": (
        Box("prefetch_from", "Fetch prior studies from", "choice"),
        Box("prefetch_to", "Send prior studies to", "choice"),
        Box("prefetch_studies", "Number of prior studies", "number"),
        Box("issuer", "Issuer of the patient ID"),
        Box("medical_alerts", "Medical alerts", wide=True),
        Box("allergies", "Allergies", "list", "Separated by ;", wide=True),
        Box("weight_kg", "Weight in kg", "number"),
        Box("pregnant", "Pregnant", "check"),
        Box("patient_state", "Patient's state"),
        Box("confidentiality", "Confidentiality"),
        Box("admission_id", "Admission ID"),
        Box("patient_location", "Patient's location"),
        Box("transport", "Transport"),
        Box("requesting_service", "Requesting service"),
        Box("requesting_physician", "Requesting physician", "name"),
        Box("performing_physician", "Performing physician", "name"),
        Box("station_name", "Station name"),
        Box("location", "Station's location"),
        Box("placer_number", "Placer number"),
        Box("filler_number", "Filler number"),
        Box("requested_procedure_id", "Requested procedure ID"),
        Box("step_id", "Step ID"),
        Box("procedure_code", "Procedure code"),
        Box("procedure_scheme", "Procedure code's scheme"),
        Box("protocol_code", "Protocol code"),
        Box("protocol_scheme", "Protocol code's scheme"),
        Box("step_description", "Step description", wide=True),
        Box("study_uid", "Study Instance UID", hint=_MADE_UP, wide=True),
    ),
}


def form_groups(site: Context, order: Mapping[str, Any] | None) -> dict[str, list[Box]]:
    profiles = [(each.name, each.name) for each in site.core.profiles.entries() if each.profile]
    peers = [(name, name) for name in site.home.settings.peers]
    offered = {
        "disc_profile": [("", "No disc"), *profiles],
        "prefetch_from": [("", "Nowhere"), *peers],
        "prefetch_to": [("", "This appliance"), *peers],
    }
    return {
        title: [_filled(box, offered.get(box.key, box.choices), order) for box in boxes]
        for title, boxes in GROUPS.items()
    }


def _filled(box: Box, choices: Sequence[tuple[str, str]], order: Mapping[str, Any] | None) -> Box:
    info = OrderDetails.model_fields[box.key]
    value = order[box.key] if order else "" if info.is_required() else info.default
    if choices and value not in dict(choices):  # A profile or peer that has gone since.
        choices = [*choices, (value, value)]
    lengths = (getattr(each, "max_length", None) for each in info.metadata)
    longest = next(filter(None, lengths), None) if box.kind == "text" else None
    shown = _as_typed(box.kind, value)
    return replace(box, choices=choices, value=shown, required=info.is_required(), longest=longest)


def _as_typed(kind: str, value: Any) -> Any:
    """The page's script turns it back."""
    if kind == "list":
        return "; ".join(value)
    if kind == "number":
        return "" if value is None else f"{value:g}"
    if kind == "date" and value:
        return f"{value[:4]}-{value[4:6]}-{value[6:]}"
    if kind == "time" and value:
        return f"{value[:2]}:{value[2:4]}"
    if kind == "name" and re.fullmatch(r"[^,=^]+\^[^,=^]+", value):
        return value.replace("^", ", ")
    return value
