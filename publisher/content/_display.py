"""From stored values to what a screen shows: the pipelines of PS3.4 N.2 and PS3.3 C.7.6.3.

viewer/shading.js does the same for the real pixels, from the same Display.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from pydicom.pixels.processing import _expand_segmented_lut

from publisher._errors import UnreadableError
from publisher.content._attributes import Attributes

Pixels = NDArray[Any]
Picture = NDArray[np.uint8]

# Their Modality LUT undoes a logarithm for analysis and is not for display (PS3.3 C.8.7.1.1.2).
_ANGIOGRAPHY = "1.2.840.10008.5.1.4.1.1.12."
_SEGMENTATION = "1.2.840.10008.5.1.4.1.1.66."
_COLOURS = ("Red", "Green", "Blue")


@dataclass(frozen=True, slots=True)
class Table:
    """A lookup table. Inputs beyond either end take that end's entry."""

    first: int
    entries: Pixels

    def __call__(self, values: Pixels) -> Pixels:
        index = np.clip(values.astype(np.int64) - self.first, 0, len(self.entries) - 1)
        return self.entries[index]


@dataclass(frozen=True, slots=True)
class Display:
    slope: float = 1
    intercept: float = 0
    modality: Table | None = None
    #: Centre and width.
    window: tuple[float, float] | None = None
    function: str = "LINEAR"
    #: To 8 bits. It takes the window's place.
    voi: Table | None = None
    inverse: bool = False
    #: To 8-bit RGB.
    palette: Table | None = None

    def rescale(self, stored: Pixels) -> Pixels:
        if self.modality:
            return self.modality(stored)
        return stored.astype(np.float64) * self.slope + self.intercept

    def shade(self, stored: Pixels) -> Picture:
        if self.palette:
            return self.palette(stored)
        values = np.nan_to_num(self.rescale(stored))
        grey = self.voi(values) if self.voi else np.rint(self.windowed(values) * 255)
        return np.asarray(255 - grey if self.inverse else grey, np.uint8)

    def windowed(self, values: Pixels) -> Pixels:
        """PS3.3 C.11.2.1.2 and C.11.2.1.3, from 0 to 1."""
        assert self.window
        centre, width = self.window
        if self.function == "SIGMOID":
            return np.asarray(0.5 + np.tanh(2 * (values - centre) / width) / 2)
        if self.function == "LINEAR":
            centre, width = centre - 0.5, width - 1
        if width <= 0:
            return np.asarray(values > centre, np.float64)
        return np.asarray(np.clip((values - centre) / width + 0.5, 0, 1))


def stated_display(frame: Attributes) -> Display:
    """What the attributes ask for. With neither window nor table, see `fitted_window`."""
    signed = frame.integer("PixelRepresentation") == 1
    photometric = frame.text("PhotometricInterpretation")
    if photometric == "PALETTE COLOR":
        return Display(palette=_palette(frame, signed))
    display = Display(
        inverse=photometric == "MONOCHROME1" or frame.text("PresentationLUTShape") == "INVERSE"
    )
    if not frame.text("SOPClassUID").startswith(_ANGIOGRAPHY):
        table, _ = _table(frame.items("ModalityLUTSequence"), signed)
        slope = frame.number("RescaleSlope") or frame.number("DoseGridScaling") or 1
        intercept = frame.number("RescaleIntercept")
        display = replace(display, modality=table, slope=slope, intercept=intercept)
    centres, widths = frame.numbers("WindowCenter"), frame.numbers("WindowWidth")
    if centres and widths and widths[0] > 0:
        function = frame.text("VOILUTFunction")
        if function not in ("SIGMOID", "LINEAR_EXACT"):
            # LINEAR is defined from a width of 1; maps of small real numbers have narrower ones.
            function = "LINEAR" if widths[0] >= 1 else "LINEAR_EXACT"
        display = replace(display, window=(centres[0], widths[0]), function=function)
    negative = not display.modality and (signed or display.intercept < 0)
    table, bits = _table(frame.items("VOILUTSequence"), negative)
    if table:
        top = max(2**bits - 1, int(table.entries.max()))
        entries = np.rint(table.entries * (255 / top)).astype(np.uint8)
        display = replace(display, voi=Table(table.first, entries))
        display = replace(
            display, window=display.window or (table.first + len(entries) / 2, len(entries))
        )
    return display


