"""The person at the appliance: empties the drive's tray, and looks before retrying a job."""

import contextlib
import sqlite3
import threading

from publisher._errors import StorageError, UsageError
from publisher.archive._archive import Archive
from publisher.jobs._queue import Queue
from tests.soak.judge import read_discs

_NAME = "technician"
#: Senders begin no new study while this many jobs are open.
_BACKLOG = 8


class Technician:
    def __init__(self, served, drive, shelf, traffic):
        self._served, self._drive, self._shelf, self._traffic = served, drive, shelf, traffic
        #: The whole discs that turned up for burns whose outcome the appliance did not know.
        self.found = set()
        #: A clean stop abandons a simulated burn, and what that leaves in the tray is waste.
        self.expects_waste = False
        #: Held while the home's files are in use.
        self.at_work = threading.Lock()
        self._taken = set()

    def run(self):
        while not self._traffic.over.wait(0.25):
            # The disk may be full, and a job may have moved on since it was looked at.
            with (
                self.at_work,
                contextlib.suppress(sqlite3.OperationalError, StorageError, UsageError),
            ):
                jobs = self._served.query(
                    "SELECT * FROM jobs WHERE state NOT IN ('done', 'cancelled')"
                )
                room = self._traffic.room
                (room.set if len(jobs) < _BACKLOG else room.clear)()
                self._empty_tray()
                for job in jobs:
                    if job["state"] in ("held", "failed"):
                        self._decide(job)

    def _empty_tray(self):
        with self._drive.hands:
            tray = self._drive.tray
            if not (tray.exists() and tray.stat().st_size):
                return
            burns = self._served.query(
                "SELECT token, outcome FROM burns WHERE recorder = 'drive' ORDER BY id DESC LIMIT 1"
            )
            token, outcome = burns[0].values() if burns else ("", "none")
            if not outcome:
                return
            if token and token not in self._taken:
                self._taken.add(token)
                keep = outcome == "good"
            else:
                token, keep = f"stray-{tray.stat().st_mtime_ns}", not self.expects_waste
            self.expects_waste = False
            if keep:
                tray.rename(self._shelf / f"{token}.iso")
            else:
                tray.unlink()
                self._traffic.count("discs destroyed")

    def _decide(self, job):
        doubtful = self._served.query(
            "SELECT b.token FROM burns b JOIN copies c ON c.token = b.token"
            " JOIN discs d ON d.id = c.disc WHERE d.job = ? AND b.outcome = 'unknown'",
            job["id"],
        )
        images = (self._served.home / "output" / f"{burn['token']}.iso" for burn in doubtful)
        whole, _ = read_discs(each for each in images if each.exists())
        # What `discpub jobs` does, without the cost of a process for each decision.
        with contextlib.closing(Archive(self._served.home / "archive")) as archive:
            queue = Queue(archive)
            if whole or job["superseded_by"]:
                self.found.update(disc.name for disc in whole)
                queue.cancel(job["id"], _NAME)
                self._traffic.count("jobs given up")
            elif "split" in job["choices"]:
                queue.resolve(job["id"], "split", _NAME)
                self._traffic.count("jobs split")
            else:
                queue.retry(job["id"], _NAME)
                self._traffic.count(f"{job['state']} jobs retried")
