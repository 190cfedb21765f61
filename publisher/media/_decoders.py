"""One pinned decoder for each kind of frame. Only worker processes import this module."""

import itertools
import re
import struct
import zlib
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from publisher._errors import UnreadableError
from publisher.dicom._pixels import PixelLayout
from publisher.media._codestreams import (
    EOI,
    JPEG,
    JPEG_2000,
    JPEG_LS,
    JPEG_XL,
    LOSSLESS,
    Codestream,
    UnsupportedError,
)

Samples = NDArray[Any]

#: SOF markers that libjpeg-turbo reads: all but the hierarchical and lossless arithmetic ones.
_DECODABLE_PROCESSES = {0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA}
_PROGRESSIVE = {0xC2, 0xCA}
_LACKS_FEATURE = re.compile("unsupported|not supported|not implemented|restart interval", re.I)
_FILLER = b"\x5a\xa5\x3c" * 64
_RLE_HEADER = struct.Struct("<16I")


def decode(stream: Codestream, ybr_to_rgb: bool) -> Samples:
    """Rows, columns and samples. `ybr_to_rgb` is for lossy JPEG; nothing else is converted."""
    try:
        if stream.kind == JPEG:
            return _jpeg(stream, ybr_to_rgb)
        return _DECODERS[stream.kind](stream)
    except (RuntimeError, ValueError) as error:
        if isinstance(error, NotImplementedError) or _LACKS_FEATURE.search(str(error)):
            raise UnsupportedError(f"the {stream.kind} decoder cannot read it ({error})") from error
        raise UnreadableError(f"the {stream.kind} decoder rejects it ({error})") from error


def _jpeg(stream: Codestream, ybr_to_rgb: bool) -> Samples:
    if stream.process not in _DECODABLE_PROCESSES:
        raise UnsupportedError("hierarchical and lossless arithmetic JPEG are not decompressed")
    if stream.lossy_method and stream.process != LOSSLESS and stream.precision not in (8, 12):
        raise UnsupportedError(f"lossy JPEG of {stream.precision} bits is not decompressed")
    if stream.process in _PROGRESSIVE and not stream.ended:
        # Cut between two scans, it would decode to a whole but blurred picture.
        raise UnreadableError("it is cut short")
    # Left to itself the library guesses the colour space, and converts by its guess.
    held = ("YCbCr" if ybr_to_rgb else "RGB") if stream.samples == 3 else None
    wanted = "RGB" if held else None

    def attempt(data: bytes) -> Samples:
        return imagecodecs.jpeg8_decode(data, colorspace=held, outcolorspace=wanted)

    # Any marker may be preceded by fill bytes (T.81 B.1.1.2).
    body = stream.data.removesuffix(EOI).rstrip(b"\xff")
    pixels = attempt(stream.data if stream.ended else body + EOI)
    # When data runs out the library paints the rest mid-grey and reports nothing. A whole stream
    # is told from that by giving the same picture whatever follows it.
    grey = bool(np.all(pixels[-1, -1] == 1 << (stream.precision - 1)))
    if (grey or not stream.ended) and (
        _lacks_restart_intervals(stream)
        or not np.array_equal(pixels, attempt(body + _FILLER + EOI))
    ):
        raise UnreadableError("it is cut short")
    return pixels


def _lacks_restart_intervals(stream: Codestream) -> bool:
    """Filler does not show a cut that falls exactly before a restart marker (T.81 B.2.4.4)."""
    if not stream.restart_intervals:
        return False
    markers = sum(stream.data.count(bytes((0xFF, code))) for code in range(0xD0, 0xD8))
    return markers + 1 < stream.restart_intervals


def _jpeg_ls(stream: Codestream) -> Samples:
    return imagecodecs.jpegls_decode(stream.data if stream.ended else stream.data + EOI)


def _jpeg_2000(stream: Codestream) -> Samples:
    # Also for HTJ2K. OpenJPH is twice as fast, but wraps lossy overshoot from white to black.
    return imagecodecs.jpeg2k_decode(stream.data, planar=False, numthreads=1)


def _jpeg_xl(stream: Codestream) -> Samples:
    return imagecodecs.jpegxl_decode(stream.data, index=0, keeporientation=True, numthreads=1)


_DECODERS = {JPEG_LS: _jpeg_ls, JPEG_2000: _jpeg_2000, JPEG_XL: _jpeg_xl}


def decode_rle(frame: bytes, layout: PixelLayout) -> Samples:
    """Each segment is one byte of one sample, the most significant first (PS3.5 G.2)."""
    if len(frame) < _RLE_HEADER.size:
        raise UnreadableError("its RLE header is cut short")
    count, *offsets = _RLE_HEADER.unpack_from(frame)
    width, rest = divmod(count, layout.samples)
    if rest or width not in (1, 2, 4, 8):
        raise UnreadableError(f"{count:,} RLE segments do not make {layout.samples} samples")
    pixels = layout.rows * layout.columns
    cells = np.empty((pixels, layout.samples, width), np.uint8)
    for index, (start, end) in enumerate(itertools.pairwise([*offsets[:count], len(frame)])):
        if not _RLE_HEADER.size <= start < end <= len(frame):
            raise UnreadableError("its RLE segments are cut short or misplaced")
        # Some encoders pad each row, or the whole segment.
        plane = np.frombuffer(_unpack_bits(frame[start:end], pixels + layout.rows + 256), np.uint8)
        if layout.bits_allocated == 1 and pixels / 8 <= len(plane) < pixels:
            plane = np.unpackbits(plane, bitorder="little")
        elif layout.columns & 1 and layout.rows > 2 and len(plane) == pixels + layout.rows:
            plane = plane.reshape(layout.rows, -1)[:, :-1].ravel()
        if len(plane) < pixels:
            raise UnreadableError("it is cut short")
        cells[:, index // width, width - 1 - index % width] = plane[:pixels]
    return cells.view(f"<u{width}").reshape(layout.rows, layout.columns, layout.samples)


def _unpack_bits(segment: bytes, limit: int) -> bytes:
    try:
        return bytes(imagecodecs.packbits_decode(segment, out=limit))
    except RuntimeError:
        pass
    try:
        # The byte that makes the length even should be zero, but may be anything.
        return bytes(imagecodecs.packbits_decode(segment[:-1], out=limit))
    except RuntimeError as error:
        raise UnreadableError("an RLE segment is damaged or cut short") from error


def decode_plain(frame: bytes, layout: PixelLayout, deflated: bool) -> Samples:
    """A native frame in a fragment of its own (PS3.5 A.4.11), perhaps deflated (A.4.13)."""
    length = (layout.frame_bits + 7) // 8
    if deflated:
        try:
            frame = zlib.decompressobj(-15).decompress(frame, length + 2)
        except zlib.error as error:
            raise UnreadableError(f"it cannot be inflated ({error})") from error
    if len(frame) < length:
        raise UnreadableError("it is cut short")
    if len(frame) > length + 1:
        raise UnsupportedError("it is larger than Rows and Columns say")
    cells = np.frombuffer(frame, np.uint8, length)
    if layout.bits_allocated == 1:
        return np.unpackbits(cells, count=layout.frame_bits, bitorder="little")
    return cells.view(f"<u{layout.bits_allocated // 8}")
