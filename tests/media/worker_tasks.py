"""What the tests have workers do. Apart from the tests, so that workers need not import pytest."""

import os
import re
import signal
from pathlib import Path

from publisher._errors import StorageError


def act(task):
    if task == "crash":
        os.kill(os.getpid(), signal.SIGSEGV)
    if task == "raise":
        raise ValueError("no good")
    if task == "full":
        raise StorageError("the disk is full")
    if task == "pid":
        return os.getpid()
    if isinstance(task, Path):
        task.with_suffix(".new").write_text(str(os.getpid()))
        task.with_suffix(".new").rename(task)
        # As a codec hangs: in C, holding the interpreter's lock.
        re.match("(a+)+b", "a" * 99)
    return task * 2
