"""What a compressed frame says of itself, read from its headers without decoding it."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from publisher._errors import UnreadableError

JPEG, JPEG_LS, JPEG_2000, JPEG_XL = "JPEG", "JPEG-LS", "JPEG 2000", "JPEG XL"
SOI, EOI = b"\xff\xd8", b"\xff\xd9"
BASELINE, EXTENDED, LOSSLESS = 0xC0, 0xC1, 0xC3
DHT, DQT = 0xC4, 0xDB

_SOF_LS, _SOS, _DRI, _APP0, _APP14 = 0xF7, 0xDA, 0xDD, 0xE0, 0xEE
_SOF = {*range(0xC0, 0xD0), _SOF_LS} - {DHT, 0xC8, 0xCC}
_LOSSLESS_SOF = {0xC3, 0xC7, 0xCB, 0xCF}
_J2K_START, _SOT = b"\xff\x4f\xff\x51", b"\xff\x90"
_JP2_START, _JXL_BOX_START, _JXL_START = b"\0\0\0\x0cjP  ", b"\0\0\0\x0cJXL ", b"\xff\x0a"
#: How the frames of each kind begin, whatever the transfer syntax claims.
SIGNATURES = (b"\xff\xd8\xff", _J2K_START, _JP2_START, _JXL_BOX_START, _JXL_START)
#: ISO/IEC 18181-1 D.2: width to height, by the header's code.
_JXL_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


class UnsupportedError(UnreadableError):
    """Pixel data that may well be sound, but that we cannot decompress."""


@dataclass(frozen=True, slots=True)
class Codestream:
    kind: str
    #: Without any wrapper that the decoder should not see.
    data: bytes
    rows: int
    columns: int
    #: These two are 0 when the header is not read that far.
    samples: int = 0
    precision: int = 0
    signed: bool = False
    #: The term for Lossy Image Compression Method if detail was certainly lost, else empty.
    lossy_method: str = ""
    #: For JPEG, "RGB" or "YBR" if the stream tells what it holds. For the others, "RGB" if the
    #: decoder will undo a colour transform.
    colour: str = ""
    #: It has a JFIF marker, which means YBR but which lossless encoders also write out of habit.
    jfif: bool = False
    #: It has its end marker.
    ended: bool = True
    #: It came in a JP2 file, which PS3.5 A.4.4 forbids.
    wrapped: bool = False
    #: JPEG only: the frame's SOF marker, and its table segments by marker.
    process: int = 0
    tables: tuple[tuple[int, bytes], ...] = ()
    #: JPEG only: how many restart intervals a scan has at least; 0 when it uses none.
    restart_intervals: int = 0


def read_codestream(frame: bytes, rows: int) -> Codestream:
    """`rows` is for a JPEG that leaves its height to a DNL marker."""
    try:
        if frame.startswith(SOI):
            return _jpeg(frame, rows)
        if frame.startswith((_J2K_START, _JP2_START)):
            return _jpeg_2000(frame)
        if frame.startswith((_JXL_START, _JXL_BOX_START)):
            return _jpeg_xl(frame)
    except (struct.error, IndexError, ValueError) as error:
        raise UnreadableError("its header is damaged or cut short") from error
    raise UnreadableError("it does not start as any known compressed image does")


def _jpeg_segments(frame: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Marker, position of the contents, and contents, up to the first scan (T.81 B.1.1)."""
    at, marker = 2, 0
    while marker != _SOS:
        at = frame.index(b"\xff", at) + 1
        marker = frame[at]
        if marker in (0x00, 0x01, 0xFF) or 0xD0 <= marker <= 0xD9:
            continue
        (length,) = struct.unpack_from(">H", frame, at + 1)
        yield marker, at + 3, frame[at + 3 : at + 1 + length]
        at += 1 + length


