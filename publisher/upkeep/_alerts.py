"""Notices what a person should hear of, once, and keeps it until it has been delivered.

An alert leaves the hospital's control, so it quotes no job's reason: that may hold UIDs.
"""

import json
import logging
import socket
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from publisher.archive._database import Database
from publisher.archive._marks import Mark
from publisher.jobs._job import RECALLED
from publisher.jobs._states import State
from publisher.jobs._stock import Stock
from publisher.jobs._views import Json, timestamp
from publisher.settings._home import Home
from publisher.settings._model import Settings
from publisher.upkeep._space import Space

CHANNELS = ("webhook", "e-mail")

_FIRST_PAUSE, _LONGEST_PAUSE = 2, 900
#: About two days for a lone alert.
_MOST_ATTEMPTS = 200
_MOST_WAITING = 2000

_log = logging.getLogger(__name__)


class Condition(NamedTuple):
    event: str
    title: str
    advice: str
    job: int | None = None


def channels(settings: Settings) -> list[str]:
    wanted = (settings.alerts.webhook.get_secret_value(), settings.alerts.email_to)
    return [name for name, on in zip(CHANNELS, wanted, strict=True) if on]


def compose(
    settings: Settings, event: str, title: str, advice: str, at: float, job: int | None = None
) -> Json:
    """These field names are public. Chat services show `text`."""
    appliance = f"{settings.dicom.ae_title} on {socket.gethostname()}"
    return {
        "id": uuid.uuid4().hex,
        "event": event,
        "at": timestamp(at),
        "appliance": appliance,
        "job": job,
        "title": title,
        "text": f"{appliance}: {title}. {advice}",
    }


def undelivered(database: Database) -> tuple[int, list[str]]:
    """How many alerts wait, and why."""
    with database.read() as db:
        rows = db.execute("SELECT fault, count(*) FROM alerts GROUP BY fault").fetchall()
    return sum(count for _, count in rows), [fault for fault, _ in rows if fault]


class Lookout:
    def __init__(self, home: Home, database: Database) -> None:
        self._home, self._database = home, database
        self._seen_event = Mark(database, "alerted job event")
        self._standing = Mark(database, "alerted conditions")
        self._standing_troubles = Mark(database, "alerted troubles")

    def jobs(self) -> None:
        """From the jobs' history, so that a hold is reported however soon a crash follows it."""
        seen = self._seen_event.get() or 0
        with self._database.read() as db:
            (newest,) = db.execute("SELECT coalesce(max(id), 0) FROM job_events").fetchone()
            # A note repeats the state that its job is in.
            rows = db.execute(
                "SELECT job, at, state FROM job_events e WHERE id > ? AND state IN (?, ?)"
                " AND state IS NOT (SELECT state FROM job_events WHERE job = e.job AND id < e.id"
                " ORDER BY id DESC LIMIT 1) ORDER BY id",
                (seen, State.HELD, State.FAILED),
            ).fetchall()
            recalls = db.execute(
                "SELECT job, at FROM job_events WHERE id > ? AND id <= ? AND instr(text, ?) = 1",
                (seen, newest, RECALLED),
            ).fetchall()
        if newest == seen:
            return
        with self._database.write(durable=bool(rows or recalls)):
            for job, at in recalls:
                advice = f"Do not hand out its discs. `discpub jobs show {job}` says why."
                self._raise("job_recalled", f"Job {job} is recalled", advice, at, job)
            for job, at, state in rows:
                title = f"Job {job} {'is held' if state == State.HELD else 'has failed'}"
                advice = f"The console, or `discpub jobs show {job}`, says what to do."
                self._raise(f"job_{state}", title, advice, at, job)
            self._seen_event.set(newest)

    def conditions(self, space: Space, stocks: Sequence[Stock], faults: Mapping[str, str]) -> None:
        """Each is reported when it begins, and again only after it has been seen to end.

        `faults` has, for each chore that has run, why it failed, or nothing.
        """
        before = set(self._standing.get() or ())
        begun: dict[str, Condition] = {}
        ended = {f"chore {name}" for name, fault in faults.items() if not fault}
        if space.refusal:
            begun["full"] = Condition("space_full", "The disk is full", space.refusal)
        elif space.warning and "full" not in before:
            begun["low"] = Condition("space_low", "Space is low", space.warning)
        elif space.free > space.low * 1.1:  # clearly over, so that hovering is one event
            ended |= {"low", "full"}
        for stock in stocks:
            for supply in stock.status.supplies:
                key = f"supply {stock.name} {supply.name}"
                if supply.low:
                    title = f"Recorder {stock.title} is low on supplies"
                    advice = f"{supply.name}: {supply.amount}. Refill it."
                    begun[key] = Condition("supply_low", title, advice)
                else:
                    ended.add(key)
        for name, fault in faults.items():
            if fault:
                advice = "`discpub doctor` or the log says why."
                title = f"{name.capitalize()} has failed"
                begun[f"chore {name}"] = Condition("upkeep_failed", title, advice)
        self._tell(self._standing, begun, before - ended)

    def troubles(self, standing: Mapping[str, Condition]) -> None:
        """For conditions that have ended as soon as they are not among these."""
        self._tell(self._standing_troubles, standing, set())

    def _tell(self, told: Mark, begun: Mapping[str, Condition], lasting: set[str]) -> None:
        before = set(told.get() or ())
        # With no channel nobody has been told, so whoever sets one up hears of what stands.
        after = lasting | set(begun) if channels(self._home.settings) else set()
        if after != before:
            with self._database.write():
                for key in sorted(after - before):
                    event, title, advice, job = begun[key]
                    self._raise(event, title, advice, time.time(), job)
                told.set(sorted(after))

    def _raise(
        self, event: str, title: str, advice: str, at: float, job: int | None = None
    ) -> None:
        settings = self._home.settings
        body = json.dumps(compose(settings, event, title, advice, at, job))
        with self._database.write() as db:
            db.executemany(
                "INSERT INTO alerts (channel, body) VALUES (?, ?)",
                [(channel, body) for channel in channels(settings)],
            )
            db.execute(
                "DELETE FROM alerts WHERE id IN"
                " (SELECT id FROM alerts ORDER BY id DESC LIMIT -1 OFFSET ?)",
                (_MOST_WAITING,),
            )


