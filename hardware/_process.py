"""Running a burner or a changer's program so that it can neither hang us nor outlive us."""

import contextlib
import os
import re
import select
import shutil
import signal
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

#: A burner that is told to stop flushes the drive's buffer first.
_GRACE_SECONDS = 30
#: Reads a line from us when all is well. If we die instead, it stops the program's process group.
_GUARD = f"""
read -r _ && exit
kill -TERM "-$1"
n=0
while kill -0 "-$1"; do
    [ $((n += 1)) -gt {_GRACE_SECONDS} ] && kill -KILL "-$1" && exit
    sleep 1
done
"""


class StalledError(Exception):
    """The program made no progress for too long, and was stopped."""


@dataclass(frozen=True, slots=True)
class Finished:
    status: int
    #: Both streams, without the lines that told of progress.
    lines: tuple[str, ...]


def find_program(name: str) -> str | None:
    # Debian keeps mtx in sbin, which is not on an ordinary user's path.
    return shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"]))


def split_lines(output: bytes) -> tuple[list[str], bytes]:
    """Whole lines and the rest. Burners end progress lines with a carriage return."""
    *lines, rest = re.split(rb"[\r\n]", output)
    texts = (re.sub(r"[\x00-\x1f\x7f]", " ", line.decode(errors="replace")) for line in lines)
    return [text.strip() for text in texts if text.strip()], rest[-4096:]


def _stop(process: subprocess.Popen[bytes], grace: float) -> None:
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, number)
        # Stuck in the kernel, it outlasts SIGKILL too. The drive then shows as busy.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(grace)


@contextlib.contextmanager
def _started(
    command: Sequence[str], inherit: Sequence[int], grace: float
) -> Iterator[subprocess.Popen[bytes]]:
    # Upstream growisofs refuses to run under sudo.
    environment = {key: value for key, value in os.environ.items() if key != "SUDO_COMMAND"}
    # With a terminal within reach, growisofs overwrites a used disc after a countdown.
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**environment, "LC_ALL": "C"},
        start_new_session=True,
        pass_fds=inherit,
    )
    guard = None
    try:
        guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, "discpub-guard", str(process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        yield process
    finally:
        if process.poll() is None:
            _stop(process, grace)
        if guard:
            guard.communicate(b"\n")
        if process.stdout:
            process.stdout.close()


def run(
    command: Sequence[str],
    timeout: float,
    *,
    advanced: Callable[[str], bool] = lambda line: False,
    check: Callable[[], None] = lambda: None,
    inherit: Sequence[int] = (),
) -> Finished:
    """Run to the end, or until `timeout` passes without a line for which `advanced` is true.

    `check` is called several times a second. If it or `advanced` raises, the program is stopped.
    """
    kept: deque[str] = deque(maxlen=5000)
    rest = b""
    with _started(command, inherit, min(timeout, _GRACE_SECONDS)) as process:
        assert process.stdout
        poller = select.poll()
        poller.register(process.stdout, select.POLLIN)
        deadline = time.monotonic() + timeout
        while True:
            check()
            ended = process.poll() is not None
            output = os.read(process.stdout.fileno(), 1 << 16) if poller.poll(100) else None
            last = ended and not output
            lines, rest = split_lines(rest + (b"\n" if last else output or b""))
            for line in lines:
                if advanced(line):
                    deadline = time.monotonic() + timeout
                else:
                    kept.append(line)
            if last:
                return Finished(process.returncode, tuple(kept))
            if time.monotonic() > deadline:
                raise StalledError
            if output == b"":
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
