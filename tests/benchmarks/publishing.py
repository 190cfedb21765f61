"""Receiving, mastering, converting and idling, beside programs that do the same."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from tests.benchmarks import workloads
from tests.benchmarks.measuring import compare, resident_mb, scratch, time_and_memory, timed
from tests.support.appliance import Served, write_profile
from tests.support.peers import orthanc
from tests.support.tools import run, tool, wait_for

DISCPUB = [sys.executable, "-m", "publisher"]
DICOM_ONLY = {"web_content": False, "viewer": False}
QUIET = 10


def _workloads():
    return {"CT": workloads.ct(), "small": workloads.small()}


def _send(source, title, port, nodelay=True):
    env = {**os.environ, "TCP_NODELAY": str(int(nodelay))}
    run("storescu", "+sd", "-aec", title, "127.0.0.1", port, source, env=env, timeout=900)


def _settled(served):
    """Start-up work, such as loading the console, is over."""
    before = -1
    while (now := _cpu_seconds(served.process.pid)) != before:
        before = now
        time.sleep(0.3)


def _cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _mastered_at(served):
    query = "SELECT at FROM job_events WHERE state = 'waiting' ORDER BY id"
    return wait_for(lambda: time.sleep(0.2) or served.query(query), seconds=600)[0]["at"]


def receive():
    def ours(source, nodelay, folder):
        with Served(folder / "home") as served:
            _settled(served)
            return timed(_send, source, "DEFAULT", served.port, nodelay)

    def theirs(source, nodelay, folder):
        with orthanc(folder, SyncStorageArea=True) as peer:
            return timed(_send, source, peer.title, peer.port, nodelay)

    for name, source in _workloads().items():
        sides = (partial(ours, source, True), "Orthanc", partial(theirs, source, True))
        compare(f"Receive durably, {name}", *sides)
        sides = (partial(ours, source, False), "Orthanc", partial(theirs, source, False))
        compare(f"Receive durably, {name}, sender with Nagle", *sides, rounds=1)


def master():
    def ours(source, folder, **content):
        write_profile(folder / "home", "AUTO", quiet_seconds=QUIET, **content)
        with Served(folder / "home") as served:
            _send(source, "AUTO", served.port)
            return _mastered_at(served) - served.query("SELECT * FROM jobs")[0]["created_at"]

    def theirs(source, folder):
        # Copied and left alone, like our study: in a virtual machine, writing into memory that
        # has just been freed is ten times as quick as into memory that has lain unused.
        shutil.copytree(source, folder / "disc/DICOM")
        time.sleep(QUIET)

        def make():
            run("dcmmkdir", "+r", "+I", "DICOM", cwd=folder / "disc")
            run("genisoimage", "-quiet", "-o", folder / "disc.iso", folder / "disc")

        return timed(make)

    for name, source in _workloads().items():
        peer = ("dcmmkdir + genisoimage", partial(theirs, source))
        compare(f"Study to image, {name}", partial(ours, source, **DICOM_ONLY), *peer)
        compare(f"Study to image, {name}, with pages and viewer", partial(ours, source), *peer)


def whole():
    def ours(source, folder):
        write_profile(folder / "home", "AUTO", quiet_seconds=0)
        with Served(folder / "home") as served:
            _settled(served)
            os.sync()
            start = time.time()
            _send(source, "AUTO", served.port)
            return _mastered_at(served) - start

    def theirs(source, folder):
        def make(peer):
            _send(source, peer.title, peer.port)
            peer.rest(f"/studies/{peer.rest('/studies')[0]}/media")

        with orthanc(folder, SyncStorageArea=True) as peer:
            return timed(make, peer)

    for name, source in _workloads().items():
        sides = (partial(ours, source), "Orthanc + /media", partial(theirs, source))
        compare(f"First byte to image with viewer, {name}", *sides)


def _burn(source, folder, **content):
    write_profile(folder / "home", "DEFAULT", **content)
    places = ["--home", folder / "home", "--output", folder / "out"]
    return time_and_memory([*DISCPUB, "burn", source, *places])


def burn():
    sources = {"1,000 CT slices": workloads.ct()}
    sources |= {f"{n:,} small": workloads.small(n) for n in (1000, 3000, 10_000)}
    for title, content in (("DICOM only", DICOM_ONLY), ("with pages and viewer", {})):
        for name, source in sources.items():
            with scratch() as folder:
                seconds, memory = _burn(source, folder, **content)
            print(f"{f'burn, {name}, {title}':<46} {seconds:6.2f} s  {memory:.0f} MB", flush=True)


def convert():
    def ours(source, folder):
        return _burn(source, folder, **DICOM_ONLY)[0]

    def theirs(program, source, folder):
        names = "\n".join(os.listdir(source))
        command = ["xargs", "-I{}", tool(program), "+te", f"{source}/{{}}", f"{folder}/{{}}"]
        return timed(subprocess.run, command, input=names, text=True, check=True)

    for name, program, source in (
        ("lossless JPEG", "dcmdjpeg", workloads.converted_ct("ct-jpeg", "dcmcjpeg")),
        ("Implicit VR", "dcmconv", workloads.converted_ct("ct-implicit", "dcmconv", "+ti")),
    ):
        sides = (partial(ours, source), program, partial(theirs, program, source))
        compare(f"burn, 1,000 CT slices in {name}", *sides)


def idle():
    with scratch() as folder, Served(folder / "home") as served:
        pid = served.process.pid
        served.send(sorted(workloads.ct().iterdir())[:100])
        served.wait_for_jobs("done")
        time.sleep(20)
        before = _cpu_seconds(pid)
        time.sleep(30)
        share = (_cpu_seconds(pid) - before) / 30
        print(f"Idle after a job: {share:.2%} of a core, {resident_mb(pid):.0f} MB")
    times = [timed(subprocess.run, [*DISCPUB, "--help"], capture_output=True) for _ in range(9)]
    print(f"discpub --help: {statistics.median(times):.2f} s")
