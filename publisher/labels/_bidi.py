"""The order of mixed left-to-right and right-to-left text: Unicode Annex 9, rules W1 to L2.

Explicit embeddings and overrides are left out. They are stripped from a label's text, where all
they could do is make an ID read backwards.
"""

import itertools
import unicodedata
from collections.abc import Iterator, Sequence

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
#: The direction that each resolved class lends to the neutrals beside it.
_SIDE = {"L": "L", "R": "R", "EN": "R", "AN": "R"}


def is_right_to_left(text: str) -> bool:
    """By the first letter that has a direction (P2)."""
    classes = map(unicodedata.bidirectional, text)
    return next((each for each in classes if each in ("L", "R", "AL")), "L") != "L"


def levels(text: str, right_to_left: bool) -> list[int]:
    """The embedding level of each character; odd ones run right to left."""
    base = "R" if right_to_left else "L"
    classes = _weak([unicodedata.bidirectional(each) or "L" for each in text], base)
    _brackets(text, classes, base)
    sides = [base, *(_SIDE.get(each, "") for each in classes), base]
    for start, end in _stretches(sides[1:-1], ""):  # N1, N2
        side = sides[start] if sides[start] == sides[end + 1] else base
        classes[start:end] = [side] * (end - start)
    level = {"L": 2 if right_to_left else 0, "R": 1, "EN": 2, "AN": 2}  # I1, I2
    return [level[each] for each in classes]


def visual_order(run_levels: Sequence[int]) -> list[int]:
    """Indexes from left to right (L2)."""
    order = list(range(len(run_levels)))
    for level in (2, 1):
        for start, end in _stretches([run_levels[n] >= level for n in order], True):
            order[start:end] = order[start:end][::-1]
    return order


def _weak(classes: list[str], base: str) -> list[str]:
    strong = previous = base
    for n, each in enumerate(classes):  # W1 to W3
        previous = each = previous if each in ("NSM", "BN") else each
        strong = each if each in ("L", "R", "AL") else strong
        classes[n] = "AN" if (each, strong) == ("EN", "AL") else "R" if each == "AL" else each
    for n in range(1, len(classes) - 1):  # W4
        before, each, after = classes[n - 1 : n + 2]
        if before == after and (before, each) in (("EN", "ES"), ("EN", "CS"), ("AN", "CS")):
            classes[n] = before
    for start, end in _stretches(list(classes), "ET"):  # W5
        if "EN" in classes[max(start - 1, 0) : end + 1]:
            classes[start:end] = ["EN"] * (end - start)
    strong = base
    for n, each in enumerate(classes):  # W7
        strong = each if each in ("L", "R") else strong
        classes[n] = "L" if (each, strong) == ("EN", "L") else each
    return classes


def _brackets(text: str, classes: list[str], base: str) -> None:
    """Both brackets of a pair take one direction (N0)."""
    pairs: list[tuple[int, int]] = []
    opened: list[int] = []
    for n, each in enumerate(text):
        if each in _CLOSERS:
            opened.append(n)
        elif matches := [k for k, at in enumerate(opened) if _CLOSERS[text[at]] == each]:
            pairs.append((opened[matches[-1]], n))
            del opened[matches[-1] :]
    for start, end in sorted(pairs):
        if inside := {_SIDE[each] for each in classes[start:end] if each in _SIDE}:
            before = next((_SIDE[c] for c in reversed(classes[:start]) if c in _SIDE), base)
            classes[start] = classes[end] = base if base in inside else before


def _stretches(values: Sequence[object], wanted: object) -> Iterator[tuple[int, int]]:
    start = 0
    for value, group in itertools.groupby(values):
        end = start + len(list(group))
        if value == wanted:
            yield start, end
        start = end
