"""Writes what a replacement unit needs into one ZIP file, while the appliance runs."""

import contextlib
import json
import os
import sqlite3
import time
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from pydantic import BaseModel

from publisher import __version__
from publisher._errors import DiscpubError
from publisher._progress import Progress, unwatched
from publisher.archive import _catalog
from publisher.archive._archive import CATALOG, Archive
from publisher.archive._audit import audit
from publisher.archive._database import Database
from publisher.archive._files import Files
from publisher.archive._withheld import OWNER
from publisher.jobs._job import APPLIANCE, CopyState, Outcome
from publisher.jobs._queue import Queue
from publisher.jobs._site import site_profiles
from publisher.jobs._spool import scratch_folder
from publisher.jobs._states import OPEN
from publisher.jobs._views import timestamp
from publisher.network.outbound._routes import Routes, RouteState
from publisher.settings._home import Home
from publisher.upkeep._private_file import MANIFEST, is_blank

FORMAT = 1
#: What the appliance itself keeps in a home. Of these, only the archive is backed up.
WORKING = frozenset({"archive", "spool", "state", "output", "to-print", "appliance.lock"})
#: Keeps instances of a wrong worklist entry out, even of a catalog that is rebuilt.
WITHHELD = "archive/withheld.jsonl"

#: Work under way, which the old unit may yet do, so that the new one must not; and logins.
_UNFINISHED = (
    "arrivals",
    "alerts",
    "moves",
    "sessions",
    f"pins WHERE owner NOT LIKE 'commitment:%' AND owner NOT LIKE '{OWNER}%'",
)
#: These speak of stored files, or promise to keep them.
_OF_IMAGES = (
    *("instances", "series", "studies", "patients", "departures", "refusals", "recordings"),
    *("commitments", "pins", "outdated_pins", "supplements"),
)

_CANCELLED = (
    "It was unfinished when the backup was made. See whether the old unit finished it "
    "before ordering it again."
)
_MISSED = "was sent again or deleted while the backup was made"


@dataclass(frozen=True)
class Backup:
    site_files: int
    instances: int
    #: Instances whose files were gone by the time their turn came.
    missed: int
    #: Files that the settings name, and that lie outside the home.
    left_out: tuple[Path, ...]
    unread_profiles: tuple[str, ...]


def back_up(
    home: Home, file: BinaryIO, actor: str, *, images: bool, progress: Progress = unwatched
) -> Backup:
    inside, outside = _site_files(home)
    with (
        scratch_folder(home) as scratch,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as packed,
    ):
        _snapshot(home, scratch / CATALOG, actor, images)
        manifest = {"format": FORMAT, "version": __version__, "made_at": timestamp(time.time())}
        packed.writestr(MANIFEST, json.dumps(manifest | {"blank": _is_blank(scratch / CATALOG)}))
        for path in inside:
            packed.write(path, path.relative_to(home.path))
        if (home.path / WITHHELD).exists():
            packed.write(home.path / WITHHELD, WITHHELD)
        with contextlib.closing(Archive(scratch)) as copy:
            _end_work(Queue(copy))
            with copy.database.write() as db:
                for table in (*_UNFINISHED, *(() if images else _OF_IMAGES)):
                    db.execute(f"DELETE FROM {table}")
            instances, missed = _add_images(home, copy, packed, progress)
        # So that what was deleted is not in the file.
        with contextlib.closing(sqlite3.connect(scratch / CATALOG)) as db:
            db.execute("VACUUM INTO ?", (str(scratch / "compact"),))
        packed.write(scratch / "compact", f"archive/{CATALOG}")
    broken = tuple(entry.name for entry in site_profiles(home).entries() if not entry.profile)
    return Backup(len(inside), instances, missed, tuple(outside), broken)


def _is_blank(catalog: Path) -> bool:
    with contextlib.closing(sqlite3.connect(catalog)) as db:
        return is_blank(db)


def _snapshot(home: Home, target: Path, actor: str, images: bool) -> None:
    with contextlib.closing(Database(home.archive / CATALOG)) as database:
        audit(database, actor, "backed up", detail="with images" if images else "without images")
        with database.read() as db, contextlib.closing(sqlite3.connect(target)) as copy:
            db.execute("SELECT 1 FROM jobs").fetchone()  # fixes the view that is copied
            db.backup(copy)
            if copy.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise DiscpubError(
                    "The catalog is damaged, so no backup was made. See `discpub doctor`."
                )


def _end_work(queue: Queue) -> None:
    with queue.database.write():
        for copy in queue.discs.in_state(CopyState.BURNING):
            queue.discs.end(copy, CopyState.STOPPED, Outcome.UNKNOWN)
        for job in queue.jobs.in_states(OPEN):
            queue.cancel(job.id, APPLIANCE, _CANCELLED)
        routes = Routes(queue.archive)
        for route in routes.all():
            if route.state not in (RouteState.DONE, RouteState.CANCELLED):
                routes.change(route.id, RouteState.CANCELLED, _CANCELLED)


def _add_images(
    home: Home, copy: Archive, packed: zipfile.ZipFile, progress: Progress
) -> tuple[int, int]:
    """Returns how many were added, and how many were not there."""
    files, missed = Files(home.archive, 0), 0
    with copy.database.write() as db:
        # A withheld file is not live, and may be the only copy of an examination.
        db.execute("DELETE FROM instances WHERE NOT live AND id NOT IN (SELECT instance FROM pins)")
        ids = [row[0] for row in db.execute("SELECT id FROM instances")]
        for done, file_id in enumerate(ids):
            progress(done, len(ids))
            path = files.path(file_id)
            try:
                packed.write(path, path.relative_to(home.path), zipfile.ZIP_STORED)
            except FileNotFoundError:
                _catalog.retire(db, file_id, _MISSED)
                db.execute("DELETE FROM instances WHERE id = ?", (file_id,))
                missed += 1
        db.execute("DELETE FROM pins WHERE instance NOT IN (SELECT id FROM instances)")
        _catalog.drop_unused_patients(db)
    return len(ids) - missed, missed


def _site_files(home: Home) -> tuple[list[Path], list[Path]]:
    """The site's own files in the home, and what the settings and profiles name elsewhere."""
    named = [
        path for name, section in home.settings if name != "recorders" for path in _paths(section)
    ]
    named += [path for entry in site_profiles(home).entries() for path in _paths(entry.profile)]
    inside: set[Path] = set()
    outside: set[Path] = set()
    root = Path(os.path.normpath(home.path))
    for path in (home.settings_file, home.profiles, home.labels, *named):
        path = Path(os.path.normpath(path))
        if root in path.parents and path.relative_to(root).parts[0] not in WORKING:
            files = (each for each in (path, *path.rglob("*")) if each.is_file())
            inside.update(home.path / each.relative_to(root) for each in files)
        else:
            outside.add(path)
    return sorted(inside), sorted(outside)


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel | dict):
        yield from _paths(tuple(dict(value).values()))
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _paths(each)
