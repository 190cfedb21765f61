"""Writes the catalog of patients, studies, series and instances, and reads instances back."""

import json
import sqlite3
from collections.abc import Sequence
from dataclasses import astuple
from functools import lru_cache

from publisher.archive._files import Files, path_beside
from publisher.dicom._instance import Instance, Patient, Series, Study

RESENT_ELSEWHERE = "was sent again as part of another study"
FILE_LOST = "was stored, but its file has since been lost"


def add(
    db: sqlite3.Connection,
    file_id: int,
    instance: Instance,
    calling: str,
    called: str,
    at: float,
    withheld: bool = False,
) -> bool:
    """Catalog a file. True unless the archive had the very same data set already."""
    if db.execute("SELECT 1 FROM instances WHERE id = ?", (file_id,)).fetchone():
        return False
    old = db.execute(
        "SELECT id, sha256, size, data_offset, context FROM instances WHERE sop_uid = ? AND live",
        (instance.sop_uid,),
    ).fetchone()
    live = not withheld and (old is None or old["id"] < file_id)
    references = _count_in(db, instance, calling, called, at) if live else (0, 0, 0)
    if live and old:
        moved = _context(old["context"])[1].uid != instance.study.uid
        retire(db, old["id"], RESENT_ELSEWHERE if moved else "")
    if live:
        db.execute(
            "DELETE FROM departures WHERE study_uid = ? AND sop_uid = ?",
            (instance.study.uid, instance.sop_uid),
        )
    db.execute(
        "INSERT INTO instances (id, live, patient, study, series, sop_class, sop_uid,"
        " transfer_syntax, number, frames, size, sha256, data_offset, explicit_size, verbatim,"
        " defect, context, keys) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (
            file_id,
            live,
            *references,
            instance.sop_class,
            instance.sop_uid,
            instance.transfer_syntax,
            _storable(instance.number),
            _storable(instance.frames) or 0,
            instance.size,
            instance.sha256,
            instance.data_offset,
            min(instance.explicit_size, 2**62),
            instance.verbatim,
            instance.defect,
            _context_text(instance.patient, instance.study, instance.series),
            instance.keys,
        ),
    )
    return old is None or not _same_data_set(old, instance)


def _same_data_set(old: sqlite3.Row, instance: Instance) -> bool:
    """A PACS that passes on what a modality also sent us changes only the meta header."""
    if old["sha256"] == instance.sha256:
        return True
    if old["size"] - old["data_offset"] != instance.size - instance.data_offset:
        return False
    try:
        with (
            path_beside(instance.path, old["id"]).open("rb") as was,
            instance.path.open("rb") as now,
        ):
            was.seek(old["data_offset"])
            now.seek(instance.data_offset)
            return all(chunk == now.read(1 << 20) for chunk in iter(lambda: was.read(1 << 20), b""))
    except OSError:
        return False


def _count_in(
    db: sqlite3.Connection, instance: Instance, calling: str, called: str, at: float
) -> tuple[int, int, int]:
    patient, study, series = instance.patient, instance.study, instance.series
    (patient_row,) = db.execute(
        "INSERT INTO patients (key, patient_id, issuer, name, birth_date, sex)"
        " VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE SET"
        " (patient_id, issuer, name, sex) ="
        " (excluded.patient_id, excluded.issuer, excluded.name, excluded.sex) RETURNING id",
        (
            json.dumps(instance.patient_key),
            *(patient.id, patient.issuer, patient.name, patient.birth_date, patient.sex),
        ),
    ).fetchone()
    (study_row,) = db.execute(
        "INSERT INTO studies (uid, patient, date, time, study_id, accession, description,"
        " instances, size, received_at, calling_ae, called_ae)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, 1, ?, ?, ?, ?) ON CONFLICT (uid) DO UPDATE SET"
        " patient = excluded.patient, instances = instances + 1, size = size + excluded.size,"
        " date = iif(excluded.date = '', date, excluded.date),"
        " time = iif(excluded.time = '', time, excluded.time),"
        " study_id = iif(excluded.study_id = '', study_id, excluded.study_id),"
        " accession = iif(excluded.accession = '', accession, excluded.accession),"
        " description = iif(excluded.description = '', description, excluded.description),"
        " (received_at, calling_ae, called_ae) ="
        " (excluded.received_at, excluded.calling_ae, excluded.called_ae) RETURNING id",
        (
            *(study.uid, patient_row, study.date, study.time, study.id, study.accession),
            *(study.description, instance.size, at, calling, called),
        ),
    ).fetchone()
    (series_row,) = db.execute(
        "INSERT INTO series (study, uid, number, modality, description, instances, size)"
        " VALUES (?, ?, ?, ?, ?, 1, ?) ON CONFLICT (study, uid) DO UPDATE SET"
        " instances = instances + 1, size = size + excluded.size,"
        " (number, modality, description) ="
        " (excluded.number, excluded.modality, excluded.description) RETURNING id",
        (
            *(study_row, series.uid, _storable(series.number)),
            *(series.modality, series.description, instance.size),
        ),
    ).fetchone()
    return patient_row, study_row, series_row


