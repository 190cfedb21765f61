import io
import re
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from PIL import Image

from publisher._errors import UsageError
from publisher.labels._render import (
    LabelText,
    Ring,
    label_pdf,
    render_label,
    template_names,
)
from tests.labels.discs import FACILITY, PAGE, diameters, disc, layout, pixels, words
from tests.support.tools import run

BUILT_IN = ["anonymous", "ink-saving", "multi-patient", "standard"]


def test_built_in_names():
    assert template_names(None) == BUILT_IN


@pytest.mark.parametrize("ring", [Ring(), Ring(23, 118)])
def test_png_covers_the_disc_and_is_white_off_the_ring(ring):
    label = render_label(disc(), ring=ring)
    image = Image.open(io.BytesIO(label.png))
    assert image.size == (2835, 2835)
    assert image.info["dpi"] == pytest.approx((600, 600), abs=0.01)
    inked = diameters(2835)[np.asarray(image.convert("L")) < 255]
    assert inked.min() > ring.inner_mm - 0.1
    assert inked.max() == pytest.approx(ring.outer_mm, abs=0.15)
    assert label.warnings == ()


@pytest.mark.parametrize("template", ["standard", "ink-saving", "multi-patient"])
def test_says_who_what_where_and_when(template):
    facts = replace(disc(), number=2, total=3, created=datetime(2026, 3, 4, tzinfo=UTC))
    said = words(layout(facts, template))
    for expected in (
        *("Sample, Patient", "00482913", "12 Apr 1968", "14 Mar 2025", "Lumbar spine"),
        *("Sample Hospital", "Sampleton", "555 0100", "4 Mar 2026", "Disc 2 of 3", "7K3M9Q2XAB"),
    ):
        assert expected in said
    assert "README" not in said
    assert "PATIENTS" not in said


@pytest.mark.parametrize("template", BUILT_IN)
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"web_content": False}, "DICOM ONLY"),
        ({"web_content": True}, "DICOM PLUS WEB"),
        ({"encrypted": True}, "ENCRYPTED"),
        ({"notes": ["Two images were left out."]}, "README.TXT"),
    ],
)
def test_content(template, change, expected):
    assert expected in words(layout(replace(disc(), **change), template))


@pytest.mark.parametrize(
    ("recipient", "expected"),
    [("patient", "PATIENT COPY"), ("Legal", "LEGAL COPY"), ("Tumour board", "TUMOUR BOARD")],
)
def test_recipient(recipient, expected):
    assert expected in words(layout(disc(), recipient=recipient))


@pytest.mark.parametrize("note", ["", "A note"])
@pytest.mark.parametrize("count", [1, 2, 4, 5, 6, 7, 12])
def test_every_study_is_listed_or_counted(count, note):
    facts = disc(studies=count, study={"description": "Exam"})
    said = words(layout(facts, text=LabelText(note=note)))
    more = re.search(r"and (\d+) more studies", said)
    assert said.count("Exam") + (int(more[1]) if more else 0) == count


def test_technician_wording_goes_to_its_own_study():
    (spine,) = {each.study.uid for each in disc().instances if "spine" in each.study.description}
    text = LabelText("Second opinion", "Bring this", {spine: "Lower back"})
    said = words(layout(disc(), text=text))
    assert "contrast 26 Jan 2025 MR Lower back" in said
    assert "Second opinion" in said
    assert "Bring this" in said


@pytest.mark.parametrize("template", ["standard", "ink-saving", "multi-patient"])
@pytest.mark.parametrize("count", [2, 5, 6, 30])
def test_several_patients_are_never_shown_as_one(template, count):
    facts = replace(disc(patients=count), notes=["x"])
    said = words(layout(facts, template, text=LabelText(note="Crowded"), ring=Ring(50, 112)))
    more = re.search(r"and (\d+) more patients", said)
    assert f"{count} PATIENTS" in said
    assert said.count("Sample, Patient") == count - (int(more[1]) if more else 0) >= 2


def test_a_patients_row_is_not_wrapped_needlessly():
    assert "born 12 Apr 1968" in [mark.text for mark in layout(disc(patients=3)).marks]


def test_patients_are_told_apart_by_their_key():
    assert "2 PATIENTS" in words(layout(disc(patient={"id": ""})))
    first, second = disc().instances
    shouted = replace(second, patient=replace(second.patient, name="SAMPLE^PATIENT^^"))
    assert "PATIENTS" not in words(layout(replace(disc(), instances=[first, shouted])))


@pytest.mark.parametrize("options", [{}, {"patients": 2}, {"deidentified": True}])
def test_ink_saving_saves_ink(options):
    full, saving = (
        (255 - pixels(render_label(disc(**options), name, dpi=100).png)).sum()
        for name in ("standard", "ink-saving")
    )
    assert saving < full / 4


