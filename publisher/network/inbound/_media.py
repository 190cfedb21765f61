"""Media Creation Management (PS3.4 Annex S): a peer orders, follows and cancels a job."""

import logging
import uuid
from typing import Any

from pynetdicom import evt
from pynetdicom.events import Event

from jobprofiles._errors import ConfigError
from publisher._errors import NotFoundError
from publisher.archive._audit import audit
from publisher.dicom._keys import SPECIFIC_CHARACTER_SET
from publisher.jobs._core import Core
from publisher.jobs._job import Cause, CopyState, Job
from publisher.jobs._master import file_set_uid_of
from publisher.jobs._queue import AWAITING_RECORDER
from publisher.jobs._states import BURNING, ENDED, State
from publisher.network._association import link_of
from publisher.network._records import Record, Value, dataset_of, tag_of
from publisher.network._service import Handlers
from publisher.network.inbound import _access, _media_orders
from publisher.network.inbound._access import Answer, PeerService, RefusedError, refusing
from publisher.network.inbound._media_orders import FILE_SET_ID, FILE_SET_UID, Refusal
from publisher.network.inbound._media_store import MediaRequest, MediaStore

log = logging.getLogger(__name__)

MEDIA_CREATION = "1.2.840.10008.5.1.1.33"
_INITIATE, _CANCEL = 1, 2
_SUCCESS, _SOME_UNSUPPORTED, _ALREADY_INITIATED, _ALREADY_COMPLETED = 0, 0x0001, 0xA510, 0xC201

#: Execution Status and Execution Status Info (PS3.3 C.22.1.2 and C.22.1.3).
EXECUTION = {
    State.QUEUED: ("PENDING", "QUEUED"),
    State.MASTERING: ("CREATING", "NORMAL"),
    State.WAITING: ("PENDING", "CHECK_MCD_OP"),
    **dict.fromkeys(BURNING, ("CREATING", "NORMAL")),
    State.HELD: ("PENDING", "CHECK_MCD_OP"),
    State.DONE: ("DONE", "NORMAL"),
    State.FAILED: ("FAILURE", "PROC_FAILURE"),
    State.CANCELLED: ("FAILURE", "UNKNOWN"),
}