def retire(db: sqlite3.Connection, file_id: int, departure: str = "") -> None:
    """Take a file out of its study. It stays on disk for as long as it is pinned."""
    row = db.execute(
        "UPDATE instances SET live = 0 WHERE id = ? AND live"
        " RETURNING patient, study, series, size, sop_uid, context",
        (file_id,),
    ).fetchone()
    if row is None:
        return
    study_uid = _context(row["context"])[1].uid
    if departure:
        db.execute(
            "REPLACE INTO departures VALUES (?, ?, ?)", (study_uid, row["sop_uid"], departure)
        )
    for table, key in (("series", row["series"]), ("studies", row["study"])):
        db.execute(
            f"UPDATE {table} SET instances = instances - 1, size = size - ? WHERE id = ?",
            (row["size"], key),
        )
        db.execute(f"DELETE FROM {table} WHERE id = ? AND instances = 0", (key,))
    if not db.execute("SELECT 1 FROM studies WHERE id = ?", (row["study"],)).fetchone():
        for table in ("departures", "refusals", "arrivals"):
            db.execute(f"DELETE FROM {table} WHERE study_uid = ?", (study_uid,))
    # The study must not go on showing a patient whom none of its instances names.
    db.execute(
        "UPDATE studies SET patient = coalesce("
        " (SELECT patient FROM instances WHERE study = :study AND live LIMIT 1), patient)"
        " WHERE id = :study AND patient = :patient AND NOT EXISTS"
        " (SELECT 1 FROM instances WHERE study = :study AND patient = :patient AND live)",
        {"study": row["study"], "patient": row["patient"]},
    )


def has_whole(db: sqlite3.Connection, sop_uid: str) -> bool:
    query = "SELECT 1 FROM instances WHERE sop_uid = ? AND live AND defect = ''"
    return db.execute(query, (sop_uid,)).fetchone() is not None


def drop_unused_patients(db: sqlite3.Connection) -> None:
    db.execute(
        "DELETE FROM patients WHERE id NOT IN (SELECT patient FROM studies)"
        " AND id NOT IN (SELECT patient FROM instances WHERE live)"
    )


def select(
    db: sqlite3.Connection, files: Files, where: str, values: Sequence[object]
) -> list[Instance]:
    """The instances for which an SQL condition holds, in order of arrival."""
    rows = db.execute(f"SELECT * FROM instances WHERE {where} ORDER BY id", values)
    return [
        Instance(
            files.path(row["id"]),
            row["size"],
            row["sha256"],
            row["data_offset"],
            row["sop_class"],
            row["sop_uid"],
            row["transfer_syntax"],
            *_context(row["context"]),
            row["number"],
            row["frames"],
            row["keys"],
            row["explicit_size"],
            bool(row["verbatim"]),
            row["defect"],
        )
        for row in rows
    ]


def _storable(number: int | None) -> int | None:
    return number if number is not None and abs(number) < 2**63 else None


@lru_cache(maxsize=256)
def _context_text(patient: Patient, study: Study, series: Series) -> str:
    return json.dumps([astuple(patient), astuple(study), astuple(series)])


@lru_cache(maxsize=256)
def _context(text: str) -> tuple[Patient, Study, Series]:
    patient, study, series = json.loads(text)
    return Patient(*patient), Study(*study), Series(*series)
