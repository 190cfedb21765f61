"""Writing files so that they survive power loss, and reading them back from the medium."""

import contextlib
import errno
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

CHUNK = 4 << 20

#: Called with the number of bytes that a piece of work has just got through. It may raise.
Advance = Callable[[int], None]


def unwatched(count: int) -> None:
    """The `Advance` of work that nobody watches."""


def _drop_cache(descriptor: int, offset: int = 0, length: int = 0) -> None:
    """Forget clean pages, and start writing dirty ones."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, offset, length, os.POSIX_FADV_DONTNEED)


def chunks(descriptor: int, length: int, offset: int = 0) -> Iterator[memoryview]:
    """`length` bytes, or fewer if the file ends. Each piece lasts until the next is asked for."""
    buffer = memoryview(bytearray(min(CHUNK, length)))
    end = offset + length
    while offset < end and (count := os.preadv(descriptor, [buffer[: end - offset]], offset)):
        yield buffer[:count]
        offset += count


def write_synced(descriptor: int, pieces: Iterable[bytes | memoryview], advance: Advance) -> None:
    offset = 0
    for piece in pieces:
        rest = memoryview(piece)
        while rest:
            rest = rest[os.write(descriptor, rest) :]
        # The disk works while we copy, so that progress is true and the last sync is short.
        _drop_cache(descriptor, offset, len(piece))
        offset += len(piece)
        advance(len(piece))
    os.fsync(descriptor)


def digest(pieces: Iterable[bytes | memoryview], advance: Advance = unwatched) -> str:
    sha256 = hashlib.sha256()
    for piece in pieces:
        sha256.update(piece)
        advance(len(piece))
    return sha256.hexdigest()


def read_back(path: Path, advance: Advance = unwatched, length: int | None = None) -> str:
    """The SHA-256 of a file, or of its start, as the medium holds it and not as the cache does."""
    with path.open("rb", buffering=0) as file:
        descriptor = file.fileno()
        with contextlib.suppress(OSError):  # A read-only medium has nothing to sync.
            os.fsync(descriptor)
        _drop_cache(descriptor)
        size = os.fstat(descriptor).st_size if length is None else length
        return digest(chunks(descriptor, size), advance)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Network and FUSE file systems may not sync folders at all.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def write_whole(path: Path, content: bytes) -> None:
    """Replace a small file in one step."""
    partial = path.with_name(f".{path.stem}.{os.getpid()}.tmp")
    try:
        with partial.open("wb", buffering=0) as file:
            write_synced(file.fileno(), [content], unwatched)
        partial.replace(path)
    finally:
        discard(partial)
    sync_folder(path.parent)


def discard(path: Path) -> None:
    """Remove a file while cleaning up, when a failure must not hide the error being handled."""
    with contextlib.suppress(OSError):
        path.unlink()


def cause(error: OSError) -> str:
    """The system's words, without Python's error number and quotes."""
    return error.strerror or str(error)
