"""Changes some keys of a TOML file, and leaves the rest as its author wrote it."""

import hashlib
import os
import stat
import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from jobprofiles._toml import MAX_BYTES, read_toml
from jobprofiles._validate import canonical
from publisher._errors import StorageError, UsageError
from publisher.console._errors import RefusedError


def version_of(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    except FileNotFoundError:
        return "absent"


class TomlFile:
    def __init__(self, path: Path, version: str) -> None:
        """`version` is that of the file which the person saw."""
        self.path, self._version = path, version
        self.check_unchanged()
        self._document = tomlkit.parse(read_toml(path).text if path.exists() else "")

    def check_unchanged(self) -> None:
        if version_of(self.path) != self._version:
            message = f"{self.path.name} has changed meanwhile. Load the page again to see how."
            raise RefusedError(409, "changed", message)

    def set(self, place: Sequence[str], changes: Mapping[str, Any]) -> None:
        """None removes a key."""
        table = self._table(place)
        for key, value in changes.items():
            spelled = _spelling(table, key)
            if value is None:
                table.pop(spelled, None)
                continue
            try:
                table[spelled] = _inline(value)
            except (TOMLKitError, TypeError, ValueError) as error:
                raise UsageError(f"{key}: a settings file cannot hold this value.") from error

    def remove(self, place: Sequence[str]) -> None:
        table = self._table(place[:-1])
        if table.pop(_spelling(table, place[-1]), None) is None:
            raise UsageError(f"{self.path.name} does not have it, so there is nothing to remove.")

    def values(self) -> dict[str, Any]:
        """As the appliance would read them from the text that `save` writes."""
        text = self._document.as_string()
        try:
            if len(text.encode()) <= MAX_BYTES:
                return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            pass
        raise UsageError(f"This change cannot be made here. Edit {self.path} instead.")

    def save(self) -> None:
        """Whole or not at all."""
        target = self.path.resolve()
        try:
            # The dot keeps it from being taken for a profile.
            descriptor, part = tempfile.mkstemp(prefix=".", suffix=".part", dir=target.parent)
            try:
                with open(descriptor, "wb") as file:
                    file.write(self._document.as_string().encode() or b"\n")
                    if target.exists():
                        os.fchmod(descriptor, stat.S_IMODE(target.stat().st_mode))
                    file.flush()
                    os.fsync(descriptor)
                self.check_unchanged()
                os.replace(part, target)
            finally:
                Path(part).unlink(missing_ok=True)
        except OSError as error:
            raise StorageError(f"{target} cannot be written: {error.strerror}.") from error

    def _table(self, place: Sequence[str]) -> Any:
        table: Any = self._document
        for depth, key in enumerate(place, 1):
            spelled = _spelling(table, key)
            if spelled not in table:
                inline = isinstance(table, InlineTable)
                table[spelled] = (
                    tomlkit.inline_table() if inline else tomlkit.table(depth < len(place))
                )
            table = table[spelled]
        return table


def _spelling(table: Any, key: str) -> str:
    """The key as the file has it, in whatever letter case."""
    alike = [each for each in table if each.lower() == key.lower()]
    # Two recorders may be "a-1" and "a 1", so a table's name must match more closely.
    alike += [
        each
        for each in table
        if canonical(each) == canonical(key) and not isinstance(table[each], Mapping)
    ]
    return str(alike[0]) if alike else key


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value
