"""The Modality Performed Procedure Step SCP (PS3.4 F.7)."""

import logging
import uuid
from collections.abc import Callable, Collection, Sequence
from io import BytesIO
from typing import cast

from pydicom.datadict import keyword_dict
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset
from pynetdicom import evt
from pynetdicom.dimse_primitives import N_CREATE, N_SET
from pynetdicom.events import Event

from publisher._errors import DiscpubError, UnreadableError, UsageError
from publisher.dicom._instance import Patient, Study
from publisher.dicom._syntaxes import EXPLICIT_BIG, IMPLICIT_LITTLE
from publisher.jobs._queue import Queue
from publisher.network._association import link_of
from publisher.network._finding import status
from publisher.network._identity import same_id
from publisher.network._peers import registered_peer
from publisher.network._records import Record, items_at, read_record, text_at
from publisher.network._service import Caller, Handlers, Service
from publisher.network.outbound._routes import Routes
from publisher.network.workflow._access import may_use
from publisher.network.workflow._order_store import OrderStore
from publisher.network.workflow._step_store import WRONG_ENTRY, Step, StepStatus
from publisher.network.workflow._steps import Steps
from publisher.network.workflow._worklist import step_id_of
from publisher.settings._home import Home
from publisher.settings._table import find_name

log = logging.getLogger(__name__)

MPPS = "1.2.840.10008.3.1.2.3.3"
SUCCESS, DUPLICATE, NO_SUCH_STEP, MISSING_ATTRIBUTE = 0x0000, 0x0111, 0x0112, 0x0120
UNABLE_TO_PROCESS = 0xC000
#: The Error ID for a step that "may no longer be updated" (PS3.4 Table F.7.2-2).
STEP_IS_FINAL = 0xA710
_REFERENCES = ("ReferencedImageSequence", "ReferencedNonImageCompositeSOPInstanceSequence")


class RefusedError(DiscpubError):
    """The message fits Error Comment."""

    def __init__(self, code: int, message: str, error_id: int | None = None) -> None:
        super().__init__(message)
        self.code, self.error_id = code, error_id


