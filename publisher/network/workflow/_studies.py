"""Finding the studies that an order or a report may be about."""

from collections.abc import Iterable

from publisher.archive._archive import Archive
from publisher.archive._studies import StudySummary, select_studies


def studies_numbered(archive: Archive, accession: str, study_uid: str = "") -> list[StudySummary]:
    with archive.database.read() as db:
        return select_studies(db, "s.accession = ? OR s.uid = ?", (accession or None, study_uid))


def accession_of(archive: Archive, study_uid: str) -> str:
    with archive.database.read() as db:
        row = db.execute("SELECT accession FROM studies WHERE uid = ?", (study_uid,)).fetchone()
    return str(row[0]) if row else ""


def is_arriving(archive: Archive, study_uids: Iterable[str]) -> bool:
    query = "SELECT 1 FROM arrivals WHERE study_uid = ? AND sent"
    with archive.database.read() as db:
        return any(db.execute(query, (uid,)).fetchone() for uid in study_uids)


def first_arrived_at(archive: Archive, study_uid: str) -> float:
    with archive.database.read() as db:
        (file_id,) = db.execute(
            "SELECT min(id) FROM instances INDEXED BY instances_by_study"
            " WHERE live AND study = (SELECT id FROM studies WHERE uid = ?)",
            (study_uid,),
        ).fetchone()
    return float(file_id or 0) / 1e9
