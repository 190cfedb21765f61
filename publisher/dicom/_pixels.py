"""What the Image Pixel Module promises of the pixel data (PS3.3 C.7.6.3, PS3.5 8)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from publisher.dicom._dataset import JPEG_STARTS, DataSet
from publisher.dicom._parser import PIXEL_DATA

SAMPLES_PER_PIXEL = 0x00280002
PHOTOMETRIC_INTERPRETATION = 0x00280004
PLANAR_CONFIGURATION = 0x00280006
NUMBER_OF_FRAMES = 0x00280008
ROWS, COLUMNS = 0x00280010, 0x00280011
BITS_ALLOCATED, BITS_STORED, HIGH_BIT = 0x00280100, 0x00280101, 0x00280102
PIXEL_REPRESENTATION = 0x00280103
#: Integer, float and double float pixel data.
PIXEL_TAGS = (PIXEL_DATA, 0x7FE00008, 0x7FE00009)
PIXEL_DATA_PROVIDER_URL = 0x00287FE0
#: The Extended Offset Table, its lengths and the total length: true only of encapsulated data.
OFFSET_TABLE_TAGS = (0x7FE00001, 0x7FE00002, 0x7FE00003)

#: A position and a length.
Span = tuple[int, int]


@dataclass(frozen=True, slots=True)
class PixelLayout:
    rows: int
    columns: int
    samples: int
    frames: int
    bits_allocated: int
    bits_stored: int
    signed: bool
    photometric: str

    @property
    def frame_bits(self) -> int:
        """Of one frame with every sample present, as decoders give it."""
        return self.rows * self.columns * self.samples * self.bits_allocated

    @property
    def decoded_length(self) -> int:
        return (self.frame_bits * self.frames + 7) // 8

    @property
    def native_length(self) -> int:
        """Two pixels share their chroma in native 4:2:2 data (PS3.3 C.7.6.3.1.2)."""
        if self.samples == 3 and self.photometric.endswith("_422"):
            return self.decoded_length * 2 // 3
        return self.decoded_length


def pixel_layout(data: DataSet) -> PixelLayout:
    bits = data.integer(BITS_ALLOCATED) or 0
    return PixelLayout(
        rows=data.integer(ROWS) or 0,
        columns=data.integer(COLUMNS) or 0,
        samples=data.integer(SAMPLES_PER_PIXEL) or 1,
        frames=max(1, data.integer(NUMBER_OF_FRAMES) or 1),
        bits_allocated=bits,
        bits_stored=data.integer(BITS_STORED) or bits,
        signed=data.integer(PIXEL_REPRESENTATION) == 1,
        photometric=data.code(PHOTOMETRIC_INTERPRETATION).upper(),
    )


def encapsulated_items(data: DataSet) -> tuple[Span, Iterator[Span]]:
    """The Basic Offset Table, and the fragments that are not empty."""
    _, at, length, _, _ = data.elements[PIXEL_DATA]
    items = data.parser.fragments(at, at + length)
    table = next(items, (at, 0))
    if table[1] and data.parser.source.read(table[0], 4).startswith(JPEG_STARTS):
        # The writer left out the table's item instead of leaving it empty.
        data.parser.regular = False
        items, table = itertools.chain([table], items), (at, 0)
    return table, (span for span in items if span[1])
