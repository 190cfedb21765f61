"""Where things go on a film. Lengths are millimetres from its top left corner."""

from dataclasses import dataclass
from typing import NamedTuple

from publisher.settings._film import FilmSettings, film_millimetres

#: Columns and rows.
Grid = tuple[int, int]

#: Printers may cut this much off an edge, or draw their trim box there.
_MARGIN = 5.0
_GAP, _RULE = 1.5, 0.2
#: A line's height over its type size.
LEADING = 1.45


class Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height


@dataclass(frozen=True, slots=True)
class Page:
    width: float
    height: float

    @classmethod
    def of(cls, settings: FilmSettings) -> "Page":
        short, long = film_millimetres(settings.film_size)
        return cls(short, long) if settings.orientation == "portrait" else cls(long, short)

    @property
    def type_size(self) -> float:
        """Of the header's details. The patient's name is half as large again."""
        return max(2.8, min(self.width, self.height) / 85)

    @property
    def header(self) -> Box:
        return Box(_MARGIN, _MARGIN, self.width - 2 * _MARGIN, 3.5 * LEADING * self.type_size)

    def cells(self, grid: Grid) -> list[Box]:
        """In reading order."""
        columns, rows = grid
        top = self.header.bottom + 2 * _GAP
        across = (self.header.width + _GAP) / columns
        down = (self.height - _MARGIN - top + _GAP) / rows
        return [
            Box(_MARGIN + column * across, top + row * down, across - _GAP, down - _GAP)
            for row in range(rows)
            for column in range(columns)
        ]

    def rules(self, grid: Grid) -> list[Box]:
        """The lines between the cells."""
        cells = self.cells(grid)
        left, top, last = cells[0].left, cells[0].top, cells[-1]
        before = (_GAP + _RULE) / 2
        return [
            *(Box(c.left - before, top, _RULE, last.bottom - top) for c in cells[1 : grid[0]]),
            *(
                Box(left, c.top - before, last.right - left, _RULE)
                for c in cells[grid[0] :: grid[0]]
            ),
        ]

    def cell_side(self, grid: Grid) -> float:
        """The shorter one."""
        return min(self.cells(grid)[0][2:])


def caption_size(cell: Box) -> float:
    return min(4.0, max(1.8, min(cell.width, cell.height) / 34))


def picture_area(cell: Box) -> Box:
    """What is left inside a marker on each side and above two lines of caption."""
    line = caption_size(cell) * LEADING
    return Box(cell.left + line, cell.top + line, cell.width - 2 * line, cell.height - 4 * line)
