import ctypes
import ctypes.util
import random
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont, features

from publisher.labels import _fonts
from publisher.labels._bidi import is_right_to_left, levels, visual_order
from publisher.labels._render import missing_fonts, render_label
from publisher.labels._shaping import Typesetter, rasterise
from publisher.labels._subject import han_language
from tests.labels.discs import disc, layout, words
from tests.support.tools import missing

NAMES = [
    ("ÄneasŁĦŗğœ", "NotoSans-Bold"),
    ("Люксембург", "NotoSans-Bold"),
    ("Διονυσιος", "NotoSans-Bold"),
    ("قبانيلنزار", "NotoSansArabic-Bold"),
    ("שרוןדבורה", "NotoSansHebrew-Bold"),
    ("น้ำทิพย์", "NotoLoopedThai-Bold"),
    ("やまだ", "NotoSansCJK-Bold"),
    ("ﾔﾏﾀﾞ", "NotoSansCJK-Bold"),
    ("홍길동", "NotoSansCJK-Bold"),
    ("王小东", "NotoSansCJK-Bold"),
]


def installed(stem):
    return _fonts._files().get(stem.lower()) or missing(f"the font {stem}")


@pytest.fixture
def only_fonts(tmp_path, monkeypatch):
    def keep(*stems):
        for path in map(installed, stems):
            (tmp_path / path.name).symlink_to(path)
        monkeypatch.setattr(_fonts, "font_folders", lambda: (tmp_path,))
        _fonts.forget_fonts()

    yield keep
    _fonts.forget_fonts()


@pytest.mark.parametrize(("name", "stem"), NAMES)
def test_each_script_looks_as_freetype_and_raqm_set_it(name, stem):
    path = installed(stem)
    if not features.check("raqm"):
        missing("libfribidi")
    line = Typesetter().shape(name, True, is_right_to_left(name))
    assert {glyph.font.path for glyph in line.glyphs} == {path}
    ours = rasterise(line, 0, 0, 200)[0]
    theirs = Image.new("L", (2400, 500))
    font = ImageFont.truetype(path, 200, index=2 if "CJK" in stem else 0)
    ImageDraw.Draw(theirs).text((50, 50), name, 255, font)
    theirs = theirs.crop(theirs.getbbox())
    assert ours.size == pytest.approx(theirs.size, abs=6)
    a, b = np.asarray(ours) > 127, np.asarray(theirs.resize(ours.size)) > 127
    assert (a & b).sum() / (a | b).sum() > 0.8
    assert layout(disc({"name": name})).warnings == ()


def test_order_agrees_with_fribidi():
    fribidi = ctypes.CDLL(ctypes.util.find_library("fribidi") or missing("libfribidi"))
    rng = random.Random(1)
    pieces = ["ab", "שר", "قب", "12", "٣", " ", ", ", "-", ".", "%", "(c)", "(ד)", "(3 e)"]
    for _ in range(2000):
        text = "".join(rng.choices(pieces, k=6)).strip()
        source = (ctypes.c_uint32 * len(text))(*map(ord, text))
        order = (ctypes.c_int * len(text))()
        automatic = ctypes.c_uint32(0x40)
        fribidi.fribidi_log2vis(source, len(text), ctypes.byref(automatic), None, None, order, None)
        assert visual_order(levels(text, is_right_to_left(text))) == list(order), text


def test_first_word_of_a_hebrew_line_is_rightmost():
    glyphs = Typesetter().shape("שר CT", False, True).glyphs
    drawn = [glyph.font.shaper.get_glyph_name(glyph.id) for glyph in glyphs]
    assert drawn == ["C", "T", "space", "uni05E8", "uni05E9"]


def test_direction_overrides_cannot_reverse_an_id():
    assert "PATIENT ID 12345 " in words(layout(disc({"id": "\u202e12345"})))


def test_ideographs_take_the_forms_of_the_patients_language():
    assert han_language(disc({"name": "直=なお"})) == "Japanese"
    assert han_language(disc({"name": "洪=홍"})) == "Korean"
    facts = disc({"name": "直"})
    assert han_language(facts) == "Chinese"
    coded = replace(facts.instances[0], keys=b"\x08\0\x05\0CS\x10\0\\ISO 2022 IR 87 ")
    assert han_language(replace(facts, instances=[coded])) == "Japanese"
    forms = {
        Typesetter(han).shape("直", False, False).glyphs[0].id for han in ("Japanese", "Chinese")
    }
    assert len(forms) == 2


def test_nothing_is_missing_with_noto():
    installed("NotoSansCJK-Regular"), installed("NotoSans-Regular")
    assert missing_fonts() == []


def test_with_dejavu_alone(only_fonts):
    only_fonts("DejaVuSans", "DejaVuSans-Bold")
    assert render_label(disc(), dpi=72).warnings == ()
    assert [each.split()[7] for each in missing_fonts()] == [
        "Thai",
        "Japanese",
        "Korean",
        "Chinese",
    ]
    facts = disc({"name": "Hong=홍길동"})
    label = render_label(facts, dpi=72)
    (warning,) = label.warnings
    assert "Korean" in warning
    assert "fonts-noto-cjk" in warning
    assert warning.isascii()
    assert label.png == render_label(disc({"name": "Hong=???"}), dpi=72).png


def test_without_any_font(only_fonts, tmp_path):
    (tmp_path / "NotoSans-Regular.ttf").write_text("not a font")
    (tmp_path / "NotoSans-Bold.ttf").touch()
    only_fonts()
    laid_out = layout(disc())
    assert "Sample, Patient" in words(laid_out)
    assert laid_out.warnings == (
        "No usable font is installed: install the package fonts-noto-core.",
    )
    assert len(missing_fonts()) == 9


def test_a_newly_installed_font_needs_no_restart(only_fonts, tmp_path):
    thai = installed("NotoSansThai-Regular")
    only_fonts("DejaVuSans")
    assert layout(disc({"name": "ทิพย์"})).warnings
    (tmp_path / thai.name).symlink_to(thai)
    assert not layout(disc({"name": "ทิพย์"})).warnings
