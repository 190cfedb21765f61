"""A SCSI media changer, through mtx. Slots count from 1 and drives from 0."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from hardware import _files, _process
from hardware._burners import PERMISSION_REMEDY
from hardware._errors import HardwareError


@dataclass(frozen=True, slots=True)
class Element:
    full: bool
    #: The barcode, if the changer reads any.
    tag: str = ""
    mail: bool = False
    #: For a drive: the slot that its disc came from, if the changer knows.
    source: int | None = None


@dataclass(frozen=True, slots=True)
class Inventory:
    slots: Mapping[int, Element]
    drives: Mapping[int, Element]


_ELEMENT = re.compile(
    r"(?P<kind>Data Transfer|Storage) Element (?P<number>\d+)(?P<mail> IMPORT/EXPORT)?"
    r":(?P<state>Full|Empty)(?: \(Storage Element (?P<source>\d+) Loaded\))?"
)
_TAG = re.compile(r":VolumeTag ?= ?([^:]*)")

_REMEDIES = {
    "Permission denied": PERMISSION_REMEDY,
    "cannot open SCSI device": "Switch it on, or correct `changer` in the settings.",
    "Additional Sense Code = 53": "The drive has locked its disc in. Unmount the disc.",
    "Sense Key=Not Ready": "Close its door and wait for it.",
}


def parse_status(lines: Iterable[str]) -> Inventory:
    slots: dict[int, Element] = {}
    drives: dict[int, Element] = {}
    for line in lines:
        if match := _ELEMENT.match(line.strip()):
            tag = _TAG.search(line)
            (slots if match["kind"] == "Storage" else drives)[int(match["number"])] = Element(
                full=match["state"] == "Full",
                tag=tag[1].strip() if tag else "",
                mail=bool(match["mail"]),
                source=int(match["source"]) if match["source"] else None,
            )
    return Inventory(slots, drives)


def explain(lines: Iterable[str]) -> str:
    lines = list(lines) or ["no message"]
    remedies = (remedy for sign, remedy in _REMEDIES.items() if any(sign in ln for ln in lines))
    return f"(mtx: {lines[-1][:200]}). " + next(
        remedies, "Check it for a jammed disc, and check `changer` in the settings."
    )


class Mtx:
    def __init__(self, name: str, device: Path, timeout: float) -> None:
        self._name = name
        self._device = device
        self._timeout = timeout

    def inventory(self) -> Inventory:
        return parse_status(self._run("answer", "status", timeout=min(self._timeout, 60)))

    def load(self, slot: int, drive: int) -> None:
        self._run(f"load slot {slot}", "load", slot, drive, timeout=self._timeout)

    def unload(self, slot: int, drive: int) -> None:
        self._run(f"unload to slot {slot}", "unload", slot, drive, timeout=self._timeout)

    def _run(self, task: str, *arguments: object, timeout: float) -> tuple[str, ...]:
        failed = f"The changer of {self._name} did not {task}"
        program = _process.find_program("mtx")
        if program is None:
            raise HardwareError(f"Recorder {self._name} needs mtx. Install the package mtx.")
        command = [program, "-f", os.fspath(self._device), *map(str, arguments)]
        try:
            finished = _process.run(command, timeout)
        except _process.StalledError:
            raise HardwareError(f"{failed} in {timeout:g} seconds. Switch it off and on.") from None
        except OSError as error:
            raise HardwareError(f"{failed}: mtx cannot run ({_files.cause(error)}).") from error
        if finished.status:
            raise HardwareError(f"{failed} {explain(finished.lines)}")
        return finished.lines
