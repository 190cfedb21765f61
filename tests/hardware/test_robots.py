import io
import os
from pathlib import Path

import pytest
from PIL import Image

from hardware import _staging
from hardware._errors import BurnCancelledError, HardwareError, NotReadyError
from hardware._recorder import Medium, Phase, Step, Supply
from hardware._settings import EpsonSettings
from tests.hardware import rigs
from tests.support.tools import run, wait_for

ROBOTS = [rigs.Epson, rigs.Primera, rigs.Rimage]
every_robot = pytest.mark.parametrize("kind", ROBOTS)


def halt(rig):
    """Stop the stand-in, so that the test plays the robot's part."""
    rig.robot.__exit__()


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (rigs.Epson, {"COMPARE": "YES", "CLOSE_DISC": "YES", "DISC_TYPE": "CD", "COPIES": "1"}),
        (rigs.Primera, {"VerifyDisc": "YES", "RejectIfNotBlank": "YES", "DeleteFiles": "NO"}),
        (rigs.Rimage, {"filetype": "IMAGE", "copies": "1"}),
    ],
)
def test_the_job_file_and_the_label(make_rig, label_png, kind, keys):
    rig = make_rig(kind)
    order = rig.order(label=label_png)
    rig.record(order)
    assert rig.robot.jobs[order.token].items() >= keys.items()
    assert os.listdir(rig.watched / "discpub") == []
    label = rig.robot.labels[order.token]
    if kind is rigs.Rimage:
        (rig.folder / "label.pdf").write_bytes(label)
        assert "340.157 x 340.157 pts" in run("pdfinfo", rig.folder / "label.pdf").stdout
    else:
        picture = Image.open(io.BytesIO(label))
        assert picture.format == ("BMP" if kind is rigs.Epson else "JPEG")
        assert picture.width / picture.info["dpi"][0] * 25.4 == pytest.approx(120, abs=1)
        assert (picture.getpixel((0, 0)), picture.getpixel((120, 120))) == ((255,) * 3, (0,) * 3)


@every_robot
def test_a_running_job_is_followed_after_a_restart_and_not_sent_again(make_rig, kind):
    rig = make_rig(kind)
    rig.robot.held = True
    order = rig.order()

    def crash(step):
        if "Sending" not in step.message:
            raise rigs.CrashError

    with pytest.raises(rigs.CrashError):
        rig.record(order, crash)
    with pytest.raises(HardwareError, match="already"):
        rig.record(order)
    receipt = rig.open().resume(order, lambda step: setattr(rig.robot, "held", False), rig.cancel)
    assert receipt.verified
    assert rig.robot.submissions == 1
    assert rig.holds(order)


@pytest.mark.parametrize("kind", [rigs.Epson, rigs.Primera])
def test_cancel_reaches_the_robot(make_rig, kind):
    rig = make_rig(kind)
    rig.robot.held = True
    with pytest.raises(BurnCancelledError):
        rig.record(rig.order(), lambda step: "Sending" in step.message or rig.cancel.set())
    assert list(rig.robot.states.values()) == ["cancelled"]


@pytest.mark.parametrize("kind", [rigs.Epson, rigs.Primera])
def test_a_job_cancelled_at_the_robot_is_no_disc(make_rig, kind):
    rig = make_rig(kind)
    rig.robot.outcome = "cancelled"
    with pytest.raises(HardwareError, match="cancelled at robot") as caught:
        rig.record(rig.order())
    assert caught.type is HardwareError


def test_rimage_takes_back_an_order_that_has_not_begun(make_rig):
    rig = make_rig(rigs.Rimage)
    halt(rig)
    with pytest.raises(BurnCancelledError):
        rig.record(rig.order(), lambda step: step.phase == Phase.WAITING and rig.cancel.set())
    assert rigs.tree(rig.watched) == {}


def test_a_cancel_that_nobody_answers_is_not_called_a_cancel(make_rig):
    rig = make_rig(rigs.Primera)
    halt(rig)
    rig.change(timeout_seconds=0.05)
    with pytest.raises(HardwareError, match="may still make the disc"):
        rig.record(rig.order(), lambda step: "is running" in step.message and rig.cancel.set())


@pytest.mark.parametrize(
    "section", ["", "STATUS=2\nCOMPLETION_NUMBER=0", "STATUS=4", "STATUS=4\nCOMPLETION_NUMBER=0"]
)
def test_an_epson_job_that_ends_as_don_is_not_thereby_done(make_rig, section):
    rig = make_rig(rigs.Epson)
    halt(rig)
    rig.change(timeout_seconds=0.05)
    order = rig.order()
    (rig.watched / f"{order.token}.don").touch()
    (rig.watched / "TDBStatus.txt").write_text(f"[{order.token}]\n{section}")
    with pytest.raises(HardwareError, match=r"does not say|made no disc"):
        rig.resume(order)