class Courier:
    """Delivers one channel's alerts. A crash just after a delivery repeats it, with the same ID."""

    def __init__(
        self,
        home: Home,
        database: Database,
        channel: str,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._home, self._database, self._channel = home, database, channel
        self._monotonic = monotonic
        self._pause, self._not_before = _FIRST_PAUSE, 0.0
        self._tried_with: object = None

    def deliver_due(self) -> None:
        while self._deliver_next():
            self._pause = _FIRST_PAUSE

    def _deliver_next(self) -> bool:
        with self._database.read() as db:
            # The least tried first, so that one which the server will not have blocks no other.
            row = db.execute(
                "SELECT id, body, attempts FROM alerts WHERE channel = ? ORDER BY attempts, id",
                (self._channel,),
            ).fetchone()
        if row is None:
            return False
        settings = self._home.settings
        if self._channel in channels(settings):
            if self._monotonic() < self._not_before and settings.alerts == self._tried_with:
                return False
            from publisher.upkeep._channels import UndeliveredError, deliver

            self._tried_with = settings.alerts
            try:
                deliver(self._channel, settings.alerts, json.loads(row["body"]))
            except UndeliveredError as error:
                self._put_off(row["id"], row["attempts"] + 1, str(error))
                return False
        # Held back first: on a full disk the row stays, and must not be sent every second.
        self._not_before = self._monotonic() + _LONGEST_PAUSE
        self._forget(row["id"])
        self._not_before = 0
        return True

    def _put_off(self, alert_id: int, attempts: int, fault: str) -> None:
        self._not_before = self._monotonic() + self._pause
        self._pause = min(self._pause * 2, _LONGEST_PAUSE)
        if attempts >= _MOST_ATTEMPTS:
            _log.error("%s One has been given up.", fault)
            self._forget(alert_id)
            return
        _log.log(logging.WARNING if attempts == 1 else logging.DEBUG, "%s", fault)
        with self._database.write(durable=False) as db:
            db.execute(
                "UPDATE alerts SET attempts = ?, fault = ? WHERE id = ?",
                (attempts, fault, alert_id),
            )

    def _forget(self, alert_id: int) -> None:
        with self._database.write() as db:
            db.execute("DELETE FROM alerts WHERE id = ?", (alert_id,))
