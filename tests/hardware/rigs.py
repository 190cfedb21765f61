"""Each driver with something to drive, behind one interface for the contract suite."""

import contextlib
import hashlib
import itertools
import json
import os
import shlex
import sys
import threading
from pathlib import Path

import pytest

from hardware._changer import ChangerRecorder
from hardware._drive import FileDrive, Probe, Tray
from hardware._drivers import open_recorder
from hardware._hand_fed import HandFedRecorder
from hardware._recorder import Medium, Order, Phase
from hardware._settings import (
    CdrecordSettings,
    EpsonSettings,
    FolderSettings,
    GrowisofsSettings,
    PrimeraSettings,
    RimageSettings,
    SimulatedSettings,
)
from hardware._simulated import set_fault
from tests.hardware import robots
from tests.support.tools import tool

HERE = Path(__file__).parent
TRANSCRIPTS = json.loads((HERE / "transcripts.json").read_text())
_tokens = itertools.count(1)


class CrashError(Exception):
    """Raised from a progress report, to leave a driver in the middle of its work."""


def order_for(image, medium=Medium.CD, **changes):
    content = image.read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    return Order(f"JOB-{next(_tokens)}", image, len(content), digest, medium, **changes)


def script(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def replay(name):
    """Shell commands that print and exit as a real burner once did."""
    run = TRANSCRIPTS[name]
    return f"printf %s {shlex.quote(run['stdout'] + run['stderr'])}; exit {run['status']}"


class Rig:
    medium = Medium.CD

    def __init__(self, folder, image, stack):
        self.folder, self.image, self.stack = folder, image, stack
        self.state, self.output = folder / "state", folder / "output"
        self.steps = []
        self.cancel = threading.Event()
        self.settings = self.prepare()

    def change(self, **settings):
        self.settings = type(self.settings)(**{**self.settings.model_dump(), **settings})

    def open(self):
        """A new driver object, as after a restart."""
        return open_recorder("front", self.settings, output=self.output, state=self.state)

    def order(self, **changes):
        return order_for(self.image, **{"medium": self.medium, **changes})

    def record(self, order, report=None):
        return self.open().record(order, report or self.steps.append, self.cancel)

    def crash_after_burning(self):
        def crash(step):
            if step.phase == Phase.VERIFYING:
                raise CrashError

        order = self.order()
        with pytest.raises(CrashError):
            self.record(order, crash)
        return order

    def resume(self, order):
        return self.open().resume(order, self.steps.append, self.cancel)

    def holds(self, order):
        """Whether the order's whole image has been made into a disc."""
        return any(disc.startswith(order.image.read_bytes()) for disc in self.discs())


class Simulated(Rig):
    def prepare(self):
        return SimulatedSettings()

    def discs(self):
        return [path.read_bytes() for path in self.output.glob("*.iso")]

    def unload(self):
        set_fault(self.state, "front", "no-disc")

    def spoil(self):
        set_fault(self.state, "front", "bad-read-back")


class Xorriso(Rig):
    def prepare(self):
        self.disc = self.folder / "tray" / "disc"
        self.disc.parent.mkdir()
        return CdrecordSettings(device=f"stdio:{self.disc}", program=tool("xorriso"))

    def discs(self):
        return [self.disc.read_bytes()] if self.disc.exists() else []

    def unload(self):
        self.disc.parent.rmdir()

    def burn_with(self, body):
        self.change(program=script(self.folder / "bin" / "xorriso", body))

    def spoil(self):
        self.burn_with(f'{tool("xorriso")} "$@" && printf X 1<>{self.disc}')


class TrayDrive(FileDrive):
    """A drive with a tray: no file is no disc, and an empty file is a blank."""

    def __init__(self, path):
        super().__init__(path)
        self.path, self.ejected = path, path.with_name("ejected")

    def probe(self, *, exclusive=True):
        found = super().probe()
        if self.ejected.exists():
            return Probe(Tray.OPEN, found.media)
        return found if self.path.exists() else Probe(Tray.EMPTY, found.media)

    def eject(self):
        self.ejected.touch()


class Growisofs(Xorriso):
    """The real program writes only to drives, so a script plays back what it printed."""

    medium = Medium.DVD
    COPY = 'for last; do :; done; target=${last%%=*}; cp "${last#*=}" "${target#stdio:}"'

    def prepare(self):
        super().prepare()
        self.disc.touch()
        self.drive = TrayDrive(self.disc)
        body = f"{self.COPY}; {replay('growisofs-burn-progress')}"
        return GrowisofsSettings(program=script(self.folder / "bin" / "growisofs", body))

    def open(self):
        return HandFedRecorder("front", self.settings, self.drive, self.state)

    def discs(self):
        return list(filter(None, super().discs()))

    def unload(self):
        self.disc.unlink()

    def spoil(self):
        self.burn_with(f"{self.COPY}; {replay('growisofs-write-error')}")


class ChangerDrive(TrayDrive):
    def eject(self):
        """The arm takes the disc either way."""


class Changer(Xorriso):
    """Blanks in slots 1 to 3; 4 and 5 are empty, and 6 is the mail slot."""

    def prepare(self):
        self.slots = self.folder / "changer"
        self.slots.mkdir()
        for slot in "123":
            (self.slots / slot).touch()
        self.disc = self.slots / "drive"
        self.drive = ChangerDrive(self.disc)
        script(self.folder / "bin/mtx", f'exec {sys.executable} -IS {HERE}/fake_mtx.py "$@"')
        path = os.environ["PATH"]
        os.environ["PATH"] = f"{self.folder / 'bin'}:{path}"
        self.stack.callback(os.environ.__setitem__, "PATH", path)
        return CdrecordSettings(program=tool("xorriso"), changer=self.slots, changer_media="cd")

    def open(self):
        return ChangerRecorder("front", self.settings, self.drive, self.state)

    def contents(self):
        places = (self.slots / name for name in [*"123456", "drive"])
        return {place.name: place.read_bytes() for place in places if place.exists()}

    def discs(self):
        return list(filter(None, self.contents().values()))

    def moves(self):
        return (self.slots / "moves").read_text().splitlines()

    def unload(self):
        for slot in "123":
            (self.slots / slot).unlink()


class Robot(Rig):
    def prepare(self):
        self.watched = self.folder / "watched"
        self.watched.mkdir()
        self.robot = self.stack.enter_context(self.stand_in(self.watched))
        return self.model(path=self.watched, robot_path=robots.SHARE, poll_seconds=0.01)

    def discs(self):
        return list(self.robot.discs.values())

    def unload(self):
        self.change(path=self.folder / "not mounted")

    def spoil(self):
        self.robot.outcome = "bad"


class Epson(Robot):
    stand_in, model = robots.Epson, EpsonSettings


class Primera(Robot):
    stand_in, model = robots.Primera, PrimeraSettings


class Rimage(Robot):
    stand_in, model = robots.Rimage, RimageSettings

    def prepare(self):
        return super().prepare().model_copy(update={"robot_verifies": True})


class Folder(Rig):
    medium = Medium.USB

    def prepare(self):
        self.stick = self.folder / "stick"
        self.stick.mkdir()
        return FolderSettings(path=self.stick)

    def discs(self):
        return [tree(self.stick)] if tree(self.stick) else []

    def holds(self, order):
        return tree(self.stick) == tree(order.image.with_suffix(""))

    def unload(self):
        self.stick.rmdir()

    def spoil(self):
        """A failing stick gives back other bytes than it was given."""
        sync = os.fsync

        def flip(descriptor):
            with contextlib.suppress(OSError):
                if os.readlink(f"/proc/self/fd/{descriptor}").endswith("/0.new"):
                    os.pwrite(descriptor, b"?", 0)
            sync(descriptor)

        os.fsync = flip
        self.stack.callback(setattr, os, "fsync", sync)


def tree(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
