"""The tables of discs, their copies, and the burns that were tried for each."""

import json
import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence

from hardware._recorder import Medium, Receipt, Step
from publisher.archive._database import AMONG, Database
from publisher.jobs._job import Copy, CopyState, Disc, Outcome

_OF_JOB = "disc IN (SELECT id FROM discs WHERE job = ? AND current)"


class DiscStore:
    def __init__(self, database: Database, clock: Callable[[], float] = time.time) -> None:
        self._database = database
        self._clock = clock

    def add(self, discs: Sequence[Disc], recipients: Sequence[str]) -> None:
        with self._database.write() as db:
            db.executemany(
                "INSERT INTO discs (id, job, number, total, medium, application_profile, size,"
                " sha256, instances, study_uids, replaces, folder)"
                " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [
                    (
                        *(d.id, d.job, d.number, d.total, d.medium, d.application_profile, d.size),
                        *(d.sha256, d.instances, json.dumps(d.study_uids)),
                        *(json.dumps(dict(d.replaces)), d.folder),
                    )
                    for d in discs
                ],
            )
            # One whole set after another, so that a waiting patient can leave with the first.
            db.executemany(
                "INSERT INTO copies (disc, number, recipient, state) VALUES (?, ?, ?, ?)",
                [
                    (disc.id, number, recipient, CopyState.PENDING)
                    for number, recipient in enumerate(recipients, 1)
                    for disc in discs
                ],
            )

    def drop_plan(self, job_id: int) -> None:
        """Forget a job's discs, except as history where one reached a recorder."""
        with self._database.write() as db:
            self.stop_pending(job_id)
            db.execute(
                f"DELETE FROM copies WHERE {_OF_JOB}"
                " AND NOT EXISTS (SELECT 1 FROM burns WHERE copy = copies.id)",
                (job_id,),
            )
            db.execute("UPDATE discs SET current = 0 WHERE job = ?", (job_id,))
            db.execute(
                "DELETE FROM discs WHERE job = ?"
                " AND NOT EXISTS (SELECT 1 FROM copies WHERE disc = discs.id)",
                (job_id,),
            )

    def stop_pending(self, job_id: int) -> None:
        with self._database.write() as db:
            db.execute(
                f"UPDATE copies SET state = ? WHERE state = ? AND {_OF_JOB}",
                (CopyState.STOPPED, CopyState.PENDING, job_id),
            )

    def revive_stopped(self, job_id: int) -> None:
        with self._database.write() as db:
            db.execute(
                f"UPDATE copies SET state = ?, rejects = 0 WHERE state = ? AND {_OF_JOB}",
                (CopyState.PENDING, CopyState.STOPPED, job_id),
            )

    def begin(self, copy: Copy, recorder: str, simulated: bool) -> Copy | None:
        """Start a burn, unless another recorder has taken the copy."""
        with self._database.write() as db:
            (burns,) = db.execute(
                "SELECT count(*) FROM burns WHERE copy = ?", (copy.id,)
            ).fetchone()
            token = burn_token(copy.disc.id, copy.number, burns + 1)
            taken = db.execute(
                "UPDATE copies SET state = ?, token = ?, phase = 'recording', progress = NULL,"
                " message = '' WHERE id = ? AND disc = ? AND state = ?",
                (CopyState.BURNING, token, copy.id, copy.disc.id, CopyState.PENDING),
            )
            if not taken.rowcount:
                return None
            db.execute(
                "INSERT INTO burns (token, copy, recorder, simulated, started_at)"
                " VALUES (?, ?, ?, ?, ?)",
                (token, copy.id, recorder, simulated, self._clock()),
            )
            return self._select("c.id = ?", copy.id)[0]

    def set_step(self, copy: Copy, step: Step) -> None:
        with self._database.write(durable=False) as db:
            db.execute(
                "UPDATE copies SET phase = ?, progress = ?, message = ? WHERE id = ?",
                (step.phase, step.fraction, step.message, copy.id),
            )

    def give_back(self, copy: Copy, state: CopyState) -> None:
        """End a burn that wrote nothing, as if it had never begun."""
        with self._database.write() as db:
            db.execute("DELETE FROM burns WHERE token = ?", (copy.token,))
            db.execute(
                "UPDATE copies SET state = ?, phase = '', progress = NULL, message = '', token ="
                " coalesce((SELECT token FROM burns WHERE copy = copies.id ORDER BY id DESC), '')"
                " WHERE id = ?",
                (state, copy.id),
            )

    def end(
        self, copy: Copy, state: CopyState, outcome: Outcome, receipt: Receipt | None = None
    ) -> None:
        place, verified = (receipt.place, receipt.verified) if receipt else ("", False)
        with self._database.write() as db:
            db.execute(
                "UPDATE burns SET ended_at = ?, outcome = ?, place = ?, verified = ?"
                " WHERE token = ?",
                (self._clock(), outcome, place, verified, copy.token),
            )
            db.execute(
                "UPDATE copies SET state = ?, rejects = rejects + ?, phase = '', progress = NULL,"
                " message = '' WHERE id = ?",
                (state, outcome == Outcome.REJECT, copy.id),
            )

    def of_job(self, job_id: int) -> list[Copy]:
        return self._select("d.job = ? AND d.current ORDER BY c.id", job_id)

    def of_disc(self, disc_id: str) -> list[Copy]:
        return self._select("d.id = ? ORDER BY c.id", disc_id.strip().upper())

    def in_state(self, state: CopyState) -> list[Copy]:
        return self._select("c.state = ? ORDER BY c.id", state)

    def latest_on(self, recorder: str) -> Copy | None:
        """What a recorder is burning, or burned last."""
        latest = "b.id = (SELECT max(id) FROM burns WHERE recorder = ?)"
        return next(iter(self._select(latest, recorder, join="b.copy = c.id")), None)

    def burned_studies(self, study_uids: Iterable[str]) -> set[str]:
        """Those of the studies of which something is on a finished disc."""
        with self._database.read() as db:
            rows = db.execute(
                "SELECT DISTINCT j.study_uid FROM job_studies j JOIN discs d ON d.job = j.job"
                f" WHERE j.study_uid {AMONG}"
                " AND j.study_uid IN (SELECT value FROM json_each(d.study_uids))"
                " AND EXISTS (SELECT 1 FROM copies WHERE disc = d.id AND +state = ?)",
                (json.dumps(list(study_uids)), CopyState.DONE),
            )
            return {row[0] for row in rows}

    def _select(self, where: str, *values: object, join: str = "b.token = c.token") -> list[Copy]:
        with self._database.read() as db:
            rows = db.execute(
                "SELECT d.*, c.id AS copy, c.number AS copy_number, c.recipient, c.state,"
                " c.rejects, c.phase, c.progress, c.message, b.token, b.recorder, b.simulated,"
                " b.outcome, b.place, b.verified, b.ended_at"
                " FROM copies c JOIN discs d ON d.id = c.disc"
                f" LEFT JOIN burns b ON {join} WHERE {where}",
                values,
            )
            return [_copy(row) for row in rows]


def burn_token(disc_id: str, copy_number: int, attempt: int) -> str:
    return f"{disc_id}-{copy_number}" + (f"-{attempt}" if attempt > 1 else "")


def _copy(row: sqlite3.Row) -> Copy:
    disc = Disc(
        id=row["id"],
        job=row["job"],
        number=row["number"],
        total=row["total"],
        medium=Medium(row["medium"]),
        application_profile=row["application_profile"],
        size=row["size"],
        sha256=row["sha256"],
        instances=row["instances"],
        study_uids=tuple(json.loads(row["study_uids"])),
        replaces=json.loads(row["replaces"]),
        folder=row["folder"],
        current=bool(row["current"]),
    )
    return Copy(
        id=row["copy"],
        disc=disc,
        number=row["copy_number"],
        recipient=row["recipient"],
        state=CopyState(row["state"]),
        rejects=row["rejects"],
        phase=row["phase"],
        progress=row["progress"],
        message=row["message"],
        token=row["token"] or "",
        recorder=row["recorder"] or "",
        simulated=bool(row["simulated"]),
        outcome=row["outcome"] or "",
        place=row["place"] or "",
        verified=bool(row["verified"]),
        ended_at=row["ended_at"],
    )
