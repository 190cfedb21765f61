import random
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from publisher.labels._render import LabelText, Ring
from publisher.media._disc import Facility
from tests.labels.discs import diameters, disc, layout, words

ALPHABETS = (
    "WM",
    "abcdefgjpqy ÅÉÇ  -",
    "ЖШЩю ",
    "قبانيجحلأ ",
    "שרוןדב 12(",
    "ปู่ที่น้ำฐ",
    "山田太郎やま",
    "ﾔﾏﾀﾞ ",
    "홍길동 ",
    "a\u0301\u0302\u0323\u0324",
    "<&\"'{%\0\n\u202e\ud800\uffff﷽x",
)


def nasty(rng, most=64):
    alphabet = "".join(rng.sample(ALPHABETS, rng.choice([1, 1, 3])))
    return "".join(rng.choices(alphabet, k=rng.choice([0, 3, most // 2, most])))


@pytest.mark.parametrize("seed", [*range(40), 77, 220])
def test_ink_stays_on_the_ring_and_apart(seed, tmp_path):
    rng = random.Random(seed)
    Image.new("RGB", rng.choice([(300, 20), (20, 300), (50, 50)])).save(tmp_path / "logo.png")
    facility = Facility(
        nasty(rng), nasty(rng), nasty(rng), rng.choice([tmp_path / "logo.png", None])
    )
    facts = disc(
        {"name": "=".join(nasty(rng) for _ in range(3)), "birth_date": nasty(rng, 10)}
        | ({"id": "1" + nasty(rng)} if seed % 3 else {}),
        {"description": nasty(rng), "accession": nasty(rng, 16)},
        facility,
        studies=rng.choice([1, 3, 12]),
        patients=rng.choice([1, 2, 9]),
    )
    facts = replace(facts, disc_id="W" * 16, notes=["x"] * rng.randrange(2))
    ring = rng.choice([Ring(), Ring(15, 120), Ring(50, 112)])
    text = LabelText(nasty(rng), nasty(rng, 200))
    template = rng.choice(["standard", "standard", "ink-saving", "anonymous"])
    laid_out = layout(facts, template, None, nasty(rng, 30), text, ring, dpi=150)

    side = laid_out.artwork.width
    layers = np.zeros((side, side), int)
    for mark in laid_out.marks:
        ink = np.asarray(mark.mask) > 64
        layers[mark.y : mark.y + ink.shape[0], mark.x : mark.x + ink.shape[1]] += ink
    inked = diameters(side)[layers > 0]
    assert layers.max() == 1
    assert ring.inner_mm + 1.5 < inked.min() < inked.max() < ring.outer_mm - 1.5
    assert not [each for each in laid_out.warnings if "overlap" in each or "QR" in each]


@pytest.mark.parametrize("name", ["W" * 64, "山" * 64, "Mc " * 21 + "X", "ปู่" * 21, "ق" * 64])
@pytest.mark.parametrize("groups", [1, 2])
def test_longest_legal_name_and_id_are_printed_whole(name, groups):
    patient = {"name": "=".join([name, "郎" * 30][:groups]), "id": "8" * 64}
    laid_out = layout(disc(patient), recipient="patient")
    said = words(laid_out).replace(" ", "")
    assert name.replace(" ", "") in said
    assert "8" * 64 in said
    assert laid_out.warnings == ()


@pytest.mark.parametrize("patients", [1, 2])
@pytest.mark.parametrize(("field", "called"), [("name", "name"), ("id", "ID")])
def test_a_cut_shows_and_is_reported_without_the_text(field, called, patients):
    laid_out = layout(disc({field: "Wxyz" * 2500}, patients=patients))
    (warning,) = laid_out.warnings
    assert f"patient's {called} does not fit" in warning
    assert "Wxyz" not in warning
    assert "…" in words(laid_out)


def test_names_wrap_between_words():
    name = "Wolfeschlegelsteinhausen Bergerdorff^Hubert Blaine^Maximilian"
    said = words(layout(disc({"name": name})))
    assert "Wolfeschlegelsteinhausen Bergerdorff, Hubert Blaine Maximilian" in said
