"""kill -9, then a restart: every acknowledged instance reaches a disc, once."""

import os
import re
import subprocess

import pytest

from tests.support import samples
from tests.support.appliance import Served, write_profile
from tests.support.tools import check_disc, tool, wait_for


def restarted_to_one_disc(served, files):
    write_profile(served.home, "AUTO", quiet_seconds=0.3)
    with served:
        served.wait_for_jobs("done")
    assert len(served.images()) == 1
    check_disc(served.images(), files)
    assert not list((served.home / "archive/incoming").iterdir())


def test_while_receiving(tmp_path):
    files = samples.study(tmp_path / "study", 150, size=64)
    with Served(tmp_path / "home") as served:
        command = [tool("storescu"), "-v", "-aec", "AUTO", "127.0.0.1", str(served.port), *files]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        # A small pipe holds the sender back, so that it cannot finish before the kill.
        env = {**os.environ, "TCP_NODELAY": "1"}
        with subprocess.Popen(command, pipesize=4096, env=env, **options) as sender:
            said = ""
            while said.count("(Success)") < 20:
                said += os.read(sender.stdout.fileno(), 200).decode() or pytest.fail(said)
            served.kill()
            said += sender.stdout.read()
    acknowledged = len(re.findall(r"Received Store Response \(Success\)", said))
    assert 20 <= acknowledged < len(files)
    restarted_to_one_disc(served, files[:acknowledged])


@pytest.mark.parametrize("catalog", ["kept", "lost"])
def test_during_the_quiet_period(tmp_path, catalog):
    files = samples.study(tmp_path / "study")
    write_profile(tmp_path / "home", "AUTO", quiet_seconds=3600)
    with Served(tmp_path / "home") as served:
        served.send(files)
    for path in served.home.glob("archive/catalog.*") if catalog == "lost" else ():
        path.unlink()
    restarted_to_one_disc(served, files)


def test_while_mastering(tmp_path):
    files = samples.study(tmp_path / "study")
    # Opening a pipe blocks, so the image stands still when it comes to this file.
    write_profile(tmp_path / "home", "AUTO", quiet_seconds=3600, web_content=False, viewer=False)
    with Served(tmp_path / "home") as served:
        served.send(files)
        stored = sorted(served.home.glob("archive/instances/*/*.dcm"))[-1]
        aside = stored.rename(tmp_path / "aside")
        os.mkfifo(stored)
        write_profile(served.home, "AUTO", quiet_seconds=0, web_content=False, viewer=False)
        stored.write_bytes(aside.read_bytes())  # for the look at its header
        wait_for(lambda: list(served.home.glob("spool/jobs/1/.*.part")), "a half-written image")
    aside.replace(stored)
    restarted_to_one_disc(served, files)


def test_while_recording_the_job_is_held(tmp_path):
    slow = {"front": {"driver": "simulated", "speed": 0.01}}
    with Served(tmp_path / "home", recorders=slow) as served:
        served.send(samples.study(tmp_path / "study"))
        served.wait_for_jobs("recording")
    with Served(served.home, recorders={"front": {"driver": "simulated"}}) as served:
        (job,) = served.wait_for_jobs("held")
    assert "retry" in job["reason"]
    assert not list((served.home / "output").iterdir())
