"""What goes on which film, and what the film says."""

import dataclasses

import numpy as np
import pytest
from pydicom.uid import BasicTextSRStorage

from publisher._errors import UsageError
from publisher.dicom._scan import read_instance
from publisher.network.film._canvas import Canvas
from publisher.network.film._compose import compose
from publisher.network.film._page import Page
from publisher.network.film._printing import film_settings
from tests.network.film.test_dcmtk import picture
from tests.support.samples import image, save

FLAT = {"PixelData": np.full((16, 16), 1000, "<u2").tobytes()}
FLAT |= {"WindowCenter": 2048, "WindowWidth": 4096}


def pixels_of(plan):
    return compose(plan, plan.film(1)).pixels


@pytest.fixture
def written(monkeypatch):
    """Each text that is drawn, with its x and y."""
    texts, draw = {}, Canvas._draw

    def watch(canvas, line, x, y, size):
        texts[line.text] = x, y
        draw(canvas, line, x, y, size)

    monkeypatch.setattr(Canvas, "_draw", watch)
    return texts


@pytest.mark.parametrize(
    "other",
    [
        {"PatientID": "P2"},
        {"PatientName": "Other^One"},
        {"PatientBirthDate": "19700102"},
        {"IssuerOfPatientID": "ELSEWHERE"},
    ],
)
def test_patients_never_share_a_film_even_in_one_series(site, other):
    ours, theirs = site.series(2), site.series(2, **other)
    plan = site.plan(ours + theirs, layout="3x3")
    assert {tuple(slot.instance for slot in film.slots) for film in plan.films} == {
        tuple(ours),
        tuple(theirs),
    }
    assert "2 patients" in plan.warnings[0]
    assert "name different patients" in plan.warnings[1]


def test_order_numbering_and_automatic_layout(site):
    later = site.series(1, StudyInstanceUID="2.25.1", StudyDate="20250101")
    slices = site.series(13, SeriesNumber=2)
    views = site.series(2, Modality="DX", SeriesNumber=10, SeriesInstanceUID="2.25.2")
    plan = site.plan([*later, *views, *reversed(slices), slices[0]])
    assert [slot.instance for film in plan.films for slot in film.slots] == slices + views + later
    assert [(film.grid, film.number, film.of) for film in plan.films] == [
        ((3, 4), 1, 4),
        ((3, 4), 2, 4),
        ((1, 1), 3, 4),
        ((1, 1), 4, 4),
        ((1, 1), 1, 1),
    ]
    assert site.plan(slices[:6], film_size="14inx17in", orientation="landscape").film(1).grid == (
        3,
        2,
    )


def test_what_cannot_be_printed_is_named(site):
    good = site.instance()
    causes = {
        "Basic Text SR": site.instance(SOPClassUID=BasicTextSRStorage, PixelData=None, Rows=None),
        "anonymous": site.instance(PatientName="^^", PatientID=""),
        "not whole": site.instance(PixelData=b"\0\0"),
        "video": dataclasses.replace(site.instance(), transfer_syntax="1.2.840.10008.1.2.4.102"),
    }
    plan = site.plan([good, *causes.values()])
    assert [film.slots for film in plan.films] == [((good, 1),)]
    for cause, instance in causes.items():
        assert any(cause in line and instance.sop_uid in line for line in plan.warnings)
        with pytest.raises(UsageError, match=f"(?s)no image to print.*{cause}"):
            site.plan([instance])


def test_frames_and_the_limit(site):
    cine = dataclasses.replace(site.instance(), frames=2_000_000_000)
    with pytest.raises(UsageError, match="500,000,000 films, and the limit is 50"):
        site.plan([cine], layout="2x2")
    chosen = {cine.sop_uid: [3, 7]}
    assert [slot.frame for slot in site.plan([cine], chosen).film(1).slots] == [3, 7]
    assert len(site.plan([cine], chosen, layout="1x1", copies=25).films) == 2
    with pytest.raises(UsageError, match="52 films"):
        site.plan([cine], chosen, layout="1x1", copies=26)
    with pytest.raises(UsageError, match="Choose frames from 1"):
        site.plan([cine], {cine.sop_uid: [0]})
    with pytest.raises(UsageError, match="less than 25 mm"):
        site.plan([cine], chosen, layout="10x10")


