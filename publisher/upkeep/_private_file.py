"""The file of a backup: its owner's alone, and under its name only when it is whole."""

import contextlib
import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from hardware._files import sync_folder
from publisher._errors import UsageError

#: The member that makes a ZIP file a backup.
MANIFEST = "discpub-backup.json"


@contextlib.contextmanager
def private_file(path: Path) -> Iterator[BinaryIO]:
    """An earlier backup of that name is replaced, and nothing else is."""
    if os.path.lexists(path) and not _is_replaceable(path):
        raise UsageError(f"{path} is there already and is no backup. Name another file.")
    try:
        descriptor, temporary = tempfile.mkstemp(".part", ".discpub-", path.parent)
    except OSError as error:
        raise UsageError(f"{path} cannot be written: {error.strerror}. Name another.") from error
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        # On a new unit, `backup` typed for `restore` would destroy the only copy.
        if _is_blank(Path(temporary)) and _is_blank(path) is False:
            raise UsageError(
                f"Nothing was saved: this home has no studies or jobs, and {path} is the backup of "
                "one that had. Use `discpub restore`, another --home, or another file."
            )
        os.replace(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise
    sync_folder(path.parent)


def _is_blank(path: Path) -> bool | None:
    """Whether it is of a home with no studies and no jobs. None if it is no backup."""
    try:
        with zipfile.ZipFile(path) as packed, packed.open(MANIFEST) as manifest:
            return bool(json.loads(manifest.read(1000)).get("blank"))
    except (FileNotFoundError, zipfile.BadZipFile, zlib.error, KeyError, ValueError):
        return None


def _is_replaceable(path: Path) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    try:
        with zipfile.ZipFile(path) as earlier:
            return MANIFEST in earlier.namelist()
    except zipfile.BadZipFile:
        return path.stat().st_size == 0
