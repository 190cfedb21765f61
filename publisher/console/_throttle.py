"""Slows down whoever guesses passwords."""

import math
import threading
from collections.abc import Callable

from publisher.console._accounts import name_key
from publisher.console._errors import RefusedError

_WINDOW = 15 * 60
_FIRST_WAIT = 15


class Throttle:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        #: How many attempts have failed, and when the last did.
        self._failed: dict[tuple[str, str], tuple[int, float]] = {}

    def attempt(self, address: str, name: str) -> None:
        """Counts as failed until `succeeded`, so that attempts side by side gain nothing."""
        now, allowances = self._clock(), _allowances(address, name)
        with self._lock:
            self._failed = {k: v for k, v in self._failed.items() if 0 <= now - v[1] < 2 * _WINDOW}
            for key, free in allowances.items():
                count, last = self._failed.get(key, (0, now))
                wait = last + min(_FIRST_WAIT << min(max(count - free, 0), 10), _WINDOW) - now
                if count >= free and wait > 0:
                    advice = f"Too many wrong passwords. Try again in {math.ceil(wait)} seconds."
                    raise RefusedError(429, "throttled", advice)
            for key in allowances:
                self._failed[key] = (self._failed.get(key, (0, now))[0] + 1, now)

    def succeeded(self, address: str, name: str) -> None:
        """Only its own attempt is forgiven to the address and the name, which others share."""
        own, *shared = _allowances(address, name)
        with self._lock:
            self._failed.pop(own, None)
            for key in shared:
                count, last = self._failed.pop(key, (1, 0))
                if count > 1:
                    self._failed[key] = (count - 1, last)


def _allowances(address: str, name: str) -> dict[tuple[str, str], int]:
    """Free attempts. A name alone gets most, so that one computer cannot lock a user out."""
    name = "=" + name_key(name)[:40]
    return {(address, name): 5, (address, ""): 25, ("", name): 50}
