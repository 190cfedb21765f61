"""Which copy a recorder gets next, and what its outcome means for the job."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from hardware._orders import MEDIUM_NAMES
from hardware._recorder import SECTOR, Phase, Receipt, Status, Step
from jobprofiles._library import ProfileLibrary
from publisher._errors import HeldError
from publisher.jobs._board import Board
from publisher.jobs._job import APPLIANCE, Copy, CopyState, Disc, Job, Outcome
from publisher.jobs._queue import AWAITING_RECORDER, Queue
from publisher.jobs._states import BURNING, RUNNING, State
from publisher.jobs._stock import Stock, choose, recorder_title, usable, waiting_reason

_WAITING = frozenset({State.WAITING})
_LONGEST_PAUSE_SECONDS = 60


@dataclass(frozen=True)
class _Refusal:
    """A recorder looked ready, as `status` shows, and yet would not take a disc."""

    status: Status
    cause: str
    pause: float
    until: float


class Dispatch:
    def __init__(self, queue: Queue, board: Board, profiles: ProfileLibrary) -> None:
        self._queue, self._board, self._profiles = queue, board, profiles
        self._jobs, self._discs = queue.jobs, queue.discs
        #: By recorder, whose thread alone changes them, and then by disc ID.
        self._refusals: dict[str, dict[str, _Refusal]] = {}

    def has_work(self) -> bool:
        return self._jobs.any_in({State.QUEUED, State.MASTERING, *RUNNING})

    def candidates(self, stock: Stock) -> Iterator[tuple[Job, Copy]]:
        """What this recorder could burn now, in the order of the queue."""
        pending = self._pending()
        wanted = {copy.disc.id for _, copies in pending for copy in copies}
        refusals = self._refusals[stock.name] = {
            disc_id: refusal
            for disc_id, refusal in self._refusals.get(stock.name, {}).items()
            if disc_id in wanted and refusal.status == stock.status
        }
        arriving = self._arriving(job for job, _ in pending)
        for job, copies in pending:
            if usable(job.profile, [stock]) and not self._is_growing(job, arriving):
                for copy in copies:
                    refusal = refusals.get(copy.disc.id)
                    if _fits(copy.disc, stock) and not (
                        refusal and time.monotonic() < refusal.until
                    ):
                        yield job, copy

    def begin(self, job: Job, copy: Copy, stock: Stock) -> Copy | None:
        with self._queue.database.write():
            job = self._jobs.get(job.id)
            if job.state not in RUNNING or not usable(job.profile, [stock]):
                return None
            if self._is_growing(job, self._arriving([job])):
                return None
            begun = self._discs.begin(copy, stock.name, stock.simulated)
            if begun:
                # Inside the transaction: if this fails, no burn is left that nobody carries out.
                self._queue.mark_published(job)
                self._follow_copies(job.id)
        return begun

    def pause(self, copy: Copy, stock: Stock, cause: str) -> None:
        """Offer this recorder other discs, and this one ever more seldom until it changes."""
        refusals = self._refusals.setdefault(stock.name, {})
        earlier = refusals.get(copy.disc.id)
        pause = min(2 * earlier.pause, _LONGEST_PAUSE_SECONDS) if earlier else 2
        refusals[copy.disc.id] = _Refusal(stock.status, cause, pause, time.monotonic() + pause)

    def step(self, copy: Copy, step: Step) -> None:
        with self._queue.database.write(durable=False):
            self._discs.set_step(copy, step)
            self._follow_copies(copy.disc.job)

    def succeeded(self, copy: Copy, receipt: Receipt, remark: str) -> None:
        with self._queue.database.write():
            job = self._jobs.get(copy.disc.job)
            if job.profile.verify and not receipt.verified:
                cause = f"{_name(copy)} was written but not read back. It is {receipt.place}."
                self.in_doubt(copy, cause)
                return
            self._discs.end(copy, CopyState.DONE, Outcome.GOOD, receipt)
            read = "read back" if receipt.verified else "not read back, as the profile asks"
            text = f"{_name(copy)} is recorded and {read}. It is {receipt.place}. {remark}".strip()
            self._jobs.note(job.id, text)
            self._queue.audit(job, job.actor, "recorded", copy.disc.id, text)
            if job.state == State.CANCELLED:
                self._jobs.warn(job.id, [f"The cancellation came too late: {text}"])
            self._follow_copies(job.id, remark)

    def rejected(self, copy: Copy, cause: str) -> None:
        with self._queue.database.write():
            job = self._jobs.get(copy.disc.job)
            again = copy.rejects + 1 < job.profile.attempts
            self._discs.end(copy, self._pending_if(job, again), Outcome.REJECT)
            self._jobs.warn(job.id, [f"Burn {copy.token} is a reject; destroy that disc. {cause}"])
            self._queue.audit(job, APPLIANCE, "rejected", copy.disc.id, cause)
            if not again:
                reason = (
                    f"{cause} That was attempt {copy.rejects + 1}. Check the blanks, then retry."
                )
                self._jobs.transition(job.id, State.FAILED, reason, only_from=RUNNING)
            self._follow_copies(job.id)

    def not_begun(self, copy: Copy, cause: str, *, master_again: bool = False) -> None:
        with self._queue.database.write():
            job = self._jobs.get(copy.disc.job)
            self._discs.give_back(copy, self._pending_if(job, True))
            if master_again and job.state in RUNNING:
                self._queue.master_again(job.id, cause)
            elif not self._queue.is_burning(job.id):
                self._jobs.transition(job.id, State.WAITING, cause, only_from=RUNNING)

    def in_doubt(self, copy: Copy, cause: str) -> None:
        """The burn is never repeated until a person asks (it may have made a good disc)."""
        with self._queue.database.write():
            self._discs.end(copy, CopyState.STOPPED, Outcome.UNKNOWN)
            reason = f"{cause} Destroy any disc left from burn {copy.token}, then retry the job."
            self._jobs.warn(copy.disc.job, [f"Burn {copy.token} did not finish. {cause}"])
            self._queue.hold(copy.disc.job, HeldError(reason), RUNNING)

    def cancelled(self, copy: Copy, cause: str) -> None:
        with self._queue.database.write():
            if self._jobs.get(copy.disc.job).state != State.CANCELLED:
                self.in_doubt(copy, cause)  # at the robot's own console, for one
                return
            self._discs.end(copy, CopyState.STOPPED, Outcome.CANCELLED)
            self._jobs.note(copy.disc.job, cause)

    def image_lost(self, job: Job, lost: Copy) -> None:
        with self._queue.database.write():
            if self._jobs.get(job.id).state not in RUNNING or self._queue.is_burning(job.id):
                return
            copies = self._discs.of_job(job.id)
            if lost not in copies:
                return  # it was burned, or mastered again, since the recorder looked
            if all(copy.state != CopyState.DONE for copy in copies):
                self._queue.master_again(job.id, "Its image was damaged and is made again.")
                return
            self._jobs.set_mastered(job.id, False)
            reason = "The image of its next disc is damaged. A retry makes all of its discs again."
            self._queue.hold(job.id, HeldError(reason), RUNNING)

    def explain_waiting(self) -> None:
        """Give each waiting job its reason, or another medium if one has turned up."""
        stocks, pending = self._board.stocks(), self._pending()
        arriving = self._arriving(job for job, _ in pending)
        for job, copies in pending:
            if job.state != State.WAITING or not self._board.all_seen():
                continue
            reason = self._waiting_reason(job, copies[0].disc, stocks)
            if self._is_growing(job, arriving):
                reason = "More of the study is arriving; a complete disc follows."
            if reason == job.reason and not self._other_medium(job, stocks):
                continue
            with self._queue.database.write():
                job = self._jobs.get(job.id)
                if job.state != State.WAITING or not job.mastered or self._queue.is_burning(job.id):
                    continue
                if medium := self._other_medium(job, stocks):
                    decisions = job.decisions.model_copy(update={"medium_at_hand": medium})
                    self._jobs.set_terms(job.id, job.profile, decisions)
                    self._queue.master_again(job.id, "Another kind of blank is at hand.")
                    self._board.wake()
                else:
                    self._jobs.transition(job.id, State.WAITING, reason, only_from=_WAITING)

    def _waiting_reason(self, job: Job, disc: Disc, stocks: Sequence[Stock]) -> str:
        able = [each for each in usable(job.profile, stocks) if _fits(disc, each)]
        refusals = [self._refusals.get(each.name, {}).get(disc.id) for each in able]
        if able and all(refusals):
            return " Or: ".join(each.cause for each in refusals if each)
        return waiting_reason(job.profile, stocks, disc.medium, disc.size)

    def _other_medium(self, job: Job, stocks: Sequence[Stock]) -> str:
        copies = self._discs.of_job(job.id)
        if not copies or any(each.state != CopyState.PENDING for each in copies):
            return ""
        stocks, first = usable(job.profile, stocks), copies[0].disc
        if first.folder:
            # An image is made for one stick. Another takes its place only once that one is gone.
            sticks = {str(s.status.folder) for s in stocks if s.status.folder and s.status.blanks}
            return first.medium if sticks and first.folder not in sticks else ""
        if job.profile.media != "auto":
            return ""
        discs = {each.disc.id: each.disc for each in copies}.values()
        if any(each.busy or each.takes(d.medium, d.size) for each in stocks for d in discs):
            return ""
        # A UDF bridge takes a sector more for each file.
        size = sum(disc.size for disc in discs) + (3 * job.instances + 1000) * SECTOR
        choice = choose(job.profile, stocks)
        for blank in choice.whole if choice and not choice.folder else ():
            fits = blank.sectors * SECTOR >= size and any(
                s.takes(blank.medium, size) for s in stocks
            )
            if fits and blank.medium not in (first.medium, job.decisions.medium_at_hand):
                return blank.medium
        return ""

    def _pending(self) -> list[tuple[Job, list[Copy]]]:
        by_job: dict[int, list[Copy]] = {}
        for copy in self._discs.in_state(CopyState.PENDING):
            by_job.setdefault(copy.disc.job, []).append(copy)
        jobs = self._jobs.in_states(RUNNING, only_mastered=True) if by_job else []
        return [(job, by_job[job.id]) for job in jobs if job.id in by_job]

    def _arriving(self, jobs: Iterable[Job]) -> set[tuple[str, str]]:
        """The studies of which something new is pending, each with the profile that it came to."""
        wanted = {uid for job in jobs if job.automatic for uid in job.study_uids}
        return {
            (each.study_uid, self._profiles.for_title(each.called_ae).name)
            for each in (self._queue.archive.arrivals.pending() if wanted else ())
            if each.changed and each.study_uid in wanted
        }

    def _is_growing(self, job: Job, arriving: set[tuple[str, str]]) -> bool:
        """It is about to be superseded, so starting it would waste a blank on a partial study."""
        return (
            job.automatic
            and any((uid, job.profile_name) in arriving for uid in job.study_uids)
            and not any(copy.token for copy in self._discs.of_job(job.id))
        )

    @staticmethod
    def _pending_if(job: Job, wanted: bool) -> CopyState:
        return CopyState.PENDING if wanted and job.state != State.CANCELLED else CopyState.STOPPED

    def _follow_copies(self, job_id: int, remark: str = "") -> None:
        """A running job's state is that of its copies."""
        job = self._jobs.get(job_id)
        if job.state not in RUNNING:
            return
        copies = self._discs.of_job(job_id)
        burning = [each for each in copies if each.state == CopyState.BURNING]
        done = [each for each in copies if each.state == CopyState.DONE]
        if burning:
            copy = min(burning, key=lambda each: each.phase == Phase.WAITING)
            state = State(copy.phase)
            self._jobs.transition(job_id, state, "" if state in BURNING else copy.message)
            activity = f"{_name(copy)} in {recorder_title(copy.recorder, copy.simulated)}"
            self._jobs.set_progress(job_id, activity, copy.progress)
        elif len(done) == len(copies):
            places = "; ".join(dict.fromkeys(each.place for each in done))
            subject = "The disc is" if len(done) == 1 else f"The {len(done)} discs are"
            self._jobs.transition(job_id, State.DONE, f"{subject} {places}. {remark}".strip())
            self._queue.archive.unpin(job.owner)
        else:
            self._jobs.transition(job_id, State.WAITING, AWAITING_RECORDER)


def _fits(disc: Disc, stock: Stock) -> bool:
    return disc.folder == str(stock.status.folder or "") and stock.takes(disc.medium, disc.size)


def _name(copy: Copy) -> str:
    disc = copy.disc
    part = f" ({disc.number} of {disc.total})" if disc.total > 1 else ""
    return f"{MEDIUM_NAMES[disc.medium]} {disc.id}{part}" + f", copy {copy.number}" * (
        copy.number > 1
    )