def fitted_window(frames: Iterable[tuple[Attributes, Pixels]]) -> tuple[float, float]:
    """From the least to the greatest value. One for all frames, so that a cine does not flicker."""
    ends: list[float] = []
    for frame, stored in frames:
        display = stated_display(frame)
        if stored.dtype.kind == "f":
            stored = stored[np.isfinite(stored)]
        elif padding := frame.numbers("PixelPaddingValue"):
            stored = stored[stored != np.array(int(padding[0])).astype(stored.dtype)]
        if stored.size:
            some = stored if display.modality else np.array([stored.min(), stored.max()])
            values = display.rescale(some)
            ends += [float(values.min()), float(values.max())]
        # Eight bits without a window are ready for the screen, unless they number segments.
        ready = stored.dtype == np.uint8 and frame.integer("BitsStored") == 8
        if ready and not frame.text("SOPClassUID").startswith(_SEGMENTATION):
            ends += display.rescale(np.array([0, 255])).tolist()
    low, high = min(ends, default=0), max(ends, default=0)
    width = high - low or 1
    return low + width / 2, width


class Shader:
    """Applies displays, through a table of every stored value once that is the cheaper way."""

    def __init__(self) -> None:
        self._key: object = None
        self._table: Picture | None = None

    def __call__(self, display: Display, stored: Pixels) -> Picture:
        if stored.dtype.kind == "f" or stored.itemsize > 2:
            return display.shade(stored)
        unsigned = np.dtype(f"u{stored.itemsize}")
        key = (stored.dtype, _identity(display))
        if key != self._key:
            self._key, self._table = key, None
            # A display seen once may never come again, as with PET's slope for each slice.
            if stored.size < 256**stored.itemsize:
                return display.shade(stored)
        if self._table is None:
            every = np.arange(256**stored.itemsize, dtype=unsigned).view(stored.dtype)
            self._table = display.shade(every)
        return self._table.take(stored.view(unsigned), axis=0)


def _identity(display: Display) -> object:
    tables = (display.modality, display.voi, display.palette)
    plain = replace(display, modality=None, voi=None, palette=None)
    return plain, [table and (table.first, table.entries.tobytes()) for table in tables]


def colour_picture(samples: Pixels, photometric: str, bits: int) -> Picture:
    """RGB from three samples a pixel."""
    if bits > 8:
        samples = samples >> (bits - 8)
    if photometric == "RGB":
        return samples.astype(np.uint8, copy=False)
    if photometric.startswith("YBR_FULL"):
        size = samples.shape[1::-1]
        ybr = Image.frombytes("YCbCr", size, samples.astype(np.uint8, copy=False).tobytes())
        return np.asarray(ybr.convert("RGB"))
    if photometric.startswith("YBR_PARTIAL"):
        full = (samples - np.array([16.0, 128, 128])) * [255 / 219, 255 / 224, 255 / 224]
        shifted = np.clip(np.rint(full + np.array([0, 128, 128])), 0, 255).astype(np.uint8)
        return colour_picture(shifted, "YBR_FULL", 8)
    raise UnreadableError("its colour model is not one that previews are made of")


def _descriptor(values: list[float], signed: bool) -> tuple[int, int, int]:
    """PS3.3 C.11.1.1: only the second value can be negative, whatever the VR says."""
    count, first, bits = (int(value) & 0xFFFF for value in values)
    return count or 65536, first - 65536 if signed and first > 32767 else first, bits


def _entries(item: Attributes, key: str, count: int) -> Pixels:
    data = item.raw(key)
    if count <= len(data) <= count + 1 and count > 1:
        return np.frombuffer(data, np.uint8, count).astype(np.uint16)
    return np.array(item.numbers(key)[:count], np.int64).astype(np.uint16)


def _table(items: list[Attributes], signed: bool) -> tuple[Table | None, int]:
    if not items or len(values := items[0].numbers("LUTDescriptor")) != 3:
        return None, 0
    count, first, bits = _descriptor(values, signed)
    entries = _entries(items[0], "LUTData", count)
    return Table(first, entries) if len(entries) else None, min(bits, 16)


def _palette(frame: Attributes, signed: bool) -> Table:
    values = frame.numbers("RedPaletteColorLookupTableDescriptor")
    if len(values) != 3:
        raise UnreadableError("its palette is missing")
    count, first, bits = _descriptor(values, signed)
    channels = []
    for colour in _COLOURS:
        key = f"{colour}PaletteColorLookupTableData"
        if segments := frame.raw(f"Segmented{key}"):
            words = tuple(segments if bits == 8 else map(int, frame.numbers(f"Segmented{key}")))
            expanded = _expand_segmented_lut(words, "B" if bits == 8 else "<H")
            channels.append(np.array(expanded[:count], np.uint16))
        else:
            channels.append(_entries(frame, key, count))
    entries = np.stack(channels, axis=1)
    # Entries of 8 bits come in either half of a 16-bit word, whatever the descriptor says.
    return Table(first, (entries >> 8 if entries.max() > 255 else entries).astype(np.uint8))
