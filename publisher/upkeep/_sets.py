"""The scheduled archive: what is in no set yet goes into the next numbered set of discs."""

import json
import logging
import secrets
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from hardware._drivers import open_recorder
from jobprofiles._errors import ConfigError
from jobprofiles._library import ProfileLibrary
from jobprofiles._profile import Profile
from publisher._errors import UsageError
from publisher.archive._ageing import DAY
from publisher.archive._database import AMONG
from publisher.archive._marks import Mark
from publisher.jobs._decisions import Decisions
from publisher.jobs._job import APPLIANCE, Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import OPEN, State
from publisher.settings._home import Home
from publisher.settings._upkeep import Timetable, parse_timetable
from publisher.upkeep import _space
from publisher.upkeep._recordings import STANDING, tally

#: All images of a set lie in the spool at once, and several sets may, so a backlog is split.
_LARGEST_SET = 20 * 10**9
_SHARE_OF_FREE_SPACE = 8
_MOST_INSTANCES = 50_000
#: Patients' discs go first, unless the profile has a priority of its own.
_PRIORITY = -10

#: The files `i` that no set has dealt with or is dealing with. One that a person has had left out
#: of a set is not offered again: it would hold every set from then on.
_WANTED = f"""
    i.live
    AND NOT EXISTS (
        SELECT 1 FROM recordings r CROSS JOIN archive_sets USING (job)
        WHERE r.instance = i.id AND (:simulated OR NOT r.simulated) AND {STANDING})
    AND NOT EXISTS (
        SELECT 1 FROM pins WHERE instance = i.id
        AND +owner IN (SELECT value FROM json_each(:owners)))
"""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ArchiveSet:
    number: int
    job: Job


def latest_run(timetable: Timetable, now: float) -> float:
    """The last moment, up to `now`, that the timetable names."""
    day = datetime.fromtimestamp(now).replace(
        hour=timetable.hour, minute=timetable.minute, second=0, microsecond=0, fold=0
    )
    daily = not (timetable.weekdays or timetable.month_days)
    while day.timestamp() > now or not (
        daily or day.weekday() in timetable.weekdays or day.day in timetable.month_days
    ):
        day -= timedelta(days=1)
    return day.timestamp()


def archive_profile(home: Home, profiles: ProfileLibrary) -> tuple[str, Profile]:
    try:
        name, profile = profiles.named(home.settings.archive.profile)
    except ConfigError as error:
        raise UsageError(f"archive.profile: {error}") from error
    if profile.deidentify:
        raise UsageError(
            f"archive.profile: {name} de-identifies, so its discs are no archive. Name another."
        )
    changes = {"unconvertible": "keep", "priority": profile.priority or _PRIORITY}
    return name, profile.model_copy(update=changes)


class Sets:
    def __init__(
        self,
        home: Home,
        queue: Queue,
        profiles: ProfileLibrary,
        clock: Callable[[], float] = time.time,
        go_on: Callable[[], bool] = lambda: True,
    ) -> None:
        self._home, self._queue, self._profiles = home, queue, profiles
        self._clock, self._go_on = clock, go_on
        self._last_run = Mark(queue.database, "archive")

    def all(self) -> list[ArchiveSet]:
        return self._select(set(State))

    def run_if_due(self) -> None:
        """However many runs were missed, one makes up for them."""
        schedule, now = self._home.settings.archive.schedule, self._clock()
        if not schedule:
            self._last_run.set(None)
            return
        timetable, last = self._last_run.get() or ("", 0)
        # A new timetable counts from now, and so does one whose clock has been put far back.
        if timetable != schedule or last > now + DAY:
            self._last_run.set([schedule, now])
        elif latest_run(parse_timetable(schedule), now) > last:
            self.run(APPLIANCE)
            if self._go_on():
                self._last_run.set([schedule, now])

    def run(self, actor: str) -> list[ArchiveSet]:
        """Order sets for all that is complete and not archived. Safe to repeat after a crash."""
        name, profile = archive_profile(self._home, self._profiles)
        for failed in self._select({State.FAILED}):
            reason = f"Archive set {failed.number} failed, so its studies go into a later set."
            self._queue.cancel(failed.job.id, actor, reason)
        made = []
        for studies in self._batches(profile):
            if self._go_on() and (ordered := self._order(studies, name, profile, actor)):
                _log.info("Archive set %d is job %d.", ordered.number, ordered.job.id)
                made.append(ordered)
        return made

    def _terms(self, profile: Profile) -> dict[str, object]:
        # Asked before the tally, so that a set that finishes meanwhile is in one or the other.
        owners = [each.job.owner for each in self._select(OPEN)]
        tally(self._queue)
        # Simulated sets count during a trial, and no longer once only real recorders are left.
        home = self._home
        simulated = any(
            open_recorder(name, each, output=home.output, state=home.state).simulated
            for name, each in home.settings.recorders.items()
            if profile.recorder.lower() in ("any", name.lower())
        )
        return {"simulated": simulated, "owners": json.dumps(owners)}

    def _batches(self, profile: Profile) -> Iterator[list[str]]:
        """Study UIDs, oldest first. A study is never divided between the sets of one run."""
        terms = self._terms(profile)
        with self._queue.database.read() as db:
            rows = db.execute(
                "SELECT s.uid, count(*), total(i.explicit_size) FROM studies s"
                f" CROSS JOIN instances i ON i.study = s.id WHERE {_WANTED}"
                " AND s.uid NOT IN (SELECT study_uid FROM arrivals)"
                " GROUP BY s.id ORDER BY s.received_at",
                terms,
            ).fetchall()
        room = min(_LARGEST_SET, _space.usage(self._home.spool)[1] // _SHARE_OF_FREE_SPACE)
        batch: list[str] = []
        instances = size = 0
        for uid, count, study_size in rows:
            if batch and (size + study_size > room or instances + count > _MOST_INSTANCES):
                yield batch
                batch, instances, size = [], 0, 0
            batch.append(uid)
            instances, size = instances + count, size + study_size
        if batch:
            yield batch

    def _order(
        self, studies: list[str], name: str, profile: Profile, actor: str
    ) -> ArchiveSet | None:
        queue = self._queue
        with queue.database.write() as db:
            rows = db.execute(
                "SELECT i.sop_uid FROM studies s CROSS JOIN instances i ON i.study = s.id"
                f" WHERE s.uid IN (SELECT value FROM json_each(:studies)) AND {_WANTED}",
                self._terms(profile) | {"studies": json.dumps(studies)},
            ).fetchall()
            if not rows:
                return None
            (number,) = db.execute(
                "SELECT coalesce(max(number), 0) + 1 FROM archive_sets"
            ).fetchone()
            decisions = Decisions(
                mix_patients=True, gaps_accepted=True, label_title=f"Archive set {number}"
            )
            job = queue.submit(
                queue.archive.find(row["sop_uid"] for row in rows),
                name,
                profile,
                actor,
                decisions=decisions,
                # With a random part, so that no client's own key can stand in for a set.
                request_key=f"archive-set:{number}:{secrets.token_hex(8)}",
            )
            db.execute("INSERT INTO archive_sets VALUES (?, ?)", (number, job.id))
        return ArchiveSet(number, job)

    def _select(self, states: Collection[State]) -> list[ArchiveSet]:
        with self._queue.database.read() as db:
            rows = db.execute(
                "SELECT number, job FROM archive_sets CROSS JOIN jobs ON jobs.id = job"
                f" WHERE state {AMONG} ORDER BY number",
                (json.dumps([*states]),),
            ).fetchall()
        return [ArchiveSet(number, self._queue.jobs.get(job)) for number, job in rows]
