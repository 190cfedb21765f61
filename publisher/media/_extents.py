"""Bounded reading from a disc or its image, whose contents nobody has vouched for."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from publisher._errors import UnreadableError

#: (offset, length) in bytes. An offset of None stands for zeros that were never recorded.
Extent = tuple[int | None, int]
#: The extents of each file, by its path from the root with "/".
Tree = dict[str, list[Extent]]

MAX_FILES = 1_000_000
MAX_DEPTH = 64
_MAX_STRUCTURE_BYTES = 64 << 20
_MAX_TOTAL_BYTES = 2 << 30
_CHUNK = 1 << 20


@dataclass
class Device:
    descriptor: int
    size: int
    _structure_bytes: int = 0

    def read(self, offset: int, length: int) -> bytes:
        """A descriptor or a directory."""
        self._structure_bytes += length
        if length > _MAX_STRUCTURE_BYTES or self._structure_bytes > _MAX_TOTAL_BYTES:
            raise UnreadableError("its directories claim an impossible size")
        return b"".join(self.chunks([(offset, length)]))

    def chunks(self, extents: list[Extent]) -> Iterator[bytes]:
        for offset, length in extents:
            if length and (offset or 0) + length > self.size:
                raise UnreadableError("the disc or image ends too soon")
            for done in range(0, length, _CHUNK):
                count = min(_CHUNK, length - done)
                if offset is None:
                    yield bytes(count)
                    continue
                try:
                    data = os.pread(self.descriptor, count, offset + done)
                except OSError as error:
                    raise UnreadableError(f"reading failed: {error.strerror}") from error
                if len(data) < count:
                    raise UnreadableError("the disc or image ends too soon")
                yield data
