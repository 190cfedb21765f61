"""The thread that takes queued jobs and leaves them as images that wait for a recorder."""

import contextlib
import errno
import itertools
import logging
import shutil
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

from hardware._recorder import CAPACITY, SECTOR, Medium
from publisher._errors import CancelledError, DiscpubError, HeldError, StorageError, UsageError
from publisher._progress import Progress
from publisher.content._previews import forget_previews
from publisher.jobs._board import Board
from publisher.jobs._job import APPLIANCE, Cause, CopyState, Job
from publisher.jobs._job_store import Place
from publisher.jobs._label_faults import Version, disc_label_fault, templates_version
from publisher.jobs._master import Layout, OversizedError, plan, write
from publisher.jobs._memory import give_back
from publisher.jobs._prepare import Recipe, prepare
from publisher.jobs._queue import AWAITING_RECORDER, Queue
from publisher.jobs._spool import job_folder, preview_cache, sweep
from publisher.jobs._states import State
from publisher.jobs._stock import choose, usable, waiting_reason
from publisher.settings._home import Home

#: How many like jobs may wait with their images made. More would only fill the disk.
_AHEAD = 4
_SWEEP_SECONDS = 30
_SPACE_SECONDS = 5
#: A job may be what ends the process, by a decoder's crash or by its need of memory.
_MOST_INTERRUPTIONS = 3
_INTERRUPTED = "The appliance was restarted."
_MASTERING = frozenset({State.MASTERING})
_HELD = frozenset({State.HELD})
_UNSTARTED = frozenset({State.QUEUED, State.WAITING})

_log = logging.getLogger(__name__)


class _TemplateError(DiscpubError):
    """The job's labels cannot be made until a template is mended."""


