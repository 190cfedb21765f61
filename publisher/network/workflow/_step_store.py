"""The tables of performed procedure steps."""

import json
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from enum import StrEnum
from typing import Literal

from publisher.archive._archive import Archive
from publisher.archive._arrivals import Arrival
from publisher.archive._words import words_of
from publisher.dicom._instance import Patient
from publisher.network.workflow._listing import matching

#: "Incorrect worklist entry selected" (PS3.16 CID 9301).
WRONG_ENTRY = "110514"

_LACKING = "NOT EXISTS (SELECT 1 FROM instances i WHERE i.sop_uid = listed.sop_uid AND live)"
_BARRED = "uid IN (SELECT step FROM withheld)"

Concern = Literal["missing", "withheld"]
_CONCERNS = {
    "missing": f"NOT {_BARRED} AND EXISTS"
    f" (SELECT 1 FROM step_instances listed WHERE step = steps.uid AND {_LACKING})",
    "withheld": _BARRED,
}


class StepStatus(StrEnum):
    IN_PROGRESS = "IN PROGRESS"
    COMPLETED = "COMPLETED"
    DISCONTINUED = "DISCONTINUED"


@dataclass(frozen=True)
class Step:
    uid: str
    status: StepStatus
    patient: Patient
    study_uids: tuple[str, ...]
    accessions: tuple[str, ...]
    station: str
    modality: str
    #: The code for why it was discontinued.
    reason: str
    series_uids: tuple[str, ...]
    #: It has ended a quiet period already. What comes later is news to it.
    spent: bool
    created_at: float
    updated_at: float

    @property
    def wrong_entry(self) -> bool:
        return self.status == StepStatus.DISCONTINUED and self.reason == WRONG_ENTRY


