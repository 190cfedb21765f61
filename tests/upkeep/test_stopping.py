"""Stopping the appliance, as an upgrade does, while a robot has work."""

import contextlib
import io
import threading

import pytest
from PIL import Image

from hardware import _files
from publisher.jobs._runner import Runner
from publisher.labels._model import Label
from tests.hardware import robots
from tests.support.tools import wait_for
from tests.upkeep.studies import part


@pytest.fixture
def robot(bench, tmp_path, monkeypatch):
    Image.new("RGB", (8, 8)).save(png := io.BytesIO(), "PNG")
    monkeypatch.setattr("publisher.jobs._master.make_label", lambda *_: Label(png.getvalue(), ()))
    (folder := tmp_path / "watched").mkdir()
    keys = {"path": str(folder), "robot_path": robots.SHARE, "poll_seconds": 0.01}
    with robots.Epson(folder) as stand_in:
        bench.restart(recorders={"robot": {"driver": "epson", **keys}})
        bench.order(part(1))
        yield stand_in


@contextlib.contextmanager
def running(bench):
    bench.restart()
    runner = Runner(bench.home, bench.queue, bench.profiles, bench.completer)
    runner.start()
    try:
        yield runner
    finally:
        assert runner.stop(), "a thread is left"


def finish(bench, robot):
    with running(bench):
        wait_for(lambda: bench.states in (["done"], ["held"]))
    assert (bench.states, robot.submissions, len(robot.discs)) == (["done"], 1, 1)
    assert not bench.jobs[0].warnings


def test_an_image_on_its_way_to_the_robot_is_taken_back_and_holds_no_job(bench, robot, monkeypatch):
    copying, write = threading.Event(), _files.write_synced

    def slowly(descriptor, pieces, advance):
        def endless():
            while True:
                copying.set()
                yield b""

        write(descriptor, endless(), advance)

    with monkeypatch.context() as patch:
        patch.setattr(_files, "write_synced", slowly)
        with running(bench):
            assert copying.wait(90)
    assert (bench.states, robot.submissions) == (["waiting"], 0)
    assert not list((robot.folder / "discpub").iterdir())
    finish(bench, robot)


def test_a_job_that_the_robot_has_is_left_to_it_and_followed_again(bench, robot):
    robot.held = True
    with running(bench):
        wait_for(lambda: robot.submissions)
    away = robot.folder.with_name("away")
    robot.__exit__()
    robot.folder.rename(away)
    with running(bench):
        wait_for(lambda: "cannot use" in bench.jobs[0].reason)
    away.rename(robot.folder)
    robot.held = False
    for _ in robot.stages:
        robot.tick()
    robot.publish()
    finish(bench, robot)
