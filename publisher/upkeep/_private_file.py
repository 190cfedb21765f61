"""The file of a backup: its owner's alone, and under its name only when it is whole."""

import contextlib
import json
import os
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from hardware._files import sync_folder
from publisher._errors import UsageError
from publisher.archive._archive import CATALOG

#: The member that makes a ZIP file a backup.
MANIFEST = "discpub-backup.json"
_LARGEST_BLANK_CATALOG = 16 << 20
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, sqlite3.DatabaseError)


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
        if _of_blank_home(Path(temporary)) and _of_blank_home(path) is False:
            raise UsageError(
                f"Nothing was saved: this home has no studies or jobs, and {path} is the backup of "
                "one that had. Use `discpub restore`, another --home, or another file."
            )
        os.replace(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise
    sync_folder(path.parent)


def _of_blank_home(path: Path) -> bool | None:
    """Whether it is of a home with no studies and no jobs. None if it is no backup."""
    try:
        with zipfile.ZipFile(path) as packed, packed.open(MANIFEST) as manifest:
            said = json.loads(manifest.read(1000)).get("blank")
            # The first release's manifests do not say.
            return _has_blank_catalog(packed) if said is None else bool(said)
    except (FileNotFoundError, *_DAMAGE):
        return None


def _has_blank_catalog(packed: zipfile.ZipFile) -> bool:
    catalog = packed.getinfo(f"archive/{CATALOG}")
    if catalog.file_size > _LARGEST_BLANK_CATALOG:
        return False
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.deserialize(packed.read(catalog))
        return is_blank(db)


def is_blank(catalog: sqlite3.Connection) -> bool:
    return not catalog.execute("SELECT 1 FROM jobs UNION ALL SELECT 1 FROM instances").fetchone()


def _is_replaceable(path: Path) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    try:
        with zipfile.ZipFile(path) as earlier:
            return MANIFEST in earlier.namelist()
    except zipfile.BadZipFile:
        return path.stat().st_size == 0
