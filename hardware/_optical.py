"""An optical drive, asked directly in the commands of MMC-6.

The burners' own probes take seconds, pull an open tray in, and call any overwritable disc blank.
"""

import contextlib
import errno
import fcntl
import functools
import os
import stat
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from hardware import _files, _scsi
from hardware._drive import Probe, Tray
from hardware._recorder import PADDING_SECTORS, SECTOR, Blank, Medium
from hardware._scsi import NOT_READY, UNIT_ATTENTION, SenseError


@dataclass(frozen=True, slots=True)
class _Profile:
    medium: Medium
    #: Written in place like a hard disk: the drive does not know whether it is in use.
    overwritable: bool = False


#: MMC-6 5.3.1: the profiles that we write.
_PROFILES = {
    0x09: _Profile(Medium.CD),  # CD-R
    0x0A: _Profile(Medium.CD),  # CD-RW
    0x11: _Profile(Medium.DVD),  # DVD-R
    0x12: _Profile(Medium.DVD_RAM, overwritable=True),
    0x13: _Profile(Medium.DVD, overwritable=True),  # DVD-RW, formatted
    0x14: _Profile(Medium.DVD),  # DVD-RW, sequential
    0x15: _Profile(Medium.DVD_DL),  # DVD-R DL
    0x1A: _Profile(Medium.DVD, overwritable=True),  # DVD+RW
    0x1B: _Profile(Medium.DVD),  # DVD+R
    0x2B: _Profile(Medium.DVD_DL),  # DVD+R DL
}

_TEST_UNIT_READY = bytes(6)
_GET_PROFILES = struct.pack(">BBH3xHx", 0x46, 2, 0, 252)
_READ_DISC_INFORMATION = struct.pack(">B6xHx", 0x51, 34)
_READ_FIRST_TRACK = struct.pack(">BBIxHx", 0x52, 1, 1, 32)
_READ_CAPACITY = struct.pack(">B9x", 0x25)
_ALLOW_REMOVAL = struct.pack(">B5x", 0x1E)
_EJECT = struct.pack(">B3xBx", 0x1B, 2)
_SYNCHRONIZE_CACHE = struct.pack(">B9x", 0x35)
_BLANK_WHOLE_DISC = struct.pack(">BB10x", 0xA1, 0x10)
_READ, _WRITE = 0x28, 0x2A

#: Additional sense codes.
_BECOMING_READY, _NO_MEDIUM = 0x04, 0x3A
#: 64 KiB, which every host adapter and USB bridge takes at once.
_BURST = 32
#: Covers the signatures of FAT (sector 0), ISO 9660 (16) and UDF (256).
_HEAD = 288
_SR_MAJOR = 11
_CDROM_DRIVE_STATUS, _CDSL_CURRENT, _CDS_TRAY_OPEN = 0x5326, 0x7FFFFFFF, 2
_READY_SECONDS, _ERASE_SECONDS = 120, 3 * 3600


class Port(Protocol):
    """An open device."""

    def send(self, command: bytes, receive: int = 0, data: bytes = b"") -> bytes: ...

    def tray_is_open(self) -> bool: ...


@dataclass(frozen=True, slots=True)
class _Node:
    descriptor: int

    def send(self, command: bytes, receive: int = 0, data: bytes = b"") -> bytes:
        return _scsi.send(self.descriptor, command, receive, data)

    def tray_is_open(self) -> bool:
        return fcntl.ioctl(self.descriptor, _CDROM_DRIVE_STATUS, _CDSL_CURRENT) == _CDS_TRAY_OPEN


def require_drive(device: str) -> None:
    # Given a file, growisofs unmounts /proc and xorriso overwrites it.
    found = os.stat(device)
    if not stat.S_ISBLK(found.st_mode) or os.major(found.st_rdev) != _SR_MAJOR:
        raise OSError(errno.ENOTBLK, "it is not an optical drive")


@contextlib.contextmanager
def _open_node(device: str, flags: int) -> Iterator[Port]:
    require_drive(device)
    # Without O_NONBLOCK the kernel closes the tray.
    attempt = functools.partial(os.open, device, flags | os.O_NONBLOCK)
    for pause in (0.05, 0.15, 0.3, None):
        try:
            descriptor = attempt()
            break
        except OSError as error:
            # udev, or a look of our own, holds the drive for a moment only.
            if error.errno != errno.EBUSY or pause is None:
                raise
            time.sleep(pause)
    try:
        yield _Node(descriptor)
    finally:
        os.close(descriptor)


def _ask(
    port: Port, command: bytes, receive: int = 0, data: bytes = b"", *, patience: float = 0
) -> bytes:
    """Repeat a command while the drive announces a change or, for a time, is getting ready."""
    deadline = time.monotonic() + patience
    announcements = 0
    while True:
        try:
            return port.send(command, receive, data)
        except SenseError as error:
            busy = (error.key, error.code) == (NOT_READY, _BECOMING_READY)
            if error.key == UNIT_ATTENTION and announcements < 8:
                announcements += 1
            elif busy and time.monotonic() < deadline:
                time.sleep(0.05)
            else:
                raise


