"""What the sections of discpub.toml share."""

import re
from collections.abc import Collection

from pydantic import BaseModel, ConfigDict

from jobprofiles._validate import suggest
from publisher._errors import UsageError


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def check_names(names: Collection[str], reserved: str = "") -> None:
    """For the NAME of `[section.NAME]`, which may become part of a file name."""
    for name in names:
        if not re.fullmatch(r"\w[\w .-]{0,39}", name) or name.lower() == reserved:
            raise ValueError(f"{name!r} cannot be a name: use up to 40 letters, digits and spaces")
    if len({name.lower() for name in names}) < len(names):
        raise ValueError("two names differ only in letter case: rename one")


def find_name(wanted: str, names: Collection[str], kind: str) -> str:
    """The name as the settings spell it."""
    for name in names:
        if name.lower() == wanted.strip().lower():
            return name
    advice = suggest(wanted, names) if names else "Add it to discpub.toml."
    raise UsageError(f"There is no {kind} {wanted!r}. {advice}")
