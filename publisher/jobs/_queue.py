"""The persistent queue, and what people can do to it. Works with or without a running appliance."""

import logging
import time
from collections.abc import Callable, Sequence

from jobprofiles._profile import Profile
from publisher._errors import HeldError, UsageError
from publisher.archive._archive import Archive
from publisher.archive._audit import audit
from publisher.archive._studies import pin_owners
from publisher.dicom._instance import Instance, Patient, Study
from publisher.jobs._cautions import UNUSED_REPORT, cautioned, has_unused_report
from publisher.jobs._contents import current_versions, known_gaps, refuse_corrected, with_reports
from publisher.jobs._decisions import Decisions
from publisher.jobs._disc_store import DiscStore
from publisher.jobs._grouping import by_patient
from publisher.jobs._job import APPLIANCE, RECALLED, CopyState, Job, Recall
from publisher.jobs._job_store import JobStore
from publisher.jobs._states import ENDED, State

AWAITING_RECORDER = "Waiting for a recorder."
AWAITING_RETRIEVAL = "Waiting for its images to be retrieved."

_DECISIONS: dict[str, dict[str, object]] = {
    "mix": {"mix_patients": True},
    "include": {"risky": "include"},
    "leave-out": {"risky": "leave-out"},
    "accept": {"gaps_accepted": True},
    "checked": {"identity_checked": True},
}

_log = logging.getLogger(__name__)


