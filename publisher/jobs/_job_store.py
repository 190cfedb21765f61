"""The jobs tables. `transition` is the one place where a job's state changes."""

import json
import logging
import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import astuple
from functools import lru_cache
from typing import NamedTuple

from jobprofiles._profile import Profile
from publisher._errors import NotFoundError, UsageError
from publisher.archive._database import AMONG, Database
from publisher.dicom._instance import Instance, Patient, Study
from publisher.jobs._decisions import Decisions
from publisher.jobs._job import APPLIANCE, Cause, Event, Job, Recall
from publisher.jobs._states import TRANSITIONS, State

_log = logging.getLogger(__name__)


class Place(NamedTuple):
    """As much of a job as choosing the next one needs: hundreds are read every second."""

    id: int
    state: str
    reason: str
    size: int
    mastered: bool
    profile: Profile


class JobStore:
    def __init__(self, database: Database, clock: Callable[[], float] = time.time) -> None:
        self._database = database
        self._clock = clock

    def create(
        self,
        profile_name: str,
        profile: Profile,
        decisions: Decisions,
        actor: str,
        automatic: bool,
        request_key: str | None,
        peer_ordered: bool = False,
    ) -> int:
        """A queued job; `set_contents` must follow in the same transaction."""
        now = self._clock()
        with self._database.write() as db:
            (job_id,) = db.execute(
                "INSERT INTO jobs (state, profile_name, profile, decisions, priority, position,"
                " actor, automatic, created_at, updated_at, request_key, peer_ordered, subjects,"
                " instances, size, newest_file)"
                " VALUES (?, ?, ?, ?, ?, 0, ?, ?, ?, ?, ?, ?, '[]', 0, 0, 0) RETURNING id",
                (
                    *(State.QUEUED, profile_name, profile.model_dump_json()),
                    *(decisions.model_dump_json(), profile.priority, actor, automatic, now, now),
                    *(request_key, peer_ordered),
                ),
            ).fetchone()
            db.execute("UPDATE jobs SET position = id WHERE id = ?", (job_id,))
            self.note(job_id, f"Ordered with profile {profile_name}.", actor)
        return int(job_id)

    def set_contents(self, job_id: int, instances: Sequence[Instance], newest_file: int) -> None:
        subjects = {(each.patient_key, each.study.uid): each for each in reversed(instances)}
        pairs = [[astuple(each.patient), astuple(each.study)] for each in subjects.values()]
        with self._database.write() as db:
            self._set(
                job_id,
                subjects=json.dumps(pairs[::-1]),
                instances=len(instances),
                size=min(sum(each.explicit_size for each in instances), 2**62),
                newest_file=newest_file,
            )
            sop_uids = json.dumps([each.sop_uid for each in instances])
            db.execute(
                "REPLACE INTO job_contents (job, sop_uids) VALUES (?, ?)", (job_id, sop_uids)
            )
            db.executemany(
                "INSERT OR IGNORE INTO job_studies VALUES (?, ?)",
                [(study_uid, job_id) for _, study_uid in subjects],
            )

    def transition(
        self,
        job_id: int,
        state: State,
        reason: str = "",
        *,
        choices: Sequence[str] = (),
        cause: Cause = Cause.OTHER,
        actor: str = APPLIANCE,
        only_from: Collection[State] | None = None,
    ) -> bool:
        """Change a job's state and write the event. False if it is not in a state `only_from`."""
        with self._database.write() as db:
            job = self.get(job_id)
            if only_from is not None and job.state not in only_from:
                return False
            if (job.state, job.reason) == (state, reason):
                return True
            if state != job.state and state not in TRANSITIONS[job.state]:
                raise UsageError(f"Job {job_id} is {job.state}, so it cannot become {state}.")
            db.execute(
                "UPDATE jobs SET state = ?, reason = ?, choices = ?, cause = ?, updated_at = ?,"
                " activity = '', progress = NULL WHERE id = ?",
                (state, reason, json.dumps(choices), cause, self._clock(), job_id),
            )
            self.note(job_id, reason, actor)
        level = logging.WARNING if state in (State.HELD, State.FAILED) else logging.INFO
        _log.log(level, "Job %d is %s. %s", job_id, state, reason)
        return True

    def note(self, job_id: int, text: str, actor: str = APPLIANCE) -> None:
        with self._database.write() as db:
            db.execute(
                "INSERT INTO job_events (job, at, state, actor, text)"
                " SELECT id, ?, state, ?, ? FROM jobs WHERE id = ?",
                (self._clock(), actor, text, job_id),
            )

    def warn(self, job_id: int, warnings: Iterable[str]) -> None:
        with self._database.write():
            merged = dict.fromkeys([*self.get(job_id).warnings, *warnings])
            self._set(job_id, warnings=json.dumps(list(merged)))

    def set_progress(self, job_id: int, activity: str, progress: float | None) -> None:
        with self._database.write(durable=False):
            self._set(job_id, activity=activity, progress=progress)

    def set_terms(self, job_id: int, profile: Profile, decisions: Decisions) -> None:
        self._set(job_id, profile=profile.model_dump_json(), decisions=decisions.model_dump_json())

    def set_expected(self, job_id: int, subjects: Sequence[tuple[Patient, Study]]) -> None:
        """In place of `set_contents`, for a job whose instances are still to come."""
        with self._database.write() as db:
            self.set_contents(job_id, [], 0)
            pairs = [[astuple(patient), astuple(study)] for patient, study in subjects]
            self._set(job_id, subjects=json.dumps(pairs), awaiting=True)
            db.executemany(
                "INSERT OR IGNORE INTO job_studies VALUES (?, ?)",
                [(study.uid, job_id) for _, study in subjects],
            )

    def set_supplied(self, job_id: int) -> None:
        self._set(job_id, awaiting=False)

    def set_mastered(self, job_id: int, mastered: bool) -> None:
        self._set(job_id, mastered=mastered)

    def set_superseded(self, job_id: int, by: int) -> None:
        self._set(job_id, superseded_by=by)

    def set_recall(self, job_id: int, recall: Recall) -> None:
        self._set(job_id, recall=recall)

    def open_recalls(self) -> list[Job]:
        return self._select("recall = 'open' ORDER BY id")

    def set_password(self, job_id: int, password: str) -> None:
        self._set(job_id, password=password)

    def set_priority(self, job_id: int, priority: int) -> None:
        self._set(job_id, priority=priority)

    def place_before(self, job_id: int, other_id: int) -> None:
        with self._database.write() as db:
            priority, position = db.execute(
                "SELECT priority, position FROM jobs WHERE id = ?", (other_id,)
            ).fetchone()
            (ahead,) = db.execute(
                "SELECT coalesce(max(position), ? - 1) FROM jobs WHERE position < ? AND id != ?",
                (position, position, job_id),
            ).fetchone()
            self._set(job_id, priority=priority, position=(ahead + position) / 2)

    def get(self, job_id: int) -> Job:
        for job in self._select("id = ?", job_id if abs(job_id) < 2**63 else 0):
            return job
        raise NotFoundError(f"There is no job {job_id}. `discpub jobs` lists them.")

    def all(self, limit: int = -1, offset: int = 0) -> list[Job]:
        """The newest first."""
        return self._select("1 ORDER BY id DESC LIMIT ? OFFSET ?", limit, offset)

    def in_states(self, states: Collection[State], *, only_mastered: bool = False) -> list[Job]:
        """In the order of the queue."""
        where = f"state {AMONG} AND mastered >= ? ORDER BY priority DESC, position"
        return self._select(where, json.dumps([*states]), only_mastered)

    def places(self, states: Collection[State]) -> list[Place]:
        """In the order of the queue, without the jobs whose instances are still to come."""
        with self._database.read() as db:
            rows = db.execute(
                "SELECT id, state, reason, size, mastered, profile FROM jobs"
                f" WHERE state {AMONG} AND NOT awaiting ORDER BY priority DESC, position",
                (json.dumps([*states]),),
            )
            return [
                Place(job_id, state, reason, size, bool(mastered), _profile(profile))
                for job_id, state, reason, size, mastered, profile in rows
            ]

    def any_in(self, states: Collection[State]) -> bool:
        with self._database.read() as db:
            query = f"SELECT 1 FROM jobs WHERE state {AMONG}"
            return db.execute(query, (json.dumps([*states]),)).fetchone() is not None

    def for_studies(self, study_uids: Iterable[str]) -> list[Job]:
        where = f"id IN (SELECT job FROM job_studies WHERE study_uid {AMONG}) ORDER BY id"
        return self._select(where, json.dumps(list(study_uids)))

    def for_request(self, request_key: str) -> Job | None:
        return next(iter(self._select("request_key = ?", request_key)), None)

    def sop_uids(self, job_id: int) -> list[str]:
        with self._database.read() as db:
            row = db.execute(
                "SELECT sop_uids FROM job_contents WHERE job = ?", (job_id,)
            ).fetchone()
        return list(json.loads(row[0]))

    def set_omitted(self, job_id: int, sop_uids: Iterable[str]) -> None:
        with self._database.write() as db:
            listed = json.dumps(list(sop_uids))
            db.execute("UPDATE job_contents SET omitted = ? WHERE job = ?", (listed, job_id))

    def omitted(self, job_id: int) -> list[str]:
        with self._database.read() as db:
            row = db.execute("SELECT omitted FROM job_contents WHERE job = ?", (job_id,)).fetchone()
        return list(json.loads(row[0]))

    def password(self, job_id: int) -> str:
        """Kept out of Job, so that no listing or log can show it."""
        with self._database.read() as db:
            return str(
                db.execute("SELECT password FROM jobs WHERE id = ?", (job_id,)).fetchone()[0]
            )

    def events(self, job_id: int) -> list[Event]:
        with self._database.read() as db:
            rows = db.execute("SELECT * FROM job_events WHERE job = ? ORDER BY id", (job_id,))
            return [
                Event(row["at"], State(row["state"]), row["actor"], row["text"]) for row in rows
            ]

    def _set(self, job_id: int, **values: object) -> None:
        columns = ", ".join(f"{column} = ?" for column in values)
        with self._database.write() as db:
            db.execute(f"UPDATE jobs SET {columns} WHERE id = ?", (*values.values(), job_id))

    def _select(self, where: str, *values: object) -> list[Job]:
        with self._database.read() as db:
            return [_job(row) for row in db.execute(f"SELECT * FROM jobs WHERE {where}", values)]


_profile = lru_cache(maxsize=64)(Profile.model_validate_json)


def _job(row: sqlite3.Row) -> Job:
    return Job(
        id=row["id"],
        state=State(row["state"]),
        reason=row["reason"],
        choices=tuple(json.loads(row["choices"])),
        profile_name=row["profile_name"],
        profile=_profile(row["profile"]),
        decisions=Decisions.model_validate_json(row["decisions"]),
        priority=row["priority"],
        actor=row["actor"],
        automatic=bool(row["automatic"]),
        created_at=row["created_at"],
        updated_at=row["updated_at"],
        subjects=tuple((Patient(*p), Study(*s)) for p, s in json.loads(row["subjects"])),
        instances=row["instances"],
        size=row["size"],
        newest_file=row["newest_file"],
        warnings=tuple(json.loads(row["warnings"])),
        activity=row["activity"],
        progress=row["progress"],
        awaiting=bool(row["awaiting"]),
        mastered=bool(row["mastered"]),
        superseded_by=row["superseded_by"],
        recall=Recall(row["recall"]),
        cause=Cause(row["cause"]),
        peer_ordered=bool(row["peer_ordered"]),
    )
