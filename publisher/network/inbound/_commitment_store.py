"""Storage Commitment requests, from their arrival until their instances are let go."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from publisher.archive._archive import Archive
from publisher.network.inbound._access import RESOURCE_LIMITATION, Reference, RefusedError

#: Requests of one peer that may await their report.
MAX_OPEN = 10_000
_DUPLICATE_TRANSACTION = 0x0131  # PS3.3 C.14.1.1


@dataclass(frozen=True)
class Commitment:
    id: int
    peer: str
    called_ae: str
    transaction_uid: str
    requested_at: float
    attempts: int
    instances: Sequence[Reference]
    decided_at: float | None
    #: Failure Reason by position in `instances`.
    failures: Mapping[int, int]


def pin_owner(commitment_id: int) -> str:
    return f"commitment:{commitment_id}"


class CommitmentStore:
    def __init__(self, archive: Archive) -> None:
        self._archive, self._database = archive, archive.database

    def add(
        self, peer: str, called_ae: str, uid: str, instances: Sequence[Reference], now: float
    ) -> int:
        """Its ID. A request that is repeated before its report has gone stays one request."""
        listed = json.dumps(instances)
        with self._database.write() as db:
            waiting = "FROM commitments WHERE reporting AND peer = ?"
            twins = db.execute(
                f"SELECT id, instances = ? AS same {waiting} AND transaction_uid = ?",
                (listed, peer, uid),
            ).fetchall()
            for twin in twins:
                if twin["same"]:
                    return int(twin["id"])
            if db.execute(f"SELECT count(*) {waiting}", (peer,)).fetchone()[0] >= MAX_OPEN:
                raise RefusedError(RESOURCE_LIMITATION, "Too many reports are undelivered")
            (number,) = db.execute(
                "INSERT INTO commitments (peer, called_ae, transaction_uid, requested_at, due_at,"
                " instances) VALUES (?, ?, ?, ?, ?, ?) RETURNING id",
                (peer, called_ae, uid, now, now, listed),
            ).fetchone()
            if twins:
                failures = dict.fromkeys(range(len(instances)), _DUPLICATE_TRANSACTION)
                self.decide(number, failures, now)
        return int(number)

    def get(self, number: int) -> Commitment:
        with self._database.read() as db:
            row = db.execute("SELECT * FROM commitments WHERE id = ?", (number,)).fetchone()
        return Commitment(
            id=number,
            peer=row["peer"],
            called_ae=row["called_ae"],
            transaction_uid=row["transaction_uid"],
            requested_at=row["requested_at"],
            attempts=row["attempts"],
            instances=[tuple(each) for each in json.loads(row["instances"])],
            decided_at=row["decided_at"],
            failures={int(k): v for k, v in json.loads(row["failures"] or "{}").items()},
        )

    def next_reports(self) -> list[tuple[str, int, float]]:
        """For each peer that awaits a report: the request that is due first, and when."""
        with self._database.read() as db:
            rows = db.execute(
                "SELECT peer, id, min(due_at) FROM commitments WHERE reporting = 1 GROUP BY peer"
            )
            return [tuple(row) for row in rows]

    def decide(self, number: int, failures: Mapping[int, int], now: float) -> None:
        self._set(number, "decided_at = ?, failures = ?", now, json.dumps(failures))

    def put_off(self, number: int, until: float, *, failed: bool = False) -> None:
        with self._database.write(durable=False):
            self._set(number, "due_at = ?, attempts = attempts + ?", until, failed)

    def close(self, number: int, keep_until: float) -> None:
        self._set(number, "reporting = 0, due_at = ?, instances = '[]'", keep_until)

    def hurry(self, now: float) -> None:
        """Make every report due."""
        with self._database.write(durable=False) as db:
            db.execute("UPDATE commitments SET due_at = min(due_at, ?) WHERE reporting = 1", (now,))

    def release_expired(self, now: float, keep_days: float) -> None:
        with self._database.read() as db:
            rows = db.execute(
                "SELECT id, due_at FROM commitments WHERE reporting = 0 AND due_at <= ?", (now,)
            ).fetchall()
        ageing = self._archive.ageing
        expired = [number for number, until in rows if ageing.has_run_out(until, keep_days)]
        for number in expired:
            with self._database.write(durable=False) as db:
                self._archive.unpin(pin_owner(number))
                db.execute("DELETE FROM commitments WHERE id = ?", (number,))
        if expired:
            self._archive.purge()

    def _set(self, number: int, assignments: str, *values: object) -> None:
        with self._database.write() as db:
            db.execute(f"UPDATE commitments SET {assignments} WHERE id = ?", (*values, number))
