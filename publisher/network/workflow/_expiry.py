"""How long the files of a step under the wrong worklist entry are kept for a second thought."""

from publisher.archive._ageing import DAY
from publisher.archive._archive import Archive
from publisher.archive._audit import audit
from publisher.archive._withheld import OWNER
from publisher.jobs._job import APPLIANCE
from publisher.network.workflow._step_store import StepStore

WITHHELD_DAYS = 30


def kept_until(archive: Archive, step_uid: str) -> float | None:
    """Counted from the step's end or its last file, whichever is later. None if it has no files."""
    with archive.database.read() as db:
        query = "SELECT max(instance) FROM pins WHERE owner = ?"
        (file_id,) = db.execute(query, (OWNER + step_uid,)).fetchone()
    if file_id is None:
        return None
    # A rebuilt catalog has the files and the bar, but not the step. A file's ID is when it came.
    step = StepStore(archive).get(step_uid)
    return max(float(file_id) / 1e9, step.updated_at if step else 0) + WITHHELD_DAYS * DAY


def delete_expired(archive: Archive) -> None:
    """The bar stays, so the same instances are withheld again if they are resent."""
    for step_uid in archive.withheld.steps():
        with archive.database.write():
            until = kept_until(archive, step_uid)
            if until is None or not archive.ageing.has_run_out(until, WITHHELD_DAYS):
                continue
            files = archive.pinned(OWNER + step_uid)
            archive.unpin(OWNER + step_uid)
            subjects = [(each.patient, each.study.uid) for each in files]
            detail = f"step {step_uid}, {len(files)} instances withheld for {WITHHELD_DAYS} days"
            audit(archive.database, APPLIANCE, "deleted", subjects, detail=detail)
        archive.purge()
