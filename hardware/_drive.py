"""What a burner writes to: the interface of a drive, and a file that stands in for one."""

import os
import stat
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Protocol

from hardware import _files
from hardware._recorder import CAPACITY, Blank, Medium
from hardware._settings import STDIO


class Tray(Enum):
    EMPTY = auto()
    OPEN = auto()
    #: The drive is still working out what it holds.
    LOADING = auto()
    BLANK = auto()
    USED = auto()
    #: Upside down, damaged, or of a kind that we do not write.
    UNUSABLE = auto()


@dataclass(frozen=True, slots=True)
class Probe:
    tray: Tray
    #: What the drive can write.
    media: tuple[Medium, ...] = ()
    blanks: tuple[Blank, ...] = ()
    erasable: bool = False
    #: A session was begun and not closed, so that other drives may not read it.
    unfinished: bool = False


class Drive(Protocol):
    """Every method raises OSError when the device fails."""

    def address(self) -> str:
        """What to tell the burner. It is the same for every name of one device."""

    def probe(self, *, exclusive: bool = True) -> Probe:
        """Never moves the tray. If exclusive, fails with EBUSY instead of disturbing a user."""

    def read_back(self, size: int, advance: _files.Advance) -> str:
        """The SHA-256 of the first `size` bytes, from the medium."""

    def erase(self) -> None: ...

    def unlock(self) -> None: ...

    def eject(self) -> None: ...


class FileDrive:
    """A `stdio:` target. A missing or empty file is a blank; moving it away takes the disc out."""

    _MEDIA = (Medium.CD, Medium.DVD, Medium.DVD_DL)

    def __init__(self, path: Path) -> None:
        self._path = path

    def address(self) -> str:
        return STDIO + os.path.realpath(self._path)

    def probe(self, *, exclusive: bool = True) -> Probe:
        try:
            found = self._path.stat()
        except FileNotFoundError:
            self._path.parent.stat()
        else:
            if not stat.S_ISREG(found.st_mode):
                raise OSError("a stdio: target must be an ordinary file")
            if found.st_size:
                return Probe(Tray.USED, self._MEDIA, erasable=True)
        blanks = tuple(Blank(medium, CAPACITY[medium]) for medium in self._MEDIA)
        return Probe(Tray.BLANK, self._MEDIA, blanks)

    def read_back(self, size: int, advance: _files.Advance) -> str:
        return _files.read_back(self._path, advance, size)

    def erase(self) -> None:
        os.truncate(self._path, 0)

    def unlock(self) -> None:
        """A file has no lock on its tray."""

    def eject(self) -> None:
        """A file has no tray."""