@pytest.mark.parametrize(
    ("kind", "words"),
    [(rigs.Epson, "robot_path"), (rigs.Primera, "Invalid image"), (rigs.Rimage, "no image")],
)
def test_the_robots_reason_is_passed_on(make_rig, kind, words):
    rig = make_rig(kind)
    rig.change(robot_path="D:\\elsewhere")
    with pytest.raises(HardwareError, match=words):
        rig.record(rig.order())


def test_epson_tells_of_stackers_ink_pauses_and_progress(make_rig):
    rig = make_rig(rigs.Epson)
    status = rig.open().status()
    assert [blank.medium for blank in status.blanks] == [Medium.CD]
    assert status.media == (Medium.CD, Medium.DVD)
    assert status.supplies == (
        Supply("Stacker 1 (CD)", "50%"),
        Supply("Stacker 2 (DVD)", "0%", low=True),
        Supply("Stacker 3 (output)", "20%"),
        Supply("Cyan ink", "80%"),
    )
    rig.robot.held, rig.robot.pause = True, "RTN002"

    def attend(step):
        if "disc cover is open" in step.message and step.phase == Phase.WAITING:
            rig.robot.pause = None
        if step == Step(Phase.RECORDING, 0.4):
            rig.robot.held = False

    assert rig.record(rig.order(), attend).place == "in stacker 3 of front"
    rig.robot.ink = 0
    wait_for(lambda: "cyan ink has run out" in rig.open().status().problem)


def test_a_status_file_that_td_bridge_left_behind_is_not_believed(make_rig):
    rig = make_rig(rigs.Epson)
    halt(rig)
    recorder = rig.open()
    os.utime(rig.watched / "TDBStatus.txt", (1000, 1000))
    assert "Start it" in recorder.status().problem
    # The PC's clock is far behind, but the file changes.
    os.utime(rig.watched / "TDBStatus.txt", (1005, 1005))
    assert recorder.status().blanks


def test_primera_tells_of_bins_and_ink(make_rig):
    rig = make_rig(rigs.Primera)
    assert Supply("Right bin", "50 discs") in rig.open().status().supplies
    rig.robot.blanks = 0
    wait_for(lambda: "out of blanks" in rig.open().status().problem)
    rig.robot.error = (5, "The color cartridge is low.")
    wait_for(lambda: Supply("Ink", "low", low=True) in rig.open().status().supplies)
    with pytest.raises(NotReadyError, match="cartridge is low"):
        rig.record(rig.order())


def test_primera_takes_each_medium_from_its_bin(make_rig):
    rig = make_rig(rigs.Primera)
    rig.change(media=["cd", "dvd"], bins={"cd": 1, "dvd": 0})
    rig.record(order := rig.order(medium=Medium.DVD))
    assert rig.robot.jobs[order.token]["BinID"] == "0"


def test_a_path_that_the_code_page_lacks_is_refused(make_rig):
    rig = make_rig(rigs.Rimage)
    rig.change(robot_path="D:\\ディスク")
    assert "set `encoding`" in rig.open().status().problem
    rig.change(encoding="cp932")
    assert rig.open().status().blanks


def test_only_abandoned_images_are_swept(make_rig):
    rig = make_rig(rigs.Rimage)
    data = rig.watched / "discpub"
    data.mkdir()
    (rig.watched / "PAUSED.STP").touch()
    for name in ("discpub-LOST.iso", "discpub-PAUSED.iso", "THEIRS.iso"):
        (data / name).touch()
        os.utime(data / name, (0, 0))
    rig.record(rig.order())
    assert sorted(os.listdir(data)) == ["THEIRS.iso", "discpub-PAUSED.iso"]


@pytest.mark.parametrize(
    ("keys", "seen"),
    [
        ({}, "/mnt/jobs/discpub/A.iso"),
        ({"robot_path": "Z:"}, "Z:\\discpub\\A.iso"),
        ({"robot_path": "C:/EPSON/Orders/"}, "C:\\EPSON\\Orders\\discpub\\A.iso"),
        ({"robot_path": "//pc/jobs"}, "\\\\pc\\jobs\\discpub\\A.iso"),
        ({"data_path": Path("/srv/i"), "robot_data_path": "\\\\us\\i"}, "\\\\us\\i\\A.iso"),
    ],
)
def test_paths_as_the_robot_sees_them(keys, seen):
    settings = EpsonSettings(path="/mnt/jobs", **keys)
    assert _staging.as_robot_sees(settings, _staging.data_folder(settings) / "A.iso") == seen