@pytest.mark.parametrize(
    "change",
    [
        {"layout": "0x3"},
        {"film_size": "14x17"},
        {"film_size": "900INX900IN"},
        {"medium": "BLUE\\FILM"},
        {"border_density": "grey"},
        {"configuration": "é"},
        {"min_density": 300, "max_density": 200},
        {"host": "elsewhere"},
    ],
)
def test_bad_settings_are_named(change):
    with pytest.raises(UsageError, match=next(iter(change))):
        film_settings(None, change)


def test_a_film_names_its_patient_and_each_image(site, written):
    source = site.instance(
        PatientName="Yamada^Taro=山田^太郎",
        SeriesNumber=4,
        InstanceNumber=7,
        Laterality="L",
        LossyImageCompression="01",
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
    )
    plan = site.plan([source])
    assert not compose(plan, plan.film(1)).warnings
    header = {"Yamada, Taro", "山田 太郎", "ID P100", "Born 1 Jan 1970", "Film 1 of 1"}
    assert header | {"Study 29 Feb 2024 10:15", "CT Se 4", "Im 7", "Left", "Lossy"} <= set(written)
    # An axial slice is seen from the feet.
    assert written["R"][0] < written["A"][0] < written["L"][0]
    assert written["A"][1] < written["R"][1] < written["P"][1]


@pytest.mark.filterwarnings("ignore:The value length", "ignore:The PN component")
@pytest.mark.parametrize("layout", ["1x1", "7x1", "1x8"])
def test_no_text_touches_a_picture_and_the_id_is_never_cut(site, written, layout):
    source = site.instance(
        PatientName="W" * 900 + "=مُحَمَّد^عَلِي",
        PatientID="8" * 64,
        StudyDescription="长" * 900,
        SeriesDescription="Ỗ̂̂̂ long " * 90,
        ImageOrientationPatient=[0.577, 0.577, 0.577, 0.707, -0.707, 0],
        **FLAT,
    )
    plan = site.plan([source], layout=layout, dpi=150)
    film = pixels_of(plan)
    assert np.unique(picture(film, plan, 0)).tolist() == [1000]
    assert f"ID {'8' * 64}" in written
    assert film[: int(Page.of(plan.settings).header.bottom * 150 / 25.4)].max() == 4095


def test_a_script_without_a_font_is_a_warning(site):
    plan = site.plan([site.instance(PatientName="A\U000f0000")])
    assert 'The film shows "?"' in compose(plan, plan.film(1)).warnings[0]


def test_a_chosen_window_pixel_shape_and_overlay(site, tmp_path):
    plan = site.plan([site.instance(**FLAT)], window=(1000.5, 4096))
    assert np.unique(picture(pixels_of(plan), plan, 0)).tolist() == [2048]

    plan = site.plan([site.instance(PixelSpacing=[2, 1], **FLAT)])
    flat = pixels_of(plan) == 1000
    assert flat.sum(axis=0).max() / flat.sum(axis=1).max() == pytest.approx(2, 0.02)

    marked = image(**FLAT)
    marked.add_new(0x60000010, "US", 8)
    marked.add_new(0x60000011, "US", 8)
    marked.add_new(0x60003000, "OW", b"\xff" * 8)
    plan = site.plan([read_instance(save(marked, tmp_path / "marked"))])
    shown = picture(pixels_of(plan), plan, 0)
    assert (shown[9, 9], shown[9, -9], shown[-9, 9]) == (4095, 1000, 1000)