class Queue:
    def __init__(self, archive: Archive, clock: Callable[[], float] = time.time) -> None:
        self.archive = archive
        self.database = archive.database
        self.jobs = JobStore(archive.database, clock)
        self.discs = DiscStore(archive.database, clock)
        #: Lets the runner of this process start at once; one in another process polls.
        self.on_change: Callable[[], None] = lambda: None
        self._clock = clock

    def submit(
        self,
        instances: Sequence[Instance],
        profile_name: str,
        profile: Profile,
        actor: str,
        *,
        decisions: Decisions | None = None,
        automatic: bool = False,
        peer_ordered: bool = False,
        request_key: str | None = None,
    ) -> Job:
        """Freeze archived instances and a profile as a job. One `request_key` makes one job."""
        if not instances:
            raise UsageError("Nothing is selected, so there is nothing to record.")
        instances = list({each.sop_uid: each for each in instances}.values())
        decisions = decisions or Decisions()
        with self.database.write():
            if request_key and (earlier := self.jobs.for_request(request_key)):
                return earlier
            gaps = (*decisions.gaps, *known_gaps(self.archive, instances))
            decisions = decisions.model_copy(update={"gaps": tuple(dict.fromkeys(gaps))})
            job_id = self.jobs.create(
                profile_name,
                profile,
                decisions,
                actor,
                automatic,
                request_key or None,
                peer_ordered,
            )
            job = self._freeze(job_id, instances)
            self.audit(job, actor, "ordered", detail=f"profile {profile_name}")
        self.on_change()
        return job

    def reserve(
        self,
        subjects: Sequence[tuple[Patient, Study]],
        profile_name: str,
        profile: Profile,
        actor: str,
        *,
        decisions: Decisions | None = None,
        request_key: str | None = None,
    ) -> Job:
        """A job that is `waiting` and `awaiting` until someone calls `supply`."""
        with self.database.write():
            if request_key and (earlier := self.jobs.for_request(request_key)):
                return earlier
            job_id = self.jobs.create(
                profile_name, profile, decisions or Decisions(), actor, False, request_key or None
            )
            self.jobs.set_expected(job_id, subjects)
            self.jobs.transition(job_id, State.WAITING, AWAITING_RETRIEVAL)
            job = self.jobs.get(job_id)
            self.audit(job, actor, "ordered", detail=f"profile {profile_name}, from a peer")
        self.on_change()
        return job

    def supply(self, job_id: int, instances: Sequence[Instance], gaps: Sequence[str] = ()) -> None:
        """Freeze a reserved job. `gaps` say what is missing, and hold it; a retry awaits again."""
        with self.database.write():
            job = self.jobs.get(job_id)
            if not job.awaiting or job.state != State.WAITING:
                return
            gaps = tuple(dict.fromkeys([*gaps, *known_gaps(self.archive, instances)]))
            self.jobs.set_terms(
                job_id, job.profile, job.decisions.model_copy(update={"gaps": gaps})
            )
            if instances:
                # A report would only hold a de-identified disc up, to be left off it.
                whole = (
                    instances if job.profile.deidentify else with_reports(self.archive, instances)
                )
                self._freeze(job_id, whole)
            if instances and not gaps:
                self.jobs.set_supplied(job_id)
                self.jobs.transition(job_id, State.QUEUED)
            else:
                heading = "Not everything was retrieved." if instances else "Nothing was retrieved."
                choices = ("retry", "accept") if instances else ("retry",)
                reason = "\n".join([heading, *gaps])
                self.jobs.transition(job_id, State.HELD, reason, choices=choices)
        self.on_change()

    def cancel(self, job_id: int, actor: str, reason: str = "") -> Job:
        """A burn under way is stopped by the appliance within a second or so."""
        with self.database.write():
            job = self.jobs.get(job_id)
            if job.state in ENDED:
                raise UsageError(f"Job {job_id} is already {job.state}.")
            reason = reason or f"Cancelled by {actor}."
            self.jobs.transition(job_id, State.CANCELLED, reason, actor=actor)
            self.discs.stop_pending(job_id)
            self.mark_published(job)
            self.archive.unpin(job.owner)
            self.audit(job, actor, "cancelled", detail=reason)
        self.on_change()
        return self.jobs.get(job_id)

    def retry(self, job_id: int, actor: str, recorder: str | None = None) -> Job:
        """Go on with a held, failed or cancelled job. Discs that are done are not made again."""
        with self.database.write():
            job = self.jobs.get(job_id)
            if job.state not in (State.HELD, State.FAILED, State.CANCELLED):
                advice = " Reprint it for another disc." if job.state == State.DONE else ""
                raise UsageError(f"Job {job_id} is {job.state}; there is nothing to retry.{advice}")
            _refuse_recalled(job)
            if job.state == State.CANCELLED and job.superseded_by:
                raise UsageError(
                    f"Job {job_id} is incomplete; job {job.superseded_by} replaces it."
                )
            if recorder:
                profile = job.profile.model_copy(update={"recorder": recorder})
                self.jobs.set_terms(job_id, profile, job.decisions)
            # Mastering fails on a damaged or lost file, and the cure is to send it again.
            unmade = job.state == State.FAILED and not job.mastered
            if (job.state == State.CANCELLED or unmade) and not job.awaiting:
                self._freeze(
                    job_id, current_versions(self.archive, job, self.jobs.sop_uids(job_id))
                )
            if job.awaiting:
                if job.state == State.CANCELLED:
                    self.jobs.transition(job_id, State.QUEUED, actor=actor)
                self.jobs.transition(job_id, State.WAITING, AWAITING_RETRIEVAL, actor=actor)
            elif job.mastered and job.state != State.CANCELLED:
                self.discs.revive_stopped(job_id)
                self.jobs.transition(job_id, State.WAITING, AWAITING_RECORDER, actor=actor)
            else:
                self.master_again(job_id, actor=actor)
            self.audit(job, actor, "retried")
        self.on_change()
        return self.jobs.get(job_id)

    def resolve(self, job_id: int, choice: str, actor: str) -> list[Job]:
        """Take one of a held job's choices. Returns the jobs that go on."""
        with self.database.write():
            job = self.jobs.get(job_id)
            if job.state != State.HELD:
                raise UsageError(f"Job {job_id} is {job.state}, not held.")
            if choice not in job.choices:
                offered = ", ".join(job.choices) or "nothing"
                raise UsageError(f"Job {job_id} offers {offered}, not {choice!r}; or cancel it.")
            if choice in ("split", "mix"):
                refuse_corrected(self.archive, job)
            self.audit(job, actor, "resolved", detail=choice)
            if choice == "retry":
                return [self.retry(job_id, actor)]
            if choice == "split":
                return self._split(job, actor)
            profile, decisions = job.profile, job.decisions
            if choice == "omit" and profile.unconvertible == "keep":
                decisions = decisions.model_copy(update={"omit_damaged": True})
            elif choice in ("keep", "omit"):
                profile = profile.model_copy(update={"unconvertible": choice})
            else:
                decisions = decisions.model_copy(update=_DECISIONS[choice])
            self.jobs.set_terms(job_id, profile, decisions)
            self.jobs.set_supplied(job_id)
            self.master_again(job_id, f"{actor} chose: {choice}.", actor)
        self.on_change()
        return [self.jobs.get(job_id)]

    def reprint(self, job_id: int, actor: str, request_key: str | None = None) -> Job:
        """One more set of a finished job's discs, as a new job."""
        job = self.jobs.get(job_id)
        if job.state != State.DONE:
            raise UsageError(f"Job {job_id} is {job.state}; only a job that is done is reprinted.")
        _refuse_recalled(job)
        if job.superseded_by:
            raise UsageError(f"Job {job_id} is incomplete; reprint job {job.superseded_by}.")
        profile = job.profile.model_copy(update={"copies": 1, "recipients": ()})
        instances = current_versions(self.archive, job, self.jobs.sop_uids(job_id))
        decisions = job.decisions.model_copy(
            update={"medium_at_hand": "", "identity_checked": False}
        )
        return self.submit(
            instances,
            job.profile_name,
            profile,
            actor,
            decisions=decisions,
            request_key=request_key,
        )

    def recall(self, job: Job, cause: str) -> None:
        """Its discs must reach nobody. It needs a person until `acknowledge`."""
        if RECALLED + cause in job.warnings:
            return
        with self.database.write():
            self.jobs.warn(job.id, [RECALLED + cause])
            self.jobs.note(job.id, RECALLED + cause)
            self.jobs.set_recall(job.id, Recall.OPEN)
            self.audit(job, APPLIANCE, "recalled", detail=cause)
        _log.error("Job %d (disc %s) is recalled: %s", job.id, self.disc_ids(job.id), cause)

    def acknowledge(self, job_id: int, actor: str) -> Job:
        """A person has seen to a recalled job's discs. It stays recalled."""
        with self.database.write():
            job = self.jobs.get(job_id)
            if job.recall != Recall.OPEN:
                raise UsageError(f"Job {job_id} has no recall that waits to be acknowledged.")
            self.jobs.set_recall(job_id, Recall.ACKNOWLEDGED)
            self.jobs.note(job_id, "The recall is acknowledged.", actor)
            self.audit(job, actor, "acknowledged recall")
        return self.jobs.get(job_id)

    def disc_ids(self, job_id: int) -> str:
        return ", ".join(dict.fromkeys(copy.disc.id for copy in self.discs.of_job(job_id)))

    def set_priority(self, job_id: int, priority: int, actor: str) -> Job:
        if not -100 <= priority <= 100:
            raise UsageError("A priority is a number from -100 to 100; higher goes first.")
        with self.database.write():
            self._open_job(job_id)
            self.jobs.set_priority(job_id, priority)
            self.jobs.note(job_id, f"Priority set to {priority}.", actor)
        return self.jobs.get(job_id)

    def move_before(self, job_id: int, other_id: int, actor: str) -> Job:
        with self.database.write():
            self._open_job(job_id)
            self._open_job(other_id)
            self.jobs.place_before(job_id, other_id)
            self.jobs.note(job_id, f"Moved ahead of job {other_id}.", actor)
        return self.jobs.get(job_id)

    def reveal_password(self, job_id: int, actor: str) -> str:
        job = self.jobs.get(job_id)
        if not (password := self.jobs.password(job_id)):
            fault = "has not been mastered yet" if job.profile.encrypt else "is not encrypted"
            raise UsageError(f"Job {job_id} {fault}, so it has no password.")
        self.audit(job, actor, "viewed password")
        return password

    def complete_now(self, study_uid: str, actor: str) -> None:
        with self.database.write():
            summary = self.archive.study(study_uid)
            if not self.archive.arrivals.hurry(study_uid):
                raise UsageError("That study is complete already.")
            audit(self.database, actor, "declared complete", [(summary.patient, study_uid)])

    def delete_study(self, study_uid: str, actor: str) -> int:
        """Returns how many instances it had."""
        with self.database.write():
            summary = self.archive.study(study_uid)
            for job in self.jobs.for_studies([study_uid]):
                if job.state not in ENDED:
                    raise UsageError(f"Job {job.id} needs this study. Cancel that job first.")
            if self._is_committed(study_uid):
                raise UsageError(
                    "A peer has been promised that this study stays here (Storage Commitment). "
                    "It can be deleted once that promise has run out."
                )
            self.archive.supplements.erase_sources(summary)
            self.archive.delete(self.archive.instances(study_uid))
            detail = f"{summary.instances} instances"
            audit(self.database, actor, "deleted", [(summary.patient, study_uid)], detail=detail)
        self.archive.purge()
        return summary.instances

    def master_again(self, job_id: int, reason: str = "", actor: str = APPLIANCE) -> None:
        with self.database.write():
            if self.is_burning(job_id):
                raise UsageError(f"A recorder is still stopping job {job_id}. Try again shortly.")
            self.discs.drop_plan(job_id)
            self.jobs.set_mastered(job_id, False)
            self.jobs.transition(job_id, State.QUEUED, reason, actor=actor)

    def is_burning(self, job_id: int) -> bool:
        return any(copy.state == CopyState.BURNING for copy in self.discs.of_job(job_id))

    def hold(self, job_id: int, error: HeldError, only_from: frozenset[State]) -> None:
        choices = error.choices or ("retry",)
        self.jobs.transition(job_id, State.HELD, str(error), choices=choices, only_from=only_from)

    def mark_published(self, job: Job) -> None:
        if job.automatic:
            with self.database.write():  # as a lock against the ledger's compaction
                self.archive.arrivals.mark_published(dict.fromkeys(job.study_uids, job.newest_file))

    def audit(self, job: Job, actor: str, action: str, disc_id: str = "", detail: str = "") -> None:
        subjects = [(patient, study.uid) for patient, study in job.subjects]
        audit(self.database, actor, action, subjects, job=job.id, disc_id=disc_id, detail=detail)

    def _is_committed(self, study_uid: str) -> bool:
        return any(
            owner.startswith("commitment:") for owner in pin_owners(self.database, study_uid)
        )

    def _open_job(self, job_id: int) -> None:
        if (state := self.jobs.get(job_id).state) in ENDED:
            raise UsageError(f"Job {job_id} is {state}, so it is no longer in the queue.")

    def _freeze(self, job_id: int, instances: Sequence[Instance]) -> Job:
        newest = self.archive.newest_file({each.study.uid for each in instances})
        self.jobs.set_contents(job_id, instances, newest)
        job = self.jobs.get(job_id)
        self.archive.repin(job.owner, instances)
        decisions = cautioned(self.archive, job, instances, self._clock())
        if decisions != job.decisions:
            self.jobs.set_terms(job_id, job.profile, decisions)
        if has_unused_report(self.archive, job):
            self.jobs.warn(job_id, [UNUSED_REPORT])
        return self.jobs.get(job_id)

    def _split(self, job: Job, actor: str) -> list[Job]:
        groups = by_patient(self.archive.pinned(job.owner))
        note = "Other instances of this study name another patient and are on a separate disc."
        update = {"gaps": (*job.decisions.gaps, note), "gaps_accepted": not job.decisions.gaps}
        decisions = job.decisions.model_copy(update=update)
        parts = [
            self.submit(
                group,
                job.profile_name,
                job.profile,
                actor,
                decisions=decisions,
                automatic=job.automatic,
            )
            for group in groups
        ]
        for part in parts:
            self.jobs.warn(part.id, job.warnings)
        self.cancel(job.id, actor, f"Split into jobs {', '.join(str(each.id) for each in parts)}.")
        return [self.jobs.get(part.id) for part in parts]


def _refuse_recalled(job: Job) -> None:
    if job.recall:
        causes = [each.removeprefix(RECALLED) for each in job.warnings if each.startswith(RECALLED)]
        raise UsageError(
            f"Job {job.id} was recalled, so it is not made again: {' '.join(causes)} "
            "Check the study, and order a new disc of what is right."
        )
