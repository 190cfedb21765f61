"""README.TXT: who made the disc, what is on it and how to open it. It names no patient."""

import codecs
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from publisher import __version__
from publisher.content._templates import plain, render
from publisher.media._disc import DiscFacts

WIDTH = 76
LAYOUT_INDENT = 16

_MAX_BYTES = 16 << 20
_HEAD = re.compile(
    r"MEDICAL IMAGES.*\n=+\n\nDisc ID: .*\nDisc: +disc ([0-9]{1,4}) of ([0-9]{1,4})\n"
    r"Created: +([-0-9]{10} [0-9:]{5})"
)
_NOTES = re.compile(r"^!+  IMPORTANT  !+\n\n((?:  .*\n)+)", re.MULTILINE)


@dataclass(frozen=True)
class Readme:
    """What one of our README.TXT files says of its disc."""

    number: int
    total: int
    #: To the minute, and the same on every disc of a set.
    created: str
    notes: tuple[str, ...]


def readme(facts: DiscFacts, layout: Sequence[tuple[str, str]]) -> bytes:
    """`layout` pairs each name in the disc's root with what it is."""
    text = render(
        "readme.txt.j2",
        facts=facts,
        version=__version__,
        names={name for name, _ in layout},
        layout=[_hanging(f"  {plain(n):<{LAYOUT_INDENT - 3}} ", what) for n, what in layout],
        notes=[_hanging("  * ", plain(note)) for note in facts.notes],
    ).replace("\n", "\r\n")
    # Without a byte order mark older Notepads take UTF-8 for the local code page.
    return (b"" if text.isascii() else codecs.BOM_UTF8) + text.encode()


def read_readme(path: Path) -> Readme | None:
    """None for a file that is another writer's, or cannot be read."""
    try:
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            text = file.read(_MAX_BYTES)
    except OSError:
        return None
    if not (head := _HEAD.match(text)):
        return None
    box = _NOTES.search(text)
    notes = [plain(each) for each in f"\n{box[1]}".split("\n  * ")[1:]] if box else []
    total = int(head[2])
    # On a disc of a set, the first only says which one it is.
    return Readme(int(head[1]), total, head[3], tuple(notes[total > 1 :]))


def _hanging(start: str, text: str) -> str:
    indent = " " * min(len(start), LAYOUT_INDENT)
    return textwrap.fill(
        text, WIDTH, initial_indent=start, subsequent_indent=indent, break_on_hyphens=False
    )
