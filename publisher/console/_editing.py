"""Finds a table of the settings or a profile by its path, and changes it in its file."""

import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from jobprofiles._errors import ConfigError
from jobprofiles._profile import Profile
from jobprofiles._toml import read_toml
from jobprofiles._validate import canonical, suggest, validate
from publisher._errors import NotFoundError, UsageError
from publisher.archive._audit import audit
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._fields import (
    Model,
    file_only_values,
    is_file_only,
    is_table,
    named_models,
    place_of,
    table_models,
)
from publisher.console._places import check_place
from publisher.console._toml_file import TomlFile
from publisher.jobs._label_faults import profile_label_fault
from publisher.jobs._site import check_profile
from publisher.settings._home import Home
from publisher.settings._model import Settings

PROFILES = "profiles"

_saving = threading.Lock()


@dataclass(frozen=True)
class Node:
    """One table, or a collection of named ones."""

    path: tuple[str, ...]
    file: Path
    #: Several for a recorder that does not exist yet: one for each driver.
    models: Sequence[Model]
    #: None for a table that does not exist yet, and for a collection.
    current: BaseModel | None = None
    #: Only for a collection. A broken profile is None.
    named: Mapping[str, BaseModel | None] | None = None
    #: It is one of a collection.
    is_named: bool = False
    problem: str = ""

    def model_for(self, driver: object) -> Model:
        if self.current:
            return type(self.current)
        if len(self.models) == 1:
            return self.models[0]
        if isinstance(driver, str) and driver in self.drivers:
            return self.drivers[driver]
        raise UsageError(f"driver: use one of: {', '.join(self.drivers)}.")

    @property
    def drivers(self) -> dict[str, Model]:
        having = (model for model in self.models if "driver" in model.model_fields)
        return {model.model_fields["driver"].default: model for model in having}


def find(site: Context, path: str) -> Node:
    steps = path.strip("/").split("/")
    if steps[0] == PROFILES:
        return _profile(site, "/".join(steps[1:]))
    home = site.home
    node = Node((), home.settings_file, [Settings], home.settings, problem=home.settings_problem)
    for step in steps:
        node = _child(node, step)
    return node


def change(site: Context, actor: str, path: str, version: str, values: Mapping[str, Any]) -> None:
    """Set these keys and no others; None removes one. Makes a named table that is not there."""
    with _saving:
        node = find(site, path)
        if node.named is not None:
            raise UsageError(f"Name one of the {node.path[-1]}, as in {node.path[-1]}/NAME.")
        model = node.model_for(values.get("driver"))
        _check_keys(model, values)
        changes = dict(values)
        if driver := model.model_fields.get("driver"):
            if changes.setdefault("driver", driver.default) != driver.default:
                raise UsageError("A recorder's driver cannot change. Add a new recorder instead.")
            changes = {"driver": changes.pop("driver")} | changes
        file = TomlFile(node.file, version)
        if node.path[0] == PROFILES:
            file.set((), changes)
            _check_profile(site, node, file.values())
        else:
            file.set(node.path, changes)
            _check_settings(site, file)
        file.save()
    # Keys alone: a value may be a secret.
    detail = f"{'/'.join(node.path)}: {', '.join(values) or 'added'}"
    audit(site.database, actor, "changed settings", detail=detail)


def remove(site: Context, actor: str, path: str, version: str) -> None:
    with _saving:
        node = find(site, path)
        if not node.is_named:
            raise UsageError("Only a named table, such as a peer or a profile, can be removed.")
        file = TomlFile(node.file, version)
        if node.path[0] != PROFILES:
            file.remove(node.path)
            _check_settings(site, file)
            file.save()
        elif node.file.exists():
            _check_profile(site, node, {})
            node.file.unlink()
        else:
            raise NotFoundError("This profile has no file, so there is nothing to remove.")
    audit(site.database, actor, "changed settings", detail=f"{'/'.join(node.path)}: removed")


def _child(node: Node, step: str) -> Node:
    if node.named is not None:
        name = next((each for each in node.named if each.lower() == step.lower()), step)
        current = node.named.get(name)
        path = (*node.path, name)
        return Node(path, node.file, node.models, current, is_named=True, problem=node.problem)
    info = type(node.current).model_fields.get(step) if node.current else None
    if info is None or not is_table(info):
        raise NotFoundError("The settings have no such table.")
    path, value = (*node.path, step), getattr(node.current, step)
    if models := named_models(info.annotation):
        return Node(path, node.file, models, named=value or {}, problem=node.problem)
    return Node(path, node.file, table_models(info.annotation), value, problem=node.problem)


def _profile(site: Context, name: str) -> Node:
    entries = {each.name: each for each in site.core.profiles.entries()}
    folder, name = site.home.profiles, name.strip().upper()
    if not name:
        named = {each.name: each.profile for each in entries.values()}
        return Node((PROFILES,), folder, [Profile], named=named)
    entry = entries.get(name)
    if entry is None and not re.fullmatch(r"[A-Z0-9][A-Z0-9_ -]{0,15}", name):
        raise UsageError("A profile's name is an AE title: up to 16 letters, digits, _ and -.")
    file = (entry and entry.path) or folder / f"{name}.toml"
    current, problem = (entry.profile, entry.problem) if entry else (None, "")
    if problem:
        # One that only names a recorder or label which is gone can be mended here.
        try:
            current = site.core.profiles.build(name, read_toml(file).values, file)
        except ConfigError:
            current = None
    problem = problem or profile_label_fault(site.home.labels, current)
    return Node((PROFILES, name), file, [Profile], current, is_named=True, problem=problem)


def _check_keys(model: Model, values: Mapping[str, Any]) -> None:
    for key in values:
        info = model.model_fields.get(key)
        if info is None or is_table(info):
            raise UsageError(f"{key}: unknown key. {suggest(key, model.model_fields)}")
        if is_file_only(info):
            raise _file_only(key)


def _file_only(key: str) -> RefusedError:
    return RefusedError(403, "file_only", f"{key} is changed or removed only in the file.")


def _check_profile(site: Context, node: Node, values: dict[str, Any]) -> None:
    profile = site.core.profiles.build(node.path[1], values, node.file.name)
    check_profile(site.home, profile)
    before = read_toml(node.file).values if node.file.exists() else {}
    kept = set(map(canonical, values))
    for key, info in Profile.model_fields.items():
        if is_file_only(info) and canonical(key) in set(map(canonical, before)) - kept:
            raise _file_only(key)


class _Trial(Home):
    """The home as it would be with other settings."""

    def __init__(self, home: Home, settings: Settings) -> None:
        vars(self).update(vars(home))
        self._tried = settings

    @property
    def settings(self) -> Settings:
        return self._tried


def _check_settings(site: Context, file: TomlFile) -> None:
    home, source = site.home, file.path.name
    stored = read_toml(file.path).values if file.path.exists() else {}
    current = validate(Settings, stored, source, home.path)
    before = file_only_values(current)
    settings = validate(Settings, file.values(), source, home.path)
    after = file_only_values(settings)
    for key in before.keys() | after.keys():
        if before.get(key) != after.get(key):
            raise _file_only(key)
    for name, recorder in settings.recorders.items():
        for key, info in type(recorder).model_fields.items():
            value, was = getattr(recorder, key), getattr(current.recorders.get(name), key, None)
            if (place := place_of(info)) and value not in (None, was):
                check_place(key, place, value, home.path)
    for entry in site.core.profiles.entries():
        try:
            if entry.profile:
                check_profile(_Trial(home, settings), entry.profile)
        except ConfigError as error:
            raise UsageError(f"Change profile {entry.name} first. It has {error}") from error
