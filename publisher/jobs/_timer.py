"""Wakes the completer. What is due is in the catalog, so a late or lost timer loses nothing."""

import logging
import threading
import time
from datetime import UTC, datetime, timedelta

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler

from jobprofiles._errors import ConfigError
from publisher._errors import DiscpubError
from publisher.jobs._completion import Completer

#: Profiles change, and other processes end quiet periods, without telling us.
_LONGEST_SLEEP = timedelta(seconds=1)
_CLOCK_JUMP_SECONDS = 5

_log = logging.getLogger(__name__)


class CompletionTimer:
    def __init__(self, completer: Completer) -> None:
        self._completer = completer
        self._lock = threading.Lock()
        self._offset = _clock_offset()
        self._ticked_at = time.monotonic()
        #: A fault in discpub has stopped study completion.
        self.failed = False
        # A late run must still run, and only job_defaults is heeded for that.
        self._scheduler = BackgroundScheduler(
            executors={"default": ThreadPoolExecutor(1)},
            job_defaults={"misfire_grace_time": None, "coalesce": True, "max_instances": 100},
            timezone=UTC,
        )

    def start(self) -> None:
        self._completer.restart_quiet_periods()
        self._scheduler.start()
        self.wake()

    def wake(self, at: datetime | None = None) -> None:
        if self._scheduler.running:
            self._scheduler.add_job(
                self._tick, "date", run_date=at, id="tick", replace_existing=True
            )

    def tend(self) -> None:
        """APScheduler counts by the wall clock, so it oversleeps when that goes back."""
        if time.monotonic() - self._ticked_at > 3 * _LONGEST_SLEEP.total_seconds():
            self._ticked_at = time.monotonic()
            self.wake()

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)
        with self._lock:
            pass

    def _tick(self) -> None:
        with self._lock:
            if not self._scheduler.running:
                return
            due_at = None
            try:
                if abs(_clock_offset() - self._offset) > _CLOCK_JUMP_SECONDS:
                    _log.warning("The clock has jumped, so quiet periods start again.")
                    self._completer.restart_quiet_periods()
                self._offset = _clock_offset()
                due_at = self._completer.tick()
            except (DiscpubError, ConfigError, OSError) as error:
                _log.error("Studies cannot be completed: %s", error)
            except Exception:
                self.failed = True
                raise
            self._ticked_at = time.monotonic()
        latest = time.time() + _LONGEST_SLEEP.total_seconds()
        self.wake(datetime.fromtimestamp(min(latest, due_at or latest), UTC))


def _clock_offset() -> float:
    return time.time() - time.monotonic()
