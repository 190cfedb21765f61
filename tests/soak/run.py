"""One soak: kills among other faults, then a long life with the other faults alone."""

import contextlib
import os
import re
import signal
import socket
import sqlite3
import subprocess
import threading
import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from random import Random

from hardware._errors import HardwareError
from hardware._simulated import set_fault
from tests.soak import judge
from tests.soak.faults import Clock, Drive, disk_at
from tests.soak.senders import TITLES, Sender, Traffic
from tests.soak.technician import Technician
from tests.support.appliance import Served, write_profile
from tests.support.tools import run, wait_for

_SIMULATED = {"fast": {}, "slow": {"speed": 4}, "dvd": {"speed": 1, "media": ["dvd"]}}
_RECORDER_FAULTS = ("no-disc", "used-disc", "write-error", "bad-read-back")
_JUMPS = (-400 * 86_400, -86_400, -3600, -20, 0, 20, 3600, 86_400, 400 * 86_400)
#: An appliance with work to do that finishes nothing for this long is stuck.
_PATIENCE_SECONDS = 100
_LONGEST_SETTLING_SECONDS = 600


@dataclass
class Result:
    sent: dict
    discs: list
    jobs: list
    found: set
    faults: list
    figures: dict


class _Failed(Exception):
    """Carries a result out of the mounted disk, so that the evidence is copied first."""


def soak(folder, seed, kills, senders, calm_seconds, mount=True):
    """The seed fixes what is sent and what goes wrong; how that interleaves is left to chance."""
    try:
        with disk_at(folder / "disk", mount) as disk, socket.socket() as keeper:
            # Bound and never listening: the port stays ours while the appliance is dead.
            keeper.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            keeper.bind(("127.0.0.1", 0))
            result = _Soak(folder, disk, keeper.getsockname()[1], seed).run(
                kills, senders, calm_seconds
            )
            if result.faults:
                raise _Failed
    except _Failed:
        pass
    return result


