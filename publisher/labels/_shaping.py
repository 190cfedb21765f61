"""Text into positioned glyphs, and those into pixels: what is measured is what is printed."""

import itertools
import unicodedata
from dataclasses import dataclass

import uharfbuzz as hb  # type: ignore[import-untyped, unused-ignore]
from PIL import Image

from publisher.labels._bidi import levels, visual_order
from publisher.labels._fonts import Font, advice, font_for, script_of

#: Zero-width joiners, which Persian spelling needs, and variation selectors, which Japanese names
#: use. They steer shaping, and a font need not have glyphs for them.
_STEERING = frozenset(map(chr, (0x200C, 0x200D, *range(0xFE00, 0xFE10), *range(0xE0100, 0xE01F0))))
#: Not marks to Unicode, yet part of the letter before: half-width voicing signs, Thai SARA AM.
_TRAILING = "\uff9e\uff9f\u0e33"
_MOST_MARKS = 4
_NO_FONTS = "No usable font is installed: install the package fonts-noto-core."


@dataclass(frozen=True, slots=True)
class Glyph:
    font: Font
    id: int
    x: float
    y: float


@dataclass(frozen=True, slots=True)
class Line:
    """Lengths are in ems, and those of the ink: x from its left edge, y up from the baseline."""

    text: str
    glyphs: tuple[Glyph, ...]
    width: float
    above: float
    below: float


def plain(text: str) -> str:
    """One line without control characters, direction overrides or anything that XML forbids."""
    spaced = ("".join(filter(_is_printable, word)) for word in text.split())
    return " ".join(filter(None, spaced))


def _is_printable(character: str) -> bool:
    hidden = unicodedata.category(character) in ("Cc", "Cf", "Cs") or character in "\ufffe\uffff"
    return character in _STEERING or not hidden


def clusters(text: str) -> list[str]:
    """Letters with their marks: the pieces that no line break or change of font may part."""
    found: list[str] = []
    for each in text:
        joins = each in _STEERING or each in _TRAILING or unicodedata.category(each)[0] == "M"
        if not (joins and found):
            found.append(each)
        elif len(found[-1]) <= _MOST_MARKS:
            found[-1] += each
    return found


class Typesetter:
    """Shapes the text of one label, and notes the scripts that no font has."""

    def __init__(self, han: str = "Chinese") -> None:
        self.han = han
        self.warnings: dict[str, None] = {}
        self._choices: dict[tuple[str, bool], tuple[str, str, Font | None]] = {}
        self._lines: dict[tuple[str, bool, bool, float], Line] = {}

    def choose(self, cluster: str, bold: bool) -> tuple[str, str, Font | None]:
        """What to print for a cluster, its script and its font."""
        if (cluster, bold) not in self._choices:
            script = script_of(cluster[0], self.han)
            shown, font = cluster, font_for("".join(set(cluster) - _STEERING), script, bold)
            if font is None:
                self.warnings[f'{advice(script)} The label shows "?" instead.'] = None
                shown, font = "?", font_for("?", "", bold)
            if font is None or font.path is None:
                self.warnings[_NO_FONTS] = None
            self._choices[cluster, bold] = shown, script, font
        return self._choices[cluster, bold]

    def shape(self, text: str, bold: bool, right_to_left: bool, spacing: float = 0) -> Line:
        key = text, bold, right_to_left, spacing
        if key not in self._lines:
            self._lines[key] = _measure(text, self._glyphs(*key))
        return self._lines[key]

    def _glyphs(self, text: str, bold: bool, right_to_left: bool, spacing: float) -> list[Glyph]:
        pieces = clusters(text)
        piece_levels = levels("".join(piece[0] for piece in pieces), right_to_left)
        chosen = zip(piece_levels, (self.choose(piece, bold) for piece in pieces), strict=True)
        runs = [
            (level, font, "".join(choice[0] for _, choice in group))
            for (level, _, font), group in itertools.groupby(chosen, lambda c: (c[0], *c[1][1:]))
            if font
        ]
        glyphs, x = [], 0.0
        for index in visual_order([run[0] for run in runs]):
            level, font, letters = runs[index]
            buffer = hb.Buffer()
            buffer.add_str(letters)
            buffer.direction = "rtl" if level % 2 else "ltr"
            buffer.guess_segment_properties()
            hb.shape(font.shaper, buffer, {"liga": False})
            em = font.units_per_em
            for info, at in zip(buffer.glyph_infos, buffer.glyph_positions or (), strict=True):
                glyphs.append(Glyph(font, info.codepoint, x + at.x_offset / em, at.y_offset / em))
                x += at.x_advance / em + spacing
        return glyphs


def _measure(text: str, glyphs: list[Glyph]) -> Line:
    xs: list[float] = []
    ys: list[float] = []
    for glyph in glyphs:
        ink, em = glyph.font.shaper.get_glyph_extents(glyph.id), glyph.font.units_per_em
        if ink and ink.width:
            xs += glyph.x + ink.x_bearing / em, glyph.x + (ink.x_bearing + ink.width) / em
            ys += glyph.y + ink.y_bearing / em, glyph.y + (ink.y_bearing + ink.height) / em
    if not xs:
        return Line(text, (), 0, 0, 0)
    left = min(xs)
    moved = tuple(Glyph(glyph.font, glyph.id, glyph.x - left, glyph.y) for glyph in glyphs)
    return Line(text, moved, max(xs) - left, max(ys), -min(ys))


def rasterise(line: Line, x: float, baseline: float, size: float) -> tuple[Image.Image, int, int]:
    """A line's coverage and where its top left corner goes. All lengths are in pixels."""
    drawing = hb.RasterDraw()
    for glyph in line.glyphs:
        scale = size / glyph.font.units_per_em
        drawing.transform = (scale, 0, 0, -scale, x + glyph.x * size, baseline - glyph.y * size)
        drawing.draw_glyph(glyph.font.shaper, glyph.id)
    image = drawing.render()
    area = image.extents
    mask = Image.frombytes("L", (area.width, area.height), image.buffer, "raw", "L", area.stride)
    return mask, area.x_origin, area.y_origin