@pytest.mark.parametrize("template", BUILT_IN)
@pytest.mark.parametrize("patients", [1, 3])
def test_deidentified_label_does_not_depend_on_the_patient(template, patients):
    one = disc(deidentified=True, patients=patients)
    other = disc(
        {"name": "Other^Name", "birth_date": "20010101"},
        {"description": "Of Other Name", "accession": "Z9"},
        deidentified=True,
        patients=patients,
    )
    other = replace(other, created=one.created)
    assert render_label(one, template, dpi=72) == render_label(other, template, dpi=72)
    said = words(layout(one, template))
    assert "DE-IDENTIFIED" in said
    assert ("3 PATIENTS" in said) == (patients == 3)
    assert not re.search("0048291|Mar 2025", said)


def test_anonymous_label_does_not_call_an_identified_disc_deidentified():
    said = words(layout(disc(patients=2), "anonymous"))
    assert "2 PATIENTS" in said
    assert not re.search("DE-IDENTIFIED|Sample, Patient|0048291", said)


@pytest.mark.parametrize(
    ("born", "shown"), [("19681301", "19681301"), ("1968", "1968"), ("", "not recorded")]
)
def test_odd_birth_dates_are_shown_as_they_came(born, shown):
    assert f"DATE OF BIRTH {shown} " in words(layout(disc({"birth_date": born})))


@pytest.mark.parametrize(
    ("template", "disc_id", "dpi"),
    [("standard", "7K3M9Q2XAB", 600), ("ink-saving", "WWWWMMMM00001111", 150)],
)
def test_zbar_reads_the_disc_id(tmp_path, template, disc_id, dpi):
    label = render_label(replace(disc(), disc_id=disc_id), template, dpi=dpi)
    (tmp_path / "label.png").write_bytes(label.png)
    found = run("zbarimg", "-q", "--nodbus", "-Sdisable", "-Sqrcode.enable", tmp_path / "label.png")
    assert found.stdout.split() == [f"QR-Code:{disc_id}"]


def test_poppler_finds_the_same_pixels_at_true_size(tmp_path):
    png = render_label(disc(), dpi=150).png
    pdf = tmp_path / "label.pdf"
    pdf.write_bytes(label_pdf(png))
    info = run("pdfinfo", pdf)
    assert re.search(r"Page size: +340.157 x 340.157 pts", info.stdout)
    assert info.stderr == ""
    assert run("pdfimages", "-list", pdf).stdout.split()[-4:-2] == ["150", "150"]
    run("pdfimages", "-png", pdf, tmp_path / "out")
    assert np.array_equal(pixels((tmp_path / "out-000.png").read_bytes()), pixels(png))


def with_logo(path):
    return render_label(disc(facility=replace(FACILITY, logo=path)), dpi=100)


@pytest.mark.parametrize(
    ("name", "mode", "colour", "expected"),
    [
        ("logo.png", "RGBA", (255, 0, 0, 255), (255, 0, 0)),
        ("clear.png", "RGBA", (0, 0, 0, 0), (255, 255, 255)),
        ("deep.png", "I;16", 0x8080, (128, 128, 128)),
        ("logo.JPG", "CMYK", (0, 255, 255, 0), (255, 0, 0)),
        ("logo.svg", "", None, (255, 0, 0)),
    ],
)
def test_logo(tmp_path, name, mode, colour, expected):
    if mode:
        Image.new(mode, (90, 30), colour).save(tmp_path / name)
    else:
        (tmp_path / name).write_text(PAGE.format('<rect width="120" height="120" fill="red"/>'))
    label = with_logo(tmp_path / name)
    assert label.warnings == ()
    assert tuple(pixels(label.png)[189, 84]) == pytest.approx(expected, abs=3)


@pytest.mark.parametrize("name", ["absent.png", "folder", "text.png", "cut.png", "text.svg"])
def test_bad_logo_is_a_warning(tmp_path, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "text.png").write_text("no picture")
    (tmp_path / "text.svg").write_text("no picture")
    (tmp_path / "cut.png").write_bytes(render_label(disc(), dpi=50).png[:900])
    label = with_logo(tmp_path / name)
    (warning,) = label.warnings
    assert name in warning
    assert label.png == with_logo(None).png


@pytest.mark.parametrize("sizes", [(60, 116), (43, 80), (43, 121), (float("nan"), 116)])
def test_impossible_ring_is_refused(sizes):
    with pytest.raises(UsageError, match="diameter"):
        Ring(*sizes)


def test_impossible_resolution_is_refused():
    with pytest.raises(UsageError, match="50 to 1200"):
        render_label(disc(), dpi=60000)
