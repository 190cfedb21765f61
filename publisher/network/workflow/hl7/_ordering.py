"""ORM^O01 and OMI^O23 as changes to orders. The fields follow IHE RAD-4 and RAD-13."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from publisher.network._identity import same_id
from publisher.network.workflow._order import Order, OrderStatus
from publisher.network.workflow._orders import Orders
from publisher.network.workflow.hl7._message import (
    DATA_TYPE,
    REQUIRED,
    SEGMENT,
    TABLE_VALUE,
    UNKNOWN_KEY,
    Hl7Error,
    Message,
    Segment,
    local_moment,
    seconds,
)
from publisher.network.workflow.hl7._people import line, patient_of, staff_name
from publisher.settings._workflow import Hl7Settings

MAX_ORDERS = 200

_Place = tuple[str, int, int]

#: For each field of an order, where to look: segment, field and component. The first counts.
IDENTIFIERS = {
    "placer_number": (("ORC", 2, 1), ("OBR", 2, 1)),
    "filler_number": (("ORC", 3, 1), ("OBR", 3, 1)),
    "accession": (("IPC", 1, 1), ("OBR", 18, 1)),
    "requested_procedure_id": (("IPC", 2, 1), ("OBR", 19, 1)),
    "study_uid": (("IPC", 3, 1), ("ZDS", 1, 1)),
    "step_id": (("IPC", 4, 1), ("OBR", 20, 1)),
    "modality": (("IPC", 5, 1), ("OBR", 24, 1)),
    "admission_id": (("PV1", 19, 1), ("PID", 18, 1)),
    "disc_profile": (("ZDP", 1, 1),),
    "prefetch_from": (("ZDP", 2, 1),),
    "prefetch_to": (("ZDP", 3, 1),),
}
#: These are cut to the length that DICOM allows.
DESCRIPTIONS: dict[str, tuple[int, *tuple[_Place, ...]]] = {
    "description": (64, ("OBR", 44, 2), ("OBR", 4, 2), ("OBR", 4, 1)),
    "step_description": (64, ("IPC", 6, 2), ("OBR", 4, 5)),
    "station_name": (16, ("IPC", 7, 1)),
    "location": (16, ("IPC", 8, 1)),
    "reason": (64, ("OBR", 31, 2), ("OBR", 31, 1)),
    "requesting_service": (64, ("ORC", 17, 2), ("ORC", 17, 1)),
    "transport": (64, ("OBR", 30, 1)),
    "patient_state": (64, ("OBR", 12, 2), ("OBR", 12, 1)),
    "medical_alerts": (64, ("OBR", 13, 1)),
    "confidentiality": (64, ("ORC", 28, 2), ("PV1", 16, 1)),
}
#: The scheme is two components after the code.
CODES = {"procedure": (("OBR", 44, 1), ("OBR", 4, 1)), "protocol": (("IPC", 6, 1), ("OBR", 4, 4))}
STAFF = {
    "referring_physician": (("PV1", 8),),
    "requesting_physician": (("OBR", 16), ("ORC", 12)),
    "performing_physician": (("OBR", 34),),
}
START = (("TQ1", 7, 1), ("ORC", 7, 4), ("OBR", 27, 4), ("OBR", 36, 1), ("OBR", 7, 1), ("OBR", 6, 1))
_PRIORITY = (("TQ1", 9, 1), ("ORC", 7, 6), ("OBR", 27, 6), ("OBR", 5, 1))
_PRIORITIES = {"S": "STAT", "A": "HIGH", "R": "ROUTINE", "P": "HIGH", "C": "HIGH", "T": "MEDIUM"}
#: HL7 Table 0074 names sections where DICOM names modalities.
_MODALITIES = {"NMR": "MR", "MRI": "MR", "NMS": "NM", "RUS": "US", "CUS": "US", "VUS": "US"}
_KILOGRAMS = {"kg": 1, "g": 0.001, "lb": 0.45359237, "lbs": 0.45359237, "[lb_av]": 0.45359237}

# HL7 Tables 0119 and 0038.
_NEW, _CHANGE, _CANCEL = ("NW", "SN"), ("XO", "XX", "SC"), ("CA", "OC", "CR", "DC", "OD", "DR")
_STATUSES = {
    "SC": OrderStatus.SCHEDULED,
    "IP": OrderStatus.IN_PROGRESS,
    "CM": OrderStatus.COMPLETED,
    "CA": OrderStatus.CANCELLED,
    "DC": OrderStatus.CANCELLED,
}
_NUMBERS = ("placer_number", "filler_number")


@dataclass
class _Group:
    """The segments of one scheduled step."""

    message: Message
    own: dict[str, Segment] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Segment:
        late = self.message.first(name) if name in ("PID", "PV1") else self.message.absent
        return self.own.get(name, late)

    def value(self, *places: _Place) -> str | None:
        """None when the message says nothing, and empty when it clears the value."""
        for name, number, component in places:
            if text := self[name].get(number, component):
                return text
        return "" if any(self[name].is_null(number) for name, number, _ in places) else None


def take_orders(message: Message, orders: Orders, settings: Hl7Settings, actor: str) -> None:
    """Inside a transaction, so that a fault in one order undoes the whole message."""
    groups = list(_groups(message))
    if not 0 < len(groups) <= MAX_ORDERS:
        raise Hl7Error(SEGMENT, f"An order message needs 1 to {MAX_ORDERS} ORC segments.")
    if len(list(message.all("PID"))) > 1:
        raise Hl7Error(SEGMENT, "An order message may have only one PID segment.")
    sent_at, common = seconds(message.header.get(7)), _patient_values(message)
    touched: set[int] = set()
    for group in groups:
        control, values = group["ORC"].get(1).upper(), common | _values(group)
        if control not in (*_NEW, *_CHANGE, *_CANCEL):
            raise Hl7Error(TABLE_VALUE, f"The order control {control[:8]!r} is not supported.")
        status = _STATUSES.get(group["ORC"].get(5).upper())
        status = OrderStatus.CANCELLED if control in _CANCEL else status
        known = _known(orders, values, control in _CHANGE)
        for patient_id in (order.details.patient_id for order in known):
            if not same_id(values.get("patient_id", patient_id), patient_id):
                problem = "That order is for another patient ID. Cancel it and use new numbers."
                raise Hl7Error(UNKNOWN_KEY, problem)
        if status == OrderStatus.CANCELLED or (control == "SC" and known):
            if not known:
                raise Hl7Error(UNKNOWN_KEY, "There is no order with those numbers to cancel.")
            chosen = known
        else:
            chosen = [each for each in known if each.id not in touched][:1]
            if not chosen:
                chosen = [orders.create(_as_new(values, settings), actor)]
        for order in chosen:
            touched.add(order.id)
            if sent_at and sent_at < order.sent_at:
                continue  # It was overtaken on its way.
            if control in _NEW and order.status == OrderStatus.CANCELLED and not status:
                status = OrderStatus.SCHEDULED
            _change(orders, order, control, status, values if len(chosen) == 1 else {}, actor)
            orders.store.set(order.id, sent_at=sent_at or order.sent_at)


def _change(
    orders: Orders,
    order: Order,
    control: str,
    status: OrderStatus | None,
    values: dict[str, Any],
    actor: str,
) -> None:
    revived = control in _NEW and order.status == OrderStatus.CANCELLED
    # Senders repeat "scheduled" in every change, which must not undo what a modality has said.
    if status and (revived or control == "SC" or status != OrderStatus.SCHEDULED):
        order = orders.set_status(order.id, status, actor)
    if order.status != OrderStatus.CANCELLED:
        if values.get("prefetch_from") == "":
            values = values | {"prefetch_to": ""}
        orders.update(order.id, values, actor)
    elif status != OrderStatus.CANCELLED:
        raise Hl7Error(UNKNOWN_KEY, "That order is cancelled. Send it again as new (NW).")


def _as_new(values: dict[str, Any], settings: Hl7Settings) -> dict[str, Any]:
    keys = ("disc_profile", "prefetch_from", "prefetch_to", "prefetch_studies")
    new = {key: getattr(settings, key) for key in keys} | values
    # Without OBR-18, the filler's number is the accession number at most sites.
    if not new.get("accession") and len(filler := new.get("filler_number", "")) <= 16:
        new["accession"] = filler
    return new if new["prefetch_from"] else new | {"prefetch_to": ""}


def _known(orders: Orders, values: dict[str, Any], changing: bool) -> list[Order]:
    """The orders that a message's numbers name, the likeliest first."""
    numbers = [values.get(key, "") for key in (*_NUMBERS, "accession")]
    if not any(numbers):
        raise Hl7Error(REQUIRED, "The order has no number in ORC-2, ORC-3, OBR-18 or IPC-1.")

    def agreement(order: Order, key: str) -> int:
        ours, theirs = getattr(order.details, key), values.get(key)
        return 0 if not ours or not theirs else 1 if ours == theirs else -1

    found = [
        order
        for order in orders.store.numbered(*numbers)
        if all(agreement(order, key) >= 0 for key in (*_NUMBERS, "step_id"))
        # A cancelled order gives its numbers up to another patient.
        and (order.status != OrderStatus.CANCELLED or agreement(order, "patient_id") >= 0)
    ]
    # One placer's order may become several, told apart by accession number alone.
    if not (changing and len(found) == 1):
        found = [
            each
            for each in found
            if agreement(each, "accession") >= 0 or agreement(each, "filler_number") > 0
        ]
    for key in ("accession", "procedure_code"):
        found = [each for each in found if agreement(each, key) > 0] or found
    return found


