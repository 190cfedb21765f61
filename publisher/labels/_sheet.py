"""The helpers that templates call. What they place is printed on top of the template's artwork.

Because it is kept apart from the artwork, nothing can cover a name, and artwork that does not
change from disc to disc is drawn only once.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import segno
from PIL import Image, ImageColor

from publisher.labels._bidi import is_right_to_left
from publisher.labels._fitting import ALIGN, VALIGN, Box, fit, free_span
from publisher.labels._logo import LogoError, load_logo
from publisher.labels._model import DISC_MM, Ring
from publisher.labels._shaping import Line, Typesetter, plain, rasterise
from publisher.labels._subject import Subject

_MOST_MARKS = 400
_SIZES = (1.0, 30.0)
#: In modules, as ISO/IEC 18004 asks.
_QUIET_ZONE = 4


@dataclass(frozen=True, slots=True)
class Mark:
    """Ink at a place, in pixels."""

    ink: Image.Image | tuple[int, ...]
    mask: Image.Image
    x: int
    y: int
    text: str = ""


@dataclass(frozen=True, slots=True)
class Extent:
    """The room that a helper used, so that a template can go on below. It prints as nothing."""

    top: float
    bottom: float

    def __str__(self) -> str:
        return ""


class Sheet:
    def __init__(self, subject: Subject, logo: Path | None, ring: Ring, dpi: int, han: str) -> None:
        self.ring = ring
        self.side = round(DISC_MM / 25.4 * dpi)
        self.typesetter = Typesetter(han)
        self.marks: list[Mark] = []
        #: Each text that was asked for and found room.
        self.said: list[str] = []
        self._scale = self.side / DISC_MM
        self._subject = subject
        self._logo = logo
        self._warnings: list[str] = []

    def helpers(self) -> dict[str, Callable[..., object]]:
        return {"text": self._text, "qr": self._qr, "logo": self._place_logo}

    def warnings(self) -> list[str]:
        overlap = any(itertools.starmap(_overlap, itertools.combinations(self.marks, 2)))
        crowded = ["Parts of the label overlap: move the template's boxes apart."] * overlap
        return [*self.typesetter.warnings, *self._warnings, *crowded]

    def _text(
        self,
        value: object,
        left: float,
        top: float,
        right: float,
        bottom: float,
        *,
        size: float = 3,
        smallest: float = 1.6,
        bold: bool = False,
        fill: str = "black",
        align: str = "center",
        valign: str = "middle",
        spacing: float = 0,
        optional: bool = False,
    ) -> Extent:
        box = _box(left, top, right, bottom)
        colour = ImageColor.getrgb(fill)[:3]
        if align not in ALIGN or valign not in VALIGN:
            raise ValueError(f"align is one of {', '.join(ALIGN)}; valign of {', '.join(VALIGN)}")
        if not all(_SIZES[0] <= each <= _SIZES[1] for each in (size, smallest)):
            raise ValueError(f"size and smallest are millimetres, from {_SIZES[0]} to {_SIZES[1]}")
        if not (text := plain(str(value))):
            return Extent(top, top)
        backwards = is_right_to_left(text)
        # Spacing would tear joined scripts apart and marks off their letters.
        spacing = spacing if text.isascii() else 0

        def shape(part: str) -> Line:
            return self.typesetter.shape(part, bool(bold), backwards, spacing)

        fitted = fit(text, shape, self.ring, box, (smallest, size), ALIGN[align], VALIGN[valign])
        for placed in fitted.lines:
            if placed.line.glyphs:
                lengths = (self._scale * mm for mm in (placed.x, placed.baseline, fitted.size))
                self._add(Mark(colour, *rasterise(placed.line, *lengths), placed.line.text))
        if fitted.lines:
            self.said.append(text)
        if not fitted.whole:
            self._report_cut(text, box, bool(fitted.lines), optional)
        return Extent(fitted.top, fitted.bottom)

    def _report_cut(self, text: str, box: Box, shown: bool, optional: bool) -> None:
        people = self._subject.patients
        # A short ID may well turn up inside a description by chance.
        words = f" {text} "
        if any(name and name in text for p in people for name in (p.name, p.other_names)):
            what = "A patient's name"
        elif any(p.id and (f" {p.id} " in words or (p.id[4:] and p.id in text)) for p in people):
            what = "A patient's ID"
        elif optional:
            return
        else:
            what = f"The text at {box.left:g}, {box.top:g} mm"
        outcome = "ends in an ellipsis" if shown else "is left out"
        self._warnings.append(f"{what} does not fit on the label and {outcome}. Check the label.")

    def _qr(self, left: float, top: float, size: float) -> Extent:
        """The disc ID, on a white square that includes the quiet zone."""
        box = self._on_ring(_box(left, top, left + size, top + size), "QR code")
        if box is None:
            return Extent(top, top)
        rows = list(segno.make_qr(self._subject.disc.id, error="q").matrix_iter(border=_QUIET_ZONE))
        modules = bytes(0 if dark else 255 for row in rows for dark in row)
        # Whole pixels to a module keep the edges sharp.
        side = max(int((box.right - box.left) * self._scale) // len(rows), 1) * len(rows)
        code = Image.frombytes("L", (len(rows), len(rows)), modules)
        code = code.resize((side, side), Image.Resampling.NEAREST)
        return self._centre(code, Image.new("L", code.size, 255), box)

    def _place_logo(self, left: float, top: float, right: float, bottom: float) -> Extent:
        """The facility's logo, as large as the box allows. Without one, no room is used."""
        box = _box(left, top, right, bottom)
        if self._logo is None or not (room := self._on_ring(box, "logo")):
            return Extent(top, top)
        width, height = room.right - room.left, room.bottom - room.top
        try:
            logo = load_logo(self._logo, int(width * self._scale), int(height * self._scale))
        except LogoError as error:
            self._warnings.append(str(error))
            return Extent(top, top)
        return self._centre(logo, logo.getchannel("A"), room)

    def _on_ring(self, box: Box, what: str) -> Box | None:
        """The box, shrunk about its centre until all of it is printable."""
        for percent in range(26):
            x, y = (box.right - box.left) * percent / 100, (box.bottom - box.top) * percent / 100
            inner = Box(box.left + x, box.top + y, box.right - x, box.bottom - y)
            if free_span(self.ring, inner) == (inner.left, inner.right):
                return inner
        self._warnings.append(f"The {what} is left out: move its box onto the printable ring.")
        return None

    def _centre(self, image: Image.Image, mask: Image.Image, box: Box) -> Extent:
        x = round(((box.left + box.right) * self._scale - image.width) / 2)
        y = round(((box.top + box.bottom) * self._scale - image.height) / 2)
        self._add(Mark(image, mask, x, y))
        return Extent(y / self._scale, (y + image.height) / self._scale)

    def _add(self, mark: Mark) -> None:
        if len(self.marks) >= _MOST_MARKS:
            raise ValueError(f"a label holds at most {_MOST_MARKS} lines and pictures")
        self.marks.append(mark)


def _box(left: float, top: float, right: float, bottom: float) -> Box:
    if not (0 <= left < right <= DISC_MM and 0 <= top < bottom <= DISC_MM):
        raise ValueError(f"a box is left, top, right, bottom, in millimetres from 0 to {DISC_MM:g}")
    return Box(left, top, right, bottom)


def _overlap(a: Mark, b: Mark) -> bool:
    width = min(a.x + a.mask.width, b.x + b.mask.width) - max(a.x, b.x)
    height = min(a.y + a.mask.height, b.y + b.mask.height) - max(a.y, b.y)
    # Neighbours may share the pixels that their edges are rounded out to.
    return min(width, height) > 2
