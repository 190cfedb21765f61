import subprocess
import sys
from pathlib import Path

import pytest

from hardware._drivers import open_recorder
from hardware._errors import BadDiscError, BurnCancelledError, HardwareError, NotReadyError
from hardware._recorder import Medium
from hardware._settings import CdrecordSettings, GrowisofsSettings
from hardware._writer import UnburntError
from tests.hardware import rigs
from tests.support.tools import wait_for


@pytest.fixture
def rig(make_rig):
    return make_rig(rigs.Xorriso)


def alive(pid_file):
    try:
        return " Z " not in Path(f"/proc/{int(pid_file.read_text())}/stat").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_a_target_with_data_is_refused_until_it_is_erased(rig):
    rig.disc.write_bytes(b"another patient")
    status = rig.open().status()
    assert (status.blanks, status.holds_disc, status.erasable) == ((), True, True)
    with pytest.raises(NotReadyError, match="not blank"):
        rig.record(rig.order())
    assert rig.disc.read_bytes() == b"another patient"
    rig.open().erase()
    assert rig.record(rig.order()).verified


def test_an_open_tray_counts_as_holding_its_disc(make_rig):
    rig = make_rig(rigs.Growisofs)
    rig.record(rig.order())
    assert rig.drive.ejected.exists()
    rig.disc.write_bytes(b"")
    assert rig.open().status().holds_disc
    with pytest.raises(NotReadyError, match="Take the finished disc out of front"):
        rig.record(rig.order())
    rig.drive.ejected.unlink()
    status = rig.open().status()
    assert status.blanks
    assert not status.holds_disc
    assert Medium.CD not in status.media


def test_a_reject_is_called_one_after_a_restart(rig):
    rig.spoil()
    with pytest.raises(BadDiscError, match="differs"):
        rig.record(rig.order())
    assert "is a reject" in rig.open().status().problem


@pytest.mark.parametrize("whole", [True, False])
def test_a_burn_cut_short_is_read_back_and_never_repeated(rig, whole):
    order = rig.crash_after_burning()
    if not whole:
        rig.disc.write_bytes(rig.disc.read_bytes()[: order.size - 1])
    assert "cut short" in rig.open().status().problem
    assert rig.resume(rig.order()) is None
    receipt = rig.resume(order)
    assert receipt.verified if whole else receipt is None


@pytest.mark.parametrize(
    ("body", "kind", "words"),
    [
        ("exit 0", UnburntError, "still blank"),
        (rigs.replay("xorriso-busy"), NotReadyError, "busy"),
        (rigs.replay("xorriso-permission"), UnburntError, "group"),
        ("echo half >{disc}; kill -KILL $$", BadDiscError, "signal 9"),
    ],
    ids=["silent", "busy", "permission", "killed"],
)
def test_the_disc_decides_what_a_failure_means(rig, body, kind, words):
    rig.burn_with(body.replace("{disc}", str(rig.disc)))
    with pytest.raises(HardwareError, match=words) as caught:
        rig.record(rig.order(verify=False))
    assert caught.type is kind
    assert bool(rig.open().status().blanks) == (kind is not BadDiscError)


def test_a_refused_write_mode_is_followed_by_track_at_once(rig):
    refuse = rigs.replay("xorriso-default-mode")
    rig.burn_with(f'case "$*" in *" -tao "*) exec {rig.settings.program} "$@";; esac; {refuse}')
    assert rig.record(rig.order()).verified


def test_a_hung_burner_is_stopped_however_much_it_talks(rig):
    line = "xorriso : UPDATE :    9 of   57 MB written"
    rig.burn_with(f"trap '' TERM; while :; do echo '{line}'; sleep 0.05; done")
    rig.change(timeout_seconds=0.3)
    with pytest.raises(HardwareError, match="no progress"):
        rig.record(rig.order())


def test_cancel_stops_the_burner_and_its_children(rig):
    pid = rig.folder / "pid"
    rig.burn_with(f"sleep 200 & echo $! >{pid}; echo '1 of 2 MB written'; wait")
    with pytest.raises(BurnCancelledError):
        rig.record(rig.order(), lambda step: step.fraction and rig.cancel.set())
    wait_for(lambda: not alive(pid))


BURN = """
import sys, threading
from pathlib import Path
from hardware._drivers import open_recorder
from hardware._recorder import Medium, Order
from hardware._settings import CdrecordSettings
settings = CdrecordSettings.model_validate_json(sys.argv[1])
state, image = map(Path, sys.argv[2:])
order = Order("A", image, image.stat().st_size, "", Medium.CD)
open_recorder("other", settings, output=state, state=state).record(order, print, threading.Event())
"""


def test_a_burner_that_outlives_its_parent_is_stopped_and_keeps_the_drive_till_then(rig):
    pid, told, gate = (rig.folder / name for name in ("pid", "told", "gate"))
    wait = f"until [ -e {gate} ]; do sleep 0.05; done"
    rig.burn_with(
        f"trap 'touch {told}' TERM; echo $$ >{pid}; echo '1 of 2 MB written'; exec >&- 2>&-; {wait}"
    )
    command = [sys.executable, "-uc", BURN, rig.settings.model_dump_json(), rig.state, rig.image]
    try:
        with subprocess.Popen(command, cwd=rigs.HERE.parents[1], stdout=subprocess.PIPE) as parent:
            assert any(b"fraction=0.5" in line for line in parent.stdout)
            parent.kill()
        wait_for(told.exists)
        with pytest.raises(NotReadyError, match="busy"):
            rig.record(rig.order())
    finally:
        gate.touch()
    wait_for(lambda: not alive(pid) and rig.open().status().blanks)


@pytest.mark.parametrize("model", [CdrecordSettings, GrowisofsSettings])
def test_no_burner_is_ever_pointed_at_a_file(rig, model):
    rig.disc.touch()
    program = rigs.script(rig.folder / "bin/burner", f"touch {rig.folder}/ran")
    settings = model(device=str(rig.disc), program=program)
    recorder = open_recorder("front", settings, output=rig.output, state=rig.state)
    assert "not an optical drive" in recorder.status().problem
    with pytest.raises(NotReadyError, match="not an optical drive"):
        recorder.record(rig.order(medium=Medium.DVD), print, rig.cancel)
    assert not (rig.folder / "ran").exists()


def test_a_missing_program_is_named(rig):
    rig.change(program="no-such-burner")
    assert "no-such-burner, which is not installed" in rig.open().status().problem
