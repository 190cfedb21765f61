"""The parsers, on what the real programs printed (transcripts.json) on an emulated DVD+R writer."""

import pytest

from hardware import _burners, _mtx
from hardware._burners import Burner
from hardware._errors import BadDiscError, HardwareError, NotReadyError
from hardware._mtx import Element
from hardware._process import Finished, split_lines
from tests.hardware.rigs import TRANSCRIPTS

TOOLS = ["growisofs", "xorriso", "cdrskin"]
FAILURES = {
    "busy": (NotReadyError, "busy", [*TOOLS, "wodim"]),
    "nodisc": (NotReadyError, "no disc", TOOLS),
    "nonblank": (NotReadyError, "not blank", TOOLS),
    "toosmall": (HardwareError, "too small", [*TOOLS, "wodim"]),
    "nodevice": (HardwareError, "cannot be opened", [*TOOLS, "wodim"]),
    "permission": (HardwareError, "permission", TOOLS),
    "permission-small-fifo": (HardwareError, "lock enough memory", ["wodim"]),
    "write-error": (BadDiscError, "write error", [*TOOLS, "wodim"]),
    "write-error-notray": (BadDiscError, "write error", ["growisofs"]),
    "default-mode": (HardwareError, "write mode", ["xorriso", "cdrskin"]),
    "sao-rejected-by-emulator": (HardwareError, "write mode", ["wodim"]),
    "sigterm": (HardwareError, "status 4", ["growisofs"]),
}


def finished(name):
    run = TRANSCRIPTS[name]
    lines, _ = split_lines(f"{run['stdout']}\n{run['stderr']}\n".encode())
    return Finished(run["status"], tuple(lines))


@pytest.mark.parametrize(
    ("tool", "case"), [(tool, case) for case, row in FAILURES.items() for tool in row[2]]
)
def test_failures(tool, case):
    kind, words, _ = FAILURES[case]
    failure = _burners.failure(finished(f"{tool}-{case}"))
    assert failure.kind is kind
    assert words in failure.reason


def test_wodim_without_locked_memory_is_not_taken_for_a_permission_fault():
    assert "LimitMEMLOCK" in _burners.failure(finished("wodim-permission")).remedy


@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("growisofs-burn-progress", 0.9),
        ("xorriso-burn", 1),
        ("cdrskin-burn", 1),
        ("wodim-burn-cd-driver", 1),
    ],
)
def test_good_burns(name, last):
    run = finished(name)
    assert _burners.failure(run) is None
    fractions = [f for f in map(_burners.written, run.lines) if f is not None]
    assert len(fractions) >= 3
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(last, abs=0.01)
    assert any(map(_burners.closing, run.lines))


def test_a_chosen_write_mode_is_left_alone():
    assert "-sao" in Burner("wodim", "cdrecord").command("/dev/sr0", "/a.iso")
    assert "-sao" not in Burner("wodim", "cdrecord", 0, ("-tao",)).command("/dev/sr0", "/a.iso")


@pytest.mark.parametrize("family", ["xorriso", "cdrskin", "cdrecord", "growisofs"])
def test_speed(family):
    assert "speed=8" in [word.lstrip("-") for word in Burner("x", family, 8).command("/d", "/i")]


def test_changer_status():
    loaded = _mtx.parse_status(finished("mtx-status-loaded").lines)
    assert loaded.drives == {0: Element(True, "DISC001", source=1)}
    assert [number for number, slot in loaded.slots.items() if slot.full] == [2, 3, 4]
    assert loaded.slots[7] == Element(False, mail=True)
    delivered = _mtx.parse_status(finished("mtx-status-mailslot").lines)
    assert delivered.drives == {0: Element(False)}
    assert delivered.slots[7] == Element(True, "DISC002", mail=True)


@pytest.mark.parametrize(
    ("name", "words"),
    [("unload-locked", "locked"), ("nodevice", "Switch it on"), ("load-empty-slot", "is Empty")],
)
def test_changer_failures(name, words):
    assert words in _mtx.explain(finished(f"mtx-{name}").lines)
