"""The preamble and File Meta Information of a DICOM file (PS3.10 7.1)."""

import struct
from dataclasses import dataclass
from pathlib import Path

from publisher import __version__
from publisher._errors import UnreadableError
from publisher.dicom._dictionary import LONG_VRS, SHORT_VRS
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.dicom._source import Source

IMPLEMENTATION_VERSION_NAME = f"DISCPUB_{__version__}"[:16]

_PREFIX = bytes(128) + b"DICM"
_VERSION = b"\2\0\1\0OB\0\0\2\0\0\0\0\1"
_MAX_VALUE = 1024
_MAX_ELEMENTS = 256
_UNPRINTABLE = bytes(b if 0x20 <= b < 0x7F else ord("?") for b in range(256))


@dataclass(frozen=True, slots=True)
class FileMeta:
    implementation_class: str = ""
    source_ae: str = ""
    sending_ae: str = ""
    receiving_ae: str = ""
    sop_class: str = ""
    sop_uid: str = ""
    transfer_syntax: str = ""


def file_header(
    sop_class: str,
    sop_uid: str,
    transfer_syntax: str,
    source_ae: str,
    *,
    sending_ae: str = "",
    receiving_ae: str = "",
) -> bytes:
    """Everything that comes before the data set in a file of ours."""
    group = b"".join(
        (
            _VERSION,
            _element(0x0002, b"UI", sop_class),
            _element(0x0003, b"UI", sop_uid),
            _element(0x0010, b"UI", transfer_syntax),
            _IMPLEMENTATION,
            _title(0x0016, source_ae),
            _title(0x0017, sending_ae),
            _title(0x0018, receiving_ae),
        )
    )
    return _PREFIX + struct.pack("<HH2sHI", 2, 0, b"UL", 4, len(group)) + group


def _element(number: int, vr: bytes, text: str) -> bytes:
    value = text.encode("ascii", "replace")[:_MAX_VALUE].translate(_UNPRINTABLE)
    if len(value) & 1:
        value += b"\0" if vr == b"UI" else b" "
    return struct.pack("<HH2sH", 2, number, vr, len(value)) + value


def _title(number: int, title: str) -> bytes:
    title = title.strip(" \0").replace("\\", "?")[:16]
    return _element(number, b"AE", title) if title else b""


_IMPLEMENTATION = _element(0x0012, b"UI", IMPLEMENTATION_CLASS_UID) + _element(
    0x0013, b"SH", IMPLEMENTATION_VERSION_NAME
)


def read_meta(path: Path) -> FileMeta:
    """What the file's header says; every field is empty for a file that has none."""
    try:
        with open(path, "rb", buffering=0) as file:
            values, _ = meta_elements(Source(file.fileno()))
    except OSError as error:
        raise UnreadableError(f"the file cannot be read: {error.strerror}") from error
    numbers = (0x0012, 0x0016, 0x0017, 0x0018, 0x0002, 0x0003, 0x0010)
    return FileMeta(*(ascii_value(values.get(number, b"")) for number in numbers))


def meta_elements(source: Source) -> tuple[dict[int, bytes], int]:
    """The values of group 2 by element number, and where the data set starts.

    The group's own length is too often wrong to go by, except to tell where a deflated stream
    starts that happens to look like one more element.
    """
    start = source.read(0, 132)
    at = 132 if has_prefix(start) else 4 if start[:6] == b"DICM\2\0" else 0
    if not at and not (start[:2] == b"\2\0" and start[2:4] in (b"\0\0", b"\1\0", b"\2\0")):
        return {}, 0
    values: dict[int, bytes] = {}
    stated_end = None
    for _ in range(_MAX_ELEMENTS):
        header = source.read(at, 12)
        if len(header) < 8 or header[:2] != b"\2\0":
            break
        number, code, length = struct.unpack_from("<2xH2sH", header)
        vr, value_at = code.decode("latin-1"), at + 8
        if vr in LONG_VRS:
            length, value_at = int.from_bytes(header[8:], "little"), at + 12
        elif vr not in SHORT_VRS:
            if at == stated_end:
                break
            length = int.from_bytes(header[4:8], "little")
        if value_at + length > source.size:
            if not at:
                break
            raise UnreadableError("the file is cut short in its File Meta Information")
        values[number] = source.read(value_at, min(length, _MAX_VALUE))
        at = value_at + length
        if number == 0:
            stated_end = at + int.from_bytes(values[0][:4], "little")
    return values, at


def ascii_value(value: bytes) -> str:
    """A UID, code or AE title without its padding, and safe to print."""
    return value.strip(b" \0").translate(_UNPRINTABLE).decode("ascii")


def has_prefix(start: bytes) -> bool:
    """Whether a file that starts so has a preamble and the DICOM prefix (PS3.10 7.1)."""
    return start[128:132] == b"DICM"
