"""A thread that does chores, each at its own interval, and remembers which of them fail."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from jobprofiles._errors import ConfigError
from publisher._errors import DiscpubError

_TICK_SECONDS = 1
#: No step of a chore takes this long unless it hangs.
_STUCK_SECONDS = 1800

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Chore:
    name: str
    seconds: float
    do: Callable[[], None]


class Worker:
    def __init__(self, name: str) -> None:
        self.name = name
        #: For each chore that has run, why it failed last time, or nothing.
        self.faults: dict[str, str] = {}
        self._due: dict[str, float] = {}
        self._stopping = threading.Event()
        self._active_at = time.monotonic()
        self._thread: threading.Thread | None = None

    def start(self, chores: Sequence[Chore]) -> None:
        self._active_at = time.monotonic()
        self._thread = threading.Thread(
            target=self._run, args=(chores,), name=self.name, daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def join(self, seconds: float) -> None:
        if self._thread:
            self._thread.join(seconds)

    def go_on(self) -> bool:
        """For a long chore to ask between its steps, which also shows that it is not stuck."""
        self._active_at = time.monotonic()
        return not self._stopping.is_set()

    def hurry(self, name: str) -> None:
        self._due.pop(name, None)

    @property
    def dead(self) -> bool:
        return bool(self._thread and not self._thread.is_alive() and not self._stopping.is_set())

    @property
    def stuck(self) -> bool:
        return time.monotonic() - self._active_at > _STUCK_SECONDS

    def _run(self, chores: Sequence[Chore]) -> None:
        while True:
            for chore in chores:
                if self.go_on() and time.monotonic() >= self._due.get(chore.name, 0):
                    self._due[chore.name] = time.monotonic() + chore.seconds
                    self._attempt(chore)
            if self._stopping.wait(_TICK_SECONDS):
                return

    def _attempt(self, chore: Chore) -> None:
        fault = ""
        try:
            chore.do()
        except Exception as error:  # noqa: BLE001 - housekeeping must not stop the burning
            expected = isinstance(error, DiscpubError | ConfigError | OSError)
            cause = error if expected else f"a fault in discpub ({type(error).__name__})."
            fault = f"{chore.name.capitalize()} has failed: {cause}"
            if fault != self.faults.get(chore.name) and not self._stopping.is_set():
                _log.error("%s", fault, exc_info=not expected)
        # Replaced, not changed: other threads read it.
        self.faults = self.faults | {chore.name: fault}
