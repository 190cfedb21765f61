"""SCSI commands through Linux's SG_IO ioctl, which no cache and no stale device size affects."""

import ctypes
import errno
import fcntl
import struct

_SG_IO = 0x2285
#: struct sg_io_hdr of <scsi/sg.h>.
_HEADER = struct.Struct("iiBBHIPPPIIiPBBBBHHiII0P")
_NO_DATA, _TO_DEVICE, _FROM_DEVICE = -1, -2, -3
_TIMEOUT_MS = 120_000

RECOVERED, NOT_READY, UNIT_ATTENTION = 1, 2, 6


class SenseError(OSError):
    """The device refused a command (SPC-4 4.5)."""

    def __init__(self, key: int, code: int, qualifier: int) -> None:
        super().__init__(errno.EIO, f"the drive answered {key:X}/{code:02X}/{qualifier:02X}")
        self.key, self.code, self.qualifier = key, code, qualifier


def parse_sense(sense: bytes) -> SenseError:
    if sense[0] & 0x7F >= 0x72:  # Descriptor format.
        return SenseError(sense[1] & 0xF, sense[2], sense[3])
    return SenseError(sense[2] & 0xF, sense[12], sense[13])


def send(descriptor: int, command: bytes, receive: int = 0, data: bytes = b"") -> bytes:
    """Run a command that takes `data` or gives `receive` bytes. What does not come is zero."""
    block = ctypes.create_string_buffer(command, len(command))
    buffer = ctypes.create_string_buffer(data, len(data) or receive)
    sense = ctypes.create_string_buffer(32)
    direction = _TO_DEVICE if data else _FROM_DEVICE if receive else _NO_DATA
    addresses = map(ctypes.addressof, (buffer, block, sense))
    request = (ord("S"), direction, len(block), len(sense), 0, len(buffer), *addresses, _TIMEOUT_MS)
    header = bytearray(_HEADER.pack(*request, *[0] * 12))
    fcntl.ioctl(descriptor, _SG_IO, header)
    status, _, _, sense_length, host_status = _HEADER.unpack(header)[13:18]
    if status and sense_length:
        if (error := parse_sense(sense.raw)).key != RECOVERED:
            raise error
    elif status or host_status:
        raise OSError(errno.EIO, "the drive does not answer")
    return buffer.raw
