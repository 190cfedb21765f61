"""Form fields from the settings' own models, so that a new key needs no new form."""

from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, SecretStr
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from publisher.console._places import HINTS

Model = type[BaseModel]

_KINDS = {bool: "boolean", int: "number", float: "number", str: "text", Path: "text"}
_CAPITALS = {"ae", "tls", "sop", "pdu", "mb", "gb", "id", "uid", "url", "smtp"}
_CAPITALS |= {"dicom", "mpps", "hl7", "pacs"}


@dataclass(frozen=True)
class FormField:
    key: str
    title: str
    description: str
    #: boolean, number, text, secret, choice, lines or json.
    kind: str
    choices: tuple[Any, ...]
    value: Any
    required: bool
    #: Shown, and changed only in the file.
    file_only: bool


def title_of(key: str) -> str:
    words = " ".join(word.upper() if word in _CAPITALS else word for word in key.split("_"))
    return words[0].upper() + words[1:]


def members(annotation: Any) -> list[Any]:
    """The types that an annotation allows, other than None."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return members(arguments[0])
    if origin in (Union, UnionType):
        return [kind for each in arguments for kind in members(each)]
    return [] if annotation is NoneType else [annotation]


def table_models(annotation: Any) -> list[Model]:
    """The models of a `[table]`; empty for anything else."""
    return [m for m in members(annotation) if isinstance(m, type) and issubclass(m, BaseModel)]


def named_models(annotation: Any) -> list[Model]:
    """The models of `[table.NAME]`; empty for anything else."""
    kind = members(annotation)[0]
    return table_models(get_args(kind)[1]) if get_origin(kind) is dict else []


def is_table(info: FieldInfo) -> bool:
    return bool(table_models(info.annotation) or named_models(info.annotation))


def is_file_only(info: FieldInfo) -> bool:
    return isinstance(extra := info.json_schema_extra, dict) and bool(extra.get("file_only"))


def place_of(info: FieldInfo) -> str:
    """The kind of path that a form may give it, if that is limited."""
    return str(extra.get("place", "")) if isinstance(extra := info.json_schema_extra, dict) else ""


def form_fields(model: Model, current: BaseModel | None) -> list[FormField]:
    fields = []
    for key, info in model.model_fields.items():
        if is_table(info):
            continue
        kind, choices = _kind(info.annotation)
        default = None if info.is_required() else info.get_default(call_default_factory=True)
        value = getattr(current, key) if current else default
        fields.append(
            FormField(
                key,
                title_of(key),
                f"{info.description or ''} {HINTS.get(place_of(info), '')}".strip(),
                kind,
                choices,
                None if kind == "secret" else to_jsonable_python(value, fallback=str),
                info.is_required(),
                is_file_only(info),
            )
        )
    return sorted(fields, key=lambda field: (field.key != "driver", not field.required))


def file_only_values(value: Any, where: str = "") -> dict[str, Any]:
    """Every file-only key, however deep, that is not at its default."""
    found: dict[str, Any] = {}
    if isinstance(value, BaseModel):
        for key, info in type(value).model_fields.items():
            inner, place = getattr(value, key), f"{where}.{key}".lstrip(".")
            if not is_file_only(info):
                found |= file_only_values(inner, place)
            elif inner != info.get_default(call_default_factory=True):
                found[place] = inner
    elif isinstance(value, dict | tuple | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            found |= file_only_values(inner, f"{where}.{name}")
    return found


def _kind(annotation: Any) -> tuple[str, tuple[Any, ...]]:
    kind, *others = members(annotation)
    origin, arguments = get_origin(kind), get_args(kind)
    if others:
        return "json", ()
    if kind is bool and NoneType in get_args(annotation):
        return "choice", (None, True, False)
    if origin is Literal:
        return "choice", (None,) * (NoneType in get_args(annotation)) + arguments
    if origin in (tuple, list, frozenset):
        item, choices = _kind(arguments[0])
        texts = item == "text" or (item == "choice" and all(isinstance(c, str) for c in choices))
        return ("lines", choices) if texts else ("json", ())
    return "secret" if kind is SecretStr else _KINDS.get(kind, "json"), ()
