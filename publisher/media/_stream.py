"""Bytes that go to a file and are hashed on the way, by threads of their own."""

import contextlib
import errno
import fcntl
import hashlib
import mmap
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor

_BLOCK = 2 << 20
#: Enough that no thread waits for another one's slow moment.
_BLOCKS_UNDER_WAY = 6


@contextlib.contextmanager
def stream_to(descriptor: int, report: Callable[[int], None]) -> Iterator["Stream"]:
    """`report` is told how many bytes have come. The descriptor is closed at the end."""
    try:
        with (
            ThreadPoolExecutor(1, "image-hash") as hasher,
            ThreadPoolExecutor(1, "image-write") as writer,
        ):
            yield Stream(_Output(descriptor), hasher, writer, report)
    finally:
        os.close(descriptor)


class _Output:
    """Writes past the page cache where the file system lets it.

    Filling the cache costs more processor time than hashing does, and it pushes out the very
    instances that are being copied.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        self._direct = False
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETFL, self._flags | os.O_DIRECT)
            self._direct = True

    def write(self, data: memoryview) -> None:
        if len(data) < _BLOCK:
            self._use_cache()
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except OSError as error:
                # Each file system has its own rules of alignment, and a short write breaks them.
                if error.errno != errno.EINVAL or not self._direct:
                    raise
                self._use_cache()

    def _use_cache(self) -> None:
        fcntl.fcntl(self._descriptor, fcntl.F_SETFL, self._flags)
        self._direct = False


class Stream:
    """Fills a block while two other threads hash and write those before it, each in order."""

    def __init__(
        self, output: _Output, hasher: Executor, writer: Executor, report: Callable[[int], None]
    ) -> None:
        self._output, self._hasher, self._writer, self._report = output, hasher, writer, report
        self._block = _new_block()
        self._filled = self._done = 0
        self._hash = hashlib.sha256()
        self._pending: deque[tuple[memoryview, Future[None], Future[None]]] = deque()

    def room(self, wanted: int) -> memoryview:
        """Where up to `wanted` bytes may be put; `advance` says how many were."""
        if self._filled == _BLOCK:
            self._hand_over()
        return self._block[self._filled : self._filled + wanted]

    def advance(self, count: int) -> None:
        self._filled += count

    def write(self, data: bytes | bytearray) -> None:
        rest = memoryview(data)
        while rest:
            room = self.room(len(rest))
            room[:] = rest[: len(room)]
            self._filled += len(room)
            rest = rest[len(room) :]

    def finish(self) -> str:
        """The SHA-256 of everything, once it is written."""
        self._hand_over()
        while self._pending:
            self._oldest()
        return self._hash.hexdigest()

    def _hand_over(self) -> None:
        full = self._block[: self._filled]
        hashed = self._hasher.submit(self._hash.update, full)
        self._pending.append((self._block, hashed, self._writer.submit(self._output.write, full)))
        self._done += self._filled
        crowded = len(self._pending) >= _BLOCKS_UNDER_WAY
        self._block, self._filled = self._oldest() if crowded else _new_block(), 0
        self._report(self._done)

    def _oldest(self) -> memoryview:
        """The block that was handed over first, once it is free again."""
        block, hashed, written = self._pending.popleft()
        hashed.result()
        written.result()
        return block


def _new_block() -> memoryview:
    # Direct writing needs aligned memory, and a shared mapping to be safe from a fork (open(2)).
    return memoryview(mmap.mmap(-1, _BLOCK, mmap.MAP_SHARED))
