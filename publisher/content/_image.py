"""The frames of one DICOM image, read one at a time and rendered for a screen."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from publisher._errors import UnreadableError
from publisher.content._attributes import Attributes
from publisher.content._display import (
    Display,
    Pixels,
    Shader,
    colour_picture,
    fitted_window,
    stated_display,
)
from publisher.dicom._dataset import DicomFile
from publisher.dicom._pixels import PIXEL_TAGS, pixel_layout
from publisher.dicom._syntaxes import VIDEO_SYNTAXES

if TYPE_CHECKING:
    from publisher.content._compressed import CompressedFrames

MAX_PIXELS = 8192 * 8192
_FLOATS = PIXEL_TAGS[1:]
#: How much of an image without a window is looked at to find one.
_SAMPLED_BYTES, _FEWEST_SAMPLES, _MOST_SAMPLES = 32 * 2**20, 5, 256


class DicomImage:
    def __init__(self, file: DicomFile, shader: Shader | None = None) -> None:
        self.file = file
        self.attributes = Attributes(file.root)
        self.layout = layout = pixel_layout(file.root)
        self._shader = shader or Shader()
        self._fitted: tuple[float, float] | None = None
        tag = next((tag for tag in PIXEL_TAGS if tag in file.root.elements), None)
        if tag is None or not layout.frame_bits:
            raise UnreadableError("it has no pixel data")
        if file.transfer_syntax in VIDEO_SYNTAXES:
            raise UnreadableError("it is video")
        if layout.rows * layout.columns > MAX_PIXELS:
            raise UnreadableError(f"a frame has more than the limit of {MAX_PIXELS:,} pixels")
        sizes = (32, 64) if tag in _FLOATS else (1, 8, 16, 32)
        if layout.samples not in (1, 3) or layout.bits_allocated not in sizes:
            raise UnreadableError("its pixels are of a kind that previews are not made of")
        self._element = file.root.elements[tag]
        self.native = not file.root.encapsulated
        #: Where the pixel data starts, in the source that the data set is read from.
        self.position = self._element[1]
        kind = "f" if tag in _FLOATS else "i" if layout.signed and layout.samples == 1 else "u"
        self.type = f"{kind}{max(1, layout.bits_allocated // 8)}"
        self.bits_stored = min(layout.bits_stored, layout.bits_allocated)
        high_bit = self.attributes.integer("HighBit", -1)
        sound = self.bits_stored - 1 <= high_bit < layout.bits_allocated
        self.high_bit = high_bit if sound else self.bits_stored - 1
        self.planar = self.attributes.integer("PlanarConfiguration") == 1
        self.frame_bits = layout.frame_bits
        if self.native and self._element[2] < layout.decoded_length:
            if self._element[2] < layout.native_length:
                raise UnreadableError("its pixel data is cut short")
            self.frame_bits = layout.frame_bits * 2 // 3
        self.overlays = list(self._overlays())

    def frame_bytes(self, index: int) -> bytes:
        """Of native pixel data. One-bit frames can start and end inside a byte (PS3.5 8.1.1)."""
        start, end = index * self.frame_bits // 8, -(-(index + 1) * self.frame_bits // 8)
        source = self.file.root.parser.source
        if self._element[3].big and self._element[0] == "OW" and self.type[1] == "1":
            odd = start & 1
            words = source.read(self.position + start - odd, (end + (end & 1)) - (start - odd))
            return np.frombuffer(words, np.uint16).byteswap().tobytes()[odd : odd + end - start]
        return source.read(self.position + start, end - start)

    def stored(self, index: int) -> tuple[Pixels, str]:
        """A frame's stored values, and the photometric interpretation that they are in."""
        if not self.native:
            decoded = DicomImage(self._compressed.decode(index))
            self.bits_stored = decoded.bits_stored
            return decoded.stored(decoded.layout.frames - 1)
        values = self._native(index)
        unused = values.itemsize * 8 - self.bits_stored
        if unused and values.dtype.kind != "f":
            values = values << (values.itemsize * 8 - 1 - self.high_bit)
            values >>= unused
        return values, self.layout.photometric

    def display(self, frame: Attributes) -> Display:
        if self.layout.samples == 3:
            return Display()
        display = stated_display(frame)
        if display.window or display.palette:
            return display
        if self._fitted is None:
            count = self.layout.frames
            affordable = _SAMPLED_BYTES * 8 // self.frame_bits if self.native else 0
            taken = min(count, max(_FEWEST_SAMPLES, min(affordable, _MOST_SAMPLES)))
            some = (count * (2 * n + 1) // (2 * taken) for n in range(taken))
            frames = ((self.attributes.frame(n), self.stored(n)[0]) for n in some)
            self._fitted = fitted_window(frames)
        return dataclasses.replace(display, window=self._fitted, function="LINEAR_EXACT")

    def render(self, index: int, display: Display) -> Image.Image:
        """Eight bits of grey or RGB, pixel for pixel."""
        values, photometric = self.stored(index)
        if values.ndim == 3:
            picture = colour_picture(values, photometric, self.bits_stored)
        else:
            picture = self._shader(display, values)
        image = Image.fromarray(picture)
        for at, rows, columns, top, left in self.overlays:
            data = self.file.root.parser.source.read(at, -(-rows * columns // 8))
            bits = np.unpackbits(np.frombuffer(data, np.uint8), None, rows * columns, "little")
            image.paste("white", (left, top), Image.fromarray(bits.reshape(rows, columns) * 255))
        return image

    def _native(self, index: int) -> Pixels:
        rows, columns, data = self.layout.rows, self.layout.columns, self.frame_bytes(index)
        if self.layout.bits_allocated == 1:
            bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
            return bits[index * self.frame_bits % 8 :][: rows * columns].reshape(rows, columns)
        order = ">" if self._element[3].big else "<"
        values = np.frombuffer(data, order + self.type).astype(self.type, copy=False)
        if self.layout.samples == 1:
            return values.reshape(rows, columns)
        if self.frame_bits < self.layout.frame_bits:
            # Two pixels share their colour: Y Y Cb Cr (PS3.3 C.7.6.3.1.2).
            return values.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]].reshape(rows, columns, 3)
        if self.planar:
            return np.moveaxis(values.reshape(3, rows, columns), 0, 2)
        return values.reshape(rows, columns, 3)

    @functools.cached_property
    def _compressed(self) -> "CompressedFrames":
        # The codecs are slow to load, and the server's own process must do without them.
        from publisher.content._compressed import CompressedFrames

        return CompressedFrames(self.file)

    def _overlays(self) -> Iterator[tuple[int, ...]]:
        """The planes of a single frame (PS3.3 C.9.2): a side marker is sometimes only there."""
        if self.layout.frames > 1:
            return
        for group in range(0x60000000, 0x60200000, 0x20000):
            if (data := self.file.root.elements.get(group | 0x3000)) is None:
                continue
            rows, columns = (self.attributes.integer(group | tag) for tag in (0x0010, 0x0011))
            origin = self.attributes.numbers(group | 0x0050)
            top, left = origin if len(origin) == 2 else (1, 1)
            swapped = data[3].big and data[0] == "OW"
            if 0 < rows * columns <= min(data[2] * 8, MAX_PIXELS) and not swapped:
                yield data[1], rows, columns, int(top) - 1, int(left) - 1


def with_square_pixels(image: Image.Image, aspect: float, longest: int) -> Image.Image:
    """Stretched where pixels are not square, then made no larger than `longest` a side."""
    width, height = image.width * max(1, 1 / aspect), image.height * max(1, aspect)
    shrink = min(1, longest / max(width, height))
    size = max(1, round(width * shrink)), max(1, round(height * shrink))
    if size == image.size:
        return image
    return image.resize(size, Image.Resampling.BICUBIC, reducing_gap=2)
