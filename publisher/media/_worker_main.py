"""The loop inside a worker process."""

import contextlib
import fcntl
import os
import pickle
import resource
import signal
from multiprocessing.connection import Connection

from publisher._errors import DiscpubError


def serve(channel: int, lifeline: int) -> None:
    """Answer each request with (succeeded, result or error) until the parent goes."""
    _die_with_parent(lifeline)
    # A service manager signals every process of the service. The parent decides what stops: a
    # worker that died first would make a sound instance look unconvertible.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # A core dump would put patients' data somewhere outside the home folder.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    connection = Connection(channel)
    connection.send_bytes(pickle.dumps((True, None)))
    while True:
        connection.send_bytes(_answer(connection.recv_bytes()))


def _answer(request: bytes) -> bytes:
    try:
        folder, function, task = pickle.loads(request)
        with contextlib.suppress(OSError):
            os.chdir(folder)
        return pickle.dumps((True, function(task)))
    except DiscpubError as error:
        return pickle.dumps((False, error))
    except Exception as error:  # noqa: BLE001 - whatever a codec raises fails this one task
        return pickle.dumps((False, f"{type(error).__name__}: {error}"))


def _die_with_parent(lifeline: int) -> None:
    """Have the kernel send SIGIO, which kills, when the parent's end of the pipe closes.

    Unlike a watching thread, that works while a codec hangs with the interpreter locked; unlike
    PR_SET_PDEATHSIG, it does not fire when only the thread that started the worker ends.
    """
    signal.signal(signal.SIGIO, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGIO})
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