class MediaService(PeerService):
    def __init__(self, core: Core) -> None:
        super().__init__(core.home, lambda settings: settings.media_creation.enabled)
        self._core, self._database = core, core.archive.database
        self._store = MediaStore(self._database)

    @property
    def sop_classes(self) -> tuple[str, ...]:
        return (MEDIA_CREATION,)

    @property
    def handlers(self) -> Handlers:
        return {
            evt.EVT_N_CREATE: refusing(self._create),
            evt.EVT_N_ACTION: refusing(self._act),
            evt.EVT_N_GET: refusing(self._get),
        }

    def _create(self, event: Event) -> Answer:
        caller = link_of(event).caller
        name, attributes = self.peer_name(caller), _access.data_of(event, "AttributeList")
        _media_orders.check_attributes(attributes)
        given = getattr(event.request, "AffectedSOPInstanceUID", None)
        uid = str(given or f"2.25.{uuid.uuid4().int}")
        self._store.add(uid, name, caller.called, attributes)
        # pynetdicom moves this element into the response's command.
        return _SUCCESS, None if given else dataset_of({tag_of("AffectedSOPInstanceUID"): uid})

    def _act(self, event: Event) -> Answer:
        name = self.peer_name(link_of(event).caller)
        action = _access.data_of(event, "ActionInformation")
        with self._database.write():
            request = self._store.get(_access.requested_uid(event), name)
            if event.action_type == _INITIATE:
                self._initiate(request, action, _access.actor(name))
            elif event.action_type == _CANCEL:
                self._cancel(request, _access.actor(name))
            else:
                raise RefusedError(_access.NO_SUCH_ACTION, "The actions are 1 and 2")
        self._core.queue.on_change()  # Only now can other threads see the change.
        return _SUCCESS, None

    def _initiate(self, request: MediaRequest, action: Record, actor: str) -> None:
        if request.job is not None or request.refusal:
            raise RefusedError(_ALREADY_INITIATED, "The request has been initiated already")
        try:
            entry = self._core.profiles.for_title(request.called_ae)
            if entry.profile is None:
                raise ConfigError(entry.problem)
        except ConfigError as error:
            log.error("%s", error)
            raise RefusedError(_access.PROCESSING_FAILURE, "The job profile is broken") from error
        attributes = request.attributes
        uids = [uid for _, uid in _access.references(attributes, _access.MISSING_ATTRIBUTE)]
        found = {each.sop_uid: each for each in self._core.archive.find(uids)}
        if refusal := _media_orders.refusal_of(attributes, found):
            log.warning("Media request %r of %s failed: %s.", request.uid, actor, refusal.info)
            self._store.set_refusal(request.uid, refusal)
            audit(self._database, actor, "order refused", detail=refusal.info)
            return
        instances = [found[uid] for uid in uids]
        job = self._core.queue.submit(
            instances,
            entry.name,
            _media_orders.profile_for(entry.profile, attributes, action),
            actor,
            decisions=_media_orders.decisions_for(attributes, instances),
            peer_ordered=True,
            # A UID may come again once its request has been cancelled.
            request_key=f"media:{request.uid}:{request.created_at}",
        )
        self._store.set_job(request.uid, job.id)

    def _cancel(self, request: MediaRequest, actor: str) -> None:
        job = self._job(request)
        if request.refusal or (job and job.state in ENDED):
            raise RefusedError(_ALREADY_COMPLETED, "The request has ended already")
        if job:
            self._core.queue.cancel(job.id, actor)
        self._store.delete(request.uid)

    def _get(self, event: Event) -> Answer:
        name = self.peer_name(link_of(event).caller)
        request = self._store.get(_access.requested_uid(event), name)
        values = {**request.attributes, **self._progress(request)}
        asked: Any = event.attribute_identifiers
        wanted = set(map(int, asked) if asked else values) - {SPECIFIC_CHARACTER_SET}
        answer = dataset_of({tag: values[tag] for tag in wanted & values.keys()})
        return (_SOME_UNSUPPORTED if wanted - values.keys() else _SUCCESS), answer

    def _job(self, request: MediaRequest) -> Job | None:
        try:
            return None if request.job is None else self._core.queue.jobs.get(request.job)
        except NotFoundError:
            raise RefusedError(_access.NO_SUCH_INSTANCE, "Its job is no longer kept") from None

    def _progress(self, request: MediaRequest) -> dict[int, Value]:
        job, refusal = self._job(request), request.refusal
        if job:
            state, info = _execution(job)
        else:
            state, info = ("FAILURE", refusal.info) if refusal else ("IDLE", "NORMAL")
        copies = self._core.queue.discs.of_job(job.id) if job else []
        made = [each.disc for each in copies if each.state == CopyState.DONE]
        volumes = {disc.id: _volume(job, disc.id, disc.number) for disc in made if job}
        references = _access.references(request.attributes, _access.MISSING_ATTRIBUTE)
        failures = (refusal or Refusal("")).failures
        return {
            tag_of("ExecutionStatus"): state,
            tag_of("ExecutionStatusInfo"): info,
            tag_of("TotalNumberOfPiecesOfMediaCreated"): str(len(made)),
            tag_of("ReferencedStorageMediaSequence"): list(volumes.values()),
            _access.FAILED_SOPS: [
                _access.reference_item(references[index], why) for index, why in failures.items()
            ],
        }


def _execution(job: Job) -> tuple[str, str]:
    state, info = EXECUTION[job.state]
    if job.state == State.WAITING and job.reason == AWAITING_RECORDER:
        return state, "QUEUED"
    if job.cause == Cause.OVERSIZED:
        return state, "SET_OVERSIZED"
    return state, "MCD_FAILURE" if job.state == State.FAILED and job.mastered else info


def _volume(job: Job, disc_id: str, number: int) -> Record:
    supplied = job.decisions.file_set_uid if number == 1 else ""
    return {
        FILE_SET_ID: job.decisions.file_set_id or disc_id,
        FILE_SET_UID: supplied or file_set_uid_of(disc_id),
    }
