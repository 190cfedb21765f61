"""Turns typed values into a pydantic model, in any letter case, with errors that suggest a cure."""

import difflib
from collections.abc import Collection, Mapping
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from jobprofiles._errors import ConfigError

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], values: Mapping[str, Any], source: object, base: Path) -> Model:
    """`source` names the values in errors. Relative paths are taken from `base`."""
    folder = _Folder(base)
    folded = folder.fold(model, dict(values), "")
    problems = folder.problems
    if not problems:
        try:
            return model.model_validate(folded)
        except ValidationError as error:
            problems = [_describe(each, folded) for each in error.errors()]
    raise ConfigError("\n".join(f"{source}: {problem}" for problem in problems))


def canonical(word: str) -> str:
    """What two spellings of one key or choice have in common."""
    return "".join(letter for letter in word.lower() if letter not in " -_")


def suggest(word: str, known: Collection[str]) -> str:
    by_form = {canonical(each): each for each in known}
    if close := difflib.get_close_matches(canonical(word), by_form, 1, 0.7):
        return f"Did you mean {by_form[close[0]]}?"
    return f"Use one of: {', '.join(known)}."


class _Folder:
    """Walks values beside their annotations and respells keys and choices."""

    def __init__(self, base: Path) -> None:
        self.base = base
        self.problems: list[str] = []

    def fold(self, kind: Any, value: Any, where: str) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if origin is Annotated:
            return self.fold(arguments[0], value, where)
        if origin in (Union, UnionType):
            return self._union([each for each in arguments if each is not type(None)], value, where)
        if origin is Literal and isinstance(value, str):
            return self._choice(arguments, value, where)
        if origin in (dict, Mapping) and isinstance(value, dict):
            return {k: self.fold(arguments[1], v, f"{where}.{k}") for k, v in value.items()}
        if origin in (list, tuple, frozenset) and isinstance(value, list | tuple):
            return [self.fold(arguments[0], each, where) for each in value]
        if _is_model(kind) and isinstance(value, dict):
            return self._table(kind, value, where)
        if kind is Path and isinstance(value, str) and value.strip():
            return self.base / value.strip()
        if kind in (int, float) and isinstance(value, bool):
            self.problems.append(f"{where}: should be a number, not {str(value).lower()}.")
        return value

    def _choice(self, choices: tuple[Any, ...], value: str, where: str) -> Any:
        for choice in choices:
            if canonical(str(choice)) == canonical(value):
                return choice
        advice = suggest(value, [str(each) for each in choices])
        self.problems.append(f"{where}: {value!r} is not a choice. {advice}")
        return value

    def _table(self, model: type[BaseModel], values: dict[str, Any], where: str) -> dict[str, Any]:
        names = {canonical(name): name for name in model.model_fields}
        folded: dict[str, Any] = {}
        for key, value in values.items():
            name = names.get(canonical(key))
            place = f"{where}.{name or key}".lstrip(".")
            if name is None:
                self.problems.append(f"{place}: unknown key. {suggest(key, model.model_fields)}")
            elif name in folded:
                self.problems.append(f"{place}: given twice. Keep one.")
            else:
                folded[name] = self.fold(model.model_fields[name].annotation, value, place)
        return folded

    def _union(self, members: list[Any], value: Any, where: str) -> Any:
        if len(members) == 1:
            if members[0] is Path and value == "":
                return None
            return self.fold(members[0], value, where)
        if not (isinstance(value, dict) and all(map(_is_model, members))):
            return value
        # Tables of several kinds are told apart by their `driver`.
        kinds = {
            choice: model
            for model in members
            for choice in get_args(model.model_fields["driver"].annotation)
        }
        given = next((v for k, v in value.items() if canonical(k) == "driver"), None)
        if given is None:
            self.problems.append(f"{where}.driver: missing. Use one of: {', '.join(kinds)}.")
            return value
        driver = self._choice(tuple(kinds), str(given), f"{where}.driver")
        return self._table(kinds[driver], value, where) if driver in kinds else value


def _is_model(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def _describe(error: Mapping[str, Any], values: Any) -> str:
    keys = []
    for part in error["loc"]:
        # pydantic puts a union's tag in the location; the file has no such key.
        if isinstance(values, dict) and part not in values and part == values.get("driver"):
            continue
        values = values.get(part) if isinstance(values, dict) else None
        if isinstance(part, str) and "[" not in part:
            keys.append(part)
    message = error["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    if error["type"] == "missing":
        message = "missing; add it"
    elif error["type"] in ("tuple_type", "list_type"):
        message = 'should be a list in brackets, such as ["one", "two"]'
    elif error["type"] == "string_type":
        message = "should be text; put it in quotes"
    elif error["type"] == "model_type":
        message = f"should be a section; write [{'.'.join(keys)}] on a line of its own"
    elif error["type"].startswith("bool"):
        message = "should be true or false"
    return f"{'.'.join(keys)}: {message}." if keys else f"{message}."
