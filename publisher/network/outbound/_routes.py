"""The persistent queue of work at peers: instances to send, studies to fetch, DIMSE-N messages.

Any process may add to it, also inside a transaction of its own; the appliance delivers.
"""

import base64
import json
import logging
import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from enum import StrEnum
from typing import Any, Literal

from pydicom.dataset import Dataset
from pynetdicom.dsutils import encode

from publisher._errors import NotFoundError, UsageError
from publisher.archive._archive import Archive
from publisher.archive._audit import audit
from publisher.archive._database import AMONG
from publisher.archive._withheld import SUSPECT
from publisher.dicom._instance import Instance, Patient, Study
from publisher.network.outbound._found import Wanted
from publisher.settings._peers import PeerSettings

log = logging.getLogger(__name__)

LONGEST_PAUSE = 900.0
#: Setbacks after which a route fails.
ROUNDS = 3
#: Seconds for which a route that is done or cancelled stays listed.
KEPT = 30 * 86400


class Kind(StrEnum):
    SEND = "send"
    FETCH = "fetch"
    MESSAGE = "message"


class RouteState(StrEnum):
    PENDING = "pending"
    ACTIVE = "active"
    #: Sent; the peer's commitment report is awaited.
    COMMITTING = "committing"
    DONE = "done"
    #: Needs a person. Its instances stay pinned.
    FAILED = "failed"
    CANCELLED = "cancelled"


UNDER_WAY = frozenset({RouteState.PENDING, RouteState.ACTIVE, RouteState.COMMITTING})
_ENDED = frozenset({RouteState.DONE, RouteState.CANCELLED})


@dataclass(frozen=True)
class Route:
    id: int
    kind: Kind
    peer: str
    state: RouteState
    reason: str
    actor: str
    subjects: tuple[tuple[Patient, Study], ...]
    #: The UID of the study, or of the instance that a message is about.
    topic: str
    terms: Mapping[str, Any]
    total: int
    done: int
    attempts: int
    #: Its setbacks since a person last asked for it.
    rounds: int
    transaction_uid: str | None
    created_at: float
    updated_at: float
    failing_since: float | None
    due_at: float

    @property
    def owner(self) -> str:
        """Under this name its instances are pinned in the archive."""
        return f"route:{self.id}"


def pause_after(attempts: int, peer: PeerSettings) -> float:
    return min(peer.retry_seconds * 2.0 ** min(max(attempts - 1, 0), 32), LONGEST_PAUSE)


