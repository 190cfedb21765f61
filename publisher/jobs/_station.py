"""The thread that works one recorder."""

import contextlib
import dataclasses
import hashlib
import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from hardware._errors import (
    BadDiscError,
    BurnCancelledError,
    HardwareError,
    NotReadyError,
    StaleOrderError,
)
from hardware._hot_folder import HotFolderRecorder, LetGoError
from hardware._recorder import Medium, Order, Phase, Recorder, Report, Step
from publisher._errors import StorageError
from publisher.jobs._board import POLL_SECONDS, Board
from publisher.jobs._dispatch import Dispatch
from publisher.jobs._job import Copy, CopyState, Job
from publisher.jobs._labelling import deliver_label
from publisher.jobs._memory import give_back
from publisher.jobs._orders import order_for
from publisher.jobs._queue import Queue
from publisher.jobs._spool import job_folder
from publisher.jobs._states import State
from publisher.jobs._stock import Stock
from publisher.settings._home import Home

_IDLE_LOOK_SECONDS = 10

_log = logging.getLogger(__name__)


class Station:
    def __init__(
        self, recorder: Recorder, home: Home, queue: Queue, board: Board, dispatch: Dispatch
    ) -> None:
        self.recorder = recorder
        self._home, self._queue, self._board, self._dispatch = home, queue, board, dispatch
        #: Set when the settings no longer have this recorder: it ends after its current disc.
        self.retired = False
        self._next_look = 0.0
        self._burning: tuple[Copy, threading.Event] | None = None
        #: The catalog may hold a burn of this recorder that nobody is carrying out.
        self._unsure = True
        board.post(recorder.name, None)

    @property
    def busy(self) -> bool:
        return self._burning is not None

    def run(self) -> None:
        self._board.repeat(self.step, until=lambda: self.retired)

    def resume_burns(self) -> None:
        """Find out what became of the disc that was being burned when the appliance stopped."""
        for copy in self._queue.discs.in_state(CopyState.BURNING):
            if copy.recorder == self.recorder.name:
                job = self._queue.jobs.get(copy.disc.job)
                self._burn(job, copy, self._look(), resuming=True)
        self._unsure = False

    def look_soon(self) -> None:
        self._next_look = 0

    def let_go(self) -> bool:
        """At shutdown. True for a robot, which goes on without us and need not be waited for."""
        if not isinstance(self.recorder, HotFolderRecorder):
            return False
        self.recorder.let_go()
        return True

    def relay_cancel(self) -> None:
        """Stop the burn if its job has been cancelled, perhaps by another process."""
        if burning := self._burning:
            copy, cancel = burning
            if self._abandons():
                cancel.set()
            with contextlib.suppress(StorageError):  # it is asked again within a second
                if self._queue.jobs.get(copy.disc.job).state == State.CANCELLED:
                    cancel.set()

    def step(self) -> bool:
        """Burn the first copy that fits. False if there is none."""
        if self._unsure:
            self.resume_burns()
        if not self._dispatch.has_work() and time.monotonic() < self._next_look:
            return False
        stock = self._look()
        for job, pending in self._dispatch.candidates(stock):
            if not self._image_is_sound(job, pending):
                self._dispatch.image_lost(job, pending)
                return False
            if self._board.stopping.is_set():
                return False
            self._unsure = True
            if copy := self._dispatch.begin(job, pending, stock):
                self._board.wake()
                self._burn(job, copy, stock, resuming=False)
            self._unsure = False
            if copy:
                return True
        self._dispatch.explain_waiting()
        return False

    def _abandons(self) -> bool:
        return self._board.stopping.is_set() and self.recorder.simulated

    def _look(self) -> Stock:
        recorder = self.recorder
        self._board.looking(recorder.name)
        stock = Stock(recorder.name, recorder.hand_fed, recorder.simulated, recorder.status())
        self._board.post(recorder.name, stock)
        self._next_look = time.monotonic() + _IDLE_LOOK_SECONDS
        return stock

    def _order(self, job: Job, copy: Copy) -> Order:
        return order_for(
            copy.disc, copy.number, copy.token, job.profile, job_folder(self._home, job.id)
        )

    def _image_is_sound(self, job: Job, copy: Copy) -> bool:
        order = self._order(job, copy)
        try:
            if order.image.stat().st_size != order.size or not (
                order.label and order.label.stat().st_size
            ):
                return False
            if copy.disc.id in self._board.sound_images:
                return True
            with order.image.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest() == order.sha256
        except OSError:
            return False

    def _burn(self, job: Job, copy: Copy, stock: Stock, *, resuming: bool) -> None:
        self._burning = (copy, cancel := threading.Event())
        self._board.post(stock.name, dataclasses.replace(stock, busy=True))
        self._board.sound_images.discard(copy.disc.id)
        try:
            self.relay_cancel()
            conclude = self._attempt(self._order(job, copy), copy, stock, cancel, resuming)
            # What became of a disc must not be forgotten because the disk is full.
            while True:
                try:
                    return conclude()
                except StorageError as error:
                    _log.error("%s", error)
                    if self._board.stopping.wait(5 * POLL_SECONDS):
                        return None
        finally:
            self._burning = None
            self.look_soon()
            self._board.wake()

    def _attempt(
        self, order: Order, copy: Copy, stock: Stock, cancel: threading.Event, resuming: bool
    ) -> Callable[[], None]:
        """Burn, and return what has to be written down."""
        dispatch, name = self._dispatch, self.recorder.name
        burn = self.recorder.resume if resuming else self.recorder.record
        stopped = f"The appliance stopped while {name} was burning."
        report = self._reporter(copy)
        try:
            receipt = burn(order, report, cancel)
        except (NotReadyError, StaleOrderError) as error:
            if resuming:
                # "Nothing was written" is true of this look, and not of the burn before it.
                return partial(dispatch.in_doubt, copy, f"{stopped} {error}")
            self._board.stopping.wait(POLL_SECONDS)  # it looked ready, and would again at once
            if isinstance(error, StaleOrderError):
                return partial(dispatch.not_begun, copy, str(error), master_again=True)
            dispatch.pause(copy, stock, str(error))
            return partial(dispatch.not_begun, copy, str(error))
        except LetGoError:
            return lambda: None  # the next start follows it again
        except BadDiscError as error:
            return partial(dispatch.rejected, copy, str(error))
        except BurnCancelledError as error:
            if not self._abandons():
                return partial(dispatch.cancelled, copy, str(error))
            if resuming:
                return lambda: None  # the next start looks again
            return partial(dispatch.not_begun, copy, "The appliance was stopped.")
        except HardwareError as error:
            return partial(dispatch.in_doubt, copy, str(error))
        except Exception as error:  # noqa: BLE001 - the job is held, and other jobs go on
            _log.exception("The driver of %s met a fault.", name)
            return partial(dispatch.in_doubt, copy, f"{name} failed ({type(error).__name__}).")
        if receipt is None:
            return partial(dispatch.in_doubt, copy, stopped)
        remark = ""
        if order.label and not receipt.labelled and order.medium != Medium.USB:
            report(Step(Phase.LABELLING))
            try:
                remark = deliver_label(self._home, order.label, order.token)
            except Exception:  # noqa: BLE001 - the disc is good, and that must be written down
                _log.exception("The label of %s met a fault.", order.token)
                remark = f"The label of {order.token} is damaged. Label the disc by hand."
            give_back()  # the label's bitmap
        return partial(dispatch.succeeded, copy, receipt, remark)

    def _reporter(self, copy: Copy) -> Report:
        last: tuple[Phase, str] | None = None
        next_write = 0.0

        def report(step: Step) -> None:
            nonlocal last, next_write
            if (step.phase, step.message) != last or time.monotonic() >= next_write:
                last, next_write = (step.phase, step.message), time.monotonic() + 0.5
                try:
                    self._dispatch.step(copy, step)
                    self.relay_cancel()
                except StorageError as error:
                    _log.error("%s", error)  # no reason to spoil a disc

        return report
