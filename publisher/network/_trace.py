"""The trace of one association: negotiation and commands, never a data set."""

import itertools
import logging

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

from publisher.network import _commands
from publisher.network._commands import Command

log = logging.getLogger("publisher.network.trace")

_numbers = itertools.count(1)
# An Error Comment is free text, in which a peer may name a patient.
_UNTRACED = {"CommandField", "CommandDataSetType", "ErrorComment"}


def uid_name(uid: str) -> str:
    return (uid in UID_dictionary and UID_dictionary[uid][4]) or uid[:64]


class Trace:
    def __init__(self, title: str, enabled: bool) -> None:
        self.enabled = enabled
        self._label = f"{title!r} #{next(_numbers)}"

    def note(self, text: str) -> None:
        if self.enabled:
            log.info("%s %s", self._label, text)

    def context(self, number: int, sop_class: str, offered: tuple[str, ...], outcome: str) -> None:
        if self.enabled:
            syntaxes = ", ".join(map(uid_name, offered))
            self.note(f"context {number}: {uid_name(sop_class)} in {syntaxes}: {outcome}")

    def command(self, direction: str, context: int, command: Command) -> None:
        if self.enabled:
            fields = " ".join(
                f"{keyword}={value:04X}H" if keyword == "Status" else f"{keyword}={value!s:.64}"
                for keyword, value in command.items()
                if keyword not in _UNTRACED
            )
            self.note(f"{direction} {_commands.name(command)} on context {context}: {fields}")
