"""Finds the files in whatever a user names: folders, disc images, drives and ZIP archives."""

import lzma
import os
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from publisher._errors import NotFoundError, StorageError, UnreadableError
from publisher.dicom._meta import has_prefix
from publisher.media._claims import ABSENT, Claims, read_claims
from publisher.media._dicomdir import MAX_DICOMDIR_BYTES, parse_directory, walk
from publisher.media._disc import SECTOR
from publisher.media._extents import MAX_FILES
from publisher.media._volume import FolderVolume, Volume, folded, open_volume, printable

#: More than the largest optical disc holds.
MAX_UNPACKED_BYTES = 128 << 30
#: Such as a ZIP in an image in a ZIP.
MAX_NESTING = 3

_ZIP_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    ValueError,
    NotImplementedError,
)


@dataclass(frozen=True, slots=True)
class SourceFile:
    path: Path
    #: For messages: as the user named it, then its place in any image or archive.
    name: str
    #: Why there is no file to read at `path`, though there should be; empty if there is one.
    problem: str = ""
    #: What a checksum list on its medium says that it should be; empty if none does.
    sha256: str = ""
    #: A DICOMDIR lists it as an instance.
    listed: bool = False
    #: It is the README.TXT beside a DICOMDIR.
    readme: bool = False


def find_files(
    paths: Sequence[Path], scratch: Path, *, max_bytes: int = MAX_UNPACKED_BYTES
) -> Iterator[SourceFile]:
    """Every file once, DICOM or not, and everything that should be there but cannot be had.

    Images and archives are unpacked into `scratch`, which the caller removes: at most
    `max_bytes` in all, and under names of our own, so that no name in them becomes a path.
    """
    for path in paths:
        if not os.path.lexists(path):
            raise NotFoundError(f"{path} does not exist. Name files, folders, images or drives.")
    return _Finder(scratch, max_bytes).find(paths)


def packed_content(path: Path) -> str:
    """What a ZIP archive or disc image holds, unpacking nothing: "dicom", "unknown" or "".

    It is unknown if something in it is encrypted, damaged or packed again.
    """
    try:
        if (kind := _container_kind(path)) == "image":
            with open_volume(path) as volume:
                return _content(volume)
        if kind:
            with _open_zip(path) as archive:
                return _content(_ZipVolume(archive))
    except UnreadableError:
        return "unknown"
    return ""


def _content(volume: Volume) -> str:
    for name in volume.sizes:
        if has_prefix(next(volume.chunks(name), b"")):
            return "dicom"
    return "unknown" if any(folded(n).endswith((".ZIP", ".ISO")) for n in volume.sizes) else ""


class _ZipVolume(Volume):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members: dict[str, zipfile.ZipInfo] = {}
        for member in archive.infolist():
            name = member.filename.replace("\\", "/")
            if name.endswith("/") or stat.S_ISLNK(member.external_attr >> 16):
                continue
            while name in self._members:
                name += f";{len(self._members)}"
            self._members[name] = member
        super().__init__("", {name: each.file_size for name, each in self._members.items()}, [])

    def chunks(self, name: str) -> Iterator[bytes]:
        if self._members[name].flag_bits & 1:
            raise UnreadableError("it is encrypted: unpack the archive with its password first")
        try:
            with self._archive.open(self._members[name]) as file:
                while data := file.read(1 << 20):
                    yield data
        except _ZIP_ERRORS as error:
            raise UnreadableError(f"it cannot be unpacked: {error}") from error