def _transfers(operation: int, start: int, end: int) -> Iterator[tuple[bytes, int]]:
    for sector in range(start, end, _BURST):
        count = min(_BURST, end - sector)
        yield struct.pack(">BxIxHx", operation, sector, count), count * SECTOR


def _read(port: Port, size: int) -> Iterator[bytes]:
    for command, length in _transfers(_READ, 0, -(-size // SECTOR)):
        yield _ask(port, command, length, patience=_READY_SECONDS)[:size]
        size -= length


def _profiles(port: Port) -> tuple[_Profile | None, tuple[Medium, ...]]:
    """The profile of the disc, and the media of all the drive's profiles."""
    reply = _ask(port, _GET_PROFILES, 252)
    listed = {int.from_bytes(reply[at : at + 2]) for at in range(12, 12 + reply[11], 4)}
    media = {_PROFILES[number].medium for number in listed & _PROFILES.keys()}
    return _PROFILES.get(int.from_bytes(reply[6:8])), tuple(m for m in Medium if m in media)


def _formatted_sectors(port: Port) -> int:
    return int.from_bytes(_ask(port, _READ_CAPACITY, 8)[:4]) + 1


def _head_is_zero(port: Port) -> bool:
    try:
        return not any(piece.strip(b"\0") for piece in _read(port, _HEAD * SECTOR))
    except SenseError:
        return False


def _probe(port: Port) -> Probe:
    profile, media = _profiles(port)
    try:
        _ask(port, _TEST_UNIT_READY)
        # Until now the drive may not have known its disc.
        profile, media = _profiles(port)
        information = _ask(port, _READ_DISC_INFORMATION, 34)[2]
    except SenseError as error:
        if error.code == _NO_MEDIUM:
            is_open = error.qualifier == 2 or (error.qualifier == 0 and port.tray_is_open())
            return Probe(Tray.OPEN if is_open else Tray.EMPTY, media)
        return Probe(Tray.LOADING if error.code == _BECOMING_READY else Tray.UNUSABLE, media)
    # MMC-6 6.21.3.1.
    empty, last_session, erasable = not information & 3, information >> 2 & 3, information & 0x10
    if profile and profile.overwritable and not empty:
        if not _head_is_zero(port):
            return Probe(Tray.USED, media, erasable=True)
        sectors = _formatted_sectors(port)
    elif not empty:
        rewritable = bool(erasable and profile)
        return Probe(Tray.USED, media, erasable=rewritable, unfinished=last_session in (1, 2))
    elif profile:
        track = _ask(port, _READ_FIRST_TRACK, 32)
        # An unformatted DVD+RW has a track size but no free blocks yet.
        sectors = int.from_bytes(track[16:20]) or int.from_bytes(track[24:28])
    if profile is None or sectors <= PADDING_SECTORS:
        return Probe(Tray.UNUSABLE, media)
    return Probe(Tray.BLANK, media, (Blank(profile.medium, sectors - PADDING_SECTORS),))


Opener = Callable[[str, int], contextlib.AbstractContextManager[Port]]


class OpticalDrive:
    def __init__(self, device: str, opener: Opener = _open_node) -> None:
        self._device = device
        self._open = functools.partial(opener, device)

    def address(self) -> str:
        return os.path.realpath(self._device)

    def probe(self, *, exclusive: bool = True) -> Probe:
        with self._open(os.O_RDONLY | (os.O_EXCL if exclusive else 0)) as port:
            return _probe(port)

    def read_back(self, size: int, advance: _files.Advance) -> str:
        with self._open(os.O_RDONLY) as port:
            return _files.digest(_read(port, size), advance)

    def erase(self) -> None:
        """All of it: a quick erase would hand one patient's images to the next."""
        with self._open(os.O_RDWR | os.O_EXCL) as port:
            profile, _ = _profiles(port)
            if profile and profile.overwritable:
                # The head goes last, so that an erase cut short does not pass for a blank.
                for start, end in ((_HEAD, _formatted_sectors(port)), (0, _HEAD)):
                    for command, length in _transfers(_WRITE, start, end):
                        _ask(port, command, data=bytes(length), patience=_READY_SECONDS)
                    _ask(port, _SYNCHRONIZE_CACHE, patience=_READY_SECONDS)
            else:
                _ask(port, _BLANK_WHOLE_DISC)
                _ask(port, _TEST_UNIT_READY, patience=_ERASE_SECONDS)

    def unlock(self) -> None:
        """udev locks the tray whenever it has looked at a disc.

        The kernel takes this command from an ordinary user only on a node open for writing.
        """
        with self._open(os.O_RDWR) as port:
            _ask(port, _ALLOW_REMOVAL)

    def eject(self) -> None:
        with self._open(os.O_RDWR) as port:
            _ask(port, _ALLOW_REMOVAL)
            _ask(port, _EJECT)
