"""Adding files to a folder, all or none, on a file system as plain as FAT.

New files are first written to a hidden work folder on the same medium. A journal then lists the
renames that follow, and the last rename commits. Until then, `recover` undoes them.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from hardware import _files

_WORK = ".discpub-work"


def inside(folder: Path, path: PurePosixPath) -> Path | None:
    """Where a file goes, unless a link or a file in place of a folder is in its way."""
    if path.is_absolute() or ".." in path.parts:
        return None
    for part in path.parts:
        if os.path.lexists(folder) and not folder.is_dir():
            return None
        folder /= part
        if folder.is_symlink():
            return None
    return None if folder.exists() and not folder.is_file() else folder


class FolderUpdate:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._work = folder / _WORK
        self._journal = self._work / "journal"

    def begin(self) -> None:
        self._work.mkdir()

    def staged(self, index: int) -> Path:
        return self._work / f"{index}.new"

    def _kept(self, index: int) -> Path:
        return self._work / f"{index}.old"

    def commit(self, paths: Sequence[PurePosixPath]) -> None:
        """Put the staged files in place, in this order."""
        replaced = [(self._folder / path).exists() for path in paths]
        for index, path in enumerate(paths):
            if replaced[index]:
                shutil.copyfile(self._folder / path, self._kept(index))
                _files.sync_file(self._kept(index))
        entries = [[str(path), old] for path, old in zip(paths, replaced, strict=True)]
        _files.write_whole(self._journal, json.dumps(entries).encode())
        for index, path in enumerate(paths):
            (self._folder / path.parent).mkdir(parents=True, exist_ok=True)
            if index == len(paths) - 1:
                for parent in {parent for path in paths for parent in path.parents}:
                    _files.sync_folder(self._folder / parent)
            self.staged(index).replace(self._folder / path)
        _files.sync_folder(self._folder / paths[-1].parent)

    def recover(self) -> None:
        """Undo an update that did not commit, and remove the work folder."""
        if self._work.is_symlink():
            self._work.unlink()
        if not self._work.exists():
            return
        try:
            listed = json.loads(self._journal.read_bytes())
            entries = [(PurePosixPath(path), bool(old)) for path, old in listed]
        except (FileNotFoundError, ValueError, TypeError):
            entries = []
        if entries and self.staged(len(entries) - 1).exists():
            for index, (path, replaced) in enumerate(entries):
                self._undo(index, path, replaced)
        # Without the journal, missing staged files are no longer taken for renamed ones.
        self._journal.unlink(missing_ok=True)
        _files.sync_folder(self._work)
        shutil.rmtree(self._work)
        _files.sync_folder(self._folder)

    def _undo(self, index: int, path: PurePosixPath, replaced: bool) -> None:
        if (target := inside(self._folder, path)) is None:
            return
        if not replaced:
            if not self.staged(index).exists():
                target.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                for parent in path.parents[:-1]:
                    (self._folder / parent).rmdir()
        elif self._kept(index).exists() and not self.staged(index).exists():
            self._kept(index).replace(target)
