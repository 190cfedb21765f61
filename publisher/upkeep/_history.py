"""Which discs hold a study, long after the study itself has been deleted."""

from publisher.jobs._job import CopyState
from publisher.jobs._queue import Queue
from publisher.jobs._views import Json, copy_view, patient_view, timestamp


def locate(queue: Queue, wanted: str) -> list[Json]:
    """Each finished disc of each study with this UID, accession number or patient ID."""
    if not (wanted := wanted.strip()):
        return []
    with queue.database.read() as db:
        # A first sieve, which spares making a Job of every row.
        rows = db.execute(
            "SELECT id, number FROM jobs LEFT JOIN archive_sets ON job = id WHERE EXISTS"
            " (SELECT 1 FROM json_tree(subjects) WHERE trim(atom) = ? COLLATE NOCASE) ORDER BY id",
            (wanted,),
        ).fetchall()
    found = []
    for job_id, set_number in rows:
        job = queue.jobs.get(job_id)
        with queue.database.read() as db:
            # Also those of an earlier mastering: they were made, and lie somewhere.
            discs = db.execute("SELECT id FROM discs WHERE job = ? ORDER BY rowid", (job_id,))
            copies = [copy for (disc,) in discs.fetchall() for copy in queue.discs.of_disc(disc)]
        found += [
            {
                "study_uid": study.uid,
                **patient_view(patient),
                "date": study.date,
                "accession": study.accession,
                "description": study.description,
                "job": job_id,
                "archive_set": set_number,
                "deidentified": job.profile.deidentify,
                "recalled": bool(job.recall),
                "recorded_at": timestamp(copy.ended_at or job.updated_at),
                **copy_view(copy),
            }
            for patient, study in job.subjects
            if wanted.lower()
            in (v.strip().lower() for v in (study.uid, study.accession, patient.id))
            for copy in copies
            if copy.state == CopyState.DONE and study.uid in copy.disc.study_uids
        ]
    return found
