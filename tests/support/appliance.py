"""`discpub serve` in a process of its own, used from outside as a site would use it."""

import json
import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import tomlkit

from tests.support.tools import discpub, run, wait_for


def write_settings(home, **sections):
    """discpub.toml with these sections, and any free ports unless they say otherwise."""
    home.mkdir(parents=True, exist_ok=True)
    for name in ("dicom", "console"):
        sections[name] = {"port": 0} | sections.get(name, {})
    (home / "discpub.toml").write_text(tomlkit.dumps(sections))


def write_profile(home, name, **keys):
    (home / "profiles").mkdir(parents=True, exist_ok=True)
    (home / "profiles" / f"{name}.toml").write_text(tomlkit.dumps(keys))


class Served:
    """`with Served(home, peers={...}) as served:`. AUTO and DEFAULT are quiet after 0.3 s."""

    def __init__(self, home, **sections):
        self.home = home
        self.log = home.with_name(home.name + ".log")
        write_settings(home, **sections)
        for name in ("AUTO", "DEFAULT"):
            if not (home / "profiles" / f"{name}.toml").exists():
                write_profile(home, name, quiet_seconds=0.3)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self, **options):
        seen = self.log.stat().st_size if self.log.exists() else 0
        with self.log.open("ab") as log:
            command = [sys.executable, "-m", "publisher", "serve", "--home", self.home]
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
            )

        def announced():
            said = self.log.read_bytes()[seen:].decode()
            assert self.process.poll() is None, said
            return "\nRecorders " in said and said

        try:
            self.announcement = wait_for(announced, "the appliance to start")
        except BaseException:
            self.kill()
            raise
        self.port = int(re.search(r"DICOM +\S+ port (\d+)", self.announcement)[1])
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log.read_text()

    def send(self, files, title="AUTO", *flags, **options):
        return run(
            "storescu", "-R", *flags, "-aec", title, "127.0.0.1", self.port, *files, **options
        )

    def command(self, *arguments, **options):
        return discpub(*arguments, "--home", self.home, **options)

    def listing(self, what):
        return json.loads(self.command(what, "--json").stdout)

    def query(self, sql, *values):
        """Straight from the catalog: cheap enough to poll."""
        with closing(sqlite3.connect(self.home / "archive/catalog.sqlite", timeout=60)) as db:
            db.row_factory = sqlite3.Row
            return [dict(row) for row in db.execute(sql, values)]

    def wait_for_jobs(self, *states):
        """The jobs, once there are just these many, in these states, oldest first."""

        def reached():
            assert self.process.poll() is None, self.log.read_text()
            jobs = self.query("SELECT * FROM jobs ORDER BY id")
            return tuple(job["state"] for job in jobs) == states and jobs

        try:
            return wait_for(reached, f"jobs {states}")
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log.read_text()}") from None

    def images(self):
        return sorted(
            (self.home / "output").glob("*.iso"), key=lambda path: path.stat().st_mtime_ns
        )
