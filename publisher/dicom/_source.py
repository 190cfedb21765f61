"""Random access to the bytes of a data set, in constant memory, whether deflated or not."""

import bisect
import os
import zlib
from collections.abc import Iterator

from publisher._errors import UnreadableError

#: No file on an ISO 9660 level 1 disc can be larger.
MAX_INFLATED_SIZE = 4 * 2**30
CHUNK = 2**20
_WINDOW = 2**16
_CHECKPOINT_EVERY = 32 * CHUNK


def _read(descriptor: int, at: int, length: int) -> bytes:
    try:
        data = os.pread(descriptor, length, at)
        # Network and FUSE file systems may give less than there is.
        while len(data) < length and (
            more := os.pread(descriptor, length - len(data), at + len(data))
        ):
            data += more
        return data
    except OSError as error:
        raise UnreadableError(f"the file cannot be read: {error.strerror}") from error


class Source:
    """An open file. It is read, not mapped: a file that shrinks must not kill the process."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.size = os.fstat(descriptor).st_size
        self._window, self._base = b"", 0

    def window(self, at: int, length: int) -> tuple[bytes, int]:
        """Bytes that cover the range as far as it exists, and the position of their first."""
        if at < self._base or min(at + length, self.size) > self._base + len(self._window):
            wanted = max(0, min(max(length, _WINDOW), self.size - at))
            self._window, self._base = self._fetch(at, wanted), at
            if len(self._window) < wanted:
                raise UnreadableError("the file shrank while it was being read")
        return self._window, self._base

    def read(self, at: int, length: int) -> bytes:
        window, base = self.window(at, length)
        return window[at - base : at - base + length]

    def chunks(self, at: int, length: int) -> Iterator[bytes]:
        for start in range(at, at + length, CHUNK):
            yield self.read(start, min(CHUNK, at + length - start))

    def _fetch(self, at: int, length: int) -> bytes:
        return _read(self.descriptor, at, length)


class InflatedSource(Source):
    """The inflated bytes of a deflated data set (PS3.5 A.5); positions count from its start."""

    def __init__(self, file: Source, start: int) -> None:
        super().__init__(file.descriptor)
        first = file.read(start, 2)
        # Some writers add the zlib wrapper that the standard leaves out.
        wrapped = first[:1] == b"\x78" and int.from_bytes(first) % 31 == 0
        self._inflater = zlib.decompressobj(15 if wrapped else -15)
        self._input, self._output, self._block = start, 0, b""
        self._checkpoints = [(0, start, self._inflater.copy())]
        while not self._inflater.eof:
            self._advance()
            if self._output > MAX_INFLATED_SIZE:
                raise UnreadableError(
                    f"the data set inflates to more than the limit of {MAX_INFLATED_SIZE:,} bytes"
                )
            if self._output - self._checkpoints[-1][0] >= _CHECKPOINT_EVERY:
                self._checkpoints.append((self._output, self._input, self._inflater.copy()))
        self.size = self._output

    def _advance(self) -> None:
        """Inflate the next block, which then ends at `_output`."""
        data = self._inflater.unconsumed_tail
        if not data:
            data = _read(self.descriptor, self._input, _WINDOW)
            self._input += len(data)
        try:
            self._block = self._inflater.decompress(data, CHUNK)
        except zlib.error as error:
            raise UnreadableError(f"the deflated data set is damaged ({error})") from error
        if not (data or self._block or self._inflater.eof):
            raise UnreadableError("the deflated data set is cut short")
        self._output += len(self._block)

    def _fetch(self, at: int, length: int) -> bytes:
        nearest = bisect.bisect_right(self._checkpoints, at, key=lambda each: each[0]) - 1
        output, position, inflater = self._checkpoints[nearest]
        if at < self._output - len(self._block) or output > self._output:
            self._output, self._input, self._inflater = output, position, inflater.copy()
            self._block = b""
        parts = []
        while True:
            base = self._output - len(self._block)
            if self._output > at:
                parts.append(self._block[max(0, at - base) : at + length - base])
            if self._output >= at + length or self._inflater.eof:
                return b"".join(parts)
            self._advance()