class _Finder:
    def __init__(self, scratch: Path, max_bytes: int) -> None:
        self._scratch, self._max_bytes = scratch, max_bytes
        self._bytes = self._count = 0
        self._seen: set[tuple[int, int]] = set()

    def find(self, paths: Sequence[Path]) -> Iterator[SourceFile]:
        for path in paths:
            if os.path.isdir(path):
                yield from self._folder(path)
            elif folded(path.name) == "DICOMDIR":
                # Whoever names a DICOMDIR means its File-set.
                yield from self._listed_beside(path)
            else:
                yield from self._local(path)

    def _folder(self, folder: Path) -> Iterator[SourceFile]:
        # Listed before anything is unpacked, in case `scratch` lies inside it.
        volume = FolderVolume(folder)
        claims = read_claims(volume)
        for name, problem in (*volume.problems, *claims.problems):
            yield SourceFile(folder / name, printable(str(folder / name)), problem)
        for name in volume.sizes:
            yield from _claimed(self._local(folder / name), folder / name, claims, name)

    def _listed_beside(self, path: Path) -> Iterator[SourceFile]:
        volume = FolderVolume(path.parent)
        try:
            if path.name not in volume.sizes:
                raise UnreadableError("it cannot be read")
            file_ids = _file_ids(volume, path.name)
        except UnreadableError as error:
            problem = f"{str(error).rstrip('.')}. Name its folder instead."
            yield SourceFile(path, printable(str(path)), problem)
            return
        claims, folder = read_claims(volume, only_root=True), path.parent
        for name, problem in claims.problems:
            if problem != ABSENT:
                yield SourceFile(folder / name, printable(str(folder / name)), problem)
        for file_id in (*file_ids, *claims.readmes):
            if found := volume.find(file_id):
                yield from _claimed(self._local(folder / found), folder / found, claims, found)
            else:
                yield SourceFile(folder / file_id, printable(f"{folder}/{file_id}"), ABSENT)

    def _local(self, path: Path) -> Iterator[SourceFile]:
        name = printable(str(path))
        try:
            status = os.stat(path)
        except OSError as error:
            yield SourceFile(path, name, f"it cannot be read: {error.strerror}")
            return
        if (status.st_dev, status.st_ino) in self._seen:
            return
        self._seen.add((status.st_dev, status.st_ino))
        if stat.S_ISBLK(status.st_mode):
            yield from self._container(path, name, "image", 0)
        elif stat.S_ISREG(status.st_mode):
            yield from self._file(path, name, 0)
        else:
            yield SourceFile(path, name, "it is not an ordinary file")

    def _file(self, path: Path, name: str, depth: int) -> Iterator[SourceFile]:
        try:
            kind = _container_kind(path)
        except OSError as error:
            yield SourceFile(path, name, f"it cannot be read: {error.strerror}")
            return
        if not kind:
            yield SourceFile(path, name)
        elif depth == MAX_NESTING:
            yield SourceFile(path, name, "it is packed too deeply: unpack the outer files first")
        else:
            yield from self._container(path, name, kind, depth)

    def _container(self, path: Path, name: str, kind: str, depth: int) -> Iterator[SourceFile]:
        try:
            if kind == "image":
                with open_volume(path) as volume:
                    yield from self._unpack(volume, path, name, depth)
            else:
                with _open_zip(path) as archive:
                    yield from self._unpack(_ZipVolume(archive), path, name, depth)
        except UnreadableError as error:
            yield SourceFile(path, name, printable(str(error).removeprefix(f"{path} ")))

    def _unpack(self, volume: Volume, path: Path, name: str, depth: int) -> Iterator[SourceFile]:
        # No file yields more than the size that it states, so the limits hold before writing.
        size = sum(volume.sizes.values())
        if self._bytes + size > self._max_bytes or self._count + len(volume.sizes) > MAX_FILES:
            raise UnreadableError(
                f"unpacking it would pass the limit of {self._max_bytes / 1e6:,.0f} MB or "
                f"{MAX_FILES:,} files: unpack it yourself and name the folder"
            )
        self._bytes += size
        self._count += len(volume.sizes)
        claims = read_claims(volume)
        for inner, problem in (*volume.problems, *claims.problems):
            yield SourceFile(path, printable(f"{name}/{inner}" if inner else name), problem)
        try:
            self._scratch.mkdir(parents=True, exist_ok=True)
            if size > shutil.disk_usage(self._scratch).free:
                raise self._no_room(name, f"it needs {size / 1e6:,.0f} MB")
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
            for number, inner in enumerate(volume.sizes):
                copy, shown = folder / str(number), printable(f"{name}/{inner}")
                try:
                    with open(copy, "wb") as file:
                        file.writelines(volume.chunks(inner))
                except UnreadableError as error:
                    copy.unlink()
                    yield SourceFile(path, shown, printable(str(error)))
                else:
                    yield from _claimed(self._file(copy, shown, depth + 1), copy, claims, inner)
        except OSError as error:
            raise self._no_room(name, error.strerror) from error

    def _no_room(self, name: str, why: str | None) -> StorageError:
        return StorageError(f"{name} cannot be unpacked into {self._scratch}: {why}. Make room.")


def _container_kind(path: Path) -> str:
    """ "zip", "image" or "", by content: names say little, and a preamble may hold anything."""
    with open(path, "rb", buffering=0) as file:
        start = file.read(132)
        if has_prefix(start):
            return ""
        if start[:4] == b"PK\3\4":
            return "zip" if _is_archive(path) else ""
        return (
            "image" if os.pread(file.fileno(), 5, 16 * SECTOR + 1) in (b"CD001", b"BEA01") else ""
        )


def _is_archive(path: Path) -> bool:
    """Java libraries and office documents are ZIP files too, and viewers bring hundreds."""
    try:
        with _open_zip(path) as archive:
            return not {"META-INF/MANIFEST.MF", "[Content_Types].xml"} & set(archive.namelist())
    except UnreadableError:
        return True  # So that the damage is reported.


def _open_zip(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except _ZIP_ERRORS as error:
        raise UnreadableError("the ZIP archive is damaged or cut short: copy it again") from error


def _file_ids(volume: Volume, name: str) -> list[str]:
    directory = parse_directory(volume.read(name, MAX_DICOMDIR_BYTES))
    return [record.file_id for record, _ in walk(directory.roots) if record.file_id]


def _claimed(
    files: Iterator[SourceFile], path: Path, claims: Claims, name: str
) -> Iterator[SourceFile]:
    """Adds what the medium says of the file at `path`, which is not said of files packed in it."""
    sha256 = claims.checksums.get(name, "")
    listed, readme = name in claims.instances, name in claims.readmes
    for file in files:
        claimed = (sha256 or listed or readme) and file.path == path
        yield replace(file, sha256=sha256, listed=listed, readme=readme) if claimed else file
