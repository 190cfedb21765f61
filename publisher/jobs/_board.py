"""What the runner's threads share: the recorders' last known state, and a way to wake up."""

import logging
import threading
import time
from collections.abc import Callable

from hardware._recorder import Status
from publisher._errors import StorageError
from publisher.jobs._stock import Stock

#: Another process can change the queue too, so nobody sleeps longer than this.
POLL_SECONDS = 1.0
#: A recorder whose status takes longer than this counts as not answering.
LOOK_SECONDS = 30
_REPEAT_ERROR_SECONDS = 60

_log = logging.getLogger(__name__)


class Board:
    def __init__(self) -> None:
        self.stopping = threading.Event()
        #: The discs whose images this process has written or checked.
        self.sound_images: set[str] = set()
        self._stocks: dict[str, Stock | None] = {}
        self._looking_since: dict[str, float] = {}
        self._changed = threading.Condition()
        self._turn = 0

    def post(self, name: str, stock: Stock | None) -> None:
        """None announces a recorder that has not been looked at yet."""
        with self._changed:
            first = stock is not None and self._stocks.get(name) is None
            self._stocks[name] = stock
            self._looking_since.pop(name, None)
            if stock is None:
                self.looking(name)
        if first:
            self.wake()

    def looking(self, name: str) -> None:
        """`post` follows, unless the recorder hangs."""
        with self._changed:
            self._looking_since.setdefault(name, time.monotonic())

    def withdraw(self, name: str) -> None:
        with self._changed:
            self._stocks.pop(name, None)
            self._looking_since.pop(name, None)

    def stocks(self) -> list[Stock]:
        return [each for each in self._known() if each]

    def all_seen(self) -> bool:
        return all(self._known())

    def wake(self) -> None:
        with self._changed:
            self._turn += 1
            self._changed.notify_all()

    def stop(self) -> None:
        self.stopping.set()
        self.wake()

    def repeat(self, step: Callable[[], bool], until: Callable[[], bool] = lambda: False) -> None:
        """Run `step` until stopping, and rest whenever it found nothing to do."""
        logged_at = float("-inf")
        while not self.stopping.is_set() and not until():
            turn = self._turn
            try:
                if step():
                    continue
            except (StorageError, OSError) as error:
                if time.monotonic() - logged_at > _REPEAT_ERROR_SECONDS:
                    logged_at = time.monotonic()
                    _log.error("%s", error)
                self.stopping.wait(POLL_SECONDS)
            with self._changed:
                if turn == self._turn:
                    self._changed.wait(POLL_SECONDS)

    def _known(self) -> list[Stock | None]:
        with self._changed:
            return [self._silent(name) or stock for name, stock in self._stocks.items()]

    def _silent(self, name: str) -> Stock | None:
        """A look at a dead share can hang for ever, and the other recorders must not wait."""
        now = time.monotonic()
        if now - self._looking_since.get(name, now) < LOOK_SECONDS:
            return None
        problem = f"Recorder {name} does not answer. Check its cable or its network share."
        return Stock(name, hand_fed=False, simulated=False, status=Status(problem=problem))
