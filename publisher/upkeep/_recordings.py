"""Which stored files are on finished discs, as they are now and under their patient's name."""

import json
from collections.abc import Callable

from publisher.archive._database import AMONG
from publisher.jobs._job import CopyState, Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import State

#: The recordings `r` that stand. A recalled job's discs are fetched back, and may be destroyed.
STANDING = "(SELECT recall FROM jobs WHERE id = r.job) = ''"


def tally(queue: Queue, go_on: Callable[[], bool] = lambda: True) -> None:
    """Take the jobs that have finished since the last call into `recordings`."""
    with queue.database.read() as db:
        rows = db.execute(
            "SELECT id FROM jobs WHERE state = ? AND id NOT IN (SELECT job FROM tallied_jobs)",
            (State.DONE,),
        ).fetchall()
    for (job_id,) in rows:
        if not go_on():
            return
        job = queue.jobs.get(job_id)
        with queue.database.write(durable=False) as db:
            # `discpub archive now` may have been quicker, and has then dropped the outdated pins.
            if db.execute("SELECT 1 FROM tallied_jobs WHERE job = ?", (job_id,)).fetchone():
                continue
            if not job.profile.deidentify:
                _record(queue, job)
            db.execute("INSERT INTO tallied_jobs VALUES (?)", (job_id,))
            db.execute("DELETE FROM outdated_pins WHERE owner = ?", (job.owner,))


def _record(queue: Queue, job: Job) -> None:
    copies = [each for each in queue.discs.of_job(job.id) if each.state == CopyState.DONE]
    discs = {each.disc.id: each.disc for each in copies}
    simulated = {each.disc.id for each in copies if not each.simulated} != set(discs)
    sop_uids = queue.jobs.sop_uids(job.id)
    omitted = queue.jobs.omitted(job.id)
    with queue.database.write() as db:
        # A file that is newer than the job is another version of the instance.
        db.execute(
            "INSERT OR IGNORE INTO recordings"
            f" SELECT i.id, ?, i.sop_uid {AMONG}, ?"
            " FROM json_each(?) u CROSS JOIN instances i ON i.sop_uid = u.value AND i.live"
            " WHERE i.id <= ?"
            " AND i.sop_uid NOT IN (SELECT sop_uid FROM outdated_pins WHERE owner = ?)",
            (
                *(job.id, json.dumps(omitted), simulated, json.dumps(sop_uids)),
                *(job.newest_file, job.owner),
            ),
        )
