"""Studies and series as lists show them."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

from publisher.archive._database import Database
from publisher.dicom._instance import Patient, Series, Study


@dataclass(frozen=True, slots=True)
class StudySummary:
    study: Study
    patient: Patient
    modalities: tuple[str, ...]
    series: int
    instances: int
    size: int
    #: Its instances name more than one patient.
    mixed_patients: bool
    received_at: float
    calling_ae: str
    called_ae: str


@dataclass(frozen=True, slots=True)
class SeriesSummary:
    series: Series
    instances: int
    size: int


def select_studies(
    db: sqlite3.Connection, where: str = "1", values: Sequence[object] = ()
) -> list[StudySummary]:
    """The studies `s`, with their patients `p`, for which an SQL condition holds; newest first."""
    rows = db.execute(
        "SELECT s.*, p.patient_id, p.issuer, p.name, p.birth_date, p.sex,"
        " (SELECT count(*) FROM series WHERE study = s.id) AS series,"
        " (SELECT group_concat(DISTINCT modality) FROM series WHERE study = s.id) AS modalities,"
        " (SELECT min(patient) FROM instances WHERE study = s.id AND live) !="
        " (SELECT max(patient) FROM instances WHERE study = s.id AND live) AS mixed"
        f" FROM studies s JOIN patients p ON p.id = s.patient WHERE {where}"
        " ORDER BY s.received_at DESC",
        values,
    )
    return [
        StudySummary(
            Study(
                *(row[k] for k in ("uid", "date", "time", "study_id", "accession", "description"))
            ),
            Patient(*(row[k] for k in ("patient_id", "issuer", "name", "birth_date", "sex"))),
            tuple(sorted(filter(None, (row["modalities"] or "").split(",")))),
            row["series"],
            row["instances"],
            row["size"],
            bool(row["mixed"]),
            row["received_at"],
            row["calling_ae"],
            row["called_ae"],
        )
        for row in rows
    ]


def select_series(db: sqlite3.Connection, study_uid: str) -> list[SeriesSummary]:
    rows = db.execute(
        "SELECT * FROM series WHERE study = (SELECT id FROM studies WHERE uid = ?)"
        " ORDER BY number NULLS LAST, id",
        (study_uid,),
    )
    return [
        SeriesSummary(
            Series(row["uid"], row["number"], row["modality"], row["description"]),
            row["instances"],
            row["size"],
        )
        for row in rows
    ]


def pin_owners(database: Database, study_uid: str) -> set[str]:
    """Whoever still needs some of a study."""
    with database.read() as db:
        rows = db.execute(
            "SELECT DISTINCT owner FROM instances i JOIN pins ON instance = i.id"
            " WHERE live AND study = (SELECT id FROM studies WHERE uid = ?)",
            (study_uid,),
        )
        return {row[0] for row in rows}
