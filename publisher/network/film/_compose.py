"""One film as one picture: a header that names the patient, and the images with their captions."""

import itertools
from typing import NamedTuple

import numpy as np

from publisher._progress import Progress, unwatched
from publisher.content._templates import clock_time, long_date
from publisher.dicom._text import display_name
from publisher.labels._fonts import script_of
from publisher.network.film._canvas import Canvas
from publisher.network.film._page import LEADING, Box, Page, caption_size, picture_area
from publisher.network.film._plan import Film, Plan, Slot
from publisher.network.film._tiles import WHITE, Grey, Tile, tiles
from publisher.settings._film import FilmSettings

_OPPOSITE = str.maketrans("RLAPFH", "LRPAHF")
#: Hundredths of optical density that film commonly spans.
_CLEAREST, _DARKEST = 20, 300


class Composed(NamedTuple):
    #: As the film is to look, whatever the polarity: 0 is black, and there are `bits` bits.
    pixels: Grey
    warnings: list[str]


def compose(plan: Plan, film: Film, progress: Progress = unwatched) -> Composed:
    settings, page = plan.settings, Page.of(plan.settings)
    canvas = Canvas(page, settings.dpi, _grey(settings.border_density, settings), _han(film))
    _header(canvas, page, film, plan.facility)
    cells = page.cells(film.grid)
    area = picture_area(cells[0])
    room = canvas.dots(area.width), canvas.dots(area.height)
    made = tiles(film.slots, room, plan.window, progress)
    for cell, slot, tile in zip(cells, film.slots, made, strict=False):
        pixels = WHITE - tile.pixels if settings.polarity == "reverse" else tile.pixels
        _annotate(canvas, cell, canvas.centre(pixels, picture_area(cell)), slot, tile)
    for cell in cells[len(made) :]:
        canvas.fill(cell, _grey(settings.empty_density, settings))
    # Without these, a caption or a marker could be taken for the neighbour's.
    for rule in page.rules(film.grid):
        canvas.fill(rule, WHITE // 3)
    canvas.pixels >>= 12 - settings.bits
    return Composed(canvas.pixels, canvas.warnings)


def _grey(density: str, settings: FilmSettings) -> int:
    """The printer gets one image, so the borders and empty places inside it are ours to paint."""
    if not density.isdigit():
        return WHITE if density == "WHITE" else 0
    clearest = _CLEAREST if settings.min_density is None else settings.min_density
    darkest = max(settings.max_density or _DARKEST, clearest + 1)
    return round(np.interp(int(density), (clearest, darkest), (WHITE, 0)))


def _han(film: Film) -> str:
    scripts = map(script_of, (film.first.patient.name + film.first.study.description)[:1000])
    return next((each for each in scripts if each in ("Japanese", "Korean")), "Chinese")


def _header(canvas: Canvas, page: Page, film: Film, facility: str) -> None:
    patient, study, size = film.first.patient, film.first.study, page.type_size
    who = [
        f"ID {patient.id or 'not recorded'}",
        f"Born {long_date(patient.birth_date) or 'on a date not recorded'}",
        patient.sex and f"Sex {patient.sex}",
    ]
    what = [
        f"Study {long_date(study.date) or 'date not recorded'} {clock_time(study.time)}",
        study.accession and f"Accession {study.accession}",
        study.description,
    ]
    names = [name for name in map(display_name, patient.name.split("=")[:3]) if name]
    rows = (
        (names or ["Name not recorded"], f"Film {film.number} of {film.of}", 1.5, True),
        (who, facility, 1, True),
        (what, "Not to scale", 1, False),
    )
    left, top, width, _ = page.header
    for pieces, aside, zoom, identifying in rows:
        height = size * zoom * LEADING
        corner = Box(left + width * 0.7, top, width * 0.3, height)
        taken = canvas.write([aside], corner, size * zoom, align=1)
        rest = Box(left, top, width - taken - 2 * size, height)
        canvas.write(pieces, rest, size * zoom, bold=identifying, whole=identifying)
        top += height
    canvas.fill(Box(left, top + 0.8, width, 0.2), canvas.ink)


def _annotate(canvas: Canvas, cell: Box, picture: Box, slot: Slot, tile: Tile) -> None:
    """All of it goes around the picture, and none on it."""
    size = caption_size(cell)
    line = size * LEADING
    below = picture.bottom + line * (1 if tile.sides else 0.2)
    instance, series = slot.instance, slot.instance.series
    which = [
        f"{series.modality[:16]} Se {'–' if series.number is None else series.number}",
        f"Im {'–' if instance.number is None else instance.number}",
        f"Fr {slot.frame}/{instance.frames}" if instance.frames > 1 else "",
    ]
    first = Box(cell.left + size / 2, below, cell.width - size, line)
    canvas.write([*which, *tile.cautions], first, size, align=0.5, bold=True, whole=True)
    second = first._replace(top=first.bottom)
    canvas.write([series.description, *tile.details], second, size, align=0.5)
    if not tile.sides:
        return
    right, bottom = (side[:3] for side in tile.sides)
    for letters, y in ((bottom.translate(_OPPOSITE), picture.top - line), (bottom, picture.bottom)):
        canvas.write([letters], first._replace(top=y), size, align=0.5, bold=True, whole=True)
    for letters, x in ((right.translate(_OPPOSITE), picture.left - line), (right, picture.right)):
        # An oblique direction's letters stand one under another, the main one first.
        top = picture.top + (picture.height - line * len(letters)) / 2
        for letter, y in zip(letters, itertools.count(top, line)):
            canvas.write([letter], Box(x, y, line, line), size, align=0.5, bold=True)
