"""Any one frame of compressed pixel data, decoded exactly as it would be for a disc.

Codecs can crash, so only worker processes come here.
"""

import io
import itertools
import struct
from collections.abc import Iterator

from publisher._errors import UnreadableError
from publisher.dicom._dataset import DataSet, DicomFile
from publisher.dicom._parser import ITEM, PIXEL_DATA, SEQUENCE_END, UNDEFINED, Encoding, Parser
from publisher.dicom._pixels import (
    NUMBER_OF_FRAMES,
    PIXEL_REPRESENTATION,
    SAMPLES_PER_PIXEL,
    pixel_layout,
)
from publisher.dicom._source import Source
from publisher.dicom._syntaxes import EXPLICIT_LITTLE
from publisher.dicom._writer import Writer, element_header
from publisher.media._decompress import DecompressingWriter
from publisher.media._frames import Frames


class _Memory(Source):
    def __init__(self, data: bytes) -> None:
        self.size, self._data = len(data), data

    def window(self, at: int, length: int) -> tuple[bytes, int]:
        return self._data, 0


class CompressedFrames:
    def __init__(self, file: DicomFile) -> None:
        root = file.root
        self._syntax = file.transfer_syntax
        self._frames = Frames(root, pixel_layout(root).frames)
        self._reader: Iterator[bytes] = iter(self._frames)
        self._next = 0
        tags = (t for t in root.elements if SAMPLES_PER_PIXEL <= t <= PIXEL_REPRESENTATION)
        self._description = DataSet(root.parser, {tag: root.elements[tag] for tag in tags})

    def decode(self, index: int) -> DicomFile:
        """An uncompressed image whose last frame is the one asked for."""
        if index < self._next:
            self._reader, self._next = iter(self._frames), 0
        frame = next(itertools.islice(self._reader, index - self._next, None))
        self._next = index + 1
        try:
            return self._decompress([frame])
        except UnreadableError:
            if not index:
                raise
            # Some writers put the JPEG tables in the first frame only.
            return self._decompress([next(iter(self._frames)), frame])

    def _decompress(self, frames: list[bytes]) -> DicomFile:
        excerpt = io.BytesIO()
        Writer(excerpt).data_set(self._description, {NUMBER_OF_FRAMES: ("IS", b"%d" % len(frames))})
        excerpt.write(element_header(PIXEL_DATA, "OB", UNDEFINED))
        for tag, value in [(ITEM, b""), *((ITEM, frame) for frame in frames), (SEQUENCE_END, b"")]:
            excerpt.write(struct.pack("<HHI", tag >> 16, tag & 0xFFFF, len(value)) + value)
        out = io.BytesIO()
        DecompressingWriter(out, self._syntax).data_set(_parse(excerpt))
        root = _parse(out)
        return DicomFile(root.parser.source, 0, EXPLICIT_LITTLE, root)


def _parse(written: io.BytesIO) -> DataSet:
    parser = Parser(_Memory(written.getvalue()))
    return DataSet(parser, parser.data_set(0, Encoding(explicit=True, big=False)))
