"""Discs to label, and ways to look at the result."""

import io
from dataclasses import replace

import numpy as np
from PIL import Image

from publisher.labels._model import LabelText, Ring
from publisher.labels._render import lay_out
from publisher.labels._sample import sample_facts
from publisher.media._disc import Facility

FACILITY = Facility("Sample Hospital", "1 Sample Street\nSampleton", "555 0100")
PAGE = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 120 120">\n{}\n</svg>'


def disc(patient=None, study=None, facility=FACILITY, **options):
    """A sample disc with one image a study; the dicts change every patient and study."""
    facts = sample_facts(facility, **options)
    instances = [
        replace(
            each,
            patient=replace(each.patient, **patient or {}),
            study=replace(each.study, **study or {}),
        )
        for each in facts.instances
        if each.number == 1
    ]
    return replace(facts, instances=instances)


def layout(facts, template="standard", site=None, recipient="", text=None, ring=None, dpi=100):
    return lay_out(facts, template, site, recipient, text or LabelText(), ring or Ring(), dpi)


def words(laid_out):
    """The lines that were drawn."""
    return " ".join(mark.text for mark in laid_out.marks if mark.text)


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))


def diameters(side):
    """For each pixel, the diameter in millimetres of the circle that it lies on."""
    offsets = (np.arange(side) + 0.5) * 120 / side - 60
    return 2 * np.hypot(*np.meshgrid(offsets, offsets))