class Routes:
    """`peer` is always the NAME of a [peers.NAME] table. One `request_key` makes one route."""

    def __init__(self, archive: Archive, clock: Callable[[], float] = time.time) -> None:
        self.archive = archive
        self.database = archive.database
        self.clock = clock

    def enqueue_message(
        self,
        peer: str,
        operation: Literal["N-CREATE", "N-SET"],
        sop_class: str,
        sop_uid: str,
        dataset: Dataset,
        actor: str,
        *,
        subjects: Sequence[tuple[Patient, Study]] = (),
        request_key: str | None = None,
    ) -> Route:
        """A peer gets its messages in the order of these calls, across failures and restarts.

        One that it refuses fails, and holds back only later messages about the same `sop_uid`.
        `subjects` are for the listing and the audit record.
        """
        data = encode(dataset, False, True)
        if data is None:
            raise UsageError(f"The data set of this {operation} cannot be encoded.")
        terms = {
            "operation": operation,
            "class": sop_class,
            "data": base64.b64encode(data).decode(),
        }
        return self._add(Kind.MESSAGE, peer, actor, subjects, sop_uid, terms, request_key)

    def enqueue_fetch(
        self, wanted: Wanted, actor: str, *, to: str = "", request_key: str | None = None
    ) -> Route:
        """Retrieve a search result (`FoundStudy.wanted()`) with no job, retrying until it is whole.

        It comes to the archive, where it starts no disc and no route, or is moved `to` a peer.
        """
        terms = {"series": wanted.series_uids, "to": to}
        subjects = [(wanted.patient, wanted.study)]
        return self._add(
            Kind.FETCH, wanted.peer, actor, subjects, wanted.study.uid, terms, request_key
        )

    def enqueue_send(
        self,
        peer: str,
        instances: Sequence[Instance],
        actor: str,
        *,
        request_key: str | None = None,
        objections: Sequence[str] = (),
    ) -> Route:
        """Archived instances of one study. They are pinned until the peer has them all.

        With `objections`, or of a suspect study, it fails at once and so waits for a person.
        """
        subjects = list({each.patient: (each.patient, each.study) for each in instances}.values())
        classes = {each.sop_uid: each.sop_class for each in instances}
        with self.database.write() as db:
            route = self._add(
                Kind.SEND, peer, actor, subjects, instances[0].study.uid, {}, request_key
            )
            if not route.total:
                self.archive.pin(route.owner, instances)
                db.executemany(
                    "INSERT INTO route_items (route, sop_uid, sop_class) VALUES (?, ?, ?)",
                    [(route.id, *item) for item in classes.items()],
                )
                self._set(route.id, total=len(classes))
                if self.archive.withheld.suspects([route.topic]):
                    objections = [SUSPECT, *objections]
                if objections:
                    advice = "Cancel the route, unless the peer may have this:"
                    self.fail(route.id, " ".join(["Not sent.", *objections, advice]))
            return self.get(route.id)

    def retry(self, route_id: int, actor: str) -> Route:
        """Try a failed route again, or a pausing one now."""
        with self.database.write():
            route = self.get(route_id)
            if route.state in (*_ENDED, RouteState.ACTIVE):
                raise UsageError(f"Route {route_id} is {route.state}; there is nothing to retry.")
            self.change(route_id, RouteState.PENDING, due_at=0, rounds=0, failing_since=None)
            self.audit(route, actor, "retried route")
            return self.get(route_id)

    def cancel(self, route_id: int, actor: str) -> Route:
        with self.database.write():
            route = self.get(route_id)
            reason = f"Cancelled by {actor}."
            only_from = UNDER_WAY | {RouteState.FAILED}
            if not self.change(route_id, RouteState.CANCELLED, reason, only_from=only_from):
                raise UsageError(f"Route {route_id} is already {route.state}.")
            self.audit(route, actor, "cancelled route")
            return self.get(route_id)

    def change(
        self,
        route_id: int,
        state: RouteState,
        reason: str = "",
        *,
        only_from: Collection[RouteState] | None = None,
        **columns: object,
    ) -> bool:
        """The one place where a route's state changes. False if it is not `only_from`."""
        with self.database.write() as db:
            route = self.get(route_id)
            if only_from is not None and route.state not in only_from:
                return False
            columns.setdefault("transaction_uid", None)
            if state in _ENDED:
                self.archive.unpin(route.owner)
                db.execute("DELETE FROM route_items WHERE route = ?", (route_id,))
                terms = {key: value for key, value in route.terms.items() if key != "data"}
                columns["terms"] = json.dumps(terms)
            self._set(route_id, state=state, reason=reason, updated_at=self.clock(), **columns)
        if reason:
            level = logging.WARNING if state == RouteState.FAILED else logging.INFO
            log.log(level, "Route %d (%s) is %s. %s", route_id, route.peer, state, reason)
        return True

    def postpone(self, route_id: int, peer: PeerSettings, reason: str) -> None:
        """After a failure that may pass: pause, or give up once `retry_hours` are over."""
        with self.database.write():
            route, now = self.get(route_id), self.clock()
            since = now if route.failing_since is None else route.failing_since
            if now - since >= peer.retry_hours * 3600:
                self.fail(route_id, reason)
                return
            due_at = now + pause_after(route.attempts, peer)
            self.change(
                route_id,
                RouteState.PENDING,
                reason,
                only_from=UNDER_WAY,
                due_at=due_at,
                failing_since=since,
            )

    def setback(self, route_id: int, peer: PeerSettings | None, reason: str) -> None:
        """After the peer has answered, but not as it should: that is not tried for days."""
        with self.database.write():
            rounds = self.get(route_id).rounds + 1
            if rounds >= ROUNDS or peer is None:
                self.fail(route_id, reason)
                return
            due_at = self.clock() + pause_after(rounds, peer)
            columns = {"rounds": rounds, "due_at": due_at, "failing_since": None}
            self.change(route_id, RouteState.PENDING, reason, only_from=UNDER_WAY, **columns)

    def fail(self, route_id: int, reason: str) -> None:
        reason += f" `discpub routes retry {route_id}` tries again."
        self.change(route_id, RouteState.FAILED, reason, only_from=UNDER_WAY)

    def resume(self) -> None:
        """At start-up. A report may have found nobody listening, so it is asked for again."""
        with self.database.write() as db:
            for route in self._select("state IN ('active', 'committing')"):
                self.change(route.id, RouteState.PENDING)
            db.execute("UPDATE routes SET due_at = 0 WHERE state = 'pending'")

    def forget_old(self) -> None:
        with self.database.write(durable=False) as db:
            db.execute(
                "DELETE FROM routes WHERE state IN ('done', 'cancelled') AND updated_at < ?",
                (self.clock() - KEPT,),
            )

    def set_progress(self, route_id: int, done: int, total: int) -> None:
        with self.database.write(durable=False):
            self._set(route_id, done=done, total=total)

    def items(self, route_id: int, *, stored: bool) -> dict[str, str]:
        """The SOP class of each instance that is unsent, or sent and not committed."""
        with self.database.read() as db:
            query = "SELECT sop_uid, sop_class FROM route_items WHERE route = ? AND stored = ?"
            return {row[0]: row[1] for row in db.execute(query, (route_id, stored))}

    def mark(self, route_id: int, sop_uids: Iterable[str], *, stored: bool) -> None:
        # Not durable: after a power cut, an instance is at worst sent twice.
        with self.database.write(durable=False) as db:
            changed = db.execute(
                f"UPDATE route_items SET stored = ? WHERE route = ? AND sop_uid {AMONG}"
                " AND stored != ?",
                (stored, route_id, json.dumps(list(sop_uids)), stored),
            ).rowcount
            step = changed if stored else -changed
            db.execute("UPDATE routes SET done = done + ? WHERE id = ?", (step, route_id))

    def mark_committed(self, route_id: int, sop_uids: Iterable[str]) -> None:
        with self.database.write() as db:
            db.execute(
                f"DELETE FROM route_items WHERE route = ? AND sop_uid {AMONG}",
                (route_id, json.dumps(list(sop_uids))),
            )

    def audit(self, route: Route, actor: str, action: str, detail: str = "") -> None:
        subjects = [(patient, study.uid) for patient, study in route.subjects]
        detail = ", ".join(filter(None, (f"route {route.id}", f"peer {route.peer}", detail)))
        audit(self.database, actor, action, subjects, detail=detail)

    def get(self, route_id: int) -> Route:
        for route in self._select("id = ?", route_id if abs(route_id) < 2**63 else 0):
            return route
        raise NotFoundError(f"There is no route {route_id}. `discpub routes` lists them.")

    def all(self, limit: int = -1, offset: int = 0) -> list[Route]:
        """The newest first."""
        return self._select("1 ORDER BY id DESC LIMIT ? OFFSET ?", limit, offset)

    def ids(self, states: Collection[RouteState]) -> list[int]:
        """The newest first."""
        with self.database.read() as db:
            query = f"SELECT id FROM routes WHERE state {AMONG} ORDER BY id DESC"
            return [row[0] for row in db.execute(query, (json.dumps([*states]),))]

    def about(self, topic: str, peer: str) -> list[Route]:
        return self._select("topic = ? AND peer = ? ORDER BY id", topic, peer)

    def awaiting_report(self, transaction_uid: str) -> Route | None:
        return next(iter(self._select("transaction_uid = ?", transaction_uid)), None)

    def busy_peers(self) -> list[str]:
        with self.database.read() as db:
            query = f"SELECT DISTINCT peer FROM routes WHERE state {AMONG}"
            return [row[0] for row in db.execute(query, (json.dumps([*UNDER_WAY]),))]

    def next_transfer(self, peer: str) -> Route | None:
        where = (
            f"state {AMONG} AND peer = ? AND kind != 'message' AND due_at <= ?"
            " ORDER BY due_at, id LIMIT 1"
        )
        return next(iter(self._select(where, json.dumps([*UNDER_WAY]), peer, self.clock())), None)

    def next_message(self, peer: str) -> Route | None:
        """None while the first in line pauses, for no other may overtake it."""
        where = (
            f"state {AMONG} AND peer = ? AND kind = 'message' AND NOT EXISTS (SELECT 1"
            " FROM routes r INDEXED BY routes_by_topic WHERE r.topic = routes.topic"
            " AND r.peer = routes.peer AND r.state = 'failed' AND r.id < routes.id)"
            " ORDER BY id LIMIT 1"
        )
        first = self._select(where, json.dumps([*UNDER_WAY]), peer)
        return next((route for route in first if route.due_at <= self.clock()), None)

    def _add(
        self,
        kind: Kind,
        peer: str,
        actor: str,
        subjects: Sequence[tuple[Patient, Study]],
        topic: str,
        terms: Mapping[str, object],
        request_key: str | None,
    ) -> Route:
        pairs = json.dumps([[astuple(patient), astuple(study)] for patient, study in subjects])
        with self.database.write() as db:
            for earlier in self._select("request_key = ?", request_key or None):
                return earlier
            now = self.clock()
            (route_id,) = db.execute(
                "INSERT INTO routes (kind, peer, state, actor, subjects, topic, terms, created_at,"
                " updated_at, request_key) VALUES (?, ?, 'pending', ?, ?, ?, ?, ?, ?, ?)"
                " RETURNING id",
                (kind, peer, actor, pairs, topic, json.dumps(terms), now, now, request_key or None),
            ).fetchone()
            return self.get(route_id)

    def _set(self, route_id: int, **values: object) -> None:
        columns = ", ".join(f"{column} = ?" for column in values)
        with self.database.write() as db:
            db.execute(f"UPDATE routes SET {columns} WHERE id = ?", (*values.values(), route_id))

    def _select(self, where: str, *values: object) -> list[Route]:
        with self.database.read() as db:
            rows = db.execute(f"SELECT * FROM routes WHERE {where}", values)
            return [_route(row) for row in rows]


def _route(row: sqlite3.Row) -> Route:
    values = dict(row)
    del values["request_key"]
    decoded = {
        "kind": Kind(row["kind"]),
        "state": RouteState(row["state"]),
        "subjects": tuple((Patient(*p), Study(*s)) for p, s in json.loads(row["subjects"])),
        "terms": json.loads(row["terms"]),
    }
    return Route(**(values | decoded))
