"""Fits text into the part of a box that lies on the printable ring. Lengths are millimetres."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from publisher.labels._fonts import EAST_ASIAN, script_of
from publisher.labels._model import CENTRE, MARGIN, Ring
from publisher.labels._shaping import Line, clusters

#: The share of the spare room that goes before the text.
ALIGN = {"left": 0.0, "center": 0.5, "right": 1.0}
VALIGN = {"top": 0.0, "middle": 0.5, "bottom": 1.0}

#: In ems. Lines whose ink needs more, such as Thai or Arabic, get more.
_ABOVE, _BELOW, _GAP = 0.96, 0.29, 0.04
#: A word is parted only where keeping it whole would take type smaller than this.
_PART_WORDS_BELOW = 2.6
_SHRINK = 0.95
#: Shrinking down to this share of the size is preferred to a second line.
_RATHER_THAN_WRAP = 0.8
#: More letters than any box holds; bounds the work that a faulty data set can cause.
_MOST_LETTERS = 400

Span = tuple[float, float]
Shape = Callable[[str], Line]


@dataclass(frozen=True, slots=True)
class Box:
    left: float
    top: float
    right: float
    bottom: float


@dataclass(frozen=True, slots=True)
class Placed:
    line: Line
    x: float
    baseline: float


@dataclass(frozen=True, slots=True)
class Fitted:
    lines: tuple[Placed, ...]
    size: float
    top: float
    bottom: float
    #: False when the text ends in an ellipsis, or found no room at all.
    whole: bool


def free_span(ring: Ring, box: Box) -> Span:
    """The widest stretch of a box that is printable over the box's whole height."""
    nearest = max(box.top - CENTRE, CENTRE - box.bottom, 0)
    rim = CENTRE - max(ring.left_edge(box.top), ring.left_edge(box.bottom))
    hub = math.sqrt(max((ring.inner_mm / 2 + MARGIN) ** 2 - nearest**2, 0))
    spans = [(-rim, -hub), (hub, rim)] if hub else [(-rim, rim)]
    clipped = [(max(CENTRE + a, box.left), min(CENTRE + b, box.right)) for a, b in spans]
    return max(clipped, key=lambda span: span[1] - span[0])


def fit(
    text: str, shape: Shape, ring: Ring, box: Box, sizes: Span, align: float, valign: float
) -> Fitted:
    """The largest setting within `sizes` that holds all the text; failing that, most of it."""
    letters = clusters(text[: _MOST_LETTERS * 5])
    complete = len(letters) <= _MOST_LETTERS and len(text) <= _MOST_LETTERS * 5
    if not complete:
        letters[_MOST_LETTERS:] = ["…"]
    unbroken = shape("".join(letters))
    above, below = max(_ABOVE, unbroken.above + _GAP), max(_BELOW, unbroken.below + _GAP)
    breaks = _breaks(letters)
    height = box.bottom - box.top

    def attempt(size: float, count: int, cut: bool) -> Fitted | None:
        pitch = size * (above + below)
        top = box.top + (height - count * pitch) * valign
        tops = [top + n * pitch for n in range(count)]
        spans = [free_span(ring, Box(box.left, y, box.right, y + pitch)) for y in tops]
        widths = [(right - left) / size for left, right in spans]
        if not cut and sum(widths) + count < unbroken.width:
            return None
        lines = _wrap(letters, breaks, shape, widths, cut or size <= _PART_WORDS_BELOW, cut)
        if not lines:
            return None
        if len(lines) > 1 and not cut:
            # Lines of like length, rather than one word left over on the last.
            narrower = ([width * share for width in widths] for share in (0.6, 0.7, 0.8, 0.9))
            even = (_wrap(letters, breaks, shape, each, False, False) for each in narrower)
            lines = next(filter(None, even), lines)
        placed = []
        for line, y, (left, right) in zip(lines, tops, spans, strict=False):
            width = line.width * size
            x = box.left + (box.right - box.left - width) * align
            placed.append(Placed(line, min(max(x, left), right - width), y + above * size))
        return Fitted(tuple(placed), size, top, top + len(lines) * pitch, complete and not cut)

    def search() -> Fitted:
        steps = list(_sizes(*sizes, height / (above + below)))
        room = {size: int(height / (size * (above + below)) + 1e-6) for size in steps}
        trials = [
            *((size, 1, False) for size in steps if size >= steps[0] * _RATHER_THAN_WRAP),
            *((size, count, False) for size in steps for count in range(1, room[size] + 1)),
            *((steps[-1], count, True) for count in range(room[steps[-1]], 0, -1)),
        ]
        nothing = Fitted((), steps[-1], box.top, box.top, False)
        return next(filter(None, itertools.starmap(attempt, trials)), nothing)

    while True:
        fitted = search()
        # An Arabic letter changes its form, and so its height, when it comes to end a line.
        highest = max([above, *(each.line.above + _GAP for each in fitted.lines)])
        lowest = max([below, *(each.line.below + _GAP for each in fitted.lines)])
        if (highest, lowest) == (above, below):
            return fitted
        above, below = highest, lowest


def _sizes(smallest: float, largest: float, tallest: float) -> Iterator[float]:
    size = min(largest, tallest)
    smallest = min(smallest, size)
    while size > smallest:
        yield size
        size *= _SHRINK
    yield smallest


def _breaks(letters: list[str]) -> list[int]:
    """Where a line may end: at spaces, after hyphens and around ideographs."""
    wide = [script_of(letter[0]) in EAST_ASIAN for letter in letters]
    inner = (
        n
        for n in range(1, len(letters))
        if letters[n] == " " or letters[n - 1] in "-/" or (wide[n - 1] and wide[n])
    )
    return [*inner, len(letters)]


def _wrap(
    letters: list[str], breaks: list[int], shape: Shape, widths: list[float], part: bool, cut: bool
) -> list[Line]:
    """Lines of at most these widths in ems, or none if the text does not go into them."""

    def line(start: int, end: int, tail: str = "") -> Line:
        return shape("".join(letters[start:end]).strip() + tail)

    def longest(start: int, ends: list[int], width: float, tail: str = "") -> int:
        count = bisect.bisect_right(ends, width, key=lambda end: line(start, end, tail).width)
        return ends[count - 1] if count else start

    lines: list[Line] = []
    start = 0
    for number, width in enumerate(widths, 1):
        tail = "…" if cut and number == len(widths) else ""
        ends = [end for end in breaks if end > start]
        end = longest(start, ends, width)
        if end == len(letters):
            return [*lines, line(start, end)]
        next_word = line(end, next(each for each in ends if each > end))
        if tail or (part and (end == start or next_word.width > max(widths))):
            end = longest(start, list(range(start + 1, len(letters) + 1)), width, tail)
        if end == start:
            return []
        lines.append(line(start, end, tail))
        start = end
        if start == len(letters):
            break
    return lines if cut or start == len(letters) else []