def _jpeg(frame: bytes, header_rows: int) -> Codestream:
    segments = list(_jpeg_segments(frame))
    process, sof_at, sof = next((each for each in segments if each[0] in _SOF), (0, 0, b""))
    precision, rows, columns, samples = struct.unpack_from(">BHHB", sof)
    if not rows:
        rows = header_rows
        frame = frame[: sof_at + 1] + struct.pack(">H", rows) + frame[sof_at + 3 :]
    _, scan_at, scan = segments[-1]
    point_transform = scan[-1] & 0x0F
    if process == _SOF_LS:
        method = "ISO_14495_1" if scan[-3] or point_transform else ""
    else:
        method = "ISO_10918_1" if process not in _LOSSLESS_SOF or point_transform else ""
    end = frame.find(EOI, scan_at + len(scan))
    jfif = any(marker == _APP0 and data.startswith(b"JFIF") for marker, _, data in segments)
    interval = next((int.from_bytes(data) for marker, _, data in segments if marker == _DRI), 0)
    block = 1 if process in _LOSSLESS_SOF else 8
    unit_width = block * max((factors >> 4 for factors in sof[7::3]), default=1) or block
    unit_height = block * max((factors & 0x0F for factors in sof[7::3]), default=1) or block
    units = -(-columns // unit_width) * -(-rows // unit_height)
    return Codestream(
        kind=JPEG_LS if process == _SOF_LS else JPEG,
        data=frame if end < 0 else frame[: end + 2],
        rows=rows,
        columns=columns,
        samples=samples,
        precision=precision,
        lossy_method=method,
        colour=_jpeg_colour(process, sof, segments, jfif) if samples == 3 else "",
        jfif=jfif,
        ended=end >= 0,
        process=process,
        tables=tuple(
            (marker, frame[at - 4 : at + len(contents)])
            for marker, at, contents in segments
            if marker in (DHT, DQT)
        ),
        restart_intervals=-(-units // interval) if interval else 0,
    )


def _jpeg_colour(
    process: int, sof: bytes, segments: list[tuple[int, int, bytes]], jfif: bool
) -> str:
    if sof[6::3].upper() == b"RGB":
        return "RGB"
    if process in _LOSSLESS_SOF or process == _SOF_LS:
        # These encoders seldom transform colour, whatever markers they write.
        return ""
    if jfif:
        return "YBR"
    for marker, _, data in segments:
        if marker == _APP14 and data.startswith(b"Adobe") and len(data) >= 12:
            return "YBR" if data[11] else "RGB"
    # Only chroma is ever subsampled.
    return "YBR" if len(set(sof[7::3])) > 1 else ""


def _jpeg_2000(frame: bytes) -> Codestream:
    """T.800 A.5.1, A.6.1."""
    wrapped = frame.startswith(_JP2_START)
    data = frame[frame.index(b"jp2c" + _J2K_START) + 4 :] if wrapped else frame
    capabilities, right, bottom, left, top, *tiling, samples, depth = struct.unpack_from(
        ">H8IHB", data, 6
    )
    at, transformed, reversible = 2, False, True
    while data[at : at + 2] != _SOT:
        marker, length = struct.unpack_from(">HH", data, at)
        if marker == 0xFF52:
            transformed, reversible = bool(data[at + 8]), bool(data[at + 13])
        at += 2 + length
    width, height, tile_left, tile_top = tiling
    if not (width and height):
        raise ValueError("tiles without a size")
    tiles = -((tile_left - right) // width) * -((tile_top - bottom) // height)
    end = _end_of_tiles(data, at, tiles)
    subsampled = samples == 3 and data[46:48] != data[43:45]
    method = "ISO_15444_15" if capabilities & 0x4000 else "ISO_15444_1"
    return Codestream(
        kind=JPEG_2000,
        data=data[:end] + EOI,
        rows=bottom - top,
        columns=right - left,
        samples=samples,
        precision=(depth & 0x7F) + 1,
        signed=bool(depth & 0x80),
        lossy_method="" if reversible else method,
        colour="RGB" if samples == 3 and (transformed or subsampled) else "",
        ended=data[end : end + 2] == EOI,
        wrapped=wrapped,
    )


def _end_of_tiles(data: bytes, at: int, tiles: int) -> int:
    """The decoder would leave a missing tile blank and say nothing, so count them (T.800 A.4.2)."""
    parts_seen: dict[int, int] = {}
    parts_stated: dict[int, int] = {}
    while data[at : at + 2] == _SOT:
        tile, length, _, count = struct.unpack_from(">HIBB", data, at + 4)
        parts_seen[tile] = parts_seen.get(tile, 0) + 1
        parts_stated[tile] = count or parts_stated.get(tile, 0)
        end = at + length if length else data.rfind(EOI, at)
        if not at < end <= len(data):
            raise UnreadableError("it is cut short")
        at = end
    if len(parts_seen) < tiles or any(parts_seen[t] < parts_stated[t] for t in parts_seen):
        raise UnreadableError("it is cut short")
    return at


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        value, self._rest = self._rest & ((1 << count) - 1), self._rest >> count
        return value

    def dimension(self, in_eighths: int) -> int:
        if in_eighths:
            return 8 * (1 + self.take(5))
        return 1 + self.take((9, 13, 18, 30)[self.take(2)])


def _jpeg_xl(frame: bytes) -> Codestream:
    """ISO/IEC 18181-1 D.2 and D.3; of 18181-2, only where the codestream starts."""
    at, recompressed = 0, False
    start = frame[:32] if frame.startswith(_JXL_START) else b""
    while not frame.startswith(_JXL_START) and at + 8 <= len(frame):
        length, box = struct.unpack_from(">I4s", frame, at)
        contents = at + 8
        if length == 1:
            (length,), contents = struct.unpack_from(">Q", frame, contents), at + 16
        end = at + length if length >= 8 else len(frame)
        recompressed |= box == b"jbrd"
        if box in (b"jxlc", b"jxlp") and len(start) < 32:
            contents += 4 if box == b"jxlp" else 0
            start += frame[contents : min(end, contents + 32)]
        at = end
    if not start.startswith(_JXL_START):
        raise ValueError("no codestream")

    bits = _Bits(start[2:])
    small = bits.take(1)
    rows = bits.dimension(small)
    if ratio := bits.take(3):
        columns = rows * _JXL_RATIOS[ratio - 1][0] // _JXL_RATIOS[ratio - 1][1]
    else:
        columns = bits.dimension(small)
    precision, xyb = 0, False
    if bits.take(1):
        precision, xyb = 8, True
    elif not bits.take(1) and not bits.take(1):  # No extra fields; integer samples.
        precision = (8, 10, 12, 0)[bits.take(2)] or 1 + bits.take(6)
        bits.take(1)
        xyb = not bits.take(2) and bool(bits.take(1))  # No extra channels.
    return Codestream(
        kind=JPEG_XL,
        data=frame,
        rows=rows,
        columns=columns,
        precision=precision,
        lossy_method="ISO_10918_1" if recompressed else "ISO_18181_1" if xyb else "",
        colour="RGB" if recompressed or xyb else "",
    )
