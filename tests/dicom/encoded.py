"""Data sets put together byte by byte, so that they can have faults no library would write."""

import struct
import zlib

from publisher.dicom._meta import file_header
from publisher.dicom._syntaxes import EXPLICIT_LITTLE

UNDEFINED = 0xFFFFFFFF
ITEM_END = b"\xfe\xff\x0d\xe0\0\0\0\0"
SEQUENCE_END = b"\xfe\xff\xdd\xe0\0\0\0\0"
SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
BASIC_TEXT_SR = "1.2.840.10008.5.1.4.1.1.88.11"
LONG = {"OB", "OD", "OF", "OL", "OV", "OW", "SQ", "UN", "UT"}


def element(tag, vr, value, length=None, order="<"):
    """With `vr` None, an implicit element."""
    start = struct.pack(f"{order}HH", tag >> 16, tag & 0xFFFF)
    length = len(value) if length is None else length
    if vr is None:
        return start + struct.pack(f"{order}I", length) + value
    layout = "2s2xI" if vr in LONG else "2sH"
    return start + struct.pack(order + layout, vr.encode(), length) + value


def item(contents, length=None, order="<"):
    return element(0xFFFEE000, None, contents, length, order)


def identity(explicit=True, order="<", sop_class=BASIC_TEXT_SR):
    uids = {0x00080016: sop_class.encode(), 0x00080018: b"2.25.7"}
    return b"".join(
        element(tag, "UI" if explicit else None, uid + bytes(len(uid) & 1), order=order)
        for tag, uid in uids.items()
    )


def deflate(data):
    return zlib.compress(data, 1, wbits=-15)


def write(path, data_set, syntax=EXPLICIT_LITTLE):
    path.write_bytes(file_header(BASIC_TEXT_SR, "2.25.7", syntax, "SENDER") + data_set)
    return path
