"""One line of the doctor's report."""

from collections.abc import Iterable
from typing import Literal, NamedTuple


class Finding(NamedTuple):
    #: Only a problem must be mended. A warning and a problem both end with their remedy.
    status: Literal["ok", "warning", "problem"]
    message: str


def problems_or(messages: Iterable[str], all_well: str) -> list[Finding]:
    found = [Finding("problem", message) for message in dict.fromkeys(messages) if message]
    return found or [Finding("ok", all_well)]
