"""Which studies have come in, to which AE title, and have not been acted on yet."""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from publisher.archive import _journal
from publisher.archive._database import Database


@dataclass(frozen=True, slots=True)
class Arrival:
    study_uid: str
    called_ae: str
    #: Equal for one patient's studies; otherwise opaque.
    patient: int
    first_id: int
    last_id: int
    last_at: float
    #: False when every instance was one that the archive had already, with the same data set.
    changed: bool
    #: Declared complete, so that no quiet period is needed.
    hurried: bool
    #: False when nothing came to this title, and the arrival stands only for a request.
    sent: bool = True
    #: A disc is asked for, whatever the profile's `auto_record` says.
    requested: bool = False
    first_at: float = 0
    #: The newest file that differed from what the archive had.
    changed_id: int = 0


def note(
    db: sqlite3.Connection, study_uid: str, called_ae: str, file_id: int, at: float, changed: bool
) -> None:
    db.execute(
        "INSERT INTO arrivals (study_uid, called_ae, first_id, last_id, first_at, last_at, changed)"
        " VALUES (?1, ?2, ?3, ?3, ?4, ?4, ?5) ON CONFLICT DO UPDATE SET hurried = 0, sent = 1,"
        " first_id = min(first_id, excluded.first_id), last_id = max(last_id, excluded.last_id),"
        " last_at = excluded.last_at, changed = max(changed, excluded.changed)",
        (study_uid, called_ae.strip().upper(), file_id, at, file_id if changed else 0),
    )


class Arrivals:
    def __init__(self, database: Database, ledger: Path) -> None:
        self._database = database
        self._ledger = ledger

    def pending(self) -> list[Arrival]:
        with self._database.read() as db:
            rows = db.execute(
                "SELECT a.*, s.patient FROM arrivals a CROSS JOIN studies s ON s.uid = a.study_uid"
                " ORDER BY a.first_id"
            ).fetchall()
        return [
            Arrival(
                study_uid=row["study_uid"],
                called_ae=row["called_ae"],
                patient=row["patient"],
                first_id=row["first_id"],
                last_id=row["last_id"],
                first_at=row["first_at"],
                last_at=row["last_at"],
                changed=bool(row["changed"]),
                changed_id=row["changed"],
                hurried=bool(row["hurried"]),
                sent=bool(row["sent"]),
                requested=bool(row["requested"]),
            )
            for row in rows
        ]

    def hurry(self, study_uid: str) -> bool:
        """End a study's quiet period. False if it is not in one."""
        with self._database.write() as db:
            changed = db.execute(
                "UPDATE arrivals SET hurried = 1 WHERE study_uid = ?", (study_uid,)
            )
            return changed.rowcount > 0

    def request(self, study_uid: str, profile_name: str, newest_id: int) -> None:
        """Ask for a disc of a study with this profile, once the study is complete."""
        with self._database.write() as db:
            db.execute(
                "INSERT INTO arrivals (study_uid, called_ae, first_id, last_id, last_at, changed,"
                " sent, requested) VALUES (?1, ?2, ?3, ?3, 0, max(?3, 1), 0, 1) ON CONFLICT DO"
                " UPDATE SET last_id = max(last_id, excluded.last_id),"
                " changed = max(changed, excluded.changed), requested = 1",
                (study_uid, profile_name, newest_id),
            )

    def withdraw_request(self, study_uid: str, profile_name: str) -> None:
        where = "WHERE study_uid = ? AND called_ae = ?"
        with self._database.write() as db:
            db.execute(f"DELETE FROM arrivals {where} AND NOT sent", (study_uid, profile_name))
            db.execute(f"UPDATE arrivals SET requested = 0 {where}", (study_uid, profile_name))

    def settle(self, arrivals: Iterable[Arrival]) -> None:
        with self._database.write() as db:
            db.executemany(
                "DELETE FROM arrivals WHERE study_uid = ? AND called_ae = ? AND last_id = ?",
                [(each.study_uid, each.called_ae, each.last_id) for each in arrivals],
            )

    def rewind(self, now: float) -> None:
        """After the clock has gone back: no study may seem to have arrived in the future."""
        with self._database.write(durable=False) as db:
            db.execute(
                "UPDATE arrivals SET first_at = min(first_at, ?1), last_at = min(last_at, ?1)",
                (now,),
            )

    def mark_published(self, newest_ids: dict[str, int]) -> None:
        """Note, outside the catalog, that studies have been dealt with up to these files.

        A catalog that is rebuilt from nothing would otherwise burn the whole archive again.
        """
        _journal.append(self._ledger, newest_ids)

    def published(self) -> dict[str, int]:
        newest: dict[str, int] = {}
        for marks in _journal.entries(self._ledger):
            for study_uid, file_id in marks.items():
                newest[study_uid] = max(file_id, newest.get(study_uid, 0))
        return newest
