"""A label as a one-page PDF at true size, without loss."""

import io
import zlib

from PIL import Image

from publisher.labels._model import DISC_MM

_POINTS = DISC_MM / 25.4 * 72
_STRIP_ROWS = 128


def label_pdf(png: bytes) -> bytes:
    """The page is the disc's 120 mm square. Pillow's own writer would blur the text with JPEG."""
    image = Image.open(io.BytesIO(png), formats=["PNG"])
    picture = (
        f"/Type /XObject /Subtype /Image /Width {image.width} /Height {image.height} "
        "/ColorSpace /DeviceRGB /BitsPerComponent 8 /Filter /FlateDecode"
    )
    objects = (
        b"<< /Type /Catalog /Pages 2 0 R /ViewerPreferences << /PrintScaling /None >> >>",
        b"<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        b"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 %.3f %.3f] /Contents 4 0 R "
        b"/Resources << /XObject << /Label 5 0 R >> >> >>" % (_POINTS, _POINTS),
        _stream("", b"%.3f 0 0 %.3f 0 0 cm /Label Do" % (_POINTS, _POINTS)),
        _stream(picture, _deflated(image)),
    )
    pdf = bytearray(b"%PDF-1.6\n%\xe2\xe3\xcf\xd3\n")
    table = b"xref\n0 %d\n0000000000 65535 f \n" % (len(objects) + 1)
    for number, body in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(pdf)
        pdf += b"%d 0 obj\n%s\nendobj\n" % (number, body)
    trailer = b"trailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n" % (len(objects) + 1, len(pdf))
    return bytes(pdf + table + trailer + b"%%EOF\n")


def _deflated(image: Image.Image) -> bytes:
    """In strips, since each whole copy of a label's pixels takes some 30 MB."""
    packer = zlib.compressobj(3)
    tops = range(0, image.height, _STRIP_ROWS)
    strips = (image.crop((0, y, image.width, min(y + _STRIP_ROWS, image.height))) for y in tops)
    return b"".join(packer.compress(s.convert("RGB").tobytes()) for s in strips) + packer.flush()


def _stream(entries: str, data: bytes) -> bytes:
    return b"<< %s /Length %d >>\nstream\n%s\nendstream" % (entries.encode(), len(data), data)
