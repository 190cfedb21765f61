"""The built-in profiles and a site's own, read again whenever their files change."""

import logging
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jobprofiles._errors import ConfigError
from jobprofiles._profile import Profile
from jobprofiles._toml import read_toml
from jobprofiles._validate import canonical, suggest, validate

DEFAULT = "DEFAULT"

_BUILT_IN = Path(__file__).with_name("builtin")
# Notepad adds ".txt" unasked. Names that begin with a dot or "~" are editors' own files.
_FILE = re.compile(r"([^.~].*?)(?:\.toml)+(?:\.txt)?", re.IGNORECASE)
# An editor empties a file before it writes it; for this long, empty means "being saved".
_SAVING_SECONDS = 2

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ProfileEntry:
    #: The AE title, in upper case.
    name: str
    #: None when the file is broken; `problem` then says how.
    profile: Profile | None
    problem: str = ""
    #: The site's file; None for a built-in profile that the site has left alone.
    path: Path | None = None

    @property
    def being_saved(self) -> bool:
        try:
            stat = self.path.stat() if self.path else None
        except OSError:
            return True
        return bool(
            stat and not stat.st_size and 0 <= time.time() - stat.st_mtime < _SAVING_SECONDS
        )


class ProfileLibrary:
    """`check` raises ConfigError for a profile that names something the site does not have."""

    def __init__(self, folder: Path, check: Callable[[Profile], None] | None = None) -> None:
        self._folder = folder
        self._check = check
        self._built_in = {path.stem: read_toml(path).values for path in _BUILT_IN.glob("*.toml")}
        self._cache: dict[str, tuple[object, ProfileEntry]] = {}

    def entries(self) -> list[ProfileEntry]:
        files = self._files()
        return [self._entry(name, files) for name in sorted({*self._built_in, *files})]

    def for_title(self, called_ae: str) -> ProfileEntry:
        """The profile that a called AE title selects: DEFAULT for an unknown one."""
        files, name = self._files(), called_ae.strip().upper()
        return self._entry(name if name in files or name in self._built_in else DEFAULT, files)

    def named(self, name: str) -> tuple[str, Profile]:
        """The profile that a person asked for, with its name as listed."""
        entry = self.for_title(name)
        if entry.name != name.strip().upper():
            known = [each.name for each in self.entries()]
            raise ConfigError(f"There is no profile {name!r}. {suggest(name, known)}")
        if entry.profile is None:
            raise ConfigError(entry.problem)
        return entry.name, entry.profile

    def build(self, name: str, values: dict[str, Any], source: object) -> Profile:
        """A site's keys laid over the built-in profile of that name, if there is one.

        So a file that changes one key of ANONYMOUS does not stop it from de-identifying.
        """
        given = {canonical(key) for key in values}
        inherited = {
            k: v for k, v in self._built_in.get(name, {}).items() if canonical(k) not in given
        }
        return validate(Profile, inherited | values, source, self._folder.parent)

    def _files(self) -> dict[str, list[Path]]:
        files: dict[str, list[Path]] = {}
        try:
            names = sorted(os.listdir(self._folder))
        except FileNotFoundError:
            return files
        except OSError as error:
            raise ConfigError(f"{self._folder}: cannot be read: {error.strerror}.") from error
        for name in names:
            if match := _FILE.fullmatch(name):
                files.setdefault(match[1].strip().upper(), []).append(self._folder / name)
        return files

    def _entry(self, name: str, files: dict[str, list[Path]]) -> ProfileEntry:
        paths = files.get(name, [])
        version = [_version(path) for path in paths]
        cached = self._cache.get(name)
        if cached is None or cached[0] != version:
            cached = self._cache[name] = (version, self._read(name, paths))
        entry = cached[1]
        if entry.profile and self._check:
            try:
                self._check(entry.profile)
            except ConfigError as error:
                return ProfileEntry(name, None, f"{entry.path or name}: {error}", entry.path)
        return entry

    def _read(self, name: str, paths: list[Path]) -> ProfileEntry:
        if not paths:
            return ProfileEntry(name, self.build(name, {}, name))
        path = paths[0]
        try:
            if len(paths) > 1:
                raise ConfigError(f"{path}: {paths[1].name} names the same profile. Remove one.")
            if not re.fullmatch(r"[ -\[\]-~]{1,16}", name):
                raise ConfigError(
                    f"{path}: the name is an AE title, so it takes at most 16 ASCII characters. "
                    "Rename the file."
                )
            document = read_toml(path)
            if document.notice:
                _log.warning("%s", document.notice)
            return ProfileEntry(name, self.build(name, document.values, path), path=path)
        except ConfigError as error:
            return ProfileEntry(name, None, str(error), path)


def _version(path: Path) -> tuple[object, ...] | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return path, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
