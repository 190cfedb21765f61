"""The sheet that carries an encrypted disc's password, apart from the disc.

The password is set in a font that every PDF reader has (ISO 32000-1 9.6.2.2), so it prints
whatever fonts this machine lacks. The facility's lines may be in any script and are a picture.
"""

import io
import textwrap
import zlib
from collections.abc import Iterator, Sequence
from importlib.resources import files
from string import Template
from xml.sax.saxutils import escape

import resvg_py
from PIL import Image

from publisher.content._templates import plain
from publisher.media._disc import Facility

#: As wide as A4 and as high as US Letter, in points, so that it fits both.
_WIDTH, _HEIGHT, _MARGIN = 595, 792, 62
_TEXT_WIDTH = _WIDTH - 2 * _MARGIN
_FONTS = ("Helvetica", "Helvetica-Bold", "Courier-Bold")
_PLAIN, _BOLD, _FIXED = range(3)
_MAX_DISC_LINES = 8

_STEPS = (
    "Install 7-Zip, which is free, from www.7-zip.org. The ZIP support built into your "
    "computer may not open this kind of encryption.",
    "Open IMAGES1.ZIP on the disc with 7-Zip and choose Extract. If the disc has more ZIP "
    "files, extract them all into the same folder.",
    "Type the password exactly as above, in capitals and with its hyphens.",
    "Open README.TXT in that folder. To import the images, point a DICOM program at the "
    "file DICOMDIR.",
)


def password_sheet(password: str, disc_ids: Sequence[str], facility: Facility) -> bytes:
    """A one-page PDF that names the discs by their IDs and says nothing of the patient."""
    head = _letterhead(facility)
    drawing = [f"q {_TEXT_WIDTH} 0 0 60 {_MARGIN} {_HEIGHT - 110} cm /Head Do Q".encode()]
    top = _HEIGHT - 110
    for drop, indent, font, size, text in _lines(password, disc_ids):
        top -= drop
        if font == _FIXED and text == password:
            drawing.append(f"{_MARGIN} {top - 20} {_TEXT_WIDTH} 56 re S".encode())
        shown = text.encode("cp1252", "replace").hex()
        drawing.append(
            f"BT /F{font} {size} Tf {_MARGIN + indent} {top} Td <{shown}> Tj ET".encode()
        )
    fonts = " ".join(
        f"/F{number} <</Type/Font/Subtype/Type1/BaseFont/{name}/Encoding/WinAnsiEncoding>>"
        for number, name in enumerate(_FONTS)
    )
    return _document(
        b"<</Type/Catalog/Pages 2 0 R>>",
        b"<</Type/Pages/Kids[3 0 R]/Count 1>>",
        f"<</Type/Page/Parent 2 0 R/MediaBox[0 0 {_WIDTH} {_HEIGHT}]/Contents 4 0 R"
        f"/Resources<</Font<<{fonts}>>/XObject<</Head 5 0 R>>>>>>".encode(),
        _stream("", b"\n".join(drawing)),
        _stream(
            f"/Subtype/Image/Width {head.width}/Height {head.height}"
            "/ColorSpace/DeviceGray/BitsPerComponent 8",
            head.tobytes(),
        ),
    )


def _lines(password: str, disc_ids: Sequence[str]) -> Iterator[tuple[int, float, int, float, str]]:
    """Each line's drop from the one before, indent, font, size and text."""
    yield 46, 0, _BOLD, 22, "Password for your medical images"
    yield 24, 0, _PLAIN, 11, "Keep this sheet apart from the disc, and never post them together."
    yield 15, 0, _PLAIN, 11, "Without the password the disc cannot be opened."
    # Every sign of Courier is 0.6 of its size wide.
    size = round(min(28, (_TEXT_WIDTH - 30) / 0.6 / max(len(password), 1)), 1)
    yield 60, round((_TEXT_WIDTH - 0.6 * size * len(password)) / 2), _FIXED, size, password
    yield 58, 0, _BOLD, 13, "It opens these discs" if len(disc_ids) > 1 else "It opens this disc"
    listed = plain(", ".join(disc_ids))
    for line in textwrap.wrap(listed, 70, max_lines=_MAX_DISC_LINES, placeholder=" and more"):
        yield 17, 0, _FIXED, 11, line
    yield 38, 0, _BOLD, 13, "How to open the disc"
    for number, step in enumerate(_STEPS, 1):
        yield 22, 0, _PLAIN, 11, f"{number}."
        for order, line in enumerate(textwrap.wrap(step, 84)):
            yield 15 * bool(order), 18, _PLAIN, 11, line


def _letterhead(facility: Facility) -> Image.Image:
    address = ", ".join(filter(None, map(plain, facility.address.splitlines())))
    template = Template(files(__package__).joinpath("letterhead.svg").read_text("utf-8"))
    svg = template.substitute(
        name=escape(plain(facility.name)),
        address=escape(address),
        phone=escape(plain(facility.phone)),
    )
    return Image.open(io.BytesIO(resvg_py.svg_to_bytes(svg_string=svg))).convert("L")


def _stream(entries: str, data: bytes) -> bytes:
    packed = zlib.compress(data)
    head = f"<<{entries}/Filter/FlateDecode/Length {len(packed)}>>\nstream\n"
    return head.encode() + packed + b"\nendstream"


def _document(*objects: bytes) -> bytes:
    """The objects, numbered from 1, with their cross-reference table (ISO 32000-1 7.5)."""
    body, table = b"%PDF-1.4\n%\xe2\xe3\xcf\xd3\n", b"0000000000 65535 f \n"
    for number, content in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(body)
        body += b"%d 0 obj\n%b\nendobj\n" % (number, content)
    count = len(objects) + 1
    trailer = b"trailer\n<</Size %d/Root 1 0 R>>\nstartxref\n%d\n%%%%EOF\n" % (count, len(body))
    return body + b"xref\n0 %d\n" % count + table + trailer
