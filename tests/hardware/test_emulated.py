"""Real burners and mtx, on a guest with an emulated DVD writer and changer."""

import os
import random
import shlex
import subprocess
import sys

import pytest

from tests.hardware.rigs import HERE
from tests.support import samples
from tests.support.tools import ROOT, check_disc, missing, tool

pytestmark = [pytest.mark.emulated_drive, pytest.mark.timeout(1000)]

SETTINGS = """
[recorders.growisofs]
driver = "growisofs"
device = "/dev/sr0"
eject = false

[recorders.xorriso]
driver = "cdrecord"
program = "xorriso"
device = "/dev/sr0"
eject = false

[recorders.jukebox]
driver = "cdrecord"
device = "/dev/sr1"
changer = "/dev/changer"
"""
#: The emulator's discs are files, so a limit on file size makes a real write error. It applies to
#: the guest's kernel and RAM disk too, which are smaller.
FAILING_DISCS = "trap '' XFSZ; ulimit -f 30000;"


def in_guest(folder, script, *, host="", discs=4):
    for program in ("tgtd", "qemu-system-x86_64", "mtx", "growisofs", "xorriso"):
        tool(program)
    if os.geteuid():
        missing("root's right to make a network namespace")
    rig = [HERE / "virtual-drive.sh", "-s", folder, "-n", discs, "-t", 900, "bash", "-c", script]
    command = ["bash", "-c", f"{host} exec {shlex.join(map(str, rig))}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def burn(folder, *runs, **options):
    """The exit status and output of `discpub burn` with each of these arguments, in one guest."""
    (folder / "discpub.toml").write_text(SETTINGS)
    script = [f"cp -r {folder}/study /run"]
    for number, arguments in enumerate(runs):
        # A new home each time, so that only the drive can tell that a disc is used.
        home = f"/run/home{number}"
        script.append(f"mkdir {home}; cp {folder}/discpub.toml {home}")
        command = f"{sys.executable} -m publisher burn /run/study --home {home} {arguments}"
        script.append(f"{command} >{folder}/{number}.out 2>&1; echo $? >{folder}/{number}.status")
    in_guest(folder, "\n".join(script), **options)
    return [
        (
            int((folder / f"{number}.status").read_text()),
            " ".join((folder / f"{number}.out").read_text().split()),
        )
        for number in range(len(runs))
    ]


@pytest.mark.parametrize("recorder", ["growisofs", "xorriso"])
def test_burn_and_verify_then_refuse_the_used_disc(tmp_path, recorder):
    samples.study(tmp_path / "study")
    first, second = burn(tmp_path, *[f"--recorder {recorder}"] * 2)
    assert first[0] == 0, first[1]
    assert "recorded and read back" in first[1]
    assert second[0] == 1, second[1]
    assert f"The disc in {recorder} is not blank" in second[1]
    check_disc([tmp_path / "discs/SR0"], [tmp_path / "study"])


def test_a_changer_makes_two_copies_unattended(tmp_path):
    samples.study(tmp_path / "study")
    [(status, output)] = burn(tmp_path, "--recorder jukebox --copies 2")
    assert status == 0, output
    assert "in the mail slot of jukebox" in output
    assert "in slot 2 of jukebox" in output
    for disc in ("DISC001", "DISC002"):
        check_disc([tmp_path / "discs" / disc], [tmp_path / "study"])
    assert (tmp_path / "discs/DISC003").stat().st_size == 0


def test_a_write_error_never_ends_as_done(tmp_path):
    for number in range(5):
        samples.save(samples.image(size=2048, seed=number), tmp_path / f"study/{number}.dcm")
    runs = ("--recorder growisofs", "--recorder jukebox")
    for status, output in burn(tmp_path, *runs, host=FAILING_DISCS, discs=2):
        assert status == 1, output
        assert "write error" in output
        assert "is recorded" not in output


@pytest.mark.parametrize(
    ("scene", "megabytes", "host"),
    [("every_burner", 1, ""), ("write_errors", 40, FAILING_DISCS), ("cancelling", 80, "")],
    ids=["good", "failing", "cancelled"],
)
def test_the_drivers_alone(tmp_path, scene, megabytes, host):
    image = tmp_path / "noise.iso"
    image.write_bytes(random.Random(0).randbytes(megabytes << 20))
    in_guest(tmp_path, f"{sys.executable} -m tests.hardware.in_guest {scene} {image}", host=host)
