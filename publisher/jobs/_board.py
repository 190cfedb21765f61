"""What the runner's threads share: the recorders' last known state, and a way to wake up."""

import logging
import threading
from collections.abc import Callable

from publisher._errors import StorageError
from publisher.jobs._stock import Stock

#: Another process can change the queue too, so nobody sleeps longer than this.
POLL_SECONDS = 1.0

_log = logging.getLogger(__name__)


class Board:
    def __init__(self) -> None:
        self.stopping = threading.Event()
        #: The discs whose images this process has written or checked.
        self.sound_images: set[str] = set()
        self._stocks: dict[str, Stock | None] = {}
        self._changed = threading.Condition()
        self._turn = 0

    def post(self, name: str, stock: Stock | None) -> None:
        """None announces a recorder that has not been looked at yet."""
        with self._changed:
            first = stock is not None and self._stocks.get(name) is None
            self._stocks[name] = stock
        if first:
            self.wake()

    def withdraw(self, name: str) -> None:
        with self._changed:
            self._stocks.pop(name, None)

    def stocks(self) -> list[Stock]:
        with self._changed:
            return [each for each in self._stocks.values() if each]

    def all_seen(self) -> bool:
        with self._changed:
            return all(self._stocks.values())

    def wake(self) -> None:
        with self._changed:
            self._turn += 1
            self._changed.notify_all()

    def stop(self) -> None:
        self.stopping.set()
        self.wake()

    def repeat(self, step: Callable[[], bool], until: Callable[[], bool] = lambda: False) -> None:
        """Run `step` until stopping, and rest whenever it found nothing to do."""
        while not self.stopping.is_set() and not until():
            turn = self._turn
            try:
                if step():
                    continue
            except StorageError as error:
                _log.error("%s", error)
                self.stopping.wait(10 * POLL_SECONDS)
            with self._changed:
                if turn == self._turn:
                    self._changed.wait(POLL_SECONDS)
