"""Programs that we did not write, and the independent disc check."""

import functools
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def missing(what):
    """Skip on a developer's machine; in CI a missing peer is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing: run `make test`")


@functools.cache
def find_tool(name):
    # pynetdicom installs scripts with the names of DCMTK's programs beside every Python.
    folders = [*os.get_exec_path(), "/usr/sbin", "/sbin"]
    system = [f for f in folders if not (Path(f).parent / "pyvenv.cfg").exists()]
    return shutil.which(name, path=os.pathsep.join(["/usr/bin", *system]))


def tool(name):
    return find_tool(name) or missing(name)


def run(name, *arguments, check=True, timeout=120, **options):
    command = [tool(name), *map(str, arguments)]
    options.setdefault("env", {**os.environ, "TCP_NODELAY": "1"})
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=timeout, **options
    )
    assert not check or done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done


def check_disc(images, sources=(), *flags):
    """Assert that the independent checker finds no fault."""
    python = ROOT / ".venv-check/bin/python"
    if not python.exists():
        missing("the checker's environment")
    tool("dciodvfy")
    command = [python, Path(__file__).with_name("check_disc.py"), *images, *flags]
    if sources:
        command += ["--source", *sources]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def extract(image, folder):
    """The files of an image, as xorriso reads them."""
    run("xorriso", "-osirrox", "on", "-indev", image, "-extract", "/", folder)
    return Path(folder)


def discpub(*arguments, status=0, **options):
    """Run the command as a user does."""
    command = [sys.executable, "-m", "publisher", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what="the condition", seconds=90):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value