class Masterer:
    def __init__(self, home: Home, queue: Queue, board: Board) -> None:
        self._home, self._queue, self._board = home, queue, board
        self._jobs = queue.jobs
        self._next_sweep = 0.0
        self._next_clearing = 0.0
        self._not_before: dict[int, float] = {}
        self._just_started = True
        self._has_mastered = False
        self._templates: Version | None = None

    def run(self) -> None:
        self._board.repeat(self.step)

    def step(self) -> bool:
        """Master the first job that can be. False if there is none."""
        self._recover()
        self._follow_templates()
        if time.monotonic() > self._next_sweep:
            self._next_sweep = time.monotonic() + _SWEEP_SECONDS
            self._tidy()
        if not self._board.all_seen():
            return False
        ahead: Counter[object] = Counter()
        jobs = self._jobs.places(_UNSTARTED)
        self._forget_all_but(jobs)
        for job in jobs:
            # Counted apart, so that jobs that wait for a DVD hold no CD job up.
            small = job.size < CAPACITY[Medium.CD] * SECTOR * 0.8
            lane = (job.profile.recorder, job.profile.media, job.profile.application_profile, small)
            if job.mastered:
                ahead[lane] += 1
            elif ahead[lane] < _AHEAD and time.monotonic() > self._not_before.get(job.id, 0):
                if obstacle := self._obstacle(job):
                    if (job.state, job.reason) != (State.WAITING, obstacle):
                        self._jobs.transition(job.id, State.WAITING, obstacle, only_from=_UNSTARTED)
                elif self._jobs.transition(job.id, State.MASTERING, only_from=_UNSTARTED):
                    self._attempt(self._jobs.get(job.id))
                    self._has_mastered = True
                    return True
        if self._has_mastered:
            self._has_mastered = False
            give_back()
        return False

    def _recover(self) -> None:
        """Only this thread masters, so a crash or a full disk has left these jobs behind."""
        for job in self._jobs.in_states(_MASTERING):
            if not self._just_started:
                self._jobs.transition(job.id, State.QUEUED, only_from=_MASTERING)
            elif self._interruptions(job) + 1 < _MOST_INTERRUPTIONS:
                self._jobs.transition(job.id, State.QUEUED, _INTERRUPTED, only_from=_MASTERING)
            else:
                reason = (
                    f"The appliance ended {_MOST_INTERRUPTIONS} times in a row while it mastered "
                    "this job, which may be the cause. Look at the log, then retry or cancel it."
                )
                self._queue.hold(job.id, HeldError(reason), _MASTERING)
        self._just_started = False

    def _follow_templates(self) -> None:
        """Any change may be the cure, as may one that was made while the appliance was down."""
        if (version := templates_version(self._home.labels)) == self._templates:
            return
        for job in self._jobs.in_states(_HELD):
            if job.cause == Cause.LABEL_TEMPLATE:
                with self._queue.database.write():
                    if self._jobs.get(job.id) == job:
                        self._queue.master_again(job.id, "Its label template is tried again.")
        self._templates = version

    def _interruptions(self, job: Job) -> int:
        latest = itertools.takewhile(
            lambda event: (
                event.actor == APPLIANCE and event.state in (State.QUEUED, State.MASTERING)
            ),
            reversed(self._jobs.events(job.id)),
        )
        return sum(event.text == _INTERRUPTED for event in latest)

    def _tidy(self) -> None:
        pending = {copy.disc.id for copy in self._queue.discs.in_state(CopyState.PENDING)}
        self._board.sound_images.intersection_update(pending)
        sweep(self._home, self._queue)
        forget_previews(preview_cache(self._home), self._queue.archive.purge())

    def _forget_all_but(self, jobs: Sequence[Place]) -> None:
        for job_id in self._not_before.keys() - {job.id for job in jobs}:
            del self._not_before[job_id]

    def _obstacle(self, job: Place) -> str:
        stocks = self._board.stocks()
        if not usable(job.profile, stocks) or choose(job.profile, stocks) is None:
            return waiting_reason(job.profile, stocks, Medium.USB, 0)
        # An instance that claims more than any disc holds is refused later, with its reason.
        needed = min(job.size, 20 * 10**9) * 1.1 + 20e6
        if shutil.disk_usage(self._home.spool).free < needed:
            if time.monotonic() > self._next_clearing:
                self._next_clearing = time.monotonic() + _SPACE_SECONDS
                sweep(self._home, self._queue, short_of_space=True)
            if shutil.disk_usage(self._home.spool).free < needed:
                return (
                    f"Mastering needs {needed / 1e6:.0f} MB in {self._home.spool}. Free some space."
                )
        return ""

    def _attempt(self, job: Job) -> None:
        folder = job_folder(self._home, job.id)
        self._not_before.pop(job.id, None)
        try:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            self._master(job)
            return
        except CancelledError:
            self._jobs.transition(job.id, State.QUEUED, only_from=_MASTERING)
        except HeldError as error:
            self._queue.hold(job.id, error, _MASTERING)
        except _TemplateError as error:
            self._jobs.transition(
                job.id,
                State.HELD,
                f"{error} The job goes on by itself once the template is mended.",
                choices=("retry",),
                cause=Cause.LABEL_TEMPLATE,
                only_from=_MASTERING,
            )
        except Exception as error:  # noqa: BLE001
            shutil.rmtree(folder, ignore_errors=True)
            state, reason = State.FAILED, str(error)
            full = getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT)
            if full:
                reason = f"The disk of {self._home.spool} is full. Free some space."
            if full or isinstance(error, StorageError):
                state = State.WAITING
                self._not_before[job.id] = time.monotonic() + _SPACE_SECONDS
                sweep(self._home, self._queue, short_of_space=True)
            elif not isinstance(error, DiscpubError | OSError):
                # One job's surprise must not stop every other patient's disc.
                _log.exception("Job %d met a fault in discpub.", job.id)
                reason = f"A fault in discpub ({type(error).__name__}). The log has the details."
            cause = Cause.OVERSIZED if isinstance(error, OversizedError) else Cause.OTHER
            self._jobs.transition(job.id, state, reason, cause=cause, only_from=_MASTERING)
        shutil.rmtree(folder, ignore_errors=True)

    def _master(self, job: Job) -> None:
        home, queue = self._home, self._queue
        instances = queue.archive.pinned(job.owner)
        if lost := job.instances - len(instances):
            raise DiscpubError(f"The files of {lost} instances are gone. Send the study again.")
        recipe = Recipe(job.profile, job.decisions, home.settings, home.labels, self._password(job))
        folder, cache = job_folder(home, job.id), preview_cache(home)

        def stages(activity: str) -> Progress:
            return self._watch(job, activity)

        prepared = prepare(instances, recipe, folder / "work", cache, stages)
        try:
            if not prepared.items:
                raise DiscpubError("\n".join(["Nothing is left for a disc.", *prepared.warnings]))
            choice = choose(job.profile, self._board.stocks(), job.decisions.medium_at_hand)
            if choice is None:
                raise CancelledError
            layouts = plan(prepared, recipe, choice, datetime.now().astimezone(), cache)
            with self._blaming_templates(layouts, recipe):
                written = [write(e, prepared, recipe, folder, stages, job.id) for e in layouts]
            discs = [disc for disc, _ in written]
            recipients = job.profile.copy_recipients[: 1 if choice.folder else None]
            self._board.sound_images.update(disc.id for disc in discs)
            taken = {each.sop_uid for each in prepared.originals.values()}
            omitted = [each.sop_uid for each in instances if each.sop_uid not in taken]
            with queue.database.write():
                if self._jobs.transition(
                    job.id, State.WAITING, AWAITING_RECORDER, only_from=_MASTERING
                ):
                    queue.discs.add(discs, recipients)
                    self._jobs.set_mastered(job.id, True)
                    self._jobs.set_omitted(job.id, omitted)
                    self._jobs.warn(
                        job.id, [*prepared.warnings, *(w for _, ws in written for w in ws)]
                    )
            self._board.wake()
        finally:
            shutil.rmtree(folder / "work", ignore_errors=True)
            forget_previews(cache, [item.instance.sha256 for item in prepared.items.values()])

    @contextlib.contextmanager
    def _blaming_templates(self, layouts: Sequence[Layout], recipe: Recipe) -> Iterator[None]:
        """Labels are made beside the image, so a refusal may be of either."""
        try:
            yield
        except UsageError as error:
            if fault := disc_label_fault((each.facts for each in layouts), recipe):
                raise _TemplateError(fault) from error
            if templates_version(self._home.labels) != self._templates:
                raise CancelledError from error  # One was being saved, so the job starts afresh.
            raise

    def _password(self, job: Job) -> str:
        if job.profile.encrypt and not self._jobs.password(job.id):
            from publisher.content.privacy._encrypt import new_password

            self._jobs.set_password(job.id, new_password())
        return self._jobs.password(job.id)

    def _watch(self, job: Job, activity: str) -> Progress:
        next_look = 0.0

        def progress(done: int, total: int) -> None:
            nonlocal next_look
            if time.monotonic() >= next_look:
                next_look = time.monotonic() + 0.25
                if self._board.stopping.is_set() or self._jobs.get(job.id).state != State.MASTERING:
                    raise CancelledError
                self._jobs.set_progress(job.id, activity, done / total if total else None)

        return progress
