"""A File-set and the files beside it, written as one disc image."""

import hashlib
import io
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from publisher._errors import AlteredError, HeldError, StorageError, UsageError
from publisher._progress import Progress, unwatched
from publisher.media._checksums import CHECKSUM_FILE, format_checksums
from publisher.media._disc import SECTOR, DiscFile, DiscInstance, FileSet
from publisher.media._layout import MAX_FILE_BYTES, count_sectors, lay_out, sectors_for
from publisher.media._stream import Stream, stream_to

_Source = bytes | Path | DiscInstance


@dataclass(frozen=True)
class Image:
    path: Path
    size: int
    sha256: str
    #: The SHA-256 of every file in the image, by its path from the root.
    files: Mapping[str, str]


def image_sectors(file_set: FileSet | None, extras: Sequence[DiscFile], *, udf: bool) -> int:
    """Exactly the size that `write_image` gives, without reading any file."""
    return count_sectors(_sizes(_contents(file_set, extras), file_set), udf=udf)


def most_sectors(file_set: FileSet | None, extras: Sequence[DiscFile]) -> int:
    """Never less than `image_sectors`, with or without UDF, and much quicker."""
    sizes = _sizes(_contents(file_set, extras), file_set)
    leaves = {name.rpartition("/")[0] for name in sizes}
    folders = sum(each.count("/") + 1 for each in leaves)
    # A file's names in three file systems share a sector, and its UDF entry takes one.
    return 400 + sum(sectors_for(size) + 2 for size in sizes.values()) + 6 * folders


def write_image(
    file_set: FileSet | None,
    extras: Sequence[DiscFile],
    path: Path,
    *,
    volume_id: str,
    created: datetime,
    udf: bool,
    progress: Progress = unwatched,
) -> Image:
    """Write the image, with a checksum list of its own. It appears at `path` only when whole."""
    contents = _contents(file_set, extras)
    sizes = _sizes(contents, file_set)
    head, tail = lay_out(sizes, volume_id=volume_id, created=created, udf=udf)
    total = len(head) + sum(map(sectors_for, sizes.values())) * SECTOR + len(tail)
    partial = None
    try:
        descriptor, partial = tempfile.mkstemp(".part", f".{path.stem}-", path.parent)
        with stream_to(descriptor, lambda done: progress(done, total)) as stream:
            stream.write(head)
            files = {name: _copy(source, sizes[name], stream) for name, source in contents.items()}
            # The list lies last, so that the image can be hashed in the pass that hashes its files.
            listing = format_checksums(_kept_checksums(file_set, contents) | files)
            files[CHECKSUM_FILE] = _copy(listing, len(listing), stream)
            stream.write(tail)
            sha256 = stream.finish()
        os.replace(partial, path)
        partial = None
    except OSError as error:
        raise StorageError(
            f"The disc image {path} ({total / 1e6:,.0f} MB) cannot be written: {error.strerror}. "
            "Make room in its folder and check that it can be written to."
        ) from error
    finally:
        if partial:
            Path(partial).unlink(missing_ok=True)
    return Image(path, total, sha256, files)


def _contents(file_set: FileSet | None, extras: Sequence[DiscFile]) -> dict[str, _Source]:
    """The files in the order in which they lie on the disc."""
    pairs: list[tuple[str, _Source]] = [("DICOMDIR", file_set.dicomdir)] if file_set else []
    pairs += ((each.path, each.source) for each in extras if "/" not in each.path)
    if file_set:
        pairs += ((entry.file_id, entry.item) for entry in file_set.entries)
    pairs += ((each.path, each.source) for each in extras if "/" in each.path)
    if not pairs:
        raise UsageError("There is nothing to put on the disc.")
    contents: dict[str, _Source] = {}
    for name, source in pairs:
        if name in contents or name == CHECKSUM_FILE:
            raise UsageError(f"Two files would be called {name!r} on the disc. Rename one of them.")
        contents[name] = source
    return contents


def _kept_checksums(file_set: FileSet | None, contents: Mapping[str, _Source]) -> dict[str, str]:
    if not file_set or not file_set.kept_checksums:
        return {}
    written = {name.upper() for name in (*contents, CHECKSUM_FILE)}
    kept = file_set.kept_checksums.items()
    return {name: digest for name, digest in kept if name.upper() not in written}


def _sizes(contents: Mapping[str, _Source], file_set: FileSet | None) -> dict[str, int]:
    sizes = {name: _size(source) for name, source in contents.items()}
    listing = _kept_checksums(file_set, contents) | dict.fromkeys(contents, "0" * 64)
    return sizes | {CHECKSUM_FILE: len(format_checksums(listing))}


def _size(source: _Source) -> int:
    if isinstance(source, bytes):
        return len(source)
    if isinstance(source, Path):
        try:
            return source.stat().st_size
        except OSError as error:
            raise _unreadable(source, error) from error
    if source.size > MAX_FILE_BYTES:
        raise HeldError(
            f"Instance {source.instance.sop_uid} is {source.size:,} bytes, and a file on an "
            "ISO 9660 disc must be smaller than 4 GiB. Leave it out, or keep it compressed."
        )
    return source.size


def _copy(source: _Source, size: int, stream: Stream) -> str:
    """Put a file in the image, fill its last sector, and return its SHA-256."""
    if isinstance(source, bytes):
        stream.write(source)
        digest = hashlib.sha256(source)
    elif isinstance(source, Path):
        digest = hashlib.sha256()
        with _open(source) as file:
            _pour(file, source, size, stream, (digest,))
    else:
        digest = _copy_instance(source, stream)
    stream.write(bytes(-size % SECTOR))
    return digest.hexdigest()


def _copy_instance(item: DiscInstance, stream: Stream) -> "hashlib._Hash":
    instance = item.instance
    on_disc = hashlib.sha256(item.header)
    stream.write(item.header)
    with _open(instance.path) as file:
        own_header = bytearray(instance.data_offset)
        _read(file, instance.path, memoryview(own_header))
        as_stored = on_disc if own_header == item.header else hashlib.sha256(own_header)
        digests = (on_disc,) if as_stored is on_disc else (on_disc, as_stored)
        _pour(file, instance.path, instance.size - instance.data_offset, stream, digests)
    if as_stored.hexdigest() != instance.sha256:
        raise _altered(instance.path)
    return on_disc


def _pour(
    file: io.FileIO, path: Path, left: int, stream: Stream, digests: Sequence["hashlib._Hash"]
) -> None:
    """Copy the rest of a file, which must be `left` bytes."""
    while left:
        room = stream.room(left)
        if not (count := _read(file, path, room)):
            raise _altered(path)
        for digest in digests:
            digest.update(room[:count])
        stream.advance(count)
        left -= count
    if _read(file, path, memoryview(bytearray(1))):
        raise _altered(path)


def _open(path: Path) -> io.FileIO:
    try:
        return io.FileIO(path)
    except OSError as error:
        raise _unreadable(path, error) from error


def _read(file: io.FileIO, path: Path, room: memoryview) -> int:
    try:
        return file.readinto(room) or 0
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: OSError) -> AlteredError:
    return AlteredError(
        f"{path} can no longer be read: {error.strerror}. Restore it or send it again, then retry."
    )


def _altered(path: Path) -> AlteredError:
    return AlteredError(
        f"{path} has changed since it was first read, so it was not published. Check the disk "
        "that holds it, and restore it or send it again."
    )
