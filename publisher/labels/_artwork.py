"""Draws the SVG that a template produced.

resvg takes about half a second for a page of this size, however little is on it, and holds the
interpreter lock meanwhile. So artwork of plain rectangles and circles, which is all the built-in
labels have, is painted directly, and other artwork is remembered from one disc to the next.
"""

import functools
import io
import re
from collections.abc import Callable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from PIL import Image, ImageDraw

from publisher.labels._model import DISC_MM, Ring
from publisher.labels._shaping import Typesetter, clusters
from publisher.labels._svg import NAMESPACE, SvgError, has_text, parse_svg, run_resvg

_VIEW_BOX = f"0 0 {DISC_MM:g} {DISC_MM:g}"
_LENGTH = re.compile(r"\d{1,3}(\.\d+)?")
_COLOUR = re.compile(r"#([0-9a-fA-F]{3}){1,2}")
#: The shapes that are painted directly: the lengths each must have, and those it may have.
_PLAIN = {
    f"{NAMESPACE}rect": ({"width", "height"}, {"x", "y", "rx"}),
    f"{NAMESPACE}circle": ({"cx", "cy", "r"}, set[str]()),
}
_ONLY_TEXT = (
    "path, rect, circle, ellipse, line, polygon, polyline, image { visibility: hidden !important }"
)
_PROBE_PIXELS = 480


def read_artwork(svg: str) -> Element:
    root = parse_svg(svg.lstrip())
    view_box = root.attrib.setdefault("viewBox", _VIEW_BOX).replace(",", " ").split()
    try:
        square = len(view_box) == 4 and abs(float(view_box[2]) / float(view_box[3]) - 1) < 0.001
    except (ValueError, ZeroDivisionError):
        square = False
    if not square:
        raise SvgError(f'its page is not square; give it viewBox="{_VIEW_BOX}"', "viewBox")
    return root


def free_text(root: Element) -> list[str]:
    """What the artwork's own <text> elements say."""
    return [" ".join("".join(each.itertext()).split()) for each in root.iter(f"{NAMESPACE}text")]


def draw_artwork(
    root: Element, side: int, ring: Ring, typesetter: Typesetter, warn: Callable[[str], None]
) -> Image.Image:
    """The artwork on white, in RGB, not yet trimmed to the ring."""
    if _is_plain(root):
        return _paint(root, side)
    root.attrib.update(width=str(side), height=str(side))
    fonts = _fonts_for_text(root, typesetter)
    png, strays = _through_resvg(ElementTree.tostring(root), side, ring, fonts)
    if strays:
        warn("A <text> element runs off the printable ring and is cut. Use text() in its place.")
    return Image.open(io.BytesIO(png)).convert("RGB")


def trim(image: Image.Image, ring: Ring, blank: str | int = "white") -> None:
    """Clear what is not printable: ink on bare plastic never dries."""
    draw, middle, scale = ImageDraw.Draw(image), (image.width - 1) / 2, image.width / DISC_MM
    draw.circle((middle, middle), ring.inner_mm / 2 * scale, fill=blank)
    beyond = round(image.width * 0.3)
    draw.circle((middle, middle), ring.outer_mm / 2 * scale + beyond, outline=blank, width=beyond)


def _is_plain(root: Element) -> bool:
    if root.get("viewBox") != _VIEW_BOX or set(root.attrib) - {"viewBox", "width", "height"}:
        return False
    for shape in root:
        if shape.tag not in _PLAIN or not _COLOUR.fullmatch(shape.get("fill", "")):
            return False
        needed, allowed = _PLAIN[shape.tag]
        lengths = set(shape.attrib) - {"fill"}
        if not needed <= lengths <= needed | allowed:
            return False
        if not all(_LENGTH.fullmatch(shape.attrib[name]) for name in lengths):
            return False
        # Wider corners than this are elliptical.
        if "rx" in lengths and any(2 * _mm(shape, "rx") > _mm(shape, name) for name in needed):
            return False
    return True


def _mm(shape: Element, name: str) -> float:
    return float(shape.get(name, 0))


def _paint(root: Element, side: int) -> Image.Image:
    image = Image.new("RGB", (side, side), "white")
    draw = ImageDraw.Draw(image)
    for shape in root:
        if "r" in shape.attrib:
            x, y, corner = (_mm(shape, name) for name in ("cx", "cy", "r"))
            edges = x - corner, y - corner, x + corner, y + corner
        else:
            x, y, corner = (_mm(shape, name) for name in ("x", "y", "rx"))
            edges = x, y, x + _mm(shape, "width"), y + _mm(shape, "height")
        left, top, right, bottom, radius = (round(mm * side / DISC_MM) for mm in (*edges, corner))
        if right > left and bottom > top:
            draw.rounded_rectangle((left, top, right - 1, bottom - 1), radius, shape.get("fill"))
    return image


def _fonts_for_text(root: Element, typesetter: Typesetter) -> tuple[str, ...]:
    """The font files that <text> needs. Letters that none has are replaced, as in text()."""
    files: dict[str, None] = {}

    def printable(text: str) -> str:
        shown = []
        for cluster in clusters(re.sub(r"\s", " ", text)):
            choices = [typesetter.choose(cluster, bold) for bold in (False, True)]
            files.update((str(font.path), None) for _, _, font in choices if font and font.path)
            shown.append(choices[0][0])
        return "".join(shown)

    for text in root.iter(f"{NAMESPACE}text"):
        printable("A")
        for part in text.iter():
            part.text = printable(part.text or "")
            if part is not text:
                part.tail = printable(part.tail or "")
    return tuple(files)


@functools.lru_cache(maxsize=4)
def _through_resvg(svg: bytes, side: int, ring: Ring, fonts: tuple[str, ...]) -> tuple[bytes, bool]:
    """The artwork as PNG, and whether any of its text lies off the ring."""
    root = ElementTree.fromstring(svg)
    strays = False
    if has_text(root):
        probe = run_resvg(root, _PROBE_PIXELS, _PROBE_PIXELS, fonts=fonts, style=_ONLY_TEXT)
        ink = Image.open(io.BytesIO(probe)).getchannel("A")
        kept = ink.copy()
        trim(kept, ring, 0)
        strays = kept.tobytes() != ink.tobytes()
    return run_resvg(root, side, side, fonts=fonts, background="white"), strays
