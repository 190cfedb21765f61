"""The spool: each job's images and labels, and the preview cache."""

import contextlib
import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from publisher._errors import NotFoundError
from publisher.jobs._queue import Queue
from publisher.jobs._states import State
from publisher.settings._home import Home


def job_folder(home: Home, job_id: int) -> Path:
    return home.spool / "jobs" / str(job_id)


def preview_cache(home: Home) -> Path:
    return home.spool / "previews"


@contextlib.contextmanager
def scratch_folder(home: Home) -> Iterator[Path]:
    """A folder for one command or request. It is locked, so that sweeps know it is in use."""
    _sweep_scratch(home)
    folder = tempfile.mkdtemp(prefix="scratch-", dir=home.spool)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield Path(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(descriptor)


def _sweep_scratch(home: Home) -> None:
    for folder in home.spool.glob("scratch-*"):
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                # An empty one may be about to be locked by its maker.
                if os.listdir(descriptor):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder, ignore_errors=True)
            finally:
                os.close(descriptor)


def sweep(home: Home, queue: Queue, *, short_of_space: bool = False) -> None:
    """Remove the images that no job can use any more. Only from the thread that masters."""
    _sweep_scratch(home)
    keep_seconds = 0 if short_of_space else home.settings.jobs.keep_images_minutes * 60
    for folder in (home.spool / "jobs").glob("[0-9]*"):
        try:
            job = queue.jobs.get(int(folder.name))
        except (NotFoundError, ValueError):
            wanted = False
        else:
            recent = abs(time.time() - job.updated_at) < keep_seconds
            wanted = job.mastered and {State.DONE: recent, State.CANCELLED: False}.get(
                job.state, True
            )
            wanted = wanted or queue.is_burning(job.id)
        if not wanted:
            shutil.rmtree(folder, ignore_errors=True)
