"""The prints that the appliance has been asked for."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from publisher._errors import NotFoundError, UsageError
from publisher.archive._archive import Archive
from publisher.dicom._instance import Instance


class PrintState(StrEnum):
    QUEUED = "queued"
    PRINTING = "printing"
    #: The printer has taken every film into its own queue.
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


OPEN = (PrintState.QUEUED, PrintState.PRINTING)


@dataclass(frozen=True)
class Terms:
    """With the instances, all that decides what the films look like."""

    sop_uids: Sequence[str]
    #: The fields of FilmSettings.
    settings: Mapping[str, Any]
    frames: Mapping[str, Sequence[int]]
    window: Sequence[float] | None
    facility: str


@dataclass(frozen=True)
class Sheet:
    """One film, as a list describes it."""

    #: From 1, through the whole plan.
    number: int
    patient_name: str
    patient_id: str
    birth_date: str
    study_uid: str
    description: str
    layout: str
    images: int


@dataclass(frozen=True)
class Print:
    id: int
    state: PrintState
    reason: str
    actor: str
    printer: str
    terms: Terms
    sheets: Sequence[Sheet]
    accepted: Sequence[int]
    #: Noted before the printer is told to print a film, and cleared by its answer.
    in_doubt: int | None
    warnings: Sequence[str]
    progress: float
    request_digest: str | None
    created_at: float
    updated_at: float

    @property
    def owner(self) -> str:
        return f"print:{self.id}"

    @property
    def numbers(self) -> list[int]:
        return [each.number for each in self.sheets]


class PrintStore:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._database = archive.database
        self._clock = archive.intake.clock

    def add(
        self,
        printer: str,
        instances: Sequence[Instance],
        terms: Terms,
        sheets: Sequence[Sheet],
        warnings: Sequence[str],
        actor: str,
        request: tuple[str, str] | None = None,
    ) -> Print:
        """`request` is an idempotency key, and a digest of what it came with."""
        documents = (asdict(terms), [asdict(each) for each in sheets], warnings)
        with self._database.write() as db:
            (print_id,) = db.execute(
                "INSERT INTO prints (state, actor, printer, terms, sheets, warnings, request_key,"
                " request_digest, created_at, updated_at)"
                " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?9, ?9) RETURNING id",
                (
                    *(PrintState.QUEUED, actor, printer, *map(json.dumps, documents)),
                    *(*(request or (None, None)), self._clock()),
                ),
            ).fetchone()
            added = self.get(print_id)
            self._archive.pin(added.owner, instances)
        return added

    def begin(self, print_id: int) -> bool:
        """False if it has been cancelled meanwhile."""
        with self._database.write():
            queued = self.get(print_id).state == PrintState.QUEUED
            if queued:
                self._set(print_id, state=PrintState.PRINTING)
            return queued

    def set_progress(self, print_id: int, progress: float) -> None:
        with self._database.write(durable=False):
            self._set(print_id, progress=progress)

    def set_films(self, print_id: int, accepted: Sequence[int], in_doubt: int | None) -> None:
        self._set(print_id, accepted=json.dumps(accepted), in_doubt=in_doubt)

    def warn(self, print_id: int, warning: str) -> None:
        with self._database.write(durable=False):
            self._set(print_id, warnings=json.dumps([*self.get(print_id).warnings, warning]))

    def end(self, print_id: int, state: PrintState, reason: str = "") -> None:
        with self._database.write():
            self._set(print_id, state=state, reason=reason)
            self._archive.unpin(self.get(print_id).owner)

    def cancel(self, print_id: int) -> Print:
        """One that is under way stops before its next film."""
        with self._database.write():
            state = self.get(print_id).state
            if state not in OPEN:
                raise UsageError(f"Print {print_id} is {state}; there is nothing to stop.")
            self._set(print_id, stop_wanted=True)
            if state == PrintState.QUEUED:
                self.end(print_id, PrintState.CANCELLED, "Nothing was printed.")
            return self.get(print_id)

    def stop_wanted(self, print_id: int) -> bool:
        with self._database.read() as db:
            query = "SELECT stop_wanted FROM prints WHERE id = ?"
            return bool(db.execute(query, (print_id,)).fetchone()[0])

    def pins(self, held: Print) -> int:
        with self._database.read() as db:
            query = "SELECT count(*) FROM pins WHERE owner = ?"
            return int(db.execute(query, (held.owner,)).fetchone()[0])

    def get(self, print_id: int) -> Print:
        for found in self._select("id = ?", print_id if abs(print_id) < 2**63 else 0):
            return found
        raise NotFoundError(f"There is no print {print_id}.")

    def for_request(self, request_key: str) -> Print | None:
        return next(iter(self._select("request_key = ?", request_key)), None)

    def open(self) -> list[Print]:
        """The oldest first."""
        return self._select("state IN (?, ?) ORDER BY id", *OPEN)

    def all(self, limit: int = -1, offset: int = 0) -> list[Print]:
        """The newest first."""
        return self._select("1 ORDER BY id DESC LIMIT ? OFFSET ?", limit, offset)

    def count(self) -> int:
        with self._database.read() as db:
            return int(db.execute("SELECT count(*) FROM prints").fetchone()[0])

    def forget_before(self, moment: float) -> None:
        with self._database.write(durable=False) as db:
            query = "DELETE FROM prints WHERE updated_at < ? AND state NOT IN (?, ?)"
            db.execute(query, (moment, *OPEN))

    def _set(self, print_id: int, **values: object) -> None:
        values["updated_at"] = self._clock()
        columns = ", ".join(f"{column} = ?" for column in values)
        with self._database.write() as db:
            db.execute(f"UPDATE prints SET {columns} WHERE id = ?", (*values.values(), print_id))

    def _select(self, where: str, *values: object) -> list[Print]:
        with self._database.read() as db:
            return list(map(_print, db.execute(f"SELECT * FROM prints WHERE {where}", values)))


def _print(row: sqlite3.Row) -> Print:
    values = dict(row)
    del values["request_key"], values["stop_wanted"]
    values |= {key: json.loads(row[key]) for key in ("accepted", "warnings")}
    values["sheets"] = [Sheet(**each) for each in json.loads(row["sheets"])]
    values["terms"], values["state"] = Terms(**json.loads(row["terms"])), PrintState(row["state"])
    return Print(**values)
