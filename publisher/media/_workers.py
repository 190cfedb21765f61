"""Runs tasks in worker processes, so that a codec's crash or hang fails one task and no more.

Workers are fresh interpreters, since forking a threaded server is not safe. They are kept for a
short while after use, because starting one costs as much as converting a hundred images.
"""

import atexit
import collections
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from publisher._errors import DiscpubError
from publisher._progress import Progress, unwatched

Task = TypeVar("Task")
Result = TypeVar("Result")

_IDLE_SECONDS = 10.0
_START_SECONDS = 120.0
_PROGRESS_SECONDS = 0.2
_BOOT = (
    "import sys; sys.path[:0] = sys.argv[3:]; from publisher.media._worker_main import serve; "
    "serve(int(sys.argv[1]), int(sys.argv[2]))"
)


@dataclass(frozen=True, slots=True)
class Failed:
    reason: str


class _Worker:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        lifeline, self._lifeline = os.pipe()
        self.connection = Connection(ours.detach())
        self.ready = False
        self.used = False
        self.idle_since = 0.0
        passed = (theirs.fileno(), lifeline)
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT, *map(str, passed), *map(str, sys.path)],
                pass_fds=passed,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                # Codecs chatter about streams that they then decode well enough.
                stderr=subprocess.DEVNULL,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                start_new_session=True,
            )
        except OSError:
            self.connection.close()
            os.close(self._lifeline)
            raise
        finally:
            theirs.close()
            os.close(lifeline)

    def stop(self) -> str:
        """End the process, and say how it ended."""
        self.process.kill()
        status = self.process.wait()
        self.connection.close()
        os.close(self._lifeline)
        return signal.strsignal(-status) or "a signal" if status < 0 else f"exit status {status}"


class _IdleWorkers:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._workers: list[_Worker] = []
        self._timer: threading.Timer | None = None

    def take(self) -> _Worker:
        with self._lock:
            if self._workers:
                return self._workers.pop()
        return _start_worker()

    def give_back(self, worker: _Worker) -> None:
        with self._lock:
            worker.idle_since = time.monotonic()
            self._workers.append(worker)
            self._watch()

    def retire(self, idle_for: float = 0.0) -> None:
        with self._lock:
            self._timer = None
            while self._workers and time.monotonic() - self._workers[0].idle_since >= idle_for:
                self._workers.pop(0).stop()
            self._watch()

    def _watch(self) -> None:
        if self._workers and not self._timer:
            self._timer = threading.Timer(_IDLE_SECONDS, self.retire, [_IDLE_SECONDS / 2])
            self._timer.daemon = True
            self._timer.start()


_idle = _IdleWorkers()
atexit.register(_idle.retire)


def _start_worker() -> _Worker:
    try:
        return _Worker()
    except OSError as error:
        raise DiscpubError(
            f"A worker process cannot be started ({error.strerror}). Free some memory or raise "
            "the limits on processes and open files, then try again."
        ) from error


def _working_folder() -> str:
    try:
        return os.getcwd()
    except OSError:
        return os.sep


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run_in_workers(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    timeout: float | Callable[[Task], float] = 300.0,
    progress: Progress = unwatched,
    fatal: tuple[type[DiscpubError], ...] = (),
) -> list[Result | Failed]:
    """`function(task)` for each task, in task order; all of them must be picklable.

    A task that raises, crashes its process or outlasts `timeout` seconds gives Failed. An error
    of a `fatal` kind, or one from `progress`, stops every task and is raised here.
    """
    batch = _Batch(function, list(tasks), timeout, fatal)
    try:
        while len(batch.results) < len(batch.tasks):
            progress(len(batch.results), len(batch.tasks))
            batch.step()
    finally:
        batch.close()
    if batch.tasks:
        progress(len(batch.tasks), len(batch.tasks))
    return [batch.results[index] for index in range(len(batch.tasks))]


class _Batch:
    def __init__(
        self,
        function: Callable[[Any], Any],
        tasks: list[Any],
        timeout: float | Callable[[Any], float],
        fatal: tuple[type[DiscpubError], ...],
    ) -> None:
        self.tasks = tasks
        self.results: dict[int, Any] = {}
        self._function, self._timeout, self._fatal = function, timeout, fatal
        self._pending = collections.deque(range(len(tasks)))
        #: The task of each busy worker and its deadline.
        self._busy: dict[_Worker, tuple[int, float]] = {}
        self._cores = _cores()
        # A kept worker must read a relative path as its caller does now.
        self._folder = _working_folder()

    def step(self) -> None:
        while self._pending and len(self._busy) < self._cores:
            self._assign(_idle.take(), self._pending.popleft())
        answered = wait([worker.connection for worker in self._busy], _PROGRESS_SECONDS)
        now = time.monotonic()
        for worker, (index, deadline) in list(self._busy.items()):
            if worker.connection in answered:
                self._receive(worker, index)
            elif now > deadline:
                self._lose(worker)
                limit = self._limit(index)
                self.results[index] = Failed(f"it took longer than the limit of {limit:g} seconds")

    def close(self) -> None:
        while self._busy:
            self._busy.popitem()[0].stop()

    def _limit(self, index: int) -> float:
        return self._timeout(self.tasks[index]) if callable(self._timeout) else self._timeout

    def _assign(self, worker: _Worker, index: int) -> None:
        if not worker.ready:
            self._busy[worker] = (index, time.monotonic() + _START_SECONDS)
            return
        self._busy[worker] = (index, time.monotonic() + self._limit(index))
        request = pickle.dumps((self._folder, self._function, self.tasks[index]))
        try:
            worker.connection.send_bytes(request)
        except OSError:
            self._crashed(worker, index)

    def _receive(self, worker: _Worker, index: int) -> None:
        try:
            succeeded, answer = pickle.loads(worker.connection.recv_bytes())
        except (EOFError, OSError):
            self._crashed(worker, index)
            return
        if not worker.ready:
            worker.ready = True
            self._assign(worker, index)
            return
        worker.used = True
        del self._busy[worker]
        if self._pending:
            self._assign(worker, self._pending.popleft())
        else:
            _idle.give_back(worker)
        if not succeeded and isinstance(answer, self._fatal):
            raise answer
        self.results[index] = answer if succeeded else Failed(str(answer))

    def _crashed(self, worker: _Worker, index: int) -> None:
        how = self._lose(worker)
        if worker.used:
            # An earlier task may have corrupted the process: only a fresh one proves the blame.
            self._assign(_start_worker(), index)
        else:
            self.results[index] = Failed(f"its worker process crashed ({how})")

    def _lose(self, worker: _Worker) -> str:
        del self._busy[worker]
        how = worker.stop()
        if not worker.ready:
            raise DiscpubError(
                f"A worker process did not start ({how}). Check the installation with "
                "`discpub doctor`."
            )
        return how
