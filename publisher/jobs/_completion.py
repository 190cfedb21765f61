"""Decides when studies are complete, and turns them into jobs."""

import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from jobprofiles._library import ProfileEntry, ProfileLibrary
from jobprofiles._profile import Profile
from publisher.archive._arrivals import Arrival
from publisher.archive._files import id_of
from publisher.dicom._instance import Instance
from publisher.jobs._decisions import Decisions
from publisher.jobs._grouping import by_patient, mixed_studies
from publisher.jobs._job import APPLIANCE, Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import ENDED, State

_log = logging.getLogger(__name__)

#: For a study that is known to be whole, an open association need be silent only this long.
_BRIEF_SILENCE = 5
#: Batches in one transaction: each round reads all arrivals, but keeps senders waiting meanwhile.
_ROUND = 100


@dataclass(frozen=True)
class Advice:
    """What is known of a study beyond when its instances came."""

    #: Everything has arrived, so that no quiet period is needed.
    whole: bool = False
    #: More is expected until then. Only a person ends this wait early.
    not_before: float = 0
    #: What a disc that is made all the same must say. It names no patient.
    caveats: tuple[str, ...] = ()
    #: A person must accept the caveats before the disc is made.
    hold: bool = False


@dataclass(frozen=True)
class Batch:
    """Arrivals that become complete together."""

    name: str
    profile: Profile
    arrivals: tuple[Arrival, ...]
    #: None while an association that sent part of it is still sending.
    due_at: float | None
    #: Each with the UID of its study.
    advice: tuple[tuple[str, Advice], ...] = ()


class Adviser:
    """Knows of procedure steps, orders and reports. This one knows nothing."""

    def advise(self, arrival: Arrival, profile: Profile) -> Advice:
        """Asked of every pending arrival about once a second."""
        return Advice()

    def tend(self) -> None:
        """Called as often, before anything is completed."""

    def prepare(self, batch: Batch) -> None:
        """The last chance to add to the studies of a batch that is due. May be called again."""

    def completed(self, batch: Batch) -> None:
        """Told what was sent to us, once its jobs are made and in the same transaction."""

    def retrieved(self, study_uid: str) -> None:
        """Like `prepare`, for a study that has come from a peer for a job."""


def joint_advice(advisers: Sequence[Adviser], arrival: Arrival, profile: Profile) -> Advice:
    advice = [adviser.advise(arrival, profile) for adviser in advisers]
    return Advice(
        any(each.whole for each in advice),
        max((each.not_before for each in advice), default=0),
        tuple(text for each in advice for text in each.caveats),
        any(each.hold for each in advice),
    )


def batches(
    arrivals: Sequence[Arrival],
    profile_for: Callable[[str], ProfileEntry],
    sending: Collection[str],
    listening_since: float,
    advise: Callable[[Arrival, Profile], Advice] = lambda *_: Advice(),
    sending_now: Collection[str] = (),
) -> list[Batch]:
    """What was sent to a broken profile is in no batch: it waits.

    Time during which nobody could send to us is not quiet, hence `listening_since`.
    """
    entries = {title: profile_for(title) for title in {each.called_ae for each in arrivals}}
    groups: dict[tuple[str, object], tuple[Profile, list[Arrival]]] = {}
    latest: dict[str, float] = {}
    arriving = {each.study_uid for each in arrivals if each.sent}
    for arrival in arrivals:
        latest[arrival.study_uid] = max(arrival.last_at, latest.get(arrival.study_uid, 0))
        entry = entries[arrival.called_ae]
        if not arrival.sent and entry.name != arrival.called_ae:
            continue  # The profile that was asked for is gone, and DEFAULT is not what was meant.
        if entry.profile and not entry.being_saved:
            together = entry.profile.auto_record and entry.profile.group_by == "patient"
            key = (entry.name, arrival.patient if together else arrival.study_uid)
            groups.setdefault(key, (entry.profile, []))[1].append(arrival)

    def batch(name: str, profile: Profile, group: list[Arrival]) -> Batch:
        if any(each.requested and each.called_ae == name for each in group):
            profile = profile.model_copy(update={"auto_record": True})
        times: list[float] = [0]
        busy, advised = False, []
        for arrival in group:
            uid, advice = arrival.study_uid, advise(arrival, profile)
            advised.append((uid, advice))
            if arrival.hurried:
                continue
            times.append(advice.not_before)
            if advice.whole or uid not in arriving:
                busy |= uid in sending_now
            else:
                busy |= uid in sending
                times.append(max(latest[uid], listening_since) + profile.quiet_seconds)
        return Batch(name, profile, tuple(group), None if busy else max(times), tuple(advised))

    return [batch(name, profile, group) for (name, _), (profile, group) in groups.items()]


