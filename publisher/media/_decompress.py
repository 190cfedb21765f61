"""Turns encapsulated pixel data into native, frame by frame, and leaves its description true."""

import contextlib
import dataclasses
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from publisher._errors import UnreadableError
from publisher.dicom import _pixels, _syntaxes
from publisher.dicom._dataset import DataSet
from publisher.dicom._parser import PIXEL_DATA, UNDEFINED
from publisher.dicom._writer import Changes, Writer, element_header
from publisher.media import _decoders
from publisher.media._codestreams import (
    DHT,
    DQT,
    JPEG,
    LOSSLESS,
    SIGNATURES,
    SOI,
    Codestream,
    UnsupportedError,
    read_codestream,
)
from publisher.media._decoders import Samples
from publisher.media._frames import MAX_FRAME_SIZE, Frames

_LOSSY, _LOSSY_RATIO, _LOSSY_METHOD = 0x00282110, 0x00282112, 0x00282114
_PLAIN_SYNTAXES = (_syntaxes.ENCAPSULATED_UNCOMPRESSED, _syntaxes.DEFLATED_FRAMES)
#: What decoded samples are, where the header's term describes only their compressed form.
_DECODED_AS = {"YBR_RCT": "RGB", "YBR_ICT": "RGB", "XYB": "RGB", "YBR_FULL_422": "YBR_FULL"}
#: Lossy decoding overshoots by less than this part of the range. More means a wrong header.
_OVERSHOOT = 8


@dataclass(frozen=True, slots=True)
class _Frame:
    samples: Samples
    photometric: str
    stream: Codestream | None = None


class DecompressingWriter(Writer):
    """Decompresses at every depth, since an icon may be compressed too."""

    def __init__(self, out: BinaryIO, syntax: str) -> None:
        super().__init__(out)
        self._syntax = syntax
        self._open_images: list[_Image] = []

    def data_set(self, data: DataSet, changes: Changes | None = None) -> None:
        if not data.encapsulated:
            super().data_set(data, changes)
            return
        with _naming_the_part(data):
            image = _Image(data, self._syntax, self.warnings)
        self._open_images.append(image)
        super().data_set(data, {**(changes or {}), **image.changes()})
        self._open_images.pop()

    def fragments(self, data: DataSet, tag: int) -> None:
        if tag != PIXEL_DATA:
            super().fragments(data, tag)
            return
        with _naming_the_part(data):
            self._open_images[-1].write(self.out)


@contextlib.contextmanager
def _naming_the_part(data: DataSet) -> Iterator[None]:
    try:
        yield
    except UnreadableError as error:
        if data.parent:
            raise UnsupportedError(f"its icon cannot be decompressed: {error}") from error
        if isinstance(error, UnsupportedError):
            raise UnsupportedError(f"its pixel data cannot be decompressed: {error}") from error
        raise UnreadableError(f"its pixel data is damaged: {error}") from error


