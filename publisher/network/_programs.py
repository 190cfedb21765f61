"""A site's programs, run before and after an association."""

import contextlib
import logging
import os
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence

from publisher.network._service import Caller

log = logging.getLogger(__name__)


class Programs:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._lock = threading.Lock()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._stopped = False

    def run(self, program: Sequence[str], caller: Caller, facts: Mapping[str, str]) -> bool:
        """Whether it succeeded. What the caller sent reaches it only through the environment."""
        environment = {
            **os.environ,
            "DISCPUB_CALLING_AE": caller.title,
            "DISCPUB_CALLED_AE": caller.called,
            "DISCPUB_ADDRESS": caller.address,
            **facts,
        }
        with self._lock:
            if self._stopped:
                return False
            try:
                process = subprocess.Popen(
                    program,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                log.error("Cannot run %s: %s. Mend the program or [dicom].", program[0], error)
                return False
            self._running.add(process)
        try:
            if status := process.wait(self._timeout):
                log.warning("%s ended with status %d for %s.", program[0], status, caller)
        except subprocess.TimeoutExpired:
            log.warning("%s was stopped after `program_timeout`, %g s.", program[0], self._timeout)
            _kill(process)
            process.wait()
        with self._lock:
            self._running.remove(process)
        return process.returncode == 0

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for process in self._running:
                _kill(process)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """The program and whatever it started."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
