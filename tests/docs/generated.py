"""Fills the parts of docs/ between `<!-- generated: NAME -->` and `<!-- end -->` from the code."""

import json
import re

from jobprofiles._profile import Profile
from publisher.jobs._decisions import CHOICES
from publisher.settings._model import FacilitySettings, JobSettings, LabelSettings, Settings
from tests.docs import conformance
from tests.support.tools import ROOT

_BLOCK = re.compile(r"(<!-- generated: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _keys(model, prefix=""):
    rows = []
    schema = model.model_json_schema()["properties"]
    for name, field in model.model_fields.items():
        if field.default_factory:  # A table of its own.
            continue
        default = "none" if field.default in (None, "", ()) else f"`{json.dumps(field.default)}`"
        choices = ", ".join(f"`{each}`" for each in schema[name].get("enum", ()))
        meaning = f"{choices}. {field.description}" if choices else field.description
        rows.append((f"`{prefix}{name}`", default, meaning))
    return rows


def _general_settings():
    sections = {"facility": FacilitySettings, "labels": LabelSettings, "jobs": JobSettings}
    rows = [row for name, model in sections.items() for row in _keys(model, f"{name}.")]
    return table(("Key", "Default", "Meaning"), rows)


def _dicom_settings():
    names = ("dicom", "outgoing", "query_retrieve", "commitment", "media_creation")
    models = {name: Settings.model_fields[name].annotation for name in (*names, "mpps", "worklist")}
    rows = [row for name, model in models.items() for row in _keys(model, f"{name}.")]
    return table(("Key", "Default", "Meaning"), rows)


TABLES = {
    **{name: lambda make=make: table(*make()) for name, make in conformance.TABLES.items()},
    "dicom-settings": _dicom_settings,
    "profile-keys": lambda: table(("Key", "Default", "Meaning"), _keys(Profile)),
    "general-settings": _general_settings,
    "choices": lambda: table(("Choice", "Meaning"), [(f"`{k}`", v) for k, v in CHOICES.items()]),
}


def pages():
    return sorted((ROOT / "docs").glob("*.md"))


def refreshed(text):
    return _BLOCK.sub(lambda block: block[1] + TABLES[block[2]]() + block[3], text)
