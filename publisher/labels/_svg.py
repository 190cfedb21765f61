"""SVG from a site, made safe and handed to resvg."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.parsers.expat import ErrorString

from publisher.labels._fonts import general_family

NAMESPACE = "{http://www.w3.org/2000/svg}"
#: resvg takes any other reference for the path of a file, and opens it.
_SELF_CONTAINED = re.compile(r"#|data:image/(png|jpe?g|gif|webp);base64,")


class SvgError(Exception):
    def __init__(self, problem: str, near: str = "") -> None:
        super().__init__(problem)
        #: A piece of the faulty line, by which to find it in the template. Not for the log.
        self.near = near


def parse_svg(svg: str | bytes) -> ElementTree.Element:
    """A drawing that refers to nothing outside itself."""
    try:
        root = ElementTree.fromstring(svg)
    except ElementTree.ParseError as error:
        lines = svg.split("\n") if isinstance(svg, str) else []
        near = "".join(lines[error.position[0] - 1 : error.position[0]]).strip()
        problem = f"it is not well-formed XML ({ErrorString(error.code)})"
        raise SvgError(f"{problem}; close every tag and write & as &amp;", near) from None
    if root.tag != f"{NAMESPACE}svg":
        raise SvgError(f'it must begin with <svg xmlns="{NAMESPACE[1:-1]}" ...>', "<svg")
    for element in root.iter():
        for name, value in element.attrib.items():
            if name.rpartition("}")[2] == "href" and not _SELF_CONTAINED.match(value):
                problem = "it refers to a file or address; embed pictures as PNG or JPEG data"
                raise SvgError(problem, value)
    return root


def has_text(root: ElementTree.Element) -> bool:
    return root.find(f".//{NAMESPACE}text") is not None


def run_resvg(
    root: ElementTree.Element,
    width: int,
    height: int,
    *,
    fonts: Sequence[str] = (),
    background: str | None = None,
    style: str | None = None,
) -> bytes:
    """The drawing as PNG, scaled to fit."""
    import resvg_py  # The built-in labels do without it.

    svg = ElementTree.tostring(root, encoding="unicode")
    family = general_family()
    try:
        return resvg_py.svg_to_bytes(
            svg,
            width=width,
            height=height,
            dpi=96,
            background=background,
            style_sheet=style,
            skip_system_fonts=not has_text(root) or (bool(fonts) and "font-family" not in svg),
            font_files=list(fonts),
            font_family=family,
            sans_serif_family=family,
            # Where resvg turns when a named family is not installed.
            serif_family=family,
        )
    except ValueError as error:
        raise SvgError(f"it cannot be drawn ({error}); save it as plain SVG") from None