class Mpps(Service):
    def __init__(self, home: Home, queue: Queue, steps: Steps) -> None:
        self._home = home
        self._archive = queue.archive
        self._steps = steps
        self._store = steps.store
        self._orders = OrderStore(queue.archive)
        self._routes = Routes(queue.archive)

    @property
    def sop_classes(self) -> Collection[str]:
        return (MPPS,)

    @property
    def handlers(self) -> Handlers:
        return {evt.EVT_N_CREATE: self._on_create, evt.EVT_N_SET: self._on_set}

    def permits(self, caller: Caller) -> bool:
        settings = self._home.settings
        return may_use(settings.mpps, settings, caller)

    def create(self, uid: str, attributes: Record) -> Step:
        """Raises RefusedError."""
        with self._archive.database.write():
            if self._store.get(uid):
                raise RefusedError(DUPLICATE, "This step has been created already")
            if _required(attributes, "PerformedProcedureStepStatus") != StepStatus.IN_PROGRESS:
                raise RefusedError(UNABLE_TO_PROCESS, "A new step must be IN PROGRESS")
            scheduled = _items(attributes, "ScheduledStepAttributesSequence")
            if not scheduled:
                raise RefusedError(MISSING_ATTRIBUTE, "No ScheduledStepAttributesSequence")
            study_uids = [_required(item, "StudyInstanceUID") for item in scheduled]
            keys = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate")
            patient = Patient(*(_text(attributes, key) for key in keys))
            accessions = filter(None, (_text(item, "AccessionNumber") for item in scheduled))
            station = _text(attributes, "PerformedStationAETitle")
            self._store.add(uid, patient, accessions, station, _text(attributes, "Modality"))
            orders = [each for item in scheduled for each in self._orders_of(item, patient)]
            self._store.link(uid, study_uids, orders)
            return self.set(uid, attributes)

    def set(self, uid: str, changes: Record) -> Step:
        """Raises RefusedError."""
        with self._archive.database.write():
            step = self._existing(uid)
            if step.status != StepStatus.IN_PROGRESS:
                message = f"The step is {step.status}, and so final"
                raise RefusedError(UNABLE_TO_PROCESS, message, STEP_IS_FINAL)
            wanted = _text(changes, "PerformedProcedureStepStatus") or step.status
            if wanted not in tuple(StepStatus):
                raise RefusedError(UNABLE_TO_PROCESS, "PerformedProcedureStepStatus is unknown")
            # A sequence that is sent replaces the one before (PS3.4 F.7.2.2.2).
            if keyword_dict["PerformedSeriesSequence"] in changes:
                self._list(uid, _items(changes, "PerformedSeriesSequence"))
            reasons = _items(changes, "PerformedProcedureStepDiscontinuationReasonCodeSequence")
            self._store.set_status(uid, StepStatus(wanted), _reason(reasons) or step.reason)
            step = self._existing(uid)
            self._steps.changed(step)
            return step

    def _existing(self, uid: str) -> Step:
        if step := self._store.get(uid):
            return step
        raise RefusedError(NO_SUCH_STEP, "No N-CREATE has come for this step")

    def _list(self, uid: str, series: Sequence[Record]) -> None:
        references = (item for each in series for key in _REFERENCES for item in _items(each, key))
        self._store.set_listed(
            uid,
            filter(None, (_text(each, "SeriesInstanceUID") for each in series)),
            [_required(item, "ReferencedSOPInstanceUID") for item in references],
        )

    def _orders_of(self, item: Record, patient: Patient) -> list[int]:
        study_uid, accession = _text(item, "StudyInstanceUID"), _text(item, "AccessionNumber")
        orders = [
            order
            for order in self._orders.for_study(study_uid, accession)
            if same_id(patient.id, order.details.patient_id)
            or (not patient.id and order.details.study_uid == study_uid)
        ]
        orders = [each for each in orders if each.details.study_uid == study_uid] or orders
        step_id = _text(item, "ScheduledProcedureStepID")
        return [each.id for each in [o for o in orders if step_id_of(o) == step_id] or orders]

    def _on_create(self, event: Event) -> tuple[Dataset, Dataset | None]:
        request, reply = cast(N_CREATE, event.request), None
        uid = str(request.AffectedSOPInstanceUID or "")
        if not uid:  # PS3.7 10.1.5.1.4 leaves it to us.
            reply = Dataset()
            reply.AffectedSOPInstanceUID = uid = f"2.25.{uuid.uuid4().int}"
        return self._answer(event, self.create, uid, request.AttributeList), reply

    def _on_set(self, event: Event) -> tuple[Dataset, None]:
        request = cast(N_SET, event.request)
        uid, changes = str(request.RequestedSOPInstanceUID), request.ModificationList
        return self._answer(event, self.set, uid, changes), None

    def _answer(
        self, event: Event, act: Callable[[str, Record], Step], uid: str, body: BytesIO | None
    ) -> Dataset:
        """Success means that the step, and the duty to forward it, would survive power loss."""
        caller, syntax = link_of(event).caller, str(event.context.transfer_syntax)
        data = body.getvalue() if body else b""
        try:
            record, peers = read_record(data, syntax), self._forward_to(caller)
            with self._archive.database.write():
                step = act(uid, record)
                for peer in peers:
                    self._routes.enqueue_message(
                        peer,
                        "N-CREATE" if act == self.create else "N-SET",
                        MPPS,
                        uid,
                        read_dataset(
                            BytesIO(data), syntax == IMPLICIT_LITTLE, syntax != EXPLICIT_BIG
                        ),
                        caller.title,
                        subjects=[(step.patient, Study(each)) for each in step.study_uids],
                    )
        except DiscpubError as error:
            log.warning("Refused a message on step %.64r from %s: %s", uid, caller, error)
            told = isinstance(error, RefusedError | UnreadableError)
            code = error.code if isinstance(error, RefusedError) else UNABLE_TO_PROCESS
            refusal = status(code, str(error) if told else "See the provider's log")
            if isinstance(error, RefusedError) and error.error_id:
                refusal.ErrorID = error.error_id
            return refusal
        return status(SUCCESS)

    def _forward_to(self, caller: Caller) -> list[str]:
        """Never back to the peer that it came from."""
        settings = self._home.settings
        source = registered_peer(settings, caller) if settings.mpps.forward_to else None
        names = []
        for name in settings.mpps.forward_to:
            try:
                names.append(find_name(name, settings.peers, "peer"))
            except UsageError as error:
                # Its route fails where people see it, and can be retried once the peer is there.
                log.error("`forward_to` in [mpps]: %s", error)
                names.append(name)
        return [name for name in dict.fromkeys(names) if not source or name != source[0]]


def _reason(codes: Sequence[Record]) -> str:
    values = [_text(each, "CodeValue") for each in codes]
    return WRONG_ENTRY if WRONG_ENTRY in values else next(iter(values), "")


def _text(record: Record, keyword: str) -> str:
    return text_at(record, keyword_dict[keyword]).strip(" \0")


def _items(record: Record, keyword: str) -> Sequence[Record]:
    return items_at(record, keyword_dict[keyword])


def _required(record: Record, keyword: str) -> str:
    if text := _text(record, keyword):
        return text
    raise RefusedError(MISSING_ATTRIBUTE, f"No {keyword}")