def _groups(message: Message) -> Iterator[_Group]:
    """One for each OBR of an ORC, or each of its IPCs. What precedes all ORCs is shared."""
    orders: list[dict[str, list[Segment]]] = []
    shared: dict[str, Segment] = {}
    for segment in message.segments:
        if segment.name == "ORC":
            orders.append({})
        elif segment.name == "OBR" and orders and "OBR" in orders[-1]:
            orders.append({k: v for k, v in orders[-1].items() if k in ("ORC", "TQ1")})
        if orders:
            orders[-1].setdefault(segment.name, []).append(segment)
        else:
            shared.setdefault(segment.name, segment)
    for segments in orders:
        own = shared | {name: found[0] for name, found in segments.items()}
        for step in segments.get("IPC", [message.absent]):
            yield _Group(message, own | {"IPC": step})


def _values(group: _Group) -> dict[str, Any]:
    values: dict[str, Any] = {key: group.value(*places) for key, places in IDENTIFIERS.items()}
    for key in ("disc_profile", "prefetch_from", "prefetch_to"):
        if (values[key] or "").upper() == "NONE":
            values[key] = ""
    values["modality"] = _MODALITIES.get(values["modality"], values["modality"])
    for key, (limit, *places) in DESCRIPTIONS.items():
        text = group.value(*places)
        values[key] = text and line(text, limit)
    for key, sources in CODES.items():
        for name, number, component in sources:
            if (code := group[name].get(number, component)) and code == line(code, 16):
                values[f"{key}_code"] = code
                values[f"{key}_scheme"] = line(group[name].get(number, component + 2), 16)
                break
    for key, fields in STAFF.items():
        names = (staff_name(group[name], number) for name, number in fields)
        values[key] = next(filter(None, names), None)
    if start := group.value(*START):
        moment, timed = local_moment(start, "The order's start")
        values |= {"date": f"{moment:%Y%m%d}", "time": f"{moment:%H%M%S}" if timed else ""}
    values["priority"] = _PRIORITIES.get(group.value(*_PRIORITY) or "")
    if station := group["IPC"].get(9):
        values["stations"] = (station,)
    return {key: value for key, value in values.items() if value is not None}


