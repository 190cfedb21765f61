"""What differs between the makes of robot, and the status files that they have in common."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from hardware._errors import HardwareError
from hardware._recorder import CAPACITY, Blank, Medium, Order, Status, Step

Section = Mapping[str, str]


@dataclass(frozen=True, slots=True)
class Made:
    place: str
    verified: bool


#: A job is under way, has ended well or badly, or (None) the robot says nothing of it.
News = Step | Made | HardwareError | None


class Dialect(Protocol):
    software: str
    #: The extension of a new job file.
    submitted: str
    #: The extension of a kind of label file that the software takes.
    label_format: str

    def status(self) -> Status: ...

    def job(self, order: Order, image: str, label: str | None) -> list[str]:
        """The lines of a job file, given paths as the robot's PC sees them."""

    def cancellation(self, token: str) -> tuple[str, list[str]] | None:
        """The extension and lines of a file that stops a job, if the protocol has one."""

    def remembers(self, token: str) -> bool:
        """Whether a status file tells of the job."""

    def progress(self, order: Order, stages: Set[str], *, cancelled: bool) -> News:
        """`stages` are the extensions of the job's files; `cancelled` says that we asked."""


def job_lines(pairs: Mapping[str, object], separator: str) -> list[str]:
    return [f"{key}{separator}{value}" for key, value in pairs.items() if value is not None]


def media_of(names: Iterable[str]) -> tuple[Medium, ...]:
    names = set(names)
    return tuple(medium for medium in Medium if medium in names)


def blanks_of(media: Iterable[Medium]) -> tuple[Blank, ...]:
    return tuple(Blank(medium, CAPACITY[medium]) for medium in media)


def read_text(path: Path, encoding: str) -> str:
    """A file of the robot's, or "" if it is missing or locked. Names are in any letter case."""
    try:
        if not path.exists():
            path = next(p for p in path.parent.iterdir() if p.name.lower() == path.name.lower())
        # Read at once: TD Bridge does not update a file that someone holds open.
        with path.open("rb") as file:
            content = file.read(16 << 20)
    except (OSError, StopIteration):
        return ""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    elif content.startswith(b"\xef\xbb\xbf"):
        encoding = "utf-8-sig"
    return content.decode(encoding, errors="replace")


def read_sections(path: Path, encoding: str) -> dict[str, Section]:
    """An INI file, with sections and keys in upper case. It may be caught half written."""
    sections: dict[str, Section] = {}
    section: dict[str, str] = {}
    for line in map(str.strip, read_text(path, encoding).splitlines()):
        if line.startswith("[") and line.endswith("]"):
            sections[line[1:-1].strip().upper()] = section = {}
        elif "=" in line:
            key, _, value = line.partition("=")
            section[key.strip().upper()] = plain(value)
    return sections


def plain(text: str) -> str:
    """The robot's words, fit for one line of a log or a terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:300]


def number(section: Section, key: str) -> int | None:
    """None when it is absent, or -1, which means unknown."""
    value = section.get(key, "")
    return int(value) if value.isdecimal() else None
