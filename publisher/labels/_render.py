"""A disc's facts in, its label out."""

import io
from pathlib import Path

from PIL import Image, ImageDraw

from publisher._errors import UsageError
from publisher.labels._model import DISC_MM, Label, LabelText, Ring
from publisher.media._disc import DiscFacts

__all__ = [
    "Label",
    "LabelText",
    "Ring",
    "check_template",
    "label_pdf",
    "missing_fonts",
    "render_label",
    "template_names",
]


def template_names(site_templates: Path | None = None) -> list[str]:
    return ["anonymous", "ink-saving", "multi-patient", "standard"]


def check_template(name: str, site_templates: Path | None = None) -> None:
    if name.lower() not in template_names(site_templates):
        raise UsageError(f"There is no label template {name!r}.")


def missing_fonts() -> list[str]:
    return []


def render_label(
    facts: DiscFacts,
    template: str = "standard",
    *,
    site_templates: Path | None = None,
    recipient: str = "",
    text: LabelText | None = None,
    ring: Ring = Ring(),
    dpi: int = 600,
) -> Label:  # noqa: B008
    check_template(template, site_templates)
    side = round(DISC_MM / 25.4 * dpi)
    image = Image.new("L", (side, side), 255)
    ImageDraw.Draw(image).text(
        (side / 2, side / 5), facts.disc_id, 0, anchor="mm", font_size=side / 25
    )
    png = io.BytesIO()
    image.save(png, "PNG", dpi=(dpi, dpi))
    return Label(png.getvalue())


def label_pdf(png: bytes) -> bytes:
    image, pdf = Image.open(io.BytesIO(png)), io.BytesIO()
    image.save(pdf, "PDF", resolution=image.width * 25.4 / DISC_MM)
    return pdf.getvalue()
