"""Instances that were refused or cut off, so that their study's disc can say what it lacks."""

import contextlib
import logging
import re
from pathlib import Path

from publisher._errors import StorageError
from publisher.archive._database import Database

_MOST = 1000
_HEAD = 1 << 18
# The top-level Study Instance UID, little endian: unlike one in a reference, the series' follows.
_STUDY_UID = re.compile(rb"\x20\0\x0d\0(?:UI.\0|.\0\0\0)([0-9.]{1,64})\0?\x20\0\x0e\0", re.DOTALL)

_log = logging.getLogger(__name__)


class Refusals:
    """Those of one association. One that names no study counts for the study sent around it."""

    def __init__(self) -> None:
        self._studies: dict[str, str] = {}
        self._latest_study = ""

    def stored(self, sop_uid: str, study_uid: str) -> None:
        self._studies.pop(sop_uid, None)
        if not self._latest_study:
            self._studies = {uid: study or study_uid for uid, study in self._studies.items()}
        self._latest_study = study_uid

    def refused(self, sop_uid: str, part: Path | None = None) -> None:
        if len(self._studies) < _MOST and re.fullmatch(r"[\w.+-]+", sop_uid, re.ASCII):
            self._studies[sop_uid] = (part and _study_in(part)) or self._latest_study

    def save(self, database: Database) -> None:
        if not self._studies:
            return
        try:
            with database.write() as db:
                db.executemany(
                    "INSERT OR IGNORE INTO refusals SELECT uid, ? FROM studies WHERE uid = ?",
                    self._studies.items(),
                )
        except StorageError as error:
            _log.error("Refused instances could not be noted for their studies: %s", error)


def still_missing(database: Database, study_uid: str) -> list[str]:
    with database.read() as db:
        rows = db.execute(
            "SELECT sop_uid FROM refusals r WHERE study_uid = ?"
            " AND NOT EXISTS (SELECT 1 FROM instances WHERE sop_uid = r.sop_uid AND live)",
            (study_uid,),
        )
        return [row[0] for row in rows]


def _study_in(part: Path) -> str:
    with contextlib.suppress(OSError), part.open("rb") as file:
        if found := _STUDY_UID.search(file.read(_HEAD)):
            return found[1].decode()
    return ""