class StepStore:
    def __init__(self, archive: Archive) -> None:
        self._database = archive.database
        self._clock = archive.intake.clock

    def add(
        self, uid: str, patient: Patient, accessions: Iterable[str], station: str, modality: str
    ) -> None:
        numbers = list(accessions)
        words = words_of(patient.name, patient.id, patient.birth_date, *numbers, station, modality)
        with self._database.write() as db:
            db.execute(
                "INSERT INTO steps (uid, status, patient, accessions, station, modality, words,"
                " created_at, updated_at) VALUES (?, ?, ?, ?, ?, ?, ?, ?8, ?8)",
                (
                    *(uid, StepStatus.IN_PROGRESS, json.dumps(astuple(patient))),
                    *(json.dumps(numbers), station, modality, words, self._clock()),
                ),
            )

    def set_status(self, uid: str, status: StepStatus, reason: str) -> None:
        with self._database.write() as db:
            db.execute(
                "UPDATE steps SET status = ?, reason = ?, updated_at = ? WHERE uid = ?",
                (status, reason, self._clock(), uid),
            )

    def set_listed(self, uid: str, series_uids: Iterable[str], sop_uids: Iterable[str]) -> None:
        with self._database.write() as db:
            series = json.dumps(list(series_uids))
            db.execute("UPDATE steps SET series_uids = ? WHERE uid = ?", (series, uid))
            db.execute("DELETE FROM step_instances WHERE step = ?", (uid,))
            db.executemany(
                "INSERT OR IGNORE INTO step_instances VALUES (?, ?)", [(uid, s) for s in sop_uids]
            )

    def set_spent(self, uid: str) -> None:
        with self._database.write() as db:
            db.execute("UPDATE steps SET spent = 1 WHERE uid = ?", (uid,))

    def link(self, uid: str, study_uids: Iterable[str] = (), orders: Iterable[int] = ()) -> None:
        with self._database.write() as db:
            db.executemany(
                "INSERT OR IGNORE INTO step_studies VALUES (?, ?)", [(s, uid) for s in study_uids]
            )
            db.executemany(
                "INSERT OR IGNORE INTO step_orders VALUES (?, ?)", [(uid, o) for o in orders]
            )

    def get(self, uid: str) -> Step | None:
        return next(iter(self._select("uid = ?", uid)), None)

    def find(
        self,
        text: str = "",
        status: StepStatus | None = None,
        concern: Concern | None = None,
        limit: int = -1,
        offset: int = 0,
    ) -> tuple[list[Step], int]:
        """A page of them, the newest first, and how many match."""
        wanted = matching(text, [("status = ?", status)])
        if concern:
            wanted = wanted._replace(where=f"{wanted.where} AND {_CONCERNS[concern]}")
        where = f"{wanted.where} ORDER BY rowid DESC LIMIT ? OFFSET ?"
        found = self._select(where, *wanted.values, limit, offset)
        return found, wanted.total(self._database, "steps")

    def of_study(self, study_uid: str) -> list[Step]:
        return self._select("uid IN (SELECT step FROM step_studies WHERE study_uid = ?)", study_uid)

    def of_arrival(self, arrival: Arrival) -> list[Step]:
        """Also those that list its instances, for a modality that named another study."""
        return self._select(
            "uid IN (SELECT step FROM step_studies WHERE study_uid = ? UNION SELECT step FROM"
            " step_instances WHERE sop_uid IN (SELECT sop_uid FROM instances WHERE id IN (?, ?)))",
            *(arrival.study_uid, arrival.first_id, arrival.last_id),
        )

    def of_order(self, order_id: int) -> list[Step]:
        return self._select("uid IN (SELECT step FROM step_orders WHERE order_id = ?)", order_id)

    def orders(self, uid: str) -> list[int]:
        query = "SELECT order_id FROM step_orders JOIN orders ON id = order_id WHERE step = ?"
        with self._database.read() as db:
            return [row[0] for row in db.execute(query, (uid,))]

    def listed(self, uid: str) -> list[str]:
        with self._database.read() as db:
            rows = db.execute("SELECT sop_uid FROM step_instances WHERE step = ?", (uid,))
            return [row[0] for row in rows]

    def missing(self, uid: str, limit: int = -1) -> list[str]:
        """What a step lists and the archive does not have."""
        query = f"SELECT sop_uid FROM step_instances listed WHERE step = ? AND {_LACKING} LIMIT ?"
        with self._database.read() as db:
            return [row[0] for row in db.execute(query, (uid, limit))]

    def forget_before(self, moment: float) -> None:
        old = (
            "SELECT uid FROM steps WHERE updated_at < ? AND 'withheld:' || uid NOT IN"
            " (SELECT owner FROM pins WHERE owner LIKE 'withheld:%')"
            # While a study is suspect, a person must be able to release the step behind that.
            " AND uid NOT IN (SELECT step FROM withheld w JOIN studies s"
            " ON s.uid = substr(w.uid, 7) WHERE w.uid GLOB 'study:*')"
        )
        with self._database.write(durable=False) as db:
            uids = [tuple(row) for row in db.execute(old, (moment,))]
            for table in ("step_studies", "step_instances", "step_orders"):
                db.executemany(f"DELETE FROM {table} WHERE step = ?", uids)
            db.executemany("DELETE FROM steps WHERE uid = ?", uids)

    def _select(self, where: str, *values: object) -> list[Step]:
        query = (
            "SELECT *, (SELECT json_group_array(study_uid) FROM step_studies WHERE step = uid)"
            f" AS study_uids FROM steps WHERE {where}"
        )
        with self._database.read() as db:
            return [
                Step(
                    **{
                        **{key: value for key, value in dict(row).items() if key != "words"},
                        **{
                            key: tuple(json.loads(row[key]))
                            for key in ("study_uids", "accessions", "series_uids")
                        },
                        "status": StepStatus(row["status"]),
                        "patient": Patient(*json.loads(row["patient"])),
                        "spent": bool(row["spent"]),
                    }
                )
                for row in db.execute(query, values)
            ]
