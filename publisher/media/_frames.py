"""Divides encapsulated pixel data into frames (PS3.5 A.4), with or without an offset table."""

import itertools
import struct
from collections.abc import Iterator

from publisher._errors import UnreadableError
from publisher.dicom._dataset import DataSet
from publisher.dicom._pixels import Span, encapsulated_items
from publisher.dicom._source import Source
from publisher.media._codestreams import EOI, SIGNATURES, UnsupportedError

#: Of one frame, compressed or decoded. Each worker holds a few copies of one frame at a time.
MAX_FRAME_SIZE = 256 * 2**20
MAX_FRAGMENTS = 1_000_000
#: The segment count and first offset of an RLE frame say as much as a signature (PS3.5 G.5).
_RLE_SIGNATURE_LENGTH = 8


class Frames:
    """The compressed frames of a data set, read one at a time."""

    def __init__(self, data: DataSet, count: int) -> None:
        self._source = source = data.parser.source
        table, items = encapsulated_items(data)
        self._fragments = fragments = list(itertools.islice(items, MAX_FRAGMENTS + 1))
        if len(fragments) > MAX_FRAGMENTS:
            raise UnsupportedError(f"it has more than the limit of {MAX_FRAGMENTS:,} fragments")
        if len(fragments) < count:
            raise UnreadableError(f"it holds {len(fragments):,} of {count:,} frames")
        self.size = sum(length for _, length in fragments)
        if len(fragments) == count:
            starts = list(range(count))
        else:
            starts = _by_table(source, table, fragments, count)
            starts = starts or _by_signature(source, fragments, count)
        if len(starts) < count:
            raise UnreadableError(f"it holds {len(starts):,} of {count:,} frames")
        if len(starts) > count:
            raise UnsupportedError(
                f"it holds {len(starts):,} frames, but Number of Frames says {count:,}"
            )
        self._bounds = [*starts, len(fragments)]

    def __iter__(self) -> Iterator[bytes]:
        for first, after in itertools.pairwise(self._bounds):
            spans = self._fragments[first:after]
            if sum(length for _, length in spans) > MAX_FRAME_SIZE:
                raise UnsupportedError(
                    f"a frame is larger than the limit of {MAX_FRAME_SIZE:,} bytes"
                )
            yield b"".join(self._source.read(*span) for span in spans)


def _by_table(source: Source, table: Span, fragments: list[Span], count: int) -> list[int]:
    """Empty unless every entry of the Basic Offset Table points at a fragment, in order."""
    if count == 1 or table[1] != 4 * count:
        return []
    index_at = {at - fragments[0][0]: index for index, (at, _) in enumerate(fragments)}
    starts = [index_at.get(at, -1) for at in struct.unpack(f"<{count}I", source.read(*table))]
    in_order = starts[0] == 0 and all(a < b for a, b in itertools.pairwise(starts))
    return starts if in_order else []


def _by_signature(source: Source, fragments: list[Span], count: int) -> list[int]:
    """The fragments that begin as the first one does."""
    first = source.read(fragments[0][0], _RLE_SIGNATURE_LENGTH)
    signature = next((each for each in SIGNATURES if first.startswith(each)), None)
    if signature is None and first[4:] != b"\x40\0\0\0":
        return [0]
    wanted = signature or first
    starts = [i for i, (at, _) in enumerate(fragments) if source.read(at, len(wanted)) == wanted]
    if len(starts) <= count:
        return starts
    # A thumbnail, or chance, can begin a fragment too; but a frame follows another's end marker.
    return [i for i in starts if i == 0 or EOI in source.read(sum(fragments[i - 1]) - 4, 4)]
