import errno
import hashlib
import os
from pathlib import Path

import pytest

from hardware._errors import HardwareError, NotReadyError, StaleOrderError
from hardware._folder_update import FolderUpdate
from hardware._recorder import Medium
from tests.hardware import rigs
from tests.hardware.discs import make_image

OLD = {"DICOMDIR": b"one study", "README.TXT": b"old", "DICOM/A/IM1": b"first", "mine.doc": b"x"}
NEW = {"DICOMDIR": b"two studies", "README.TXT": b"new", "DICOM/B/IM1": b"second", "ZZ": b""}
REPLACES = {name: hashlib.sha256(OLD[name]).hexdigest() for name in ("DICOMDIR", "README.TXT")}


@pytest.fixture
def rig(make_rig):
    return make_rig(rigs.Folder)


@pytest.fixture
def update(rig):
    """An order that adds to what the stick holds."""
    for name, content in OLD.items():
        (rig.stick / name).parent.mkdir(parents=True, exist_ok=True)
        (rig.stick / name).write_bytes(content)
    return rigs.order_for(make_image(rig.folder / "new", NEW), Medium.USB, replaces=REPLACES)


@pytest.mark.parametrize("option", ["-J", "-R"])
def test_long_names_are_kept_and_dicom_names_are_upper_case(rig, option):
    files = {"dicomdir": b"d", "dicom/im1": b"i", "viewer/Main view.js": b"v", "Größe.htm": b""}
    image = make_image(rig.folder / "long", files, option, "-input-charset", "utf-8")
    rig.record(rigs.order_for(image, Medium.USB))
    assert rigs.tree(rig.stick) == {
        "DICOMDIR": b"d",
        "DICOM/IM1": b"i",
        "viewer/Main view.js": b"v",
        "Größe.htm": b"",
    }


def test_an_update_keeps_what_was_there_and_ends_with_the_dicomdir(rig, update, monkeypatch):
    renamed = []
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda old, new: renamed.append(replace(old, new)))
    rig.record(update)
    assert rigs.tree(rig.stick) == OLD | NEW
    assert renamed[-1] == rig.stick / "DICOMDIR"


def test_a_lower_case_dicomdir_is_replaced_and_not_doubled(rig, update):
    (rig.stick / "DICOMDIR").rename(rig.stick / "dicomdir")
    rig.record(update)
    assert (rig.stick / "dicomdir").read_bytes() == NEW["DICOMDIR"]
    assert "DICOMDIR" not in os.listdir(rig.stick)


@pytest.mark.parametrize(
    "meddle",
    [
        lambda stick: (stick / "DICOMDIR").write_bytes(b"another patient"),
        lambda stick: (stick / "DICOMDIR").unlink(),
        lambda stick: (stick / "ZZ").write_bytes(b"not listed"),
        lambda stick: (stick / "ZZ").mkdir(),
        lambda stick: (stick / "DICOM/B").write_bytes(b"a file"),
        lambda stick: (stick / "DICOM/B").symlink_to(stick.parent),
    ],
)
def test_a_folder_that_is_not_as_expected_is_left_alone(rig, update, meddle):
    meddle(rig.stick)
    before = rigs.tree(rig.stick)
    with pytest.raises(StaleOrderError):
        rig.record(update)
    assert rigs.tree(rig.stick) == before


@pytest.mark.parametrize("unplugged", [False, True])
@pytest.mark.parametrize("name", NEW)
def test_a_failure_at_any_file_leaves_what_was_there(rig, update, monkeypatch, name, unplugged):
    replace = Path.replace

    def failing(old, new):
        if new == rig.stick / name and old.suffix == ".new":
            if unplugged:
                monkeypatch.setattr(FolderUpdate, "recover", lambda self: None)
            raise OSError(errno.EIO, "Input/output error")
        return replace(old, new)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(HardwareError, match="Input/output error"):
        rig.record(update)
    monkeypatch.undo()
    if unplugged:
        assert (rig.stick / "DICOMDIR").read_bytes() == OLD["DICOMDIR"]
        assert rig.resume(update) is None
    assert rigs.tree(rig.stick) == OLD
    assert not (rig.stick / "DICOM/B").exists()


def test_a_full_stick_is_refused(rig, monkeypatch):
    monkeypatch.setattr(
        os, "statvfs", lambda _: os.statvfs_result((4096, 4096, 0, 0, 266, *[0] * 5))
    )
    assert rig.open().status().blanks[0].sectors == 20
    with pytest.raises(NotReadyError, match="Make room"):
        rig.record(rig.order())
    assert os.listdir(rig.stick) == []


def test_an_empty_mount_point_is_no_stick(rig):
    rig.change(require_mount=True)
    with pytest.raises(NotReadyError, match="nothing is mounted"):
        rig.record(rig.order())
