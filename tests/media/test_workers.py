import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from publisher._errors import CancelledError, StorageError
from publisher.media._workers import Failed, run_in_workers
from tests.media.worker_tasks import act
from tests.support.tools import ROOT, wait_for


def is_running(pid):
    try:
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


def test_results_come_in_task_order_from_several_threads_at_once():
    batches = [range(start, start + 50) for start in (0, 100, 200)]
    with ThreadPoolExecutor(3) as threads:
        results = list(threads.map(lambda batch: run_in_workers(act, batch), batches))
    assert results == [[2 * n for n in batch] for batch in batches]


def test_progress_ends_at_the_total():
    seen = []
    run_in_workers(act, [1, 2, 3], progress=lambda *counts: seen.append(counts))
    assert seen == sorted(seen) and (seen[0], seen[-1]) == ((0, 3), (3, 3))
    assert run_in_workers(act, []) == []


def test_a_crash_an_error_or_a_hang_fails_one_task(tmp_path):
    tasks = [1, "crash", 2, "raise", tmp_path / "pid", 3]
    results = run_in_workers(act, tasks, timeout=lambda task: 0.5 if task == tasks[4] else 100)
    assert results == [
        2,
        Failed("its worker process crashed (Segmentation fault)"),
        4,
        Failed("ValueError: no good"),
        Failed("it took longer than the limit of 0.5 seconds"),
        6,
    ]


def test_a_kept_worker_that_died_is_not_blamed_on_the_next_task():
    [pid] = run_in_workers(act, ["pid"])
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: not is_running(pid))
    assert run_in_workers(act, [4]) == [8]


def test_a_fatal_error_is_raised():
    assert run_in_workers(act, ["full"]) == [Failed("the disk is full")]
    with pytest.raises(StorageError, match="full"):
        run_in_workers(act, [1, "full", 2], fatal=(StorageError,))


def test_cancelling_ends_a_busy_worker(tmp_path):
    def cancel_once_busy(done, total):
        if (tmp_path / "pid").exists():
            raise CancelledError

    with pytest.raises(CancelledError):
        run_in_workers(act, [tmp_path / "pid"], progress=cancel_once_busy)
    assert not is_running((tmp_path / "pid").read_text())


def test_a_hung_worker_dies_with_its_killed_parent(tmp_path):
    script = (
        "import sys, pathlib; from tests.media.worker_tasks import act;"
        "from publisher.media._workers import run_in_workers;"
        "run_in_workers(act, [pathlib.Path(sys.argv[1])])"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "pid"], cwd=ROOT) as parent:
        try:
            wait_for((tmp_path / "pid").exists)
        finally:
            parent.kill()
    pid = (tmp_path / "pid").read_text()
    wait_for(lambda: not is_running(pid), "the worker to die")
