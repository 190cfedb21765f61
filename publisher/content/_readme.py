"""README.TXT: who made the disc, what is on it and how to open it. It names no patient."""

import codecs
import textwrap
from collections.abc import Sequence

from publisher import __version__
from publisher.content._templates import plain, render
from publisher.media._disc import DiscFacts

WIDTH = 76
LAYOUT_INDENT = 16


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


def _hanging(start: str, text: str) -> str:
    indent = " " * min(len(start), LAYOUT_INDENT)
    return textwrap.fill(
        text, WIDTH, initial_indent=start, subsequent_indent=indent, break_on_hyphens=False
    )
