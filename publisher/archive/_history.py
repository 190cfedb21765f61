"""Reads the audit record."""

from collections.abc import Iterator
from dataclasses import dataclass

from publisher.archive._database import Database
from publisher.archive._words import fold

_BATCH = 1000
_TEXT = "(patient_name || ' ' || patient_id || ' ' || actor || ' ' || disc_id)"
#: Python is called only for the rows that SQLite cannot fold itself.
_FOLDED = f"iif({_TEXT} GLOB '*[^ -&(-_a-~]*', fold({_TEXT}), lower({_TEXT}))"


@dataclass(frozen=True, slots=True)
class AuditEntry:
    id: int
    at: float
    actor: str
    action: str
    patient_name: str
    patient_id: str
    study_uid: str
    job: int | None
    disc_id: str
    detail: str


@dataclass(frozen=True, slots=True)
class AuditFilter:
    #: Words of a patient's name or ID, of who acted, or of a disc ID.
    text: str = ""
    action: str = ""
    study_uid: str = ""
    disc_id: str = ""
    since: float | None = None
    until: float | None = None


def read_audit(
    database: Database, wanted: AuditFilter, limit: int, before: int | None = None
) -> list[AuditEntry]:
    """The newest first. `before` is the ID of the last entry of the previous page."""
    words = fold(wanted.text).replace(",", " ").split()[:8]
    tests: list[tuple[str, object]] = [
        ("id < ?", before),
        ("action = ?", wanted.action),
        ("study_uid = ?", wanted.study_uid),
        ("disc_id = ?", wanted.disc_id),
        ("at >= ?", wanted.since),
        ("at < ?", wanted.until),
        *((f"instr({_FOLDED}, ?)", word) for word in words),
    ]
    tests = [(sql, value) for sql, value in tests if value not in (None, "")]
    with database.read() as db:
        db.create_function("fold", 1, fold, deterministic=True)
        rows = db.execute(
            "SELECT id, at, actor, action, patient_name, patient_id, study_uid, job, disc_id,"
            f" detail FROM audit WHERE {' AND '.join(['1', *(sql for sql, _ in tests)])}"
            " ORDER BY id DESC LIMIT ?",
            (*(value for _, value in tests), limit),
        )
        return [AuditEntry(*row) for row in rows]


def whole_audit(database: Database, wanted: AuditFilter) -> Iterator[list[AuditEntry]]:
    """In batches, so that a slow reader keeps no transaction open."""
    before = None
    while batch := read_audit(database, wanted, _BATCH, before):
        yield batch
        before = batch[-1].id


def recent_actions(database: Database) -> list[str]:
    with database.read() as db:
        rows = db.execute(
            "SELECT DISTINCT action FROM (SELECT action FROM audit ORDER BY id DESC LIMIT 20000)"
        )
        return sorted(row[0] for row in rows)
