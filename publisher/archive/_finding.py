"""Finds studies by what a person at a desk knows of them."""

import json
from dataclasses import dataclass

from publisher.archive._database import AMONG, Database
from publisher.archive._studies import StudySummary, select_studies
from publisher.archive._words import terms_of, words_of

#: Few enough that indexing never keeps an arriving instance waiting for long.
_BATCH = 2000
_PATIENT_OF = "(SELECT patient FROM studies WHERE uid = ?)"


@dataclass(frozen=True, slots=True)
class Search:
    #: Words of a name, an ID, an accession number, a date, a modality or a description.
    text: str = ""
    modality: str = ""
    #: Study dates as YYYYMMDD, both included.
    since: str = ""
    until: str = ""
    #: The whole accession number, exactly.
    accession: str = ""
    #: A Study Instance UID: only the studies of that study's patient.
    patient_of: str = ""


@dataclass(frozen=True, slots=True)
class Found:
    studies: list[StudySummary]
    total: int


def find_studies(database: Database, search: Search, limit: int = -1, offset: int = 0) -> Found:
    """Latest first, by first arrival, so that a study keeps its place while it is received."""
    index_words(database)
    conditions: list[str] = ["1"]
    values: list[str] = []
    for spellings in terms_of(search.text):
        conditions.append(f"({' OR '.join(['instr(words, ?)'] * len(spellings))})")
        values += spellings
    for condition, value in (
        ("instr(modalities, ',' || upper(?) || ',')", search.modality),
        ("date >= ?", search.since),
        ("date != '' AND date <= ?", search.until),
        ("study IN (SELECT id FROM studies WHERE accession = ?)", search.accession),
        (f"study IN (SELECT id FROM studies WHERE patient = {_PATIENT_OF})", search.patient_of),
    ):
        if value:
            conditions.append(condition)
            values.append(value)
    matches = f"FROM study_words WHERE {' AND '.join(conditions)}"
    with database.read() as db:
        rows = db.execute(
            f"SELECT study, (SELECT uid FROM studies WHERE id = study) {matches}"
            " ORDER BY study DESC LIMIT ? OFFSET ?",
            (*values, limit, offset),
        ).fetchall()
        total = offset + len(rows)
        if rows and len(rows) == limit:
            # Only what the page's own scan did not reach.
            rest = f"SELECT count(*) {matches} AND study < ?"
            total += db.execute(rest, (*values, rows[-1][0])).fetchone()[0]
        elif offset and not rows:
            (total,) = db.execute(f"SELECT count(*) {matches}", values).fetchone()
        ids = json.dumps([row[0] for row in rows])
        page = select_studies(db, f"s.id {AMONG}", [ids])
    by_uid = {each.study.uid: each for each in page}
    return Found([by_uid[row[1]] for row in rows], total)


def index_words(database: Database) -> None:
    """Bring the words of new and changed studies up to date."""
    while True:
        with database.read() as db:
            if not db.execute("SELECT 1 FROM stale_words").fetchone():
                return
        with database.write(durable=False) as db:
            batch = f"(SELECT study FROM stale_words ORDER BY study LIMIT {_BATCH})"
            rows = db.execute(
                "SELECT s.id, s.date,"
                " (SELECT ',' || upper(group_concat(DISTINCT modality)) || ','"
                " FROM series WHERE study = s.id),"
                " (SELECT coalesce(group_concat("
                "name || ' ' || patient_id || ' ' || birth_date, ' '), '')"
                " FROM patients WHERE id IN (SELECT patient FROM instances"
                " INDEXED BY instances_by_study WHERE live AND study = s.id)),"
                f" s.accession, s.description FROM studies s WHERE s.id IN {batch}"
            ).fetchall()
            db.executemany(
                "REPLACE INTO study_words VALUES (?, ?, ?, ?)",
                [
                    (study, date, modalities or "", words_of(*texts, date, modalities or ""))
                    for study, date, modalities, *texts in rows
                ],
            )
            db.execute(f"DELETE FROM stale_words WHERE study IN {batch}")


def typical_image(database: Database, study_uid: str, series_uid: str = "") -> str | None:
    """The SOP Instance UID of the middle image of a series, or of a study's longest."""
    with database.read() as db:
        candidates = db.execute(
            "SELECT study, id FROM series WHERE study = (SELECT id FROM studies WHERE uid = ?)"
            " AND ? IN ('', uid) ORDER BY instances DESC, number",
            (study_uid, series_uid),
        ).fetchall()
        for study, series in candidates:
            images = db.execute(
                "SELECT sop_uid FROM instances INDEXED BY instances_by_study"
                " WHERE live AND study = ? AND series = ? AND frames ORDER BY number, id",
                (study, series),
            ).fetchall()
            if images:
                return str(images[len(images) // 2][0])
    return None
