"""Jobs whose studies are at a peer: writing down what they need, and getting it."""

import itertools
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial

from jobprofiles._profile import Profile
from publisher._errors import UsageError
from publisher.dicom._instance import Instance, Patient, Study, patient_key
from publisher.jobs._completion import Adviser
from publisher.jobs._decisions import Decisions
from publisher.jobs._job import APPLIANCE, Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import State
from publisher.network.outbound._found import Wanted
from publisher.network.outbound._retrieval import Retrieval
from publisher.network.outbound._routes import pause_after
from publisher.settings._model import Settings
from publisher.settings._table import find_name

#: A person is waiting for the disc, so a peer that is away soon holds the job.
ATTEMPTS = 3

_WAITING = (State.WAITING,)
_AWAITING = (
    "FROM jobs INDEXED BY jobs_by_state JOIN retrievals ON job = id"
    " WHERE state = 'waiting' AND awaiting"
)


def place_order(
    queue: Queue,
    wanted: Sequence[Wanted],
    profile_name: str,
    profile: Profile,
    actor: str,
    decisions: Decisions,
    request_key: str | None,
) -> Job:
    if not wanted:
        raise UsageError("Nothing is selected, so there is nothing to record.")
    if len({each.study.uid for each in wanted}) < len(wanted):
        raise UsageError("A study is selected twice. Choose one peer to retrieve it from.")
    patients = {patient_key(each.patient, each.study.uid) for each in wanted}
    if len(patients) > 1 and not decisions.mix_patients:
        raise UsageError("These are several patients. Order each alone, or ask to mix patients.")
    if any(each.series_uids for each in wanted):
        decisions = decisions.model_copy(update={"selection": True})
    subjects = [(each.patient, each.study) for each in wanted]
    terms = json.dumps([[w.peer, w.series_uids, astuple(w.patient), w.study.uid] for w in wanted])
    with queue.database.write() as db:
        job = queue.reserve(
            subjects, profile_name, profile, actor, decisions=decisions, request_key=request_key
        )
        db.execute(
            "INSERT OR IGNORE INTO retrievals VALUES (?, ?, ?)", (job.id, wanted[0].peer, terms)
        )
    return job


class Orders:
    def __init__(self, queue: Queue, advisers: Sequence[Adviser]) -> None:
        self._queue, self._advisers = queue, advisers
        #: By job: its interrupted attempts, and when the next is due on the monotonic clock.
        self._pausing: dict[int, tuple[int, float]] = {}

    def busy_peers(self) -> list[str]:
        with self._queue.database.read() as db:
            return [row[0] for row in db.execute(f"SELECT DISTINCT peer {_AWAITING}")]

    def next_job(self, peer: str) -> int | None:
        with self._queue.database.read() as db:
            query = f"SELECT id {_AWAITING} AND peer = ? ORDER BY priority DESC, position"
            job_ids: list[int] = [row[0] for row in db.execute(query, (peer,))]
        now = time.monotonic()
        return next((n for n in job_ids if self._pausing.get(n, (0, 0))[1] <= now), None)

    def forget_old(self) -> None:
        """They name patients. A job that is supplied never retrieves again."""
        with self._queue.database.write(durable=False) as db:
            db.execute(
                "DELETE FROM retrievals WHERE NOT EXISTS"
                " (SELECT 1 FROM jobs WHERE id = job AND awaiting)"
            )

    def fulfil(self, settings: Settings, job_id: int, stopping: Callable[[], bool]) -> None:
        """Raises CancelledError, and then leaves the job as it is."""
        jobs, wanted = self._queue.jobs, self._wanted(job_id)
        attempts = self._pausing.pop(job_id, (0, 0))[0] + 1

        def cancelled() -> bool:
            return stopping() or jobs.get(job_id).state != State.WAITING

        def show(index: int, done: int, total: int) -> None:
            with self._queue.database.write(durable=False):
                if not cancelled():
                    fraction = (index + done / total) / len(wanted)
                    jobs.set_progress(job_id, f"Retrieved {done} of {total}", fraction)

        retrievals = []
        for index, each in enumerate(wanted):
            reason = f"Retrieving study {index + 1} of {len(wanted)} from {each.peer}."
            jobs.transition(job_id, State.WAITING, reason, only_from=_WAITING)
            retrieval = Retrieval(
                settings, self._queue.archive, each, partial(show, index), cancelled
            )
            retrieval.run()
            if retrieval.interrupted and attempts < ATTEMPTS:
                peer = settings.peers[find_name(each.peer, settings.peers, "peer")]
                pause = pause_after(attempts, peer)
                self._pausing[job_id] = attempts, time.monotonic() + pause
                reason = f"{retrieval.trouble} Trying again in {pause:g} s."
                jobs.transition(job_id, State.WAITING, reason, only_from=_WAITING)
                return
            retrievals.append(retrieval)
        self._conclude(job_id, retrievals)

    def give_up(self, job_id: int, reason: str) -> None:
        self._queue.supply(job_id, [], [reason])

    def supply(self, job_id: int, instances: Sequence[Instance], gaps: Sequence[str] = ()) -> None:
        """`Queue.supply`, once the advisers have added what they have for the job's studies."""
        with self._queue.database.write():
            job = self._queue.jobs.get(job_id)
            if instances and job.awaiting and job.state == State.WAITING:
                for study_uid, adviser in itertools.product(job.study_uids, self._advisers):
                    adviser.retrieved(study_uid)
            self._queue.supply(job_id, instances, gaps)

    def _conclude(self, job_id: int, retrievals: Sequence[Retrieval]) -> None:
        instances: list[Instance] = []
        gaps: list[str] = []
        troubles = [each.trouble for each in retrievals if each.trouble]
        # Nothing is cataloged during this transaction, so what is checked is what is frozen.
        with self._queue.database.write():
            for retrieval in retrievals:
                usable, lacking = retrieval.outcome()
                instances += usable
                gaps += lacking
            job = self._queue.jobs.get(job_id)
            self._queue.audit(job, APPLIANCE, "retrieved", detail=f"{len(instances)} instances")
            # Gaps that can be accepted go on the disc, where advice about a peer has no place.
            for trouble in troubles if instances else ():
                self._queue.jobs.note(job_id, trouble)
            self.supply(job_id, instances, gaps if instances else [*troubles, *gaps])

    def _wanted(self, job_id: int) -> list[Wanted]:
        with self._queue.database.read() as db:
            row = db.execute("SELECT wanted FROM retrievals WHERE job = ?", (job_id,)).fetchone()
        return [
            Wanted(peer, Patient(*patient), Study(uid), tuple(series))
            for peer, series, patient, uid in json.loads(row[0])
        ]
