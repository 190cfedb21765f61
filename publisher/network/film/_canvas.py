"""A film's pixels, with the means to draw on them in millimetres and in any script."""

from collections.abc import Sequence

import numpy as np

from publisher._errors import DiscpubError
from publisher.labels._bidi import is_right_to_left
from publisher.labels._shaping import Line, Typesetter, clusters, plain, rasterise
from publisher.network.film._page import Box, Page
from publisher.network.film._tiles import WHITE, Grey

#: Ems between the pieces of a line.
_SPACE = 1.1
#: How far text shrinks before it is cut.
_SMALLEST = 0.7
#: Of one piece. No valid name group, ID or description is longer (PS3.5 6.2).
_MOST_LETTERS = 80


class Canvas:
    def __init__(self, page: Page, dpi: int, ground: int, han: str) -> None:
        self._scale = dpi / 25.4
        # An even width keeps eight-bit pixel data at an even length (PS3.5 7.1.1).
        shape = self.dots(page.height), self.dots(page.width) // 2 * 2
        self.pixels: Grey = np.full(shape, ground, np.uint16)
        self.ink = WHITE if ground < WHITE / 2 else 0
        self._typesetter = Typesetter(han)

    @property
    def warnings(self) -> list[str]:
        return [each.replace("The label", "The film") for each in self._typesetter.warnings]

    def dots(self, millimetres: float) -> int:
        return round(millimetres * self._scale)

    def fill(self, box: Box, grey: int) -> None:
        left, top, right, bottom = map(self.dots, (box.left, box.top, box.right, box.bottom))
        self.pixels[top : max(bottom, top + 1), left : max(right, left + 1)] = grey

    def centre(self, pixels: Grey, area: Box) -> Box:
        """Returns where they went."""
        rows, columns = pixels.shape
        left = self.dots(area.left) + (self.dots(area.width) - columns) // 2
        top = self.dots(area.top) + (self.dots(area.height) - rows) // 2
        self.pixels[top : top + rows, left : left + columns] = pixels
        return Box(*(each / self._scale for each in (left, top, columns, rows)))

    def write(
        self,
        pieces: Sequence[str],
        box: Box,
        size: float,
        *,
        align: float = 0,
        bold: bool = False,
        whole: bool = False,
    ) -> float:
        """One line, never outside the box; returns its width. `align` is 0 left, 1 right.

        Text that is too long shrinks, and then loses its end unless it must stay `whole`. Each
        piece is shaped alone, so that right-to-left text cannot reorder an ID or date beside it.
        """
        lines = [self._shape(text, bold) for text in map(_bounded, pieces) if text]
        while not whole and lines and _width(lines) * size * _SMALLEST > box.width:
            letters = clusters(lines.pop().text.removesuffix("…"))
            # Never within a number, which would then read as another.
            if kept := "".join(letters[: len(letters) * 7 // 8]).rstrip(" -.0123456789"):
                lines.append(self._shape(kept + "…", bold))
        if not any(line.glyphs for line in lines):
            return 0
        above = max(0.75, *(line.above for line in lines))
        below = max(0.25, *(line.below for line in lines))
        size = min(size, box.width / _width(lines), box.height / (above + below))
        x = box.left + align * (box.width - _width(lines) * size)
        baseline = box.top + (box.height + (above - below) * size) / 2
        for line in lines:
            if line.glyphs:
                self._draw(line, x, baseline, size)
            x += (line.width + _SPACE) * size
        return _width(lines) * size

    def _shape(self, text: str, bold: bool) -> Line:
        line = self._typesetter.shape(text, bold, is_right_to_left(text))
        if not line.glyphs and text.isascii():
            raise DiscpubError("A film cannot name its patient: install fonts-noto-core.")
        return line

    def _draw(self, line: Line, *place: float) -> None:
        mask, left, top = rasterise(line, *(each * self._scale for each in place))
        under = self.pixels[top : top + mask.height, left : left + mask.width]
        cover = np.asarray(mask) / 255
        under[:] = np.rint(under * (1 - cover) + self.ink * cover)


def _bounded(piece: str) -> str:
    letters = clusters(plain(piece[: _MOST_LETTERS * 10]))
    return "".join(letters[:_MOST_LETTERS]) + "…" * (len(letters) > _MOST_LETTERS)


def _width(lines: list[Line]) -> float:
    return sum(line.width for line in lines) + _SPACE * (len(lines) - 1)
