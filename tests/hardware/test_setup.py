"""Settings, finding drives, and advice on what is wrong."""

import os
import re
import resource
import threading
from typing import get_args

import pytest
from pydantic import TypeAdapter, ValidationError

from hardware._diagnose import diagnose
from hardware._settings import RecorderSettings
from hardware._udev import DriveInfo, find_drives, watch
from tests.hardware import rigs

parse = TypeAdapter(RecorderSettings).validate_python


@pytest.mark.parametrize(
    "table",
    [
        {"driver": "growisofs", "device": "stdio:/tmp/disc"},
        {"driver": "cdrecord", "device": "sr0"},
        {"driver": "cdrecord", "reject_slots": [5]},
        {"driver": "epson", "path": "/jobs", "robot": "A\nCOPIES=9"},
        {"driver": "epson", "path": "/jobs", "robot": "A\n"},
        {"driver": "epson", "path": "/jobs", "encoding": "ansi-ish"},
        {"driver": "primera", "path": "/jobs", "media": ["cd", "dvd"]},
        {"driver": "folder", "path": "stick"},
        {"driver": "simulated", "device": "/dev/sr0"},
    ],
)
def test_unsound_settings_are_refused(table):
    with pytest.raises(ValidationError):
        parse(table)


def test_the_manual_has_every_key():
    documented = set(
        re.findall(r"`(\w+)`", (rigs.HERE.parents[1] / "docs/recorders.md").read_text())
    )
    for model in get_args(get_args(RecorderSettings)[0]):
        assert set(model.model_fields) <= documented


def plug_in(root, name):
    device = root / "sys/block" / name / "device"
    device.mkdir(parents=True)
    (device / "vendor").write_text("ACME    \n")
    (device / "model").write_text("DVD-RW 7\n")


def test_drives_are_found_by_stable_names(tmp_path):
    assert find_drives(tmp_path) == []
    for name in ("sr10", "sr2", "sda"):
        plug_in(tmp_path, name)
    links = tmp_path / "dev/disk/by-id"
    links.mkdir(parents=True)
    for name in ("wwn-0x5001", "usb-ACME_7"):
        (links / name).symlink_to("../../sr2")
    assert find_drives(tmp_path) == [
        DriveInfo(f"{links}/usb-ACME_7", f"{tmp_path}/dev/sr2", "ACME DVD-RW 7"),
        DriveInfo(f"{tmp_path}/dev/sr10", f"{tmp_path}/dev/sr10", "ACME DVD-RW 7"),
    ]


def test_a_new_drive_and_a_new_disc_are_noticed_without_udev(tmp_path):
    changes = threading.Semaphore(0)
    stop = watch(changes.release, root=tmp_path, seconds=0.01)
    try:
        plug_in(tmp_path, "sr0")
        assert changes.acquire(timeout=60)
        (tmp_path / "sys/block/sr0/diskseq").write_text("8")
        assert changes.acquire(timeout=60)
    finally:
        stop()
    assert "udev" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("kind", [rigs.Simulated, rigs.Xorriso, rigs.Epson, rigs.Folder])
def test_a_sound_recorder_gets_no_advice(make_rig, kind):
    assert diagnose("front", make_rig(kind).settings) == []


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"driver": "cdrecord", "device": "{}/sr9", "program": "nope"}, ["nope", "No such file"]),
        ({"driver": "cdrecord", "device": "{}", "changer": "{}/sg"}, ["optical", "no changer"]),
        ({"driver": "primera", "path": "{}/gone"}, ["Mount it", "robot_path"]),
        ({"driver": "rimage", "path": "{}", "robot_path": "Z:"}, ["robot_verifies"]),
        ({"driver": "folder", "path": "{}", "require_mount": "yes"}, ["nothing is mounted"]),
    ],
)
def test_advice(tmp_path, table, words):
    findings = diagnose("front", parse({key: v.format(tmp_path) for key, v in table.items()}))
    assert all("front" in finding for finding in findings)
    assert all(word in " ".join(findings) for word in words)


def test_wodim_needs_locked_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (8 << 20, 8 << 20))
    program = rigs.script(tmp_path / "wodim", "")
    settings = parse({"driver": "cdrecord", "device": f"{tmp_path}/sr9", "program": program})
    assert "LimitMEMLOCK" in diagnose("front", settings)[0]
