"""A disc's facts in, its label out. The rest of the product needs only this module."""

import io
import re
from dataclasses import dataclass, fields, replace
from pathlib import Path

from PIL import Image

from publisher._errors import UsageError
from publisher.labels._artwork import draw_artwork, free_text, read_artwork, trim
from publisher.labels._fonts import forget_fonts, missing_fonts
from publisher.labels._model import Label, LabelText, Ring
from publisher.labels._pdf import label_pdf
from publisher.labels._sample import sample_facts
from publisher.labels._sheet import Mark, Sheet
from publisher.labels._subject import Subject, han_language, patient_count, subject_of
from publisher.labels._svg import SvgError
from publisher.labels._templates import (
    is_site_template,
    known_name,
    run_template,
    template_error,
    template_names,
)
from publisher.media._disc import DiscFacts, Facility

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

_DPI = (50, 1200)
_ORDINARY_DISC = Ring()
#: The templates that `_suited` may put in the place of the one asked for.
_STAND_INS = ("standard", "multi-patient", "anonymous")


@dataclass(frozen=True, slots=True)
class Layout:
    """A label's layers, before they are joined and trimmed to the ring."""

    artwork: Image.Image
    marks: tuple[Mark, ...]
    warnings: tuple[str, ...]


def render_label(
    facts: DiscFacts,
    template: str = "standard",
    *,
    site_templates: Path | None = None,
    recipient: str = "",
    text: LabelText | None = None,
    ring: Ring = _ORDINARY_DISC,
    dpi: int = 600,
) -> Label:
    """Raises UsageError for an unknown or faulty template; data never makes a built-in fail."""
    layout = lay_out(facts, template, site_templates, recipient, text or LabelText(), ring, dpi)
    image = layout.artwork
    for mark in layout.marks:
        image.paste(mark.ink, (mark.x, mark.y), mark.mask)
    trim(image, ring)
    png = io.BytesIO()
    image.save(png, "PNG", dpi=(dpi, dpi), compress_level=1)
    return Label(png.getvalue(), layout.warnings)


def check_template(name: str, site_templates: Path | None = None) -> None:
    """Try a template on every kind of disc, so that its faults show before a patient waits."""
    name = known_name(name, site_templates)
    if not any(is_site_template(each, site_templates) for each in (name, *_STAND_INS)):
        return
    facility = Facility("Sample Hospital", "1 Sample Street", "555 0100")
    crowded = replace(sample_facts(facility, studies=12), total=2, encrypted=True, notes=["Note"])
    trials = (
        (sample_facts(studies=1), "", LabelText()),
        (crowded, "patient", LabelText("Title", "Note")),
        (sample_facts(facility, deidentified=True), "", LabelText()),
        (sample_facts(facility, patients=3), "", LabelText()),
    )
    for facts, recipient, text in trials:
        lay_out(facts, name, site_templates, recipient, text, _ORDINARY_DISC, _DPI[0])


def lay_out(
    facts: DiscFacts,
    template: str,
    site: Path | None,
    recipient: str,
    text: LabelText,
    ring: Ring,
    dpi: int,
) -> Layout:
    if not _DPI[0] <= dpi <= _DPI[1]:
        raise UsageError(f"A label cannot have {dpi} dpi. Choose from {_DPI[0]} to {_DPI[1]}.")
    asked = known_name(template, site)
    name = _suited(asked, facts, site)
    subject = subject_of(facts, recipient, text, nameless=name == "anonymous")
    sheet = Sheet(subject, facts.facility.logo, ring, dpi, han_language(facts))
    values = {field.name: getattr(subject, field.name) for field in fields(subject)}
    values |= {"ring": ring, "ink_saving": asked == "ink-saving", **sheet.helpers()}
    svg = run_template(name, site, values)
    warnings: list[str] = []
    try:
        root = read_artwork(svg)
        if is_site_template(name, site):
            warnings += _omissions(subject, [*sheet.said, *free_text(root)])
        artwork = draw_artwork(root, sheet.side, ring, sheet.typesetter, warnings.append)
    except SvgError as error:
        raise template_error(name, site, str(error), error.near) from None
    if sheet.typesetter.warnings:
        forget_fonts()
    return Layout(artwork, tuple(sheet.marks), tuple(dict.fromkeys(sheet.warnings() + warnings)))


def _suited(name: str, facts: DiscFacts, site: Path | None) -> str:
    """The template that tells the truth about this disc: the one asked for, if it can."""
    several = patient_count(facts) > 1
    if name == "anonymous" or (
        facts.deidentified and (several or not is_site_template(name, site))
    ):
        return "anonymous"
    if several:
        return "multi-patient"
    return "standard" if name == "multi-patient" else name


def _omissions(subject: Subject, said: list[str]) -> list[str]:
    """Holds a site's template to what every label must say."""
    printed = "\n".join(said).casefold()
    if subject.disc.several_patients.casefold() not in printed:
        raise SvgError("it hides that the disc has several patients; print disc.several_patients")
    names = {patient.name.casefold() for patient in subject.patients}
    shown = [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", printed)]
    if len(names) > 1 and "" not in names and len(shown) == 1:
        raise SvgError("it names just one of several patients; list them with a loop", "patients")
    needed = {
        "recipient": subject.recipient,
        "disc.notice": "README.TXT" if subject.disc.notice else "",
        "title": subject.title,
        "note": subject.note,
    }
    return [
        f"The label's template does not print {variable}, which this disc has. Add it."
        for variable, words in needed.items()
        if words.casefold() not in printed
    ]
