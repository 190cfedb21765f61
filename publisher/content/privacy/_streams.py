"""Comments and metadata inside compressed pixel data, where cameras and exporters put names.

They are overwritten where they lie. No length changes, so offset tables stay right, and the coded
pixels are not touched.
"""

import re
import struct
from collections.abc import Callable, Iterator, Sequence

from publisher._errors import UnreadableError
from publisher.dicom._source import Source
from publisher.dicom._syntaxes import ENCAPSULATED_UNCOMPRESSED, RLE, VIDEO_SYNTAXES

#: Where a fragment's value lies, and its length.
_Span = tuple[int, int]

#: A frame is cleaned in memory.
MAX_FRAME_BYTES = 512 << 20

_DAMAGED = "its compressed pixel data is damaged, so comments in it cannot be found"
#: In coded data FF is followed by 00 (T.81 B.1.1.5), a byte below 80 (T.87 9.1) or a restart.
_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")
#: Application segments that tell a decoder the colour model: marker, signature, bytes to keep.
_COLOUR_SEGMENTS = ((0xE0, b"JFIF\0", 12), (0xEE, b"Adobe", 12), (0xE8, b"mrfx", 5))
_JP2_SIGNATURE = b"\0\0\0\x0cjP  "
_JP2_NEEDED_BOXES = (b"jP  ", b"ftyp", b"jp2h")
#: JPEG in all its processes, with JPEG-LS; and JPEG 2000, with its high-throughput form.
_JPEG = {f"1.2.840.10008.1.2.4.{n}" for n in (*range(50, 67), 70, 80, 81)}
_JPEG_2000 = {f"1.2.840.10008.1.2.4.{n}" for n in (90, 91, 92, 93, 201, 202, 203)}


def clean_fragments(source: Source, spans: Sequence[_Span], syntax: str) -> Iterator[bytes]:
    """The items of encapsulated pixel data (PS3.5 A.4), with their headers."""
    if syntax in _JPEG:
        return _cleaned(source, spans, _clean_jpeg, (b"\xff\xd8\xff",))
    if syntax in _JPEG_2000:
        return _cleaned(source, spans, _clean_jpeg_2000, (b"\xff\x4f\xff\x51", _JP2_SIGNATURE))
    if syntax in (RLE, ENCAPSULATED_UNCOMPRESSED, *VIDEO_SYNTAXES):
        return _copied(source, spans)
    raise UnreadableError("it is compressed in a way that cannot be searched for names")


def _item_header(length: int) -> bytes:
    return struct.pack("<HHI", 0xFFFE, 0xE000, length)


def _copied(source: Source, spans: Sequence[_Span]) -> Iterator[bytes]:
    for at, length in spans:
        yield _item_header(length)
        yield from source.chunks(at, length)


def _cleaned(
    source: Source,
    spans: Sequence[_Span],
    clean: Callable[[bytearray], None],
    starts: tuple[bytes, ...],
) -> Iterator[bytes]:
    frames: list[list[_Span]] = []
    for number, (at, length) in enumerate(spans):
        first = source.read(at, min(8, length))
        if first.startswith(starts):
            frames.append([(at, length)])
        elif frames:
            frames[-1].append((at, length))
        elif not number or not length:  # The Basic Offset Table.
            yield from _copied(source, [(at, length)])
        else:
            raise UnreadableError(_DAMAGED)
    if not frames:
        raise UnreadableError(_DAMAGED)
    for frame in frames:
        if sum(length for _, length in frame) > MAX_FRAME_BYTES:
            raise UnreadableError(f"a compressed frame is larger than {MAX_FRAME_BYTES >> 20} MiB")
        data = bytearray()
        for span in frame:
            for chunk in source.chunks(*span):
                data += chunk
        clean(data)
        for _, length in frame:
            yield _item_header(length)
            yield bytes(data[:length])
            del data[:length]


def _blank(data: bytearray, start: int, end: int, filler: bytes = b"\0") -> None:
    data[start:end] = filler * (end - start)


def _segment_end(data: bytearray, marker_at: int, limit: int) -> int:
    length = int.from_bytes(data[marker_at + 2 : marker_at + 4])
    if length < 2 or marker_at + 2 + length > limit:
        raise UnreadableError(_DAMAGED)
    return marker_at + 2 + length


def _clean_jpeg(data: bytearray) -> None:
    """T.81 B.2.4.5 and B.2.4.6, which JPEG-LS shares."""
    at, in_scan = 2, False
    while found := _JPEG_MARKER.search(data, at):
        start, marker = found.start(), data[found.start() + 1]
        if marker == 0xD8 or (not in_scan and data[at:start].strip(b"\0\xff")):
            raise UnreadableError(_DAMAGED)
        if marker == 0xD9:
            _blank(data, start + 2, len(data))
            return
        at, in_scan = _segment_end(data, start, len(data)), marker == 0xDA
        if marker == 0xFE or 0xE0 <= marker <= 0xEF:
            for wanted, signature, length in _COLOUR_SEGMENTS:
                if marker == wanted and data.startswith(signature, start + 4):
                    _blank(data, min(start + 4 + length, at), at)
                    break
            else:
                data[start + 1] = 0xFE
                _blank(data, start + 4, at, b" ")
    # Some encoders leave out the end marker after the last scan.
    if not in_scan:
        raise UnreadableError(_DAMAGED)


def _clean_jpeg_2000(data: bytearray) -> None:
    """A bare code stream, or one in the JP2 boxes that PS3.5 8.2.4 forbids (T.800 I.4)."""
    if not data.startswith(_JP2_SIGNATURE):
        _clean_code_stream(data, 0, len(data))
        return
    at = 0
    while at + 8 <= len(data):
        end = at + (int.from_bytes(data[at : at + 4]) or len(data) - at)
        if not at + 8 <= end <= len(data):
            raise UnreadableError(_DAMAGED)
        if data[at + 4 : at + 8] == b"jp2c":
            _clean_code_stream(data, at + 8, end)
        elif data[at + 4 : at + 8] not in _JP2_NEEDED_BOXES:
            data[at + 4 : end] = b"free".ljust(end - at - 4, b"\0")
        at = end
    _blank(data, at, len(data))


def _clean_code_stream(data: bytearray, start: int, end: int) -> None:
    """Comments are in the main header and in each tile-part's (T.800 A.9.2)."""
    at, tile_end = start + 2, None
    while at + 2 <= end:
        marker = int.from_bytes(data[at : at + 2])
        if marker == 0xFFD9:
            _blank(data, at + 2, end)
            return
        if marker == 0xFF93 and tile_end is not None:
            # A tile-part without a length runs to the end marker, which coded data cannot hold.
            after = tile_end or data.find(b"\xff\xd9", at, end) % (end + 1)
            if not at < after <= end:
                raise UnreadableError(_DAMAGED)
            at, tile_end = after, None
            continue
        if marker < 0xFF50:
            raise UnreadableError(_DAMAGED)
        after = _segment_end(data, at, end)
        if marker == 0xFF90:
            length = int.from_bytes(data[at + 6 : at + 10])
            tile_end = length and at + length
        elif marker == 0xFF64:
            _blank(data, at + 6, after, b" ")
        at = after
