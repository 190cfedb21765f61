"""Writing files so that they survive power loss, and reading them back from the medium."""

import contextlib
import errno
import hashlib
import os
import stat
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


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Read-only media have nothing to sync, and network file systems may not sync folders.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EROFS):
            raise


def chunks(descriptor: int, length: int, offset: int = 0) -> Iterator[memoryview]:
    """`length` bytes, or fewer if the file ends. Each piece lasts until the next is asked for."""
    buffer = memoryview(bytearray(min(CHUNK, length)))
    end = offset + length
    while offset < end and (count := os.preadv(descriptor, [buffer[: end - offset]], offset)):
        yield buffer[:count]
        offset += count


def write_all(descriptor: int, pieces: Iterable[bytes | memoryview], advance: Advance) -> None:
    offset = 0
    for piece in pieces:
        rest = memoryview(piece)
        while rest:
            rest = rest[os.write(descriptor, rest) :]
        # The disk works while we copy, so that progress is true and the last sync is short.
        _drop_cache(descriptor, offset, len(piece))
        offset += len(piece)
        advance(len(piece))


def write_synced(descriptor: int, pieces: Iterable[bytes | memoryview], advance: Advance) -> None:
    write_all(descriptor, pieces, advance)
    os.fsync(descriptor)


def sync_file(path: Path) -> None:
    with path.open("r+b", buffering=0) as file:
        os.fsync(file.fileno())


def require_writable(folder: Path, *, mounted: bool = False) -> None:
    """Raise OSError unless files can be made in this folder."""
    if not stat.S_ISDIR(folder.stat().st_mode):
        raise OSError(errno.ENOTDIR, "it is not a folder", str(folder))
    if mounted and not folder.resolve().is_mount():
        raise OSError(errno.ENODEV, "nothing is mounted there", str(folder))
    if not os.access(folder, os.W_OK | os.X_OK):
        raise OSError(errno.EACCES, "it may not be written", str(folder))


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
        _sync(descriptor)
        _drop_cache(descriptor)
        size = os.fstat(descriptor).st_size if length is None else length
        return digest(chunks(descriptor, size), advance)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, content: bytes) -> None:
    """Replace a small file in one step."""
    partial = path.with_name(f".{path.stem}.{os.urandom(4).hex()}.tmp")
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