class _Soak:
    def __init__(self, folder, disk, port, seed):
        self._disk, self._seed, self._random = disk, seed, Random(seed)
        self._clock, self._drive = Clock(folder), Drive(folder)
        self._shelf = folder / "shelf"
        self._shelf.mkdir()
        home = folder / "disk" / "home"
        for title, copies in TITLES.items():
            pages = dict.fromkeys(("web_content", "viewer"), title == "AUTO")
            write_profile(home, title, auto_record=True, quiet_seconds=0.4, copies=copies, **pages)
        recorders = {name: {"driver": "simulated"} | keys for name, keys in _SIMULATED.items()}
        device = f"stdio:{self._drive.tray}"
        recorders["drive"] = {"driver": "cdrecord", "program": "xorriso", "device": device}
        self._served = Served(
            home,
            dicom={"port": port},
            recorders=recorders,
            jobs={"keep_images_minutes": 0},
            # A study that was deleted and is sent again would rightly get another disc.
            retention={"free_mb": 0},
        )
        run("sync", "--file-system", home)
        self._served.log = folder / "appliance.log"
        self._traffic = Traffic(port, folder / "outbox")
        self._technician = Technician(self._served, self._drive, self._shelf, self._traffic)
        self._faults = []
        self._troubles = []

    def run(self, kills, senders, calm_seconds):
        began, traffic = time.monotonic(), self._traffic
        people = [Sender(n, Random(f"{self._seed} {n}"), traffic) for n in range(senders)]
        threads = [
            threading.Thread(target=self._watched, args=(each.run,))
            for each in (*people, self._technician)
        ]
        usage = []
        self._start()
        try:
            for thread in threads:
                thread.start()
            traffic.wanted.set()
            self._kill_often(kills)
            self._warm_up()
            usage.append(self._settle())
            calm_from = len(self._images())
            traffic.wanted.set()
            self._suffer(calm_seconds, pause=min(2, calm_seconds / 8))
            usage.append(self._settle())
            traffic.count("discs without a kill", len(self._images()) - calm_from)
            self._faults += judge.growth(*usage)
            self._restart_idle()
        except AssertionError as error:
            self._faults.append(f"stopped: {error}")
        finally:
            traffic.over.set()
            self._served.kill()
            for thread in threads:
                if thread.ident:
                    thread.join()
            self._mend()
        return self._judge(usage, time.monotonic() - began)

    def _watched(self, work):
        try:
            work()
        except Exception:  # noqa: BLE001 - a soak whose own thread died has proved nothing
            self._faults.append(f"the soak itself: {traceback.format_exc()}")

    def _kill_often(self, kills):
        random, traffic = self._random, self._traffic
        for number in range(1, kills + 1):
            if number > 1 and random.random() < 0.1:
                self._kill_while_starting()
            else:
                if not traffic.up.is_set():
                    self._start()
                self._suffer(min(6, 0.1 + random.expovariate(1 / 1.2)), pause=0.8)
                if self._disk.can_lose_power and number % 2:
                    self._cut_power()
                else:
                    traffic.up.clear()
                    self._served.kill()
            traffic.count("kills")
            if number % 25 == 10:
                self._start()
                self._suffer(random.uniform(1, 2), pause=0.8)
                self._stop()
        self._mend()
        if not traffic.up.is_set():
            self._start()

    def _cut_power(self):
        with self._technician.at_work:
            self._traffic.up.clear()
            self._served.kill()
            self._disk.cut_power()
        self._traffic.count("power cuts")

    def _start(self):
        try:
            self._served.start(env=self._clock.environment)
        except AssertionError as error:
            # It may refuse to start on a full disk, but it must say why.
            if not (self._disk.full and re.search("disk|space", str(error)[-400:])):
                raise
            self._traffic.count("starts refused on a full disk")
            self._disk.free(self._served.process)
            self._served.start(env=self._clock.environment)
        self._traffic.up.set()

    def _kill_while_starting(self):
        killer = threading.Timer(self._random.uniform(0.5, 2), lambda: self._served.process.kill())
        killer.start()
        with contextlib.suppress(AssertionError):
            self._served.start(env=self._clock.environment)
        killer.join()
        self._served.kill()

    def _stop(self):
        self._traffic.up.clear()
        self._disk.free(self._served.process)
        self._technician.expects_waste = True
        self._served.process.send_signal(signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._served.process.wait(60)
        status = self._served.process.returncode
        assert status == 0, f"SIGTERM ended the appliance with status {status}"
        self._traffic.count("clean stops")

    def _suffer(self, seconds, pause):
        """Let the appliance live so long, while something changes after about every `pause`."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, wait := self._random.uniform(0, 2 * pause)))
            self._check_alive()
            if self._disk.full:
                self._disk.free(self._served.process)
            elif wait < left:
                self._next_trouble()()

    def _next_trouble(self):
        """Dealt like cards, so that even a short soak meets each."""
        if not self._troubles:
            self._troubles = [self._fill_disk, self._jump, self._spoil, self._unplug, self._mend]
            self._random.shuffle(self._troubles)
        return self._troubles.pop()

    def _fill_disk(self):
        self._disk.fill(self._served.process, self._random.choice([0, 0, 20_000, 400_000]))
        self._traffic.count("full disks")

    def _jump(self):
        self._clock.set_off_by(self._random.choice(_JUMPS))
        self._traffic.count("clock jumps")

    def _spoil(self):
        name, fault = self._random.choice(list(_SIMULATED)), self._random.choice(_RECORDER_FAULTS)
        with contextlib.suppress(OSError, HardwareError):
            set_fault(self._served.home / "state", name, fault, self._random.randint(1, 4))
            self._traffic.count("recorder faults")

    def _unplug(self):
        self._drive.unplug()
        self._traffic.count("vanished drives")

    def _mend(self):
        self._disk.free(self._served.process)
        self._drive.plug_in()
        for name in _SIMULATED:
            set_fault(self._served.home / "state", name, "none")

    def _check_alive(self):
        status = self._served.process.poll()
        assert status is None, f"the appliance ended by itself with status {status}"

    def _warm_up(self):
        """Until this process has loaded all that a disc with pages needs."""
        (newest,) = self._served.query("SELECT coalesce(max(id), 0) AS id FROM jobs")
        query = "SELECT 1 FROM jobs WHERE id > ? AND profile_name = 'AUTO' AND mastered"

        def warm():
            self._check_alive()
            time.sleep(0.2)
            return self._served.query(query, newest["id"])

        wait_for(warm, "a new job to be mastered", _LONGEST_SETTLING_SECONDS)

    def _settle(self):
        """Let everything be finished with no restart to help, and measure the idle process."""
        self._traffic.wanted.clear()
        self._mend()
        began = changed = time.monotonic()
        last, idle = None, 0
        while idle < 3:
            time.sleep(0.2)
            self._check_alive()
            sending = self._traffic.counts["busy"]
            with contextlib.suppress(sqlite3.OperationalError):
                (now,) = self._served.query(
                    "SELECT (SELECT count(*) FROM arrivals) AS studies,"
                    " (SELECT count(*) FROM jobs WHERE state NOT IN ('done', 'cancelled')) AS jobs"
                )
                idle = 0 if sending or any(now.values()) or self._drive.tray.exists() else idle + 1
                if now != last:
                    last, changed = now, time.monotonic()
            assert time.monotonic() - changed < _PATIENCE_SECONDS, f"no progress with {last} open"
            assert time.monotonic() - began < _LONGEST_SETTLING_SECONDS, "the work never ends"
        process = Path("/proc", str(self._served.process.pid))
        kilobytes = int(re.search(r"VmRSS:\s+(\d+)", (process / "status").read_text())[1])
        threads, handles = (len(os.listdir(process / each)) for each in ("task", "fd"))
        return judge.Usage(kilobytes / 1000, threads, handles)

    def _restart_idle(self):
        """A start tidies up at once, which a running appliance does only now and then."""
        self._stop()
        self._start()
        deadline = time.monotonic() + 10
        while judge.leftovers(self._served.home) and time.monotonic() < deadline:
            time.sleep(0.1)
        self._stop()
        self._faults += judge.leftovers(self._served.home)

    def _images(self):
        return [*self._served.images(), *self._shelf.iterdir()]

    def _judge(self, usage, seconds):
        traffic, found = self._traffic, self._technician.found
        discs, unreadable = judge.read_discs(self._images())
        jobs = self._served.listing("jobs")
        faults = [*self._faults, *unreadable, *judge.faults(traffic.sent, discs, jobs, found)]
        log = self._served.log.read_text(errors="replace")
        if crashes := log.count("Traceback (most recent call last)"):
            faults.append(f"crashed: the log has {crashes} tracebacks")
        if re.search(r"(Sender|Stranger)\d+\^", log):
            faults.append("indiscreet: the log names a patient")
        figures = {
            "seconds": round(seconds),
            "disk": self._disk.kind,
            "most associations at once": traffic.most_at_once,
            **dict(sorted((+traffic.counts).items())),
            "clock jumps noticed": log.count("The clock has jumped"),
            "instances acknowledged": sum(each.acknowledged for each in traffic.sent.values()),
            "jobs": len(jobs),
            "jobs superseded": sum(bool(job["superseded_by"]) for job in jobs),
            "discs": len(discs),
            "discs burned by xorriso": len(list(self._shelf.iterdir())),
        }
        for what in ("megabytes", "threads", "handles"):
            figures[f"idle {what}"] = " then ".join(f"{getattr(u, what):.0f}" for u in usage)
        return Result(traffic.sent, discs, jobs, found, faults, figures)