def _patient_values(message: Message) -> dict[str, Any]:
    pid, visit = message.first("PID"), message.first("PV1")
    if not pid.name:
        return {}
    patient = patient_of(pid)
    allergies = (each.get(3, 2) or each.get(3) for each in message.all("AL1"))
    values = {
        "patient_id": patient.id,
        "issuer": patient.issuer,
        "patient_name": patient.name,
        "birth_date": patient.birth_date,
        "sex": patient.sex,
        "patient_location": line(" ".join(visit.get(3, n) for n in (1, 2, 3))),
        "pregnant": any(visit.get(15, repeat=n) == "B6" for n in visit.repeats(15)),
        "allergies": tuple(line(each) for each in allergies if each),
        "weight_kg": _weight(message),
    }
    cleared: dict[str, Any] = {
        key: "" for key, number in (("birth_date", 7), ("sex", 8)) if pid.is_null(number)
    }
    if visit.get(15) or visit.is_null(15):
        cleared["pregnant"] = False
    return cleared | {key: value for key, value in values.items() if value}


def _weight(message: Message) -> float | None:
    """A weight may decide a dose, so one without a known unit is left out."""
    for each in message.all("OBX"):
        named = {each.get(3).upper(), each.get(3, 2).upper()} & {"BODY WEIGHT", "29463-7", "3141-9"}
        if named and (factor := _KILOGRAMS.get(each.get(6).lower())):
            try:
                return round(float(each.get(5) or 0) * factor, 3)
            except ValueError:
                raise Hl7Error(DATA_TYPE, "The body weight in OBX-5 is no number.") from None
    return None
