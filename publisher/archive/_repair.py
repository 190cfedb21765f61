"""Brings the catalog into line with the files, which are the truth."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from publisher._errors import UnreadableError
from publisher.archive import _catalog
from publisher.archive._database import Database
from publisher.archive._files import Files
from publisher.archive._intake import enter
from publisher.dicom._meta import read_meta
from publisher.dicom._scan import read_instance

_log = logging.getLogger(__name__)


@dataclass
class Repairs:
    added: int = 0
    lost: int = 0
    quarantined: int = 0


def repair(database: Database, files: Files, published: Callable[[], dict[str, int]]) -> Repairs:
    """Only while nothing is being received."""
    for leftover in files.incoming.iterdir():
        leftover.unlink(missing_ok=True)
    repairs = Repairs()
    published = cache(published)
    checked = 0
    for first, end, found in files.days():
        known = _known(database, checked, end)
        checked = end
        _forget(database, known - found, repairs)
        files.note_id(max(found, default=first))
        for file_id in sorted(found - known):
            _adopt(database, files, file_id, published(), repairs)
    _forget(database, _known(database, checked, 2**63 - 1), repairs)
    return repairs


def _known(database: Database, first: int, end: int) -> set[int]:
    with database.read() as db:
        rows = db.execute("SELECT id FROM instances WHERE id >= ? AND id < ?", (first, end))
        return {row[0] for row in rows}


def _forget(database: Database, file_ids: set[int], repairs: Repairs) -> None:
    if not file_ids:
        return
    with database.write() as db:
        for file_id in file_ids:
            row = db.execute(
                "SELECT live, sop_uid FROM instances WHERE id = ?", (file_id,)
            ).fetchone()
            if row["live"]:
                _log.error("The file of instance %r is gone. Send it again.", row["sop_uid"])
                repairs.lost += 1
            _catalog.retire(db, file_id, _catalog.FILE_LOST)
            db.execute("DELETE FROM instances WHERE id = ?", (file_id,))


def _adopt(
    database: Database, files: Files, file_id: int, published: dict[str, int], repairs: Repairs
) -> None:
    path = files.path(file_id)
    try:
        instance, meta = read_instance(path), read_meta(path)
    except UnreadableError as error:
        files.quarantine.mkdir(exist_ok=True)
        path.rename(files.quarantine / path.name)
        _log.error("%s was moved to %s: %s", path.name, files.quarantine, error)
        repairs.quarantined += 1
        return
    titles = (meta.sending_ae, meta.receiving_ae)
    with database.write(durable=False) as db:
        dealt_with = file_id <= published.get(instance.study.uid, 0)
        enter(db, file_id, instance, *titles, file_id / 1e9, dealt_with)
    repairs.added += 1