class _Image:
    """The first frame is decoded at once: the attributes it decides precede the pixel data."""

    def __init__(self, data: DataSet, syntax: str, warnings: dict[str, None]) -> None:
        self._data, self._syntax, self._warnings = data, syntax, warnings
        self._layout = self._stated = _pixels.pixel_layout(data)
        self._check_size()
        self._frames = Frames(data, self._layout.frames)
        self._jfif_is_right: bool | None = None
        self._rest = self._decoded()
        self._first = first = next(self._rest)
        bits = self._layout.bits_allocated
        if bits > 1 and first.samples.itemsize * 8 > bits and not self._all_fit():
            self._widen()
        # RLE is by plane, and for YBR_FULL some IODs allow nothing else (PS3.3 C.8.5.6.1.16).
        self._by_plane = first.stream is None and data.integer(_pixels.PLANAR_CONFIGURATION) == 1

    def changes(self) -> Changes:
        layout, first = self._layout, self._first
        changes: dict[int, tuple[str, bytes] | None] = {}
        if first.photometric != layout.photometric:
            changes[_pixels.PHOTOMETRIC_INTERPRETATION] = ("CS", first.photometric.encode())
        if layout.samples > 1:
            changes[_pixels.PLANAR_CONFIGURATION] = _us(self._by_plane)
        if layout != self._stated:
            changes[_pixels.BITS_ALLOCATED] = _us(layout.bits_allocated)
            changes[_pixels.BITS_STORED] = _us(layout.bits_stored)
            changes[_pixels.HIGH_BIT] = _us(layout.bits_stored - 1)
        method = first.stream.lossy_method if first.stream else ""
        if method and not self._data.parent and self._data.code(_LOSSY) != "01":
            # The transfer syntax was the only sign of the loss (PS3.3 C.7.6.1.1.5).
            changes[_LOSSY] = ("CS", b"01")
            if not (self._data.code(_LOSSY_RATIO) or self._data.code(_LOSSY_METHOD)):
                changes[_LOSSY_RATIO] = (
                    "DS",
                    b"%.2f" % (layout.decoded_length / self._frames.size),
                )
                changes[_LOSSY_METHOD] = ("CS", method.encode())
        return changes

    def write(self, out: BinaryIO) -> None:
        layout = self._layout
        length = layout.decoded_length
        vr = "OW" if layout.bits_allocated > 8 else "OB"
        out.write(element_header(PIXEL_DATA, vr, length + (length & 1)))
        spare_bits = np.empty(0, np.uint8)
        frame: _Frame | None = self._first
        while frame:
            if frame.photometric != self._first.photometric:
                raise UnsupportedError("its frames are in different colour spaces")
            cells = self._cells(frame)
            if layout.bits_allocated == 1:
                # Native 1-bit frames follow each other without padding (PS3.5 8.1.1).
                bits = np.concatenate((spare_bits, cells))
                whole = len(bits) - len(bits) % 8
                cells, spare_bits = np.packbits(bits[:whole], bitorder="little"), bits[whole:]
            out.write(cells.data)
            frame = next(self._rest, None)
        out.write(np.packbits(spare_bits, bitorder="little").tobytes() + bytes(length & 1))

    def _check_size(self) -> None:
        layout = self._layout
        if not layout.frame_bits:
            raise UnreadableError("Rows, Columns or Bits Allocated is missing")
        if layout.bits_allocated not in (1, 8, 16, 32, 64):
            raise UnsupportedError(f"Bits Allocated is {layout.bits_allocated}")
        size = layout.frame_bits // min(layout.bits_allocated, 8)
        if size > MAX_FRAME_SIZE:
            raise UnsupportedError(
                f"a frame claims {size:,} bytes, more than the limit of {MAX_FRAME_SIZE:,}"
            )
        if layout.decoded_length >= UNDEFINED:
            raise UnsupportedError(
                f"it would take {layout.decoded_length:,} bytes, more than the 4 GiB that "
                "uncompressed pixel data can"
            )

    def _decoded(self) -> Iterator[_Frame]:
        tables: dict[int, bytes] = {}
        for number, frame in enumerate(self._frames, 1):
            try:
                yield self._decode(frame, tables)
            except UnreadableError as error:
                raise type(error)(f"frame {number:,}: {error}") from error

    def _decode(self, frame: bytes, tables: dict[int, bytes]) -> _Frame:
        layout, syntax = self._stated, self._syntax
        if syntax in _PLAIN_SYNTAXES:
            if layout.native_length != layout.decoded_length:
                raise UnsupportedError("it is subsampled")
            samples = _decoders.decode_plain(frame, layout, syntax == _syntaxes.DEFLATED_FRAMES)
            return _Frame(samples, layout.photometric)
        photometric = _DECODED_AS.get(layout.photometric, layout.photometric)
        if not frame.startswith(SIGNATURES):
            if syntax == _syntaxes.RLE or frame[4:8] == b"\x40\0\0\0":
                samples = _decoders.decode_rle(frame, layout)
                if self._data.integer(_pixels.PLANAR_CONFIGURATION) == 1:
                    samples = samples.transpose(2, 0, 1)
                return _Frame(samples, photometric)
            if syntax not in _syntaxes.ACCEPTED_SYNTAXES:
                raise UnsupportedError(f"there is no decoder for {_syntaxes.syntax_name(syntax)}")

        stream = _with_tables(read_codestream(frame, layout.rows), tables)
        self._check_shape(stream.rows, stream.columns, stream.samples or layout.samples)
        ybr_to_rgb = False
        if layout.samples == 3:
            stated = "YBR" if photometric.startswith("YBR") else "RGB"
            held = stream.colour or stated
            ybr_to_rgb = held == "YBR" and stream.kind == JPEG and stream.process != LOSSLESS
            if ybr_to_rgb or held == "RGB":
                photometric = "RGB"
            if held != stated and stream.lossy_method != "ISO_10918_1":
                self._warn(f"the {stream.kind} data is {held}, not {layout.photometric} as stated")
        elif layout.samples == 1 and photometric.startswith(("RGB", "YBR")):
            photometric = "MONOCHROME2"
        samples = _decoders.decode(stream, ybr_to_rgb)
        self._check_shape(*np.atleast_3d(samples).shape)
        if samples.dtype.kind not in "iub":
            raise UnsupportedError("its samples are not integers")
        if stream.jfif and not stream.colour and photometric == "RGB":
            if self._jfif_is_right is None:
                self._jfif_is_right = _looks_like_ybr(samples, stream.precision)
            if self._jfif_is_right:
                self._warn(f"the {stream.kind} data is YBR, not RGB as stated")
                photometric = "YBR_FULL"
        return _Frame(self._with_stated_sign(samples, stream), photometric, stream)

    def _check_shape(self, *shape: int) -> None:
        stated = (self._stated.rows, self._stated.columns, self._stated.samples)
        if shape != stated:
            found, expected = (" x ".join(map(str, each)) for each in (shape, stated))
            raise UnsupportedError(
                f"it has {found} samples, but Rows, Columns and Samples per Pixel say {expected}"
            )

    def _with_stated_sign(self, samples: Samples, stream: Codestream) -> Samples:
        """Pixel Representation says what the bits mean, whatever their encoder took them for."""
        layout, width = self._stated, samples.itemsize * 8
        precision = stream.precision or layout.bits_stored
        if stream.kind == JPEG:
            # Its lossy processes have only 8 and 12 bits to choose from, so this says little.
            precision = max(precision, layout.bits_stored)
            if precision > width:
                return samples
        if (samples.dtype.kind == "i") == layout.signed:
            return self._within_bits_stored(samples, stream)
        samples = samples.view(f"{'i' if layout.signed else 'u'}{samples.itemsize}")
        spare = width - precision
        return (samples << spare) >> spare if spare > 0 else samples

    def _within_bits_stored(self, samples: Samples, stream: Codestream) -> Samples:
        """Readers mask native pixels to Bits Stored, which would turn lossy overshoot black."""
        bits = self._stated.bits_stored
        if not stream.lossy_method or stream.precision <= bits:
            return samples
        low, high = _range(bits, self._stated.signed)
        margin = (high - low) // _OVERSHOOT
        if low - margin <= int(samples.min()) and int(samples.max()) <= high + margin:
            return samples.clip(low, high)
        self._warn(f"pixel values go far beyond the {bits} bits that Bits Stored states")
        return samples

    def _fits(self, samples: Samples) -> bool:
        low, high = _range(self._layout.bits_allocated, samples.dtype.kind == "i")
        return low <= int(samples.min()) and int(samples.max()) <= high

    def _all_fit(self) -> bool:
        return all(self._fits(frame.samples) for frame in self._decoded())

    def _widen(self) -> None:
        stream, bits = self._first.stream, self._first.samples.itemsize * 8
        stored = (stream.precision if stream else 0) or bits
        self._warn(
            f"the pixels have {stored} bits, but Bits Allocated said "
            f"{self._stated.bits_allocated}; the Bits attributes were corrected"
        )
        self._layout = dataclasses.replace(self._layout, bits_allocated=bits, bits_stored=stored)
        self._check_size()

    def _cells(self, frame: _Frame) -> Samples:
        samples, bits = frame.samples, self._layout.bits_allocated
        if bits == 1:
            return samples.astype(bool).view(np.uint8).ravel()
        if samples.itemsize * 8 > bits and not self._fits(samples):
            raise UnsupportedError("its frames have different bit depths")
        return samples.astype(f"<{samples.dtype.kind}{bits // 8}", copy=False).ravel()

    def _warn(self, warning: str) -> None:
        self._warnings[warning] = None


