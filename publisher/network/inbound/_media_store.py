"""Media Creation Management SOP Instances."""

import json
import time
from dataclasses import dataclass
from typing import Any

from publisher.archive._database import Database
from publisher.network._records import Record
from publisher.network.inbound import _access
from publisher.network.inbound._access import RefusedError
from publisher.network.inbound._media_orders import Refusal

#: How long a request can be asked about, and how many one peer may leave uninitiated.
KEEP_DAYS, MAX_IDLE = 30, 1000


@dataclass(frozen=True)
class MediaRequest:
    uid: str
    called_ae: str
    created_at: float
    attributes: Record
    #: Once it is initiated, one of these two is set.
    job: int | None
    refusal: Refusal | None


class MediaStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, uid: str, peer: str, called_ae: str, attributes: Record) -> None:
        now = time.time()
        with self._database.write() as db:
            db.execute(
                "DELETE FROM media_requests WHERE created_at < ?", (now - KEEP_DAYS * 86400,)
            )
            if db.execute("SELECT 1 FROM media_requests WHERE uid = ?", (uid,)).fetchone():
                raise RefusedError(_access.DUPLICATE_INSTANCE, "That request exists already")
            (idle,) = db.execute(
                "SELECT count(*) FROM media_requests WHERE peer = ? AND job IS NULL"
                " AND refusal = ''",
                (peer,),
            ).fetchone()
            if idle >= MAX_IDLE:
                raise RefusedError(_access.RESOURCE_LIMITATION, "Too many requests are idle")
            db.execute(
                "INSERT INTO media_requests (uid, peer, called_ae, created_at, attributes)"
                " VALUES (?, ?, ?, ?, ?)",
                (uid, peer, called_ae, now, json.dumps(attributes)),
            )

    def get(self, uid: str, peer: str) -> MediaRequest:
        """To any peer but the one that made it, a request does not exist."""
        with self._database.read() as db:
            row = db.execute(
                "SELECT * FROM media_requests WHERE uid = ? AND peer = ?", (uid, peer)
            ).fetchone()
        if row is None:
            raise RefusedError(_access.NO_SUCH_INSTANCE, "There is no such request")
        refusal = Refusal(row["refusal"], _by_number(row["failures"])) if row["refusal"] else None
        attributes = _by_number(row["attributes"])
        return MediaRequest(
            uid, row["called_ae"], row["created_at"], attributes, row["job"], refusal
        )

    def set_job(self, uid: str, job: int) -> None:
        with self._database.write() as db:
            db.execute("UPDATE media_requests SET job = ? WHERE uid = ?", (job, uid))

    def set_refusal(self, uid: str, refusal: Refusal) -> None:
        with self._database.write() as db:
            db.execute(
                "UPDATE media_requests SET refusal = ?, failures = ? WHERE uid = ?",
                (refusal.info, json.dumps(refusal.failures), uid),
            )

    def delete(self, uid: str) -> None:
        with self._database.write() as db:
            db.execute("DELETE FROM media_requests WHERE uid = ?", (uid,))


def _by_number(text: str) -> Any:
    return json.loads(text, object_pairs_hook=lambda pairs: {int(k): v for k, v in pairs})
