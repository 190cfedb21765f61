"""Deletes studies by age and for space, oldest first, and only what nothing needs."""

import json
import logging
from collections.abc import Callable

from publisher._errors import UsageError
from publisher.archive._audit import audit
from publisher.content._previews import forget_previews
from publisher.jobs._job import APPLIANCE
from publisher.jobs._queue import Queue
from publisher.jobs._spool import preview_cache
from publisher.jobs._states import OPEN
from publisher.settings._home import Home
from publisher.upkeep._compaction import compact_ledger
from publisher.upkeep._policy import ambiguity
from publisher.upkeep._recordings import STANDING, tally
from publisher.upkeep._space import Disk

#: Even when the site allows it, a study that is on no disc gets this long to be noticed.
_UNBURNED_GRACE_DAYS = 1
_LABEL_DAYS = 30

#: The studies `s` that may go. A job that waits for a retrieval has no pins yet.
_DISPENSABLE = f"""
    s.received_at < :before
    AND s.uid NOT IN (SELECT study_uid FROM arrivals)
    AND NOT EXISTS (
        SELECT 1 FROM job_studies CROSS JOIN jobs ON jobs.id = job
        WHERE study_uid = s.uid AND state IN (SELECT value FROM json_each(:open)))
    AND (:unburned OR NOT EXISTS (
        SELECT 1 FROM instances i WHERE study = s.id AND live AND NOT EXISTS (
            SELECT 1 FROM recordings r WHERE instance = i.id AND NOT omitted AND NOT simulated
            AND {STANDING}
            AND (NOT :archiving OR job IN (SELECT job FROM archive_sets)))))
    AND NOT EXISTS (
        SELECT 1 FROM instances i CROSS JOIN pins ON instance = i.id WHERE study = s.id AND live)
"""

_log = logging.getLogger(__name__)


class Retention:
    def __init__(
        self, home: Home, queue: Queue, disk: Disk, go_on: Callable[[], bool] = lambda: True
    ) -> None:
        self._home, self._queue, self._archive = home, queue, queue.archive
        self._disk, self._ageing, self._go_on = disk, queue.archive.ageing, go_on

    def by_age(self) -> None:
        self._ageing.look()
        tally(self._queue, self._go_on)
        settings = self._home.settings.retention
        if (days := settings.keep_days) and self._is_meant():
            if doubt := ambiguity(self._home):
                raise UsageError(doubt)
            before = self._ageing.days_ago(days)
            self._delete(before, settings.delete_unburned, f"older than {days:g} days", self._go_on)

    def for_space(self) -> None:
        def below_target() -> bool:
            space = self._disk.space()
            return space.free < space.target

        def short() -> bool:
            if not below_target():
                return False
            self._archive.purge()  # what has been deleted so far may be enough
            return below_target() and self._go_on()

        if short():
            tally(self._queue, self._go_on)
            self._delete(float("inf"), False, "space was short", short)
        if self._home.settings.retention.delete_unburned and self._is_meant() and short():
            before = self._ageing.days_ago(_UNBURNED_GRACE_DAYS)
            self._delete(before, True, "space was short", short)

    def tidy(self) -> None:
        """What would otherwise grow for ever, and is of no use to anyone."""
        before = self._ageing.days_ago(_LABEL_DAYS)
        for label in self._home.label_sheets.glob("*.pdf"):
            if label.is_file() and label.stat().st_mtime < before:
                label.unlink(missing_ok=True)
        compact_ledger(self._archive)

    def _is_meant(self) -> bool:
        """The change that has broken the file may be the very one that was to keep studies."""
        return not self._home.settings_problem

    def _delete(self, before: float, unburned: bool, why: str, wanted: Callable[[], bool]) -> None:
        database, settings = self._queue.database, self._home.settings
        meant = self._is_meant()
        terms = {
            "before": before,
            "unburned": unburned,
            "archiving": bool(settings.archive.schedule),
            "open": json.dumps([*OPEN]),
        }
        query = f"SELECT uid FROM studies s WHERE {_DISPENSABLE}"
        with database.read() as db:
            uids = [row[0] for row in db.execute(f"{query} ORDER BY received_at", terms)]
        for uid in uids:
            if not wanted() or self._home.settings != settings:
                break
            if meant and not self._is_meant():
                break
            # Asked again here, where nothing can arrive, be ordered or be pinned meanwhile.
            with database.write() as db:
                if uid in self._archive.intake.sending(settings.dicom.idle_timeout):
                    continue
                if not db.execute(f"{query} AND uid = :uid", terms | {"uid": uid}).fetchone():
                    continue
                instances = self._archive.instances(uid)
                self._archive.delete(instances)
                subjects = [(each.patient, uid) for each in instances]
                detail = f"{len(instances)} instances; {why}"
                audit(database, APPLIANCE, "deleted", subjects, detail=detail)
            # Only this study's: another's may be in use for a disc that is being mastered.
            forget_previews(preview_cache(self._home), [each.sha256 for each in instances])
            _log.info("Study %s was deleted: %s.", uid, detail)
        self._archive.purge()
