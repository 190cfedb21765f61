"""Where instance files lie. A name comes from the arrival time, never from a sender's UID."""

import os
import random
import re
import threading
import time
from collections.abc import Iterator
from datetime import date, timedelta
from functools import lru_cache
from pathlib import Path

_DAY = 86_400 * 10**9


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Files:
    def __init__(self, folder: Path, newest_id: int) -> None:
        self.root = folder / "instances"
        #: Files that are still being written.
        self.incoming = folder / "incoming"
        self.quarantine = folder / "quarantine"
        self._lock = threading.Lock()
        self._newest_id = newest_id
        self._synced_day: Path | None = None
        if not (self.root.is_dir() and self.incoming.is_dir()):
            self.root.mkdir(exist_ok=True)
            self.incoming.mkdir(exist_ok=True)
            sync_folder(folder)
            sync_folder(folder.parent)

    def new_id(self) -> int:
        """Greater than any before, even when the clock has gone back."""
        with self._lock:
            # The random step keeps two processes apart when both count up from the same file.
            self._newest_id = max(time.time_ns(), self._newest_id + random.randrange(1, 10**6))
            return self._newest_id

    def note_id(self, file_id: int) -> None:
        with self._lock:
            self._newest_id = max(self._newest_id, file_id)

    def path(self, file_id: int) -> Path:
        return _day_folder(self.root, file_id // _DAY) / f"{file_id}.dcm"

    def keep(self, temporary: Path, file_id: int) -> Path:
        """Give a synced file its name, so that the name too survives power loss."""
        path = self.path(file_id)
        day = path.parent
        if day != self._synced_day or not day.is_dir():
            day.mkdir(exist_ok=True)
            sync_folder(self.root)
            self._synced_day = day
        temporary.rename(path)
        sync_folder(day)
        return path

    def days(self) -> Iterator[tuple[int, int, set[int]]]:
        """For each day's folder, oldest first: the range of its IDs, and the IDs that are there."""
        for name in sorted(os.listdir(self.root)):
            try:
                first = (date.fromisoformat(name) - date(1970, 1, 1)).days * _DAY
                names = os.listdir(self.root / name)
            except (ValueError, NotADirectoryError):
                continue
            found = (int(each[:-4]) for each in names if re.fullmatch(r"[1-9][0-9]*\.dcm", each))
            yield first, first + _DAY, {each for each in found if first <= each < first + _DAY}


def id_of(path: Path) -> int:
    return int(path.stem)


def path_beside(other: Path, file_id: int) -> Path:
    """The path of a file in the same archive as `other`."""
    return _day_folder(other.parents[1], file_id // _DAY) / f"{file_id}.dcm"


@lru_cache(maxsize=64)
def _day_folder(root: Path, day: int) -> Path:
    return root / (date(1970, 1, 1) + timedelta(days=day)).isoformat()
