"""Films for a screen, from the very pixels that a printer gets."""

import io
import zlib
from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from publisher._progress import Progress, unwatched
from publisher.network.film._compose import compose
from publisher.network.film._page import Page
from publisher.network.film._plan import Plan

_POINTS_A_MILLIMETRE = 72 / 25.4
#: The catalog and the page tree come first; each page is then three objects.
_FIRST_PAGE, _OBJECTS_A_PAGE = 3, 3


class Preview(NamedTuple):
    png: bytes
    warnings: list[str]


def preview_png(plan: Plan, number: int, longest: int | None = None) -> Preview:
    """Film `number`, from 1: pixel for pixel, or reduced to `longest` pixels a side."""
    picture, warnings = _picture(plan, number)
    if longest:
        picture.thumbnail((longest, longest), Image.Resampling.LANCZOS)
    out = io.BytesIO()
    picture.save(out, "PNG", compress_level=3)
    return Preview(out.getvalue(), warnings)


def write_pdf(
    plan: Plan, file: BinaryIO, numbers: Sequence[int] = (), progress: Progress = unwatched
) -> list[str]:
    """These films or all, a page each, at film size and without loss. Returns the warnings."""
    numbers = numbers or range(1, len(plan.films) + 1)
    page = Page.of(plan.settings)
    width, height = (f"{side * _POINTS_A_MILLIMETRE:.2f}" for side in (page.width, page.height))
    ids = range(_FIRST_PAGE, _FIRST_PAGE + _OBJECTS_A_PAGE * len(numbers), _OBJECTS_A_PAGE)
    pdf = _Pdf(file)
    pdf.add("/Type /Catalog /Pages 2 0 R")
    pdf.add(f"/Type /Pages /Count {len(ids)} /Kids [{' '.join(f'{n} 0 R' for n in ids)}]")
    warnings: list[str] = []
    for done, (number, own) in enumerate(zip(numbers, ids, strict=True)):
        progress(done, len(numbers))
        picture, more = _picture(plan, number)
        warnings += more
        pdf.add(
            f"/Type /Page /Parent 2 0 R /MediaBox [0 0 {width} {height}] /Contents {own + 1} 0 R "
            f"/Resources << /XObject << /Film {own + 2} 0 R >> >>"
        )
        pdf.add("", f"{width} 0 0 {height} 0 0 cm /Film Do".encode())
        pdf.add(
            f"/Subtype /Image /Width {picture.width} /Height {picture.height} "
            "/ColorSpace /DeviceGray /BitsPerComponent 8",
            picture.tobytes(),
        )
    pdf.finish()
    return list(dict.fromkeys(warnings))


def _picture(plan: Plan, number: int) -> tuple[Image.Image, list[str]]:
    pixels, warnings = compose(plan, plan.film(number))
    return Image.fromarray((pixels >> (plan.settings.bits - 8)).astype(np.uint8)), warnings


class _Pdf:
    """Writes objects as they come, so that only one film is in memory (ISO 32000-1, 7.5)."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._offsets: list[int] = []
        self._length = file.write(b"%PDF-1.4\n%\x80\x80\x80\x80\n")

    def add(self, entries: str, stream: bytes | None = None) -> None:
        self._offsets.append(self._length)
        tail = b""
        if stream is not None:
            packed = zlib.compress(stream, 3)
            entries += f" /Filter /FlateDecode /Length {len(packed)}"
            tail = b"stream\n" + packed + b"\nendstream\n"
        head = f"{len(self._offsets)} 0 obj\n<< {entries} >>\n".encode()
        self._length += self._file.write(head + tail + b"endobj\n")

    def finish(self) -> None:
        size = len(self._offsets) + 1
        rows = "".join(f"{offset:010} 00000 n \n" for offset in self._offsets)
        self._file.write(
            f"xref\n0 {size}\n0000000000 65535 f \n{rows}trailer\n<< /Size {size} /Root 1 0 R >>\n"
            f"startxref\n{self._length}\n%%EOF\n".encode()
        )
