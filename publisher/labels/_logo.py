"""The facility's logo, at the size at which it is printed."""

import functools
import io
from pathlib import Path

from PIL import Image, ImageOps

from publisher.labels._svg import SvgError, parse_svg, run_resvg

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "TIFF", "WEBP")
_MOST_PIXELS = 16_000_000
_MOST_BYTES = 50_000_000


class LogoError(Exception):
    """Worded as a warning: a label is good without its logo."""


def load_logo(path: Path, width: int, height: int) -> Image.Image:
    """In RGBA, scaled to touch the given bounds."""
    try:
        status = path.stat()
        if not path.is_file() or status.st_size > _MOST_BYTES:
            raise ValueError(f"it is not a file of at most {_MOST_BYTES // 10**6} MB")
        return _scaled(path, (status.st_mtime_ns, status.st_size), (max(width, 1), max(height, 1)))
    except (OSError, ValueError, SyntaxError, SvgError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or error
        raise LogoError(
            f"The logo {path} is left out: {cause}. "
            "Set the facility's logo to a PNG, JPEG or SVG file."
        ) from None


@functools.lru_cache(maxsize=4)
def _scaled(path: Path, _version: tuple[int, int], bounds: tuple[int, int]) -> Image.Image:
    if path.suffix.lower() == ".svg":
        png = run_resvg(parse_svg(path.read_bytes()), *bounds)
        image: Image.Image = Image.open(io.BytesIO(png))
    else:
        with Image.open(path, formats=_FORMATS) as opened:
            opened.draft(None, bounds)
            if opened.width * opened.height > _MOST_PIXELS:
                raise ValueError(f"it has more than {_MOST_PIXELS // 10**6} million pixels")
            image = ImageOps.exif_transpose(opened)
        if image.mode.startswith("I;16"):
            # Converting would clip 16-bit grey to white rather than scale it.
            image = image.convert("I").point(lambda value: value * (1 / 257))
    image = image.convert("RGBA")
    scale = min(bounds[0] / image.width, bounds[1] / image.height)
    size = max(round(image.width * scale), 1), max(round(image.height * scale), 1)
    return image.resize(size, Image.Resampling.LANCZOS, reducing_gap=3)
