"""The audit record: who did what, for which patient, on which disc."""

import time
from collections.abc import Iterable

from publisher.archive._database import Database
from publisher.dicom._instance import Patient

#: A patient, and the UID of one of that patient's studies.
Subject = tuple[Patient, str]


def audit(
    database: Database,
    actor: str,
    action: str,
    subjects: Iterable[Subject] = (),
    *,
    job: int | None = None,
    disc_id: str = "",
    detail: str = "",
) -> None:
    """One entry for each subject, or a single one when no patient is concerned."""
    now = time.time()
    # A file name need not be valid Unicode, and SQLite takes nothing else.
    detail = detail.encode(errors="backslashreplace").decode()
    with database.write() as db:
        db.executemany(
            "INSERT INTO audit (at, actor, action, patient_name, patient_id, study_uid, job,"
            " disc_id, detail) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [
                (now, actor, action, patient.name, patient.id, study_uid, job, disc_id, detail)
                for patient, study_uid in list(dict.fromkeys(subjects)) or [(Patient(), "")]
            ],
        )
