"""Media that the emulated writer lacks, on a model of a drive that answers as MMC-6 says."""

import contextlib
import hashlib
import struct

import pytest

from hardware._drive import Tray
from hardware._files import unwatched
from hardware._optical import OpticalDrive
from hardware._recorder import Blank, Medium
from hardware._scsi import SenseError, parse_sense

BLANK, APPENDABLE, UNFINISHED, CLOSED, OTHER, ERASABLE = 0x00, 0x01, 0x05, 0x0E, 0x0F, 0x10


class Model:
    def __init__(self, profile=0, state=BLANK, sectors=1000, data=b"", sense=(), door=False):
        self.profile, self.state, self.sectors, self.door = profile, state, sectors, door
        self.data = bytearray(data.ljust(1000 * 2048, b"\0"))
        self.sense = list(sense)
        self.commands = []
        self.drive = OpticalDrive("/dev/sr0", lambda *_: contextlib.nullcontext(self))

    def tray_is_open(self):
        return self.door

    def send(self, command, receive=0, data=b""):
        self.commands.append(code := command[0])
        assert len(command) == {0: 6, 1: 10, 2: 10, 5: 12}[code >> 5]
        reply = b""
        if code == 0x46:
            profiles = b"".join(struct.pack(">H2x", n) for n in (0x1B, 0x11, 0x10, 0x09, 0x08))
            reply = struct.pack(">6xH3xB", self.profile, len(profiles)) + profiles
        elif self.sense:
            key = self.sense.pop(0) if self.sense[0][0] == 6 else self.sense[0]
            raise SenseError(*key)
        elif code == 0x51:
            reply = bytes([0, 32, self.state])
        elif code == 0x52:
            reply = struct.pack(">16xI", self.sectors)
        elif code == 0x25:
            reply = struct.pack(">II", self.sectors - 1, 2048)
        elif code == 0xA1:
            self.state, self.data = BLANK | ERASABLE, bytearray()
        elif code in (0x28, 0x2A):
            start, count = struct.unpack(">2xIxHx", command)
            if start + count > self.sectors:
                raise SenseError(5, 0x21, 0)
            span = slice(start * 2048, (start + count) * 2048)
            reply = bytes(self.data[span])
            self.data[span] = data or reply
        return reply.ljust(receive, b"\0")[:receive]


@pytest.mark.parametrize(
    ("profile", "state", "sectors", "medium"),
    [
        (0x09, BLANK, 333_000, Medium.CD),
        (0x11, BLANK, 2_298_496, Medium.DVD),
        (0x2B, BLANK, 4_173_824, Medium.DVD_DL),
        (0x1A, BLANK | ERASABLE, 2_295_104, Medium.DVD),
        (0x12, OTHER | ERASABLE, 2_236_704, Medium.DVD_RAM),
    ],
)
def test_blanks(profile, state, sectors, medium):
    found = Model(profile, state, sectors, sense=[(6, 0x28, 0)]).drive.probe()
    assert (found.tray, found.blanks) == (Tray.BLANK, (Blank(medium, sectors - 200),))
    assert found.media == (Medium.CD, Medium.DVD)


@pytest.mark.parametrize(
    ("model", "tray"),
    [
        ({"profile": 0x09, "state": APPENDABLE}, Tray.USED),
        ({"profile": 0x10, "state": CLOSED}, Tray.USED),
        ({"profile": 0x41}, Tray.UNUSABLE),
        ({"sense": [(2, 0x3A, 1)]}, Tray.EMPTY),
        ({"sense": [(2, 0x3A, 2)]}, Tray.OPEN),
        ({"sense": [(2, 0x3A, 0)], "door": True}, Tray.OPEN),
        ({"sense": [(2, 0x04, 1)]}, Tray.LOADING),
        ({"sense": [(3, 0x57, 0)]}, Tray.UNUSABLE),
    ],
)
def test_what_is_no_blank(model, tray):
    model = Model(**model)
    found = model.drive.probe()
    assert (found.tray, found.blanks, found.erasable) == (tray, (), False)
    assert 0x1B not in model.commands, "the tray was moved"


def test_an_open_session_shows():
    assert Model(0x1B, UNFINISHED).drive.probe().unfinished
    assert not Model(0x1B, CLOSED).drive.probe().unfinished


@pytest.mark.parametrize("profile", [0x0A, 0x12, 0x13, 0x14, 0x1A])
@pytest.mark.parametrize("sector", [0, 16, 256])
def test_a_rewritable_with_any_file_system_is_used_until_all_of_it_is_erased(profile, sector):
    data = (bytes(sector * 2048) + b"signature").ljust(999 * 2048, b"\0") + b"pixels"
    model = Model(profile, CLOSED | ERASABLE, data=data)
    found = model.drive.probe()
    assert (found.tray, found.erasable) == (Tray.USED, True)
    model.drive.erase()
    assert model.drive.probe().tray == Tray.BLANK
    assert not model.data.strip(b"\0")


@pytest.mark.parametrize("size", [2048, 33 * 2048, 70_001])
def test_read_back_covers_exactly_the_image(size):
    data = bytes(range(251)) * 400
    model = Model(0x10, CLOSED, sectors=-(-size // 2048), data=data)
    assert model.drive.read_back(size, unwatched) == hashlib.sha256(data[:size]).hexdigest()


@pytest.mark.parametrize("sense", ["700002000000000a000000003a02", "72023a02"])
def test_both_formats_of_sense_data(sense):
    error = parse_sense(bytes.fromhex(sense))
    assert (error.key, error.code, error.qualifier) == (2, 0x3A, 2)
