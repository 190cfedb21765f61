"""How much room there is, and the refusal of new data that keeps enough of it for jobs."""

import json
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import StorageError
from publisher.archive._database import AMONG, Database
from publisher.jobs._states import State
from publisher.settings._home import Home
from publisher.settings._upkeep import RetentionSettings

_MB = 10**6
#: Mastering asks for a job's size, up to this, with a tenth and `_OVERHEAD` more.
_LARGEST_JOB = 20_000 * _MB
_OVERHEAD = 20 * _MB
_RECOUNT_SECONDS = 0.25
_UNSTARTED = json.dumps([State.QUEUED, State.WAITING])


@dataclass(frozen=True)
class Space:
    total: int
    free: int
    #: Below this, new data is refused.
    reserve: int
    #: Below this, retention deletes what it may.
    target: int
    #: Below this, someone should be told.
    low: int

    @property
    def refusal(self) -> str:
        if self.free >= self.reserve:
            return ""
        return (
            f"New data is refused: {self.free // _MB} MB are free, and {self.reserve // _MB} MB "
            "are kept for jobs. Free some space, or see [retention] in discpub.toml."
        )

    @property
    def warning(self) -> str:
        if self.free >= self.low:
            return ""
        return (
            f"Space is low: {self.free // _MB} MB are free, and new data is refused below "
            f"{self.reserve // _MB} MB. Burn or delete studies, or see [retention] in discpub.toml."
        )


def assess(settings: RetentionSettings, total: int, free: int, largest_job: int) -> Space:
    def chosen(megabytes: float | None, default: int) -> int:
        return default if megabytes is None else int(megabytes * _MB)

    mastering = int(min(largest_job, _LARGEST_JOB) * 1.1) + _OVERHEAD
    reserve = chosen(settings.reserve_mb, min(total // 20, 500 * _MB)) + min(mastering, total // 2)
    usual = min(total // 5, 20_000 * _MB)
    wanted = chosen(settings.free_mb, usual)
    # Retention must act, and people must hear, before anything is refused.
    target = wanted and max(wanted, reserve * 3 // 2)
    return Space(total, free, reserve, target, max((wanted or usual) // 2, reserve * 5 // 4))


def usage(folder: Path) -> tuple[int, int]:
    total, _, free = shutil.disk_usage(folder)
    return total, free


class Disk:
    """The archive's disk."""

    def __init__(self, home: Home, database: Database) -> None:
        self._home, self._database = home, database
        self._largest_job, self._counted_at = 0, float("-inf")
        self.on_refusal: Callable[[], None] = lambda: None

    def space(self) -> Space:
        self._count()
        return self._assess()

    def admit(self) -> None:
        """Called for every instance, so it asks the catalog only a few times a second."""
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._count()
        if refusal := self._assess().refusal:
            self.on_refusal()
            raise StorageError(refusal)

    def _assess(self) -> Space:
        return assess(self._home.settings.retention, *usage(self._home.archive), self._largest_job)

    def _count(self) -> None:
        """A study that is still arriving may be the next job."""
        self._counted_at = time.monotonic()
        with self._database.read() as db:
            (self._largest_job,) = db.execute(
                "SELECT coalesce(max(size), 0) FROM (SELECT size FROM jobs"
                f" WHERE state {AMONG} AND NOT mastered UNION ALL"
                " SELECT size FROM arrivals CROSS JOIN studies ON uid = study_uid)",
                (_UNSTARTED,),
            ).fetchone()
