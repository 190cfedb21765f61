"""How old things really are: time that the clock merely skipped does not count."""

import logging
import time
from collections.abc import Callable

from publisher.archive._database import Database
from publisher.archive._marks import Mark

DAY = 86_400
#: Being switched off cannot be told from a jump. Up to this long, it is believed.
_LONGEST_OUTAGE = 7 * DAY
_DRIFT = 600

_log = logging.getLogger(__name__)


class Ageing:
    def __init__(
        self,
        database: Database,
        clock: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._database, self._clock, self._monotonic = database, clock, monotonic
        self._seen = Mark(database, "clock")
        self._looked_at: float | None = None

    def look(self) -> float:
        """The time, once any jump since the last look has been written down."""
        with self._database.write(durable=False) as db:
            now, ticks = self._clock(), self._monotonic()
            if (seen := self._seen.get()) is None:
                (seen,) = db.execute(
                    "SELECT coalesce(max(received_at), ?) FROM studies", (now,)
                ).fetchone()
            credible = (
                _LONGEST_OUTAGE if self._looked_at is None else ticks - self._looked_at + _DRIFT
            )
            if now - seen > credible:
                _log.warning(
                    "The clock is %.1f days ahead of its last reading. No study has aged by that.",
                    (now - seen) / DAY,
                )
                db.execute("INSERT INTO clock_jumps VALUES (?, ?)", (seen, now))
            elif now < seen:
                # It has been put right, and the skipped time will now be lived through.
                db.execute("DELETE FROM clock_jumps WHERE first >= ?", (now,))
                db.execute("UPDATE clock_jumps SET last = ? WHERE last > ?", (now, now))
            self._seen.set(now)
            self._looked_at = ticks
        return now

    def has_run_out(self, until: float, days: float) -> bool:
        """Whether a term of so many days, which ends at `until` by the clock, is really over."""
        return until <= self._clock() and until - days * DAY <= self.days_ago(days)

    def days_ago(self, days: float) -> float:
        """Whatever is dated before the result is at least that old."""
        moment = self.look() - days * DAY
        with self._database.read() as db:
            for first, last in db.execute("SELECT first, last FROM clock_jumps ORDER BY last DESC"):
                if last > moment:
                    moment -= last - first
        return moment
