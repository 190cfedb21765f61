"""Runs under virtual-drive.sh: the drivers against a real kernel, udev, burners and mtx."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

from hardware._diagnose import diagnose
from hardware._drivers import open_recorder
from hardware._errors import BadDiscError, BurnCancelledError, NotReadyError
from hardware._recorder import Blank, Medium
from hardware._settings import CdrecordSettings, GrowisofsSettings
from hardware._udev import find_drives, watch
from tests.hardware.rigs import order_for

NOBODY = 65534
CHANGER = {"device": "/dev/sr1", "changer": "/dev/changer"}


def recorder(settings):
    assert diagnose("front", settings) == []
    return open_recorder("front", settings, output=Path("/run/out"), state=Path("/run/state"))


def burn(settings, image, **changes):
    order = order_for(image, Medium.DVD, **changes)
    return recorder(settings).record(order, lambda step: None, threading.Event())


def refused(kind, *arguments):
    try:
        burn(*arguments)
    except kind as error:
        print(error)
        return str(error)
    raise AssertionError("the burn was called a success")


def every_burner(image):
    changed = threading.Event()
    stop = watch(changed.set)
    subprocess.run(["udevadm", "trigger", "--action=change", "/dev/sr0"], check=True)
    assert changed.wait(60)
    stop()
    drives = find_drives()
    assert [drive.node for drive in drives] == ["/dev/sr0", "/dev/sr1"]
    assert drives[0].device.startswith("/dev/disk/by-id/")

    subprocess.run(["udevadm", "settle"], check=True)
    front = GrowisofsSettings(device=drives[0].device)
    assert recorder(front).status().blanks == (Blank(Medium.DVD, 2_295_104 - 200),)
    busy = os.open("/dev/sr0", os.O_RDONLY | os.O_NONBLOCK | os.O_EXCL)
    assert "busy" in refused(NotReadyError, front, image)
    os.close(busy)
    assert burn(front, image).verified
    assert "no disc" in refused(NotReadyError, front, image)

    wodim = CdrecordSettings(program="wodim", extra_args=["driver=mmc_cdr"], **CHANGER)
    assert burn(wodim, image).place == "in the mail slot of front"

    # As a service runs: an ordinary user in the groups that own the devices.
    image = Path(shutil.copy(image, "/run"))
    shutil.rmtree("/run/state")
    os.mkdir("/run/state")
    os.chown("/run/state", NOBODY, NOBODY)
    os.setgroups([os.stat(node).st_gid for node in ("/dev/sr0", "/dev/changer")])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    os.chdir("/")
    assert "LimitMEMLOCK" in diagnose("front", wodim)[0]
    assert burn(CdrecordSettings(program="cdrskin", **CHANGER), image).verified
    assert burn(CdrecordSettings(program="xorriso", **CHANGER), image, slot=5).verified
    changer = GrowisofsSettings(**CHANGER)
    assert burn(changer, image).place == "in slot 4 of front"
    assert "no blank" in recorder(changer).status().problem

    # A changer that we know nothing of, full of used discs.
    for path in Path("/run/state").glob("*.json"):
        path.unlink()
    assert "slots 2, 4, 5" in refused(NotReadyError, changer, image)


def write_errors(image):
    for settings in (GrowisofsSettings(**CHANGER), CdrecordSettings(**CHANGER)):
        assert "write error" in refused(BadDiscError, settings, image)
    assert supplies(settings) == {"Blanks": "2 discs", "Rejects": "slots 5, 6"}


def cancelling(image):
    """On sound discs: xorriso tells its progress so seldom that a write error could come first."""
    settings, cancel = CdrecordSettings(**CHANGER), threading.Event()
    try:
        order = order_for(image, Medium.DVD)
        recorder(settings).record(order, lambda step: step.fraction and cancel.set(), cancel)
    except BurnCancelledError as error:
        print(error)
    else:
        raise AssertionError("the burn was not cancelled")
    assert supplies(settings) == {"Blanks": "3 discs", "Rejects": "slot 6"}


def supplies(settings):
    found = {supply.name: supply.amount for supply in recorder(settings).status().supplies}
    print(found)
    return found


if __name__ == "__main__":
    scenes = {scene.__name__: scene for scene in (every_burner, write_errors, cancelling)}
    scenes[sys.argv[1]](Path(sys.argv[2]))
