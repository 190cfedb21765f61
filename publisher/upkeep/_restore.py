"""Makes a home from a backup. Nothing is changed until all of it has been unpacked and checked."""

import contextlib
import json
import os
import re
import shutil
import stat
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from publisher._errors import DiscpubError, StorageError, UsageError
from publisher._progress import Progress, unwatched
from publisher.archive._archive import CATALOG, Archive
from publisher.archive._audit import audit
from publisher.archive._database import DamagedCatalogError, Database
from publisher.archive._files import sync_folder
from publisher.settings._home import Home
from publisher.upkeep import _space
from publisher.upkeep._backup import FORMAT, WITHHELD, WORKING
from publisher.upkeep._private_file import MANIFEST

_CATALOG = f"archive/{CATALOG}"
_INSTANCE = re.compile(r"archive/instances/[0-9]{4}-[0-9]{2}-[0-9]{2}/[0-9]+\.dcm")
_STAGE = ".restoring"
_DAMAGED = "The backup is damaged, or is none: {}. Nothing was changed. Use another."
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError)


@dataclass(frozen=True)
class Restored:
    made_at: str
    #: Where whatever the home held before now lies.
    set_aside: Path | None


def restore(
    home: Home, file: BinaryIO, actor: str, *, force: bool, progress: Progress = unwatched
) -> Restored:
    with home.claim():
        used = _is_in_use(home)
        if used and not force:
            raise UsageError(
                f"{home.path} has settings, studies or history of its own. "
                "Give --force to have them moved aside, or name an empty folder with --home."
            )
        # On the archive's disk, which may not be the home's.
        stage = home.archive / _STAGE
        shutil.rmtree(stage, ignore_errors=True)
        try:
            made_at = _unpack(file, stage, progress)
            _ready(stage / "archive", actor, made_at)
            aside = _exchange(home, stage)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    if not used and not any(path.parent != aside / "archive" for path in _files(aside)):
        shutil.rmtree(aside)
        return Restored(made_at, None)
    return Restored(made_at, aside)


def _files(folder: Path) -> Iterator[Path]:
    return (path for path in folder.rglob("*") if not path.is_dir())


def _is_in_use(home: Home) -> bool:
    folders = (home.profiles, home.labels, home.archive / "instances")
    if home.settings_file.exists() or any(any(_files(folder)) for folder in folders):
        return True
    try:
        with (
            contextlib.closing(Database(home.archive / CATALOG)) as database,
            database.read() as db,
        ):
            # A nightly backup may well run before anyone restores one.
            query = "SELECT 1 FROM jobs UNION ALL SELECT 1 FROM audit WHERE action != 'backed up'"
            return bool(db.execute(query).fetchone())
    except DiscpubError:
        return True


def _unpack(file: BinaryIO, stage: Path, progress: Progress) -> str:
    try:
        with zipfile.ZipFile(file) as packed:
            members = [each for each in packed.infolist() if each.filename != MANIFEST]
            _check_members(packed.infolist())
            made_at = _read_manifest(packed)
            needed, free = sum(each.file_size for each in members), _space.usage(stage.parent)[1]
            if needed > free:
                raise StorageError(
                    f"The backup needs {needed // 10**6} MB, and {free // 10**6} MB are free. "
                    "Free some space."
                )
            for done, member in enumerate(members):
                progress(done, len(members))
                path = stage / member.filename
                path.parent.mkdir(parents=True, exist_ok=True)
                with packed.open(member) as source, open(path, "xb", opener=_private) as target:
                    shutil.copyfileobj(source, target, 1 << 20)
                    target.flush()
                    os.fdatasync(target.fileno())
    except (*_UNREADABLE, FileExistsError, NotADirectoryError) as error:
        raise DiscpubError(_DAMAGED.format(error)) from error
    for folder, _, _ in os.walk(stage):
        sync_folder(Path(folder))
    return made_at


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _check_members(members: list[zipfile.ZipInfo]) -> None:
    if not {MANIFEST, _CATALOG} <= {each.filename for each in members}:
        raise DiscpubError(_DAMAGED.format("it has no manifest or no catalog"))
    for member in members:
        name, parts = member.filename, member.filename.split("/")
        plain = stat.S_IFMT(member.external_attr >> 16) in (0, stat.S_IFREG)
        encrypted = member.flag_bits & 1
        placed = (
            parts[0] not in WORKING or name in (_CATALOG, WITHHELD) or _INSTANCE.fullmatch(name)
        )
        if encrypted or not (plain and placed) or {"", ".", ".."} & set(parts):
            raise DiscpubError(_DAMAGED.format(f"{name!r} has no place in one"))


def _read_manifest(packed: zipfile.ZipFile) -> str:
    try:
        with packed.open(MANIFEST) as file:
            manifest = json.loads(file.read(1000))
        newer, made_at = manifest["format"] > FORMAT, str(manifest["made_at"])
    except (ValueError, KeyError, TypeError) as error:
        raise DiscpubError(_DAMAGED.format("its manifest cannot be read")) from error
    if newer:
        raise DiscpubError("The backup is from a newer discpub. Upgrade this one.")
    return made_at


def _ready(folder: Path, actor: str, made_at: str) -> None:
    """Opening the catalog upgrades an older one, and refuses a newer one."""
    try:
        if not (folder / CATALOG).stat().st_size:  # which SQLite would take for a new one
            raise DamagedCatalogError
        with contextlib.closing(Archive(folder)) as archive:
            with archive.database.read() as db:
                if db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                    raise DamagedCatalogError
                newest = db.execute(
                    "SELECT uid, max(i.id) FROM studies s JOIN instances i"
                    " ON study = s.id AND live GROUP BY s.id"
                ).fetchall()
            archive.arrivals.mark_published(dict(newest))
            audit(archive.database, actor, "restored", detail=f"the backup of {made_at}")
    except DamagedCatalogError as error:
        raise DiscpubError(_DAMAGED.format("its catalog cannot be read")) from error


def _exchange(home: Home, stage: Path) -> Path:
    aside = Path(tempfile.mkdtemp(prefix=time.strftime("replaced-%Y-%m-%d-"), dir=home.path))
    (aside / "archive").mkdir()
    incoming = [path for path in stage.iterdir() if path.name != "archive"]
    # Instance files leave first and come last: any that had no catalog would be burned again.
    for path in sorted(home.archive.iterdir(), key=lambda each: each.name != "instances"):
        if path.name not in (_STAGE, "lost+found"):
            shutil.move(path, aside / "archive" / path.name)
    outgoing = {home.settings_file, home.profiles, home.labels}
    for path in outgoing | {home.path / each.name for each in incoming}:
        if os.path.lexists(path):
            shutil.move(path, aside / path.name)
    # Job numbers start again where the backup left off.
    shutil.rmtree(home.spool / "jobs", ignore_errors=True)
    for path in incoming:
        shutil.move(path, home.path / path.name)
    for path in sorted((stage / "archive").iterdir(), key=lambda each: each.name == "instances"):
        path.rename(home.archive / path.name)
    sync_folder(home.archive)
    sync_folder(home.path)
    return aside
