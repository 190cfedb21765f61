"""A disc robot whose software watches a folder for job files, and renames them as it works."""

import contextlib
import os
import threading
import time
from pathlib import Path

from hardware import _files, _staging
from hardware._claim import Claim, state_file
from hardware._errors import BurnCancelledError, HardwareError, NotReadyError
from hardware._orders import check_cancel, check_order, check_token, require_blank
from hardware._recorder import Order, Phase, Receipt, Report, Status, Step
from hardware._robot import Dialect, Made
from hardware._settings import HotFolderSettings


class LetGoError(HardwareError):
    """The robot has the job, and nobody follows it until `resume`."""


class HotFolderRecorder:
    simulated = False
    hand_fed = False

    def __init__(
        self, name: str, settings: HotFolderSettings, dialect: Dialect, state: Path
    ) -> None:
        self.name = name
        self.description = f"{dialect.software}, {settings.path}"
        self._settings = settings
        self._dialect = dialect
        self._data = _staging.data_folder(settings)
        self._claim = Claim(name, state_file(state, name, "lock"))
        self._leaving = threading.Event()

    def let_go(self) -> None:
        """Have `record` and `resume` end soon, without disturbing the robot."""
        self._leaving.set()

    def status(self) -> Status:
        try:
            with self._claim.looking():
                return self._status()
        except HardwareError as error:
            return Status(problem=str(error))

    def record(self, order: Order, report: Report, cancel: threading.Event) -> Receipt:
        check_order(order, cancel)
        with self._claim.working():
            status = self._status()
            if not status.problem and order.medium not in (blank.medium for blank in status.blanks):
                raise NotReadyError(f"Robot {self.name} has no blank {order.medium.upper()} discs.")
            require_blank(self.name, order, status.blanks, status.problem)
            self._submit(order, report, cancel)
            return self._follow(order, report, cancel)

    def resume(self, order: Order, report: Report, cancel: threading.Event) -> Receipt | None:
        check_token(order)
        with self._claim.taking_over(report, cancel):
            while True:
                try:
                    known = self._known(order.token)
                    break
                except OSError as error:
                    # After a power cut the robot's PC may well come up later than we do.
                    report(Step(Phase.WAITING, message=self._unreachable(error)))
                    if cancel.is_set():
                        return None
                    self._rest()
            if known:
                return self._follow(order, report, cancel)
            _staging.remove(self._data, order.token)
            return None

    def erase(self) -> None:
        raise NotReadyError(f"Recorder {self.name} is a robot. Erase discs in a hand-fed drive.")

    def _rest(self) -> None:
        if self._leaving.wait(self._settings.poll_seconds):
            raise LetGoError(f"Robot {self.name} goes on with its job by itself.")

    def _unreachable(self, error: OSError) -> str:
        return (
            f"Robot {self.name} cannot use {error.filename or self._settings.path}: "
            f"{_files.cause(error)}. Check that the folder is mounted and may be written."
        )

    def _status(self) -> Status:
        try:
            _files.require_writable(self._settings.path)
            if self._settings.data_path:
                _files.require_writable(self._settings.data_path)
            self._encode(_staging.as_robot_sees(self._settings, self._data))
            return self._dialect.status()
        except OSError as error:
            return Status(problem=self._unreachable(error))

    def _encode(self, *lines: str) -> bytes:
        for line in lines:
            try:
                if line.isprintable():
                    line.encode(self._settings.encoding)
                    continue
            except UnicodeEncodeError:
                pass
            raise HardwareError(
                f"Robot {self.name} cannot be told {line!r} in {self._settings.encoding}. "
                "Use a plainer name, or set `encoding` to the code page of the robot's PC."
            )
        return "".join(f"{line}\r\n" for line in lines).encode(self._settings.encoding)

    def _stages(self, token: str) -> set[str]:
        """The extensions under which the folder has this job. Windows ignores letter case."""
        names = (name.upper().rpartition(".") for name in os.listdir(self._settings.path))
        return {extension for stem, _, extension in names if stem == token}

    def _known(self, token: str) -> bool:
        # A listing can miss a file that is being renamed, so there are two.
        return bool(self._stages(token) or self._dialect.remembers(token) or self._stages(token))

    def _job_file(self, token: str, extension: str) -> Path:
        return self._settings.path / f"{token}.{extension}"

    def _submit(self, order: Order, report: Report, cancel: threading.Event) -> None:
        def advance(_: int) -> None:
            check_cancel(cancel)
            if self._leaving.is_set():
                raise NotReadyError(f"discpub was stopped before {self.name} had the job.")

        try:
            if self._known(order.token):
                raise HardwareError(f"Robot {self.name} has had job {order.token} already.")
            _staging.sweep(self._data, self._known)
        except OSError as error:
            raise NotReadyError(self._unreachable(error)) from error
        report(Step(Phase.RECORDING, None, f"Sending the image to {self.name}"))
        try:
            image, label = _staging.stage(self._data, order, self._dialect.label_format, advance)
            job = self._dialect.job(
                order,
                _staging.as_robot_sees(self._settings, image),
                _staging.as_robot_sees(self._settings, label) if label else None,
            )
            content = self._encode(*job)
        except BaseException as error:
            _staging.remove(self._data, order.token)
            if isinstance(error, OSError):
                raise NotReadyError(self._unreachable(error)) from error
            raise
        try:
            _files.write_whole(self._job_file(order.token, self._dialect.submitted), content)
        except OSError as error:
            # The rename may have reached the server before the connection broke.
            raise HardwareError(
                f"{self._unreachable(error)} See whether it has job {order.token} before retrying."
            ) from error

    def _follow(self, order: Order, report: Report, cancel: threading.Event) -> Receipt:
        watch = _Watch(self._settings.timeout_seconds)
        last = None
        while True:
            try:
                news = self._look(order, watch, cancel.is_set())
            except OSError as error:
                watch.enter("")
                news = Step(Phase.WAITING, message=self._unreachable(error))
            if not isinstance(news, Step):
                break
            # A robot that goes on working has refused to stop, and is followed to the end.
            if cancel.is_set() and news.phase == Phase.WAITING and watch.cancel_overdue():
                raise HardwareError(
                    f"Robot {self.name} has not confirmed that job {order.token} is cancelled, "
                    "and may still make the disc. Cancel it at the robot's PC."
                )
            if news != last:
                report(last := news)
            self._rest()
        _staging.remove(self._data, order.token)
        if isinstance(news, HardwareError):
            raise news
        return Receipt(news.place, news.verified, labelled=order.label is not None)

    def _look(self, order: Order, watch: "_Watch", cancelled: bool) -> Step | Made | HardwareError:
        dialect, token = self._dialect, order.token
        stages = self._stages(token)
        news = dialect.progress(order, stages, cancelled=watch.cancel_sent)
        if news is not None and not isinstance(news, Step):
            return news
        if cancelled and not watch.cancel_sent:
            if self._cancel(token):
                return BurnCancelledError(f"The job was taken back before {self.name} began it.")
            watch.cancel_sent = True
        if news is not None:
            watch.enter("")
            return news
        if dialect.submitted in stages:
            watch.enter("submitted")
            late = f" Check that {dialect.software} is running." if watch.overdue() else ""
            return Step(
                Phase.WAITING, message=f"Robot {self.name} has not taken the job yet.{late}"
            )
        watch.enter("silent")
        if watch.overdue():
            return HardwareError(
                f"{dialect.software} does not say whether {self.name} made the disc of job "
                f"{token}. Look in the robot's output before retrying."
            )
        return Step(Phase.RECORDING, None, f"Waiting for word from {self.name}")

    def _cancel(self, token: str) -> bool:
        """Ask the robot to stop. True if the job could simply be taken back."""
        if message := self._dialect.cancellation(token):
            extension, lines = message
            _files.write_whole(self._job_file(token, extension), self._encode(*lines))
            return False
        with contextlib.suppress(FileNotFoundError):
            self._job_file(token, self._dialect.submitted).unlink()
            return True
        return False


class _Watch:
    """The clocks of one job."""

    def __init__(self, seconds: float) -> None:
        self.cancel_sent = False
        self._seconds = seconds
        self._state = ""
        self._since = time.monotonic()
        self._cancelled_at: float | None = None

    def enter(self, state: str) -> None:
        """Time a spell without news, from when it began."""
        if state != self._state:
            self._state, self._since = state, time.monotonic()

    def overdue(self) -> bool:
        return time.monotonic() - self._since > self._seconds

    def cancel_overdue(self) -> bool:
        self._cancelled_at = self._cancelled_at or time.monotonic()
        return time.monotonic() - self._cancelled_at > self._seconds
