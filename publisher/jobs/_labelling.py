"""A job's labels: rendered with the site's settings, and printed where the recorder cannot."""

import dataclasses
from pathlib import Path

from hardware._errors import HardwareError
from hardware._printers import print_label
from publisher.jobs._prepare import Recipe
from publisher.labels._model import Label, LabelText, Ring
from publisher.labels._pdf import label_pdf
from publisher.labels._render import render_label
from publisher.media._disc import DiscFacts, Facility
from publisher.settings._home import Home
from publisher.settings._model import Settings


def facility(settings: Settings) -> Facility:
    site = settings.facility
    return Facility(site.name, site.address, site.phone, site.logo)


def label_path(folder: Path, disc_id: str, copy_number: int) -> Path:
    return folder / f"{disc_id}-{copy_number}.label"


def make_label(facts: DiscFacts, recipe: Recipe, recipient: str = "", dpi: int = 600) -> Label:
    diameters = recipe.settings.labels.model_dump(
        include={"inner_mm", "outer_mm"}, exclude_none=True
    )
    decisions = recipe.decisions
    return render_label(
        facts,
        recipe.profile.label if decisions.label_patient else "anonymous",
        site_templates=recipe.site_labels,
        recipient=recipient,
        text=LabelText(decisions.label_title, decisions.label_note, decisions.label_studies),
        ring=dataclasses.replace(Ring(), **diameters),
        dpi=dpi,
    )


def deliver_label(home: Home, label: Path, token: str) -> str:
    """Save the label as a PDF, and print it if there is a printer.

    Returns what a person has to know or do. A label never fails a disc that is already good.
    """
    settings = home.settings.labels
    pdf = home.label_sheets / f"{token}.pdf"
    try:
        home.label_sheets.mkdir(exist_ok=True)
        pdf.write_bytes(label_pdf(label.read_bytes()))
    except OSError as error:
        return (
            f"The label of {token} could not be saved ({error.strerror}). Label the disc by hand."
        )
    if not settings.printer:
        return f"The disc has no label yet: print {pdf}."
    try:
        print_label(pdf, settings.printer, settings.printer_options)
    except HardwareError as error:
        return f"The label was not printed. {error} Then print {pdf}."
    return f"Its label went to printer {settings.printer}; match disc ID {token.split('-')[0]}."