def _with_tables(stream: Codestream, earlier: dict[int, bytes]) -> Codestream:
    """Some writers put the JPEG tables in the first frame only."""
    inherited = b""
    for marker in (DQT, DHT):
        if own := b"".join(segment for kind, segment in stream.tables if kind == marker):
            earlier[marker] = own
        else:
            inherited += earlier.get(marker, b"")
    if not inherited or stream.kind != JPEG:
        return stream
    return dataclasses.replace(stream, data=SOI + inherited + stream.data[2:])


def _looks_like_ybr(samples: Samples, precision: int) -> bool:
    """Read in the wrong space an image turns violently green or magenta, so where marker and
    header disagree, the marker is believed if its reading is by far the nearer to grey."""
    some = samples[::4, ::4].astype(np.int32)
    colour_as_ybr = np.abs(some[..., 1:] - (1 << (precision - 1))).sum()
    colour_as_rgb = np.abs(np.diff(some)).sum()
    return bool(4 * colour_as_ybr < colour_as_rgb)


def _range(bits: int, signed: bool) -> tuple[int, int]:
    return (-(1 << (bits - 1)), (1 << (bits - 1)) - 1) if signed else (0, (1 << bits) - 1)


def _us(number: int) -> tuple[str, bytes]:
    return "US", struct.pack("<H", number)
