"""Timing, memory and reporting for the benchmarks."""

import contextlib
import os
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tests.benchmarks.workloads import FOLDER

ROUNDS = int(os.environ.get("ROUNDS", "3"))


@contextlib.contextmanager
def scratch():
    """On the checkout's disk, since a temporary folder in memory would make syncing free."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        yield Path(folder)


def timed(work, *arguments, **options):
    os.sync()
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def family(pid):
    """A process and its descendants."""
    found = [pid]
    for each in found:
        for listing in Path(f"/proc/{each}/task").glob("*/children"):
            with contextlib.suppress(OSError):
                found += map(int, listing.read_text().split())
    return found


def resident_mb(pid):
    """The proportional set size of a process and its workers: what they share counts once."""
    kilobytes = 0
    for each in family(pid):
        with contextlib.suppress(OSError):
            found = re.search(r"^Pss: +(\d+)", Path(f"/proc/{each}/smaps_rollup").read_text(), re.M)
            kilobytes += int(found[1]) if found else 0
    return kilobytes * 1024 / 1e6


def time_and_memory(command):
    os.sync()
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(OSError):
                peak = max(peak, resident_mb(process.pid))
            time.sleep(0.05)
    assert process.returncode == 0, command
    return time.perf_counter() - start, peak


def compare(title, ours, peer_name, theirs, rounds=ROUNDS):
    """Each is given a scratch folder and returns seconds. They take turns; the medians count."""
    times = ([], [])
    for _ in range(rounds):
        for work, kept in zip((ours, theirs), times, strict=True):
            with scratch() as folder:
                kept.append(work(folder))
    a, b = map(statistics.median, times)
    print(f"{title:<46} {a:6.2f} s  {peer_name:<24} {b:6.2f} s  {a / b:5.2f}x", flush=True)