class Completer:
    def __init__(
        self,
        queue: Queue,
        profiles: ProfileLibrary,
        idle_seconds: float,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._queue = queue
        self._archive = queue.archive
        self._profiles = profiles
        self._idle_seconds = idle_seconds
        self._clock = clock
        self._listening_since = clock()
        self._reported: set[str] = set()
        #: Each is asked whether an arrival is something that we fetched, and so needs no disc.
        self.claims: list[Callable[[Arrival], bool]] = []
        #: Each is told of a complete batch, inside the transaction that settles it.
        self.listeners: list[Callable[[Batch], None]] = []
        self.advisers: list[Adviser] = []

    def restart_quiet_periods(self) -> None:
        """At start-up and after the clock has jumped, nothing is known to have been quiet."""
        self._listening_since = self._clock()
        self._archive.arrivals.rewind(self._listening_since)

    def pending(self) -> list[Batch]:
        # Asked first: a study that stops being sent after this has its last arrival in the list.
        sending = self._archive.intake.sending(self._idle_seconds)
        arrivals = self._archive.arrivals.pending()
        sending |= self._archive.intake.sending(self._idle_seconds)
        now = self._archive.intake.sending(min(_BRIEF_SILENCE, self._idle_seconds))
        since, advise = self._listening_since, functools.partial(joint_advice, self.advisers)
        return batches(arrivals, self._profile_for, sending, since, advise, now)

    def tick(self) -> float | None:
        """Act on what is due. Returns when the next batch will be, if that is known."""
        for adviser in self.advisers:
            adviser.tend()
        while True:
            timed = [(each.due_at, each) for each in self.pending() if each.due_at is not None]
            timed.sort(key=lambda pair: pair[0])
            now = self._clock()
            due = _independent(batch for due_at, batch in timed if due_at <= now)
            if not due:
                return timed[0][0] if timed else None
            # Nothing can be cataloged during this transaction, so a job is all there is.
            with self._queue.database.write():
                for batch in due:
                    for adviser in self.advisers:
                        adviser.prepare(batch)
                current = {each.arrivals: each for each in self.pending()}
                for batch in due:
                    if current.get(batch.arrivals) == batch:
                        self._complete(batch)
            self._queue.on_change()

    def _profile_for(self, title: str) -> ProfileEntry:
        entry = self._profiles.for_title(title)
        if entry.problem and entry.problem not in self._reported:
            self._reported.add(entry.problem)
            _log.error("%s What is sent to %s is kept and waits.", entry.problem, entry.name)
        return entry

    def _complete(self, batch: Batch) -> None:
        self._archive.arrivals.settle(batch.arrivals)
        earlier = self._queue.jobs.for_studies(each.study_uid for each in batch.arrivals)
        outdated = {job.id: job for job in earlier if _is_outdated(job, batch.arrivals)}
        sent = tuple(a for a in batch.arrivals if a.sent and not any(c(a) for c in self.claims))
        wanted = [each for each in batch.arrivals if each.requested or each in sent]
        received = any(each.sent for each in batch.arrivals)
        batch = dataclasses.replace(batch, arrivals=sent)
        for listener in self.listeners if received else ():
            listener(batch)
        replaced = []
        if batch.profile.auto_record:
            own = [job for job in earlier if job.automatic and job.profile_name == batch.name]
            replaced = [job for job in own if _is_outdated(job, wanted)]
            uids = [
                each.study_uid
                for each in wanted
                if self._wants_disc(each, own) and not self._peer_ordered(each, earlier)
            ]
            # The new disc stands in for the old one, so it carries the old one's other studies.
            uids += [uid for job in replaced for uid in job.study_uids]
            made = self._submit(batch, list(dict.fromkeys(uids)))
            for job in replaced:
                self._supersede(job, made)
        for job in outdated.values():
            if job not in replaced:
                late = "More of its studies arrived after this job was ordered; that is not on it."
                self._queue.jobs.warn(job.id, [late])
        for adviser in self.advisers:
            adviser.completed(batch)

    def _wants_disc(self, arrival: Arrival, earlier: Sequence[Job]) -> bool:
        """A sender that repeats itself gets no second disc, unless it plainly means to."""
        if arrival.changed:
            return True
        instances = self._archive.instances(arrival.study_uid)
        whole = all(id_of(each.path) >= arrival.first_id for each in instances)
        for job in earlier:
            if (
                job.state in (State.CANCELLED, State.FAILED)
                or arrival.study_uid not in job.study_uids
            ):
                continue
            was_done = job.state == State.DONE and job.updated_at < arrival.first_at
            covered = {each.sop_uid for each in instances} <= set(self._queue.jobs.sop_uids(job.id))
            if covered and not (was_done and whole):
                self._queue.jobs.note(job.id, "Some of it was sent again, unchanged: no new disc.")
                return False
        return True

    def _peer_ordered(self, arrival: Arrival, earlier: Sequence[Job]) -> bool:
        """A workstation that stores a study and then asks for its disc means one disc."""
        for job in () if arrival.requested else earlier:
            if (
                job.peer_ordered
                and job.state not in (State.CANCELLED, State.FAILED)
                and job.newest_file >= arrival.last_id
            ):
                sop_uids = {each.sop_uid for each in self._archive.instances(arrival.study_uid)}
                if sop_uids <= set(self._queue.jobs.sop_uids(job.id)):
                    self._queue.jobs.note(job.id, "It has the whole study: no automatic disc.")
                    return True
        return False

    def _submit(self, batch: Batch, study_uids: Sequence[str]) -> list[Job]:
        groups: list[list[Instance]] = []
        sound: list[Instance] = []
        for uid in study_uids:
            instances = self._archive.instances(uid)
            if mixed_studies(instances):
                groups.append(instances)  # will be held, and must not hold the others up
            else:
                sound += instances
        groups += by_patient(sound, batch.profile.group_by)
        return [self._submit_group(batch, group) for group in groups]

    def _submit_group(self, batch: Batch, instances: Sequence[Instance]) -> Job:
        uids = {each.study.uid for each in instances}
        advice = [each for uid, each in batch.advice if uid in uids]
        caveats = tuple(dict.fromkeys(text for each in advice for text in each.caveats))
        # A caveat goes on the disc without holding it up; instances known to be missing do both.
        hold = any(each.hold for each in advice) or any(map(self._archive.departures, uids))
        decisions = Decisions(gaps=caveats, gaps_accepted=bool(caveats) and not hold)
        job = self._queue.submit(
            instances, batch.name, batch.profile, APPLIANCE, decisions=decisions, automatic=True
        )
        if caveats:
            self._queue.jobs.warn(job.id, caveats)
        return job

    def _supersede(self, job: Job, made: Sequence[Job]) -> None:
        heir = next((each for each in made if set(each.study_uids) & set(job.study_uids)), None)
        if heir is None:
            return
        reason = (
            f"Superseded by job {heir.id}: more of the study arrived after this one was frozen."
        )
        self._queue.jobs.set_superseded(job.id, heir.id)
        self._queue.jobs.warn(job.id, [reason])
        if job.state not in ENDED and job.priority > heir.priority:
            self._queue.jobs.set_priority(heir.id, job.priority)
        started = any(copy.token for copy in self._queue.discs.of_job(job.id))
        if job.state not in ENDED and not started:
            self._queue.cancel(job.id, APPLIANCE, reason)


def _independent(due: Iterable[Batch]) -> list[Batch]:
    """One round's worth. Completing a batch can change another that has the same study."""
    chosen: list[Batch] = []
    seen: set[str] = set()
    for batch in due:
        uids = {each.study_uid for each in batch.arrivals}
        if seen.isdisjoint(uids):
            chosen.append(batch)
        seen |= uids
        if len(chosen) == _ROUND:
            break
    return chosen


def _is_outdated(job: Job, arrivals: Sequence[Arrival]) -> bool:
    return (
        job.state != State.CANCELLED
        and job.superseded_by is None
        and not job.awaiting
        and any(
            each.study_uid in job.study_uids and each.changed_id > job.newest_file
            for each in arrivals
        )
    )
