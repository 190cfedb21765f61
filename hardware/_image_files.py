"""The files of an ISO 9660 image: their names, and where their bytes are."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import pycdlib
from pycdlib.pycdlibexception import PyCdlibException

from hardware import _files
from hardware._errors import HardwareError
from hardware._recorder import SECTOR

#: PS3.10 8.2 and 8.5, but for letter case.
_FILE_ID = re.compile(r"(\w{1,8}/){0,7}\w{1,8}", re.ASCII)


@dataclass(frozen=True, slots=True)
class ImageFile:
    path: PurePosixPath
    #: (offset, length) in the image. A file of 4 GiB or more has several.
    extents: tuple[tuple[int, int], ...]

    @property
    def size(self) -> int:
        return sum(length for _, length in self.extents)

    def pieces(self, image: int) -> Iterator[memoryview]:
        for offset, length in self.extents:
            yield from _files.chunks(image, length, offset)


def _name(record: Any, tree: str) -> str:
    if tree == "rr_path":
        name: str = record.rock_ridge.name().decode()
    else:
        name = record.file_identifier().decode("utf-16-be" if tree == "joliet_path" else "ascii")
        name = re.sub(r"\.?(;\d+)?$", "", name)
    if name in ("", ".", "..") or re.search(r"[/\\\0]", name):
        raise ValueError(f"it has a file named {name!r}")
    return name


def _walk(folder: Any, tree: str, path: PurePosixPath) -> dict[PurePosixPath, ImageFile]:
    files: dict[PurePosixPath, ImageFile] = {}
    for record in folder.children:
        if record.is_dot() or record.is_dotdot():
            continue
        child = path / _name(record, tree)
        if record.is_dir():
            files |= _walk(record, tree, child)
        else:
            earlier = files[child].extents if child in files else ()
            length = record.get_data_length()
            extent = (record.extent_location() * SECTOR if length else 0, length)
            files[child] = ImageFile(child, (*earlier, extent))
    return files


def list_files(image: Path) -> list[ImageFile]:
    """Under their long names, but for DICOM File IDs, which must stay in upper case."""
    iso = pycdlib.PyCdlib()
    try:
        with image.open("rb") as file:
            iso.open_fp(file)
            root = PurePosixPath()
            short = _walk(iso.get_record(iso_path="/"), "iso_path", root)
            long = {}
            if iso.has_rock_ridge():
                long = _walk(iso.get_record(rr_path="/"), "rr_path", root)
            elif iso.has_joliet():
                long = _walk(iso.get_record(joliet_path="/"), "joliet_path", root)
    except (PyCdlibException, OSError, ValueError, struct.error) as error:
        raise HardwareError(f"The disc image cannot be read ({error}). Retry the job.") from error
    files = []
    for path, entry in long.items():
        plain = short.get(PurePosixPath(str(path).upper()))
        same = plain and plain.extents == entry.extents and _FILE_ID.fullmatch(str(path))
        files.append(plain if plain and same else entry)
    # The tree of long names need not have every file.
    listed = {entry.extents for entry in files}
    return files + [entry for entry in short.values() if entry.extents not in listed]
