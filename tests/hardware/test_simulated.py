import os
import subprocess
import sys

import pytest

from hardware._errors import BadDiscError, BurnCancelledError, HardwareError, NotReadyError
from hardware._recorder import Blank, Medium
from hardware._simulated import set_fault
from tests.hardware import rigs


@pytest.fixture
def rig(make_rig):
    return make_rig(rigs.Simulated)


def test_nothing_shows_until_the_disc_is_whole(rig, label_png):
    order = rig.order(label=label_png)
    shown = []
    rig.record(
        order, lambda step: shown.extend([*rig.output.glob("*.iso"), *rig.output.glob("*.png")])
    )
    assert shown == []
    assert rigs.tree(rig.output) == {
        f"{order.token}.iso": rig.image.read_bytes(),
        f"{order.token}.png": label_png.read_bytes(),
    }


@pytest.mark.parametrize("suffix", ["iso", "png"])
def test_it_never_overwrites(rig, label_png, suffix):
    order = rig.order(label=label_png)
    rig.output.mkdir()
    (rig.output / f"{order.token}.{suffix}").write_bytes(b"mine")
    with pytest.raises(HardwareError, match="there already"):
        rig.record(order)
    assert rigs.tree(rig.output) == {f"{order.token}.{suffix}": b"mine"}
    assert rig.resume(order) is None


@pytest.mark.parametrize("fault", ["write-error", "bad-read-back"])
@pytest.mark.parametrize("by_file", [False, True])
def test_a_fault_spoils_so_many_burns(rig, label_png, fault, by_file):
    if by_file:
        set_fault(rig.state, "front", fault, 2)
    else:
        rig.change(fault=fault, fault_burns=2)
    recorder = rig.open()
    for _ in range(2):
        with pytest.raises(BadDiscError):
            recorder.record(rig.order(label=label_png), rig.steps.append, rig.cancel)
        assert os.listdir(rig.output) == []
    assert recorder.record(rig.order(), rig.steps.append, rig.cancel).verified


def test_a_blank_can_be_put_in_while_it_runs(rig):
    rig.change(fault="used-disc")
    recorder = rig.open()
    assert recorder.status().holds_disc
    recorder.erase()
    assert recorder.status().blanks
    (rig.state / "front.fault").write_text("no disc")
    assert "no-disc" in recorder.status().problem


def test_capacity(rig):
    rig.change(media=["cd"], capacity_mb=0.1)
    assert rig.open().status().blanks == (Blank(Medium.CD, 48),)
    with pytest.raises(NotReadyError, match="too small"):
        rig.record(rig.order())


def test_a_slow_burn_reports_as_it_goes_and_can_be_cancelled(rig):
    rig.change(speed=1)

    def report(step):
        assert step.fraction < 0.2
        if step.fraction:
            rig.cancel.set()

    with pytest.raises(BurnCancelledError):
        rig.record(rig.order(), report)
    assert os.listdir(rig.output) == []


KILLED_BEFORE_THE_IMAGE_APPEARS = """
import os, sys, threading
from pathlib import Path
from hardware._drivers import open_recorder
from hardware._recorder import Medium, Order
from hardware._settings import SimulatedSettings
output, state, image = map(Path, sys.argv[1:])
os.link = lambda *_: os._exit(9)
order = Order("LOST", image, image.stat().st_size, "", Medium.CD, image, verify=False)
open_recorder("front", SimulatedSettings(), output=output, state=state).record(
    order, print, threading.Event()
)
"""


def test_what_a_crash_left_is_swept(rig):
    command = [sys.executable, "-c", KILLED_BEFORE_THE_IMAGE_APPEARS, rig.output, rig.state]
    assert subprocess.run([*command, rig.image], cwd=rigs.HERE.parents[1]).returncode == 9
    assert len(os.listdir(rig.output)) == 2
    rig.open()
    assert os.listdir(rig.output) == []
