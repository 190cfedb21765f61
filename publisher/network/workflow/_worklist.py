"""The Modality Worklist SCP (PS3.4 Annex K)."""

import datetime
from collections.abc import Collection, Iterator, Sequence

from pydicom.datadict import keyword_dict
from pynetdicom import evt
from pynetdicom.presentation import PresentationContext

from publisher.archive._archive import Archive
from publisher.network import _ranges
from publisher.network._association import Link
from publisher.network._commands import Command
from publisher.network._finding import serve_find
from publisher.network._matching import Query
from publisher.network._records import Record, Value, items_at, text_at
from publisher.network._service import Caller, Direct, Handlers, Service
from publisher.network.workflow._access import may_use
from publisher.network.workflow._order import ON_WORKLIST, Order, OrderStatus
from publisher.network.workflow._order_store import OrderStore
from publisher.settings._home import Home

WORKLIST = "1.2.840.10008.5.1.4.31"
_DETACHED_STUDY = "1.2.840.10008.3.1.2.3.1"
_STEPS, _STATION, _DATE, _TIME = 0x00400100, 0x00400001, 0x00400002, 0x00400003
_PREGNANT, _UNKNOWN = "3", "4"  # PS3.3 C.2.4

#: Keys that are matched. A value in any other is ignored, since modalities leave some in.
MATCHING_KEYS = (
    "SpecificCharacterSet",
    "ScheduledStationAETitle",
    "ScheduledProcedureStepStartDate",
    "ScheduledProcedureStepStartTime",
    "Modality",
    "ScheduledPerformingPhysicianName",
    "ScheduledProcedureStepID",
    "ScheduledProcedureStepStatus",
    "RequestedProcedureID",
    "StudyInstanceUID",
    "AccessionNumber",
    "AdmissionID",
    "PatientName",
    "PatientID",
    "IssuerOfPatientID",
    "PatientBirthDate",
    "PatientSex",
)
_MATCHED = frozenset(keyword_dict[each] for each in MATCHING_KEYS)


class Worklist(Service):
    def __init__(self, home: Home, archive: Archive) -> None:
        self._home = home
        self._store = OrderStore(archive)
        self._clock = archive.intake.clock

    @property
    def sop_classes(self) -> Collection[str]:
        return (WORKLIST,)

    @property
    def handlers(self) -> Handlers:
        return {evt.EVT_C_FIND: Direct(self._find)}

    def permits(self, caller: Caller) -> bool:
        settings = self._home.settings
        return may_use(settings.worklist, settings, caller)

    def _find(
        self, link: Link, context: PresentationContext, request: Command, data: bytes
    ) -> None:
        serve_find(link, context, request, data, lambda keys: self.search(keys, link.caller.title))

    def search(self, identifier: Record, calling: str) -> tuple[Query, Iterator[Record]]:
        keys = _for_matching(identifier)
        Query(keys)  # Refuses a bad key before the rules below read it.
        steps = items_at(keys, _STEPS)
        step = _dated(steps[0], datetime.date.fromtimestamp(self._clock())) if steps else {}
        query = Query(keys | {_STEPS: [step]} if steps else keys, combined=False)
        asked = Query(step)
        days = [_ranges.date_bounds(each) for each in asked.values(_DATE)] or [("0", "A")]
        orders = self._store.scheduled(ON_WORKLIST, min(days)[0], max(last for _, last in days))
        by_modality = {k.upper(): v for k, v in self._home.settings.worklist.stations.items()}
        # Whichever station asks is the one that an order without any is scheduled on.
        anywhere = [t for t in asked.values(_STATION) if not {"*", "?"} & set(t)] or [calling]
        return query, (
            record_of_order(
                order, order.details.stations or by_modality.get(order.details.modality) or anywhere
            )
            for order in orders
        )


def _for_matching(keys: Record) -> dict[int, Value]:
    return {
        tag: (value if tag in _MATCHED else "")
        if isinstance(value, str)
        else [_for_matching(item) if tag == _STEPS else _emptied(item) for item in value]
        for tag, value in keys.items()
    }


