"""Finds work that has stopped although no thread has died and no job is held."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from publisher.archive._database import AMONG
from publisher.jobs._completion import Completer
from publisher.jobs._queue import Queue
from publisher.jobs._states import OPEN, State

#: Longer than the slowest disc takes in a robot that tells nothing of its progress.
STALL_SECONDS = 3600
#: These should end by themselves.
_UNDER_WAY = json.dumps([*OPEN - {State.HELD, State.FAILED}])


@dataclass(frozen=True)
class Stall:
    job: int
    #: False while it merely waits for something: a blank, a stick, space or a peer.
    hung: bool


@dataclass
class _Trail:
    moved_at: float
    #: All of them, since a job that is tried again and again changes without getting anywhere.
    stages: set[object] = field(default_factory=set)


class Stalls:
    def __init__(
        self, queue: Queue, completer: Completer, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._queue, self._completer, self._monotonic = queue, completer, monotonic
        #: In the order of the queue.
        self._trails: dict[int, _Trail] = {}
        self._overdue: set[object] = set()

    def jobs(self) -> list[Stall]:
        """For each recorder and medium, the first job that has stood still, as have all ahead."""
        with self._queue.database.read() as db:
            rows = db.execute(
                "SELECT id, state, activity, round(progress, 2) AS progress,"
                " json_extract(profile, '$.recorder', '$.media') AS lane FROM jobs"
                f" WHERE state {AMONG} ORDER BY priority DESC, position",
                (_UNDER_WAY,),
            ).fetchall()
        now, present = self._monotonic(), {row["id"] for row in rows}
        one_ahead_left = False
        for job, trail in self._trails.items():
            one_ahead_left |= job not in present
            if one_ahead_left:
                trail.moved_at = now
        self._trails = {row["id"]: self._trails.get(row["id"]) or _Trail(now) for row in rows}
        mastered_at = queue_moved_at = float("-inf")
        for row in rows:
            trail, stage = self._trails[row["id"]], (row["state"], row["activity"], row["progress"])
            if stage not in trail.stages:
                trail.stages.add(stage)
                trail.moved_at = now
            if row["state"] == State.MASTERING:
                mastered_at = trail.moved_at
        first: dict[str, Stall] = {}
        for row in rows:
            trail = self._trails[row["id"]]
            if row["state"] == State.QUEUED:  # even an urgent job waits for the one in hand
                trail.moved_at = max(trail.moved_at, mastered_at)
            queue_moved_at = trail.moved_at = max(trail.moved_at, queue_moved_at)
            if now - queue_moved_at > STALL_SECONDS and row["lane"] not in first:
                hung = row["state"] != State.WAITING or self._queue.is_burning(row["id"])
                first[row["lane"]] = Stall(row["id"], hung)
        return list(first.values())

    def completion(self) -> bool:
        """True if studies that were complete at the last look have still not been acted on."""
        now = time.time()
        batches, earlier = self._completer.pending(), self._overdue
        self._overdue = {b.arrivals for b in batches if b.due_at is not None and b.due_at < now}
        return not earlier.isdisjoint(self._overdue)
