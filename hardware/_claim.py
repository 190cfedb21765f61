"""One user of a recorder at a time, among threads and among processes."""

import contextlib
import fcntl
import hashlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from hardware._errors import NotReadyError
from hardware._files import cause
from hardware._orders import check_cancel
from hardware._recorder import Phase, Report, Step


def state_file(state: Path, name: str, suffix: str) -> Path:
    stem = quote(os.fsencode(name), safe="")
    if len(stem) > 150:
        stem = hashlib.sha256(stem.encode()).hexdigest()
    return state / f"{stem}.{suffix}"


def try_lock(descriptor: int, mode: int = fcntl.LOCK_EX) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class Claim:
    """A lock file. Work holds it alone; looks at the device share it, and are waited for.

    A burner inherits the descriptor, so one that outlives its parent keeps the recorder busy.
    """

    #: A look at a drive that is spinning up can take this long.
    _LOOK_SECONDS = 30

    def __init__(self, name: str, path: Path) -> None:
        self._name = name
        self._path = path
        self.busy = f"Recorder {name} is busy with another disc. Wait until that is finished."

    @contextlib.contextmanager
    def _opened(self) -> Iterator[int]:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self._path, os.O_RDONLY | os.O_CREAT, 0o600)
        except OSError as error:
            raise NotReadyError(
                f"Recorder {self._name} cannot use {self._path}: {cause(error)}. "
                "Check the folder's owner and free space."
            ) from error
        try:
            yield descriptor
        finally:
            # Closing is not enough: a process that another thread is just starting has a copy.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
            os.close(descriptor)

    @contextlib.contextmanager
    def looking(self) -> Iterator[None]:
        with self._opened() as descriptor:
            if not try_lock(descriptor, fcntl.LOCK_SH):
                raise NotReadyError(self.busy)
            yield

    @contextlib.contextmanager
    def working(self) -> Iterator[int]:
        deadline = time.monotonic() + self._LOOK_SECONDS
        with self._opened() as descriptor:
            while not try_lock(descriptor):
                only_looks = try_lock(descriptor, fcntl.LOCK_SH)
                fcntl.flock(descriptor, fcntl.LOCK_UN)
                if not only_looks or time.monotonic() > deadline:
                    raise NotReadyError(self.busy)
                time.sleep(0.01)
            yield descriptor

    @contextlib.contextmanager
    def queueing(self, seconds: float) -> Iterator[None]:
        """Hold it alone, after waiting for whoever has it."""
        deadline = time.monotonic() + seconds
        with self._opened() as descriptor:
            while not try_lock(descriptor):
                if time.monotonic() > deadline:
                    raise NotReadyError(self.busy)
                time.sleep(0.02)
            yield

    @contextlib.contextmanager
    def taking_over(self, report: Report, cancel: threading.Event) -> Iterator[None]:
        """Start work after a restart, when the last burner may still be stopping."""
        with contextlib.ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(self.working())
                    break
                except NotReadyError as error:
                    report(Step(Phase.WAITING, message=str(error)))
                    cancel.wait(0.5)
                    check_cancel(cancel)
            yield