def _emptied(keys: Record) -> dict[int, Value]:
    return {
        tag: "" if isinstance(value, str) else [_emptied(item) for item in value]
        for tag, value in keys.items()
    }


def _dated(step: Record, today: datetime.date) -> Record:
    """A time range without a date means today, and counts for nothing over several days."""
    if "-" not in text_at(step, _TIME):
        return step
    days = [_ranges.date_bounds(each) for each in Query(step).values(_DATE)]
    if not days:
        return {**step, _DATE: f"{today:%Y%m%d}"}
    return {**step, _TIME: ""} if any(first != last for first, last in days) else step


def record_of_order(order: Order, stations: Sequence[str]) -> Record:
    """Every key that has a value (PS3.4 Table K.6-1). Any other comes back empty."""
    given = order.details
    description = given.description or given.step_description or given.modality or "Procedure"
    step_description = given.step_description or description
    started = order.status == OrderStatus.IN_PROGRESS
    step = _record(
        ScheduledStationAETitle="\\".join(stations),
        ScheduledProcedureStepStartDate=given.date,
        ScheduledProcedureStepStartTime=given.time or "000000",
        Modality=given.modality or "OT",
        ScheduledPerformingPhysicianName=given.performing_physician,
        ScheduledProcedureStepDescription=step_description,
        ScheduledProtocolCodeSequence=_code(
            given.protocol_code, given.protocol_scheme, step_description
        ),
        ScheduledProcedureStepID=step_id_of(order),
        ScheduledStationName=given.station_name,
        ScheduledProcedureStepLocation=given.location,
        ScheduledProcedureStepStatus="STARTED" if started else "SCHEDULED",
    )
    return _record(
        ScheduledProcedureStepSequence=[step],
        RequestedProcedureID=given.requested_procedure_id or given.accession,
        RequestedProcedureDescription=description,
        RequestedProcedureCodeSequence=_code(
            given.procedure_code, given.procedure_scheme, description
        ),
        RequestedProcedurePriority=given.priority,
        ReasonForTheRequestedProcedure=given.reason,
        StudyInstanceUID=given.study_uid,
        ReferencedStudySequence=[
            _record(ReferencedSOPClassUID=_DETACHED_STUDY, ReferencedSOPInstanceUID=given.study_uid)
        ],
        PatientTransportArrangements=given.transport,
        AccessionNumber=given.accession,
        PlacerOrderNumberImagingServiceRequest=given.placer_number,
        FillerOrderNumberImagingServiceRequest=given.filler_number,
        RequestingPhysician=given.requesting_physician,
        RequestingService=given.requesting_service,
        ReferringPhysicianName=given.referring_physician,
        AdmissionID=given.admission_id,
        CurrentPatientLocation=given.patient_location,
        PatientName=given.patient_name,
        PatientID=given.patient_id,
        IssuerOfPatientID=given.issuer,
        PatientBirthDate=given.birth_date,
        PatientSex=given.sex,
        PatientWeight=f"{given.weight_kg:g}" if given.weight_kg else "",
        ConfidentialityConstraintOnPatientDataDescription=given.confidentiality,
        PatientState=given.patient_state,
        PregnancyStatus=_PREGNANT if given.pregnant else _UNKNOWN,
        MedicalAlerts=given.medical_alerts,
        Allergies="\\".join(given.allergies),
    )


def step_id_of(order: Order) -> str:
    return order.details.step_id or str(order.id)


def _code(value: str, scheme: str, meaning: str) -> list[Record]:
    # A scheme that begins with 99 is a local one (PS3.3 8.2).
    code = _record(CodeValue=value, CodingSchemeDesignator=scheme or "99LOCAL", CodeMeaning=meaning)
    return [code] if value else []


def _record(**values: Value) -> Record:
    return {keyword_dict[keyword]: value for keyword, value in values.items()}
