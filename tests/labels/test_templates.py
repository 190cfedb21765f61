import base64
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from publisher._errors import UsageError
from publisher.labels import _artwork
from publisher.labels._render import check_template, render_label, template_names
from tests.labels.discs import PAGE, disc, layout, pixels, words
from tests.support.tools import ROOT

NAME = "{{ text(patient.name, 10, 15, 110, 30, size=6) }}"


def write(folder, body, name="own.svg", encoding="utf-8"):
    (folder / name).write_text(PAGE.format(body), encoding=encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_letter_case_and_encoding(tmp_path, encoding):
    source = f'<?xml version="1.0" encoding="{encoding}"?>\r\n' + PAGE.format(
        '{{ text("Röntgen", 10, 15, 110, 30) }}'
    )
    (tmp_path / "Ward.SVG").write_text(source, encoding=encoding)
    (tmp_path / "._Ward.SVG").write_bytes(b"\xff")
    assert set(template_names(tmp_path)) - set(template_names(None)) == {"ward"}
    check_template("WARD", tmp_path)
    assert words(layout(disc(), "wArd", tmp_path)) == "Röntgen"


def test_edits_take_effect_and_a_built_in_can_be_replaced(tmp_path):
    assert "Disc 1 of 1" in words(layout(disc(), "standard", tmp_path))
    for word in ("one", "two"):
        write(tmp_path, f'{{{{ text("{word}", 10, 15, 110, 30) }}}}', "standard.svg")
        assert words(layout(disc(), "standard", tmp_path)) == word


def test_the_manuals_examples_work(tmp_path):
    examples = re.findall(r"```jinja\n(.*?)```", (ROOT / "docs/labels.md").read_text(), re.DOTALL)
    assert len(examples) == 2
    for example in examples:
        (tmp_path / "own.svg").write_text(example)
        check_template("own", tmp_path)
        laid_out = layout(replace(disc(), notes=["x"]), "own", tmp_path, "legal")
        assert "Sample, Patient" in words(laid_out)
        assert laid_out.warnings == ()
        assert "#005a3c" in example
        assert (0, 0x5A, 0x3C) in [colour for _, colour in laid_out.artwork.getcolors(10**6)]


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        ("{{ patient.nmae }}", "Did you mean 'name'"),
        ("{{ text(pateint.name, 1, 1, 9, 9) }}", "Did you mean 'patient'"),
        ("{{ patient.name ", "Check the {{ }}"),
        ("{{ patient.name | shout }}", "shout"),
        ("{{ text('x', 50, 1, 9, 9) }}", "left, top, right, bottom"),
        ("{{ text('x', 1, 1, 9, 9, align='centre') }}", "left, center, right"),
        ("{{ text('x', 1, 1, 9, 9, size=0) }}", "millimetres"),
        ("{{ text('x', 1, 1, 9, 9, colour='red') }}", "colour"),
        ("{% if disc.total > 1 %}{{ disc.numbr }}{% endif %}", "Did you mean 'number'"),
        ("{% include 'standrd.svg' %}", "Did you mean 'standard'"),
        ("{% include 'own.svg' %}", "builtin/NAME"),
        ("<text>R & D</text>", "&amp;"),
        ("{{ text.__self__ }}", "unsafe"),
        ("{% for n in range(9999) %}{{ 'x' * 9999 }}{% endfor %}", "MB"),
    ],
)
def test_faults_name_file_line_and_remedy(tmp_path, body, advice):
    write(tmp_path, body)
    with pytest.raises(UsageError) as raised:
        check_template("own", tmp_path)
    assert re.search(r"own\.svg, line [23]: ", str(raised.value)) or advice == "MB"
    assert advice in str(raised.value)


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        (b"", "well-formed"),
        (b"<html/>", "must begin with <svg"),
        (b"\nR\xf6ntgen", "line 2: this is not UTF-8"),
        (b'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 210 297"/>', "not square"),
    ],
)
def test_files_that_are_no_template(tmp_path, source, advice):
    (tmp_path / "own.svg").write_bytes(source)
    with pytest.raises(UsageError, match=advice):
        check_template("own", tmp_path)


def test_unknown_name(tmp_path):
    with pytest.raises(UsageError, match="Did you mean 'ink-saving'"):
        check_template("inksaving", tmp_path / "absent")


@pytest.mark.parametrize(
    "body",
    [
        '<image href="{path}" width="120" height="120"/>',
        '<image href="file://{path}" width="120" height="120"/>',
        '<image xmlns:x="http://www.w3.org/1999/xlink" x:href="{path}" width="9" height="9"/>',
        '<filter id="f"><feImage href="{path}"/></filter>',
        '{{% include "../outside.svg" %}}',
    ],
)
def test_templates_cannot_read_other_files(tmp_path, body):
    site = tmp_path / "labels"
    site.mkdir()
    Image.new("RGB", (4, 4), "red").save(tmp_path / "outside.png")
    (tmp_path / "outside.svg").write_text("<g/>")
    write(site, body.format(path=tmp_path / "outside.png"))
    with pytest.raises(UsageError, match=r"line 2: (it refers to a file|there is no template)"):
        render_label(disc(), "own", site_templates=site, dpi=50)


def test_embedded_picture(tmp_path):
    Image.new("RGB", (4, 4), "red").save(tmp_path / "red.png")
    data = base64.b64encode((tmp_path / "red.png").read_bytes()).decode()
    write(tmp_path, f'<image href="data:image/png;base64,{data}" width="120" height="120"/>')
    image = pixels(render_label(disc(), "own", site_templates=tmp_path, dpi=50).png)
    assert tuple(image[40, 118]) == (255, 0, 0)
    assert tuple(image[118, 118]) == tuple(image[5, 5]) == (255, 255, 255)


def test_text_elements_are_escaped_and_watched(tmp_path):
    write(tmp_path, '<text x="25" y="25" font-size="3">{{ patient.name }}</text>')

    def render(name):
        return render_label(disc({"name": name}), "own", site_templates=tmp_path, dpi=72)

    label = render('</text><rect width="99" height="99"/><text>')
    assert 0 < (pixels(label.png) < 128).mean() < 0.01
    assert label.warnings == ()
    assert "runs off the printable ring" in render("W" * 64).warnings[0]
    assert "No installed font" in render("\U0010fffd").warnings[0]
    assert render("A\U0010fffd").png == render("A?").png


def test_deidentified_discs_tell_a_template_nothing(tmp_path):
    write(tmp_path, "{{ text([patient, patients, studies] | string, 15, 84, 105, 104) }}")
    assert "Sample, Patient" in words(layout(disc(studies=1), "own", tmp_path))
    said = words(layout(disc(studies=1, deidentified=True), "own", tmp_path))
    assert "CT" in said
    assert not re.search("Sample|0048|1968|Mar|A700|Chest", said)


def test_a_site_template_gives_way_for_several_patients(tmp_path):
    write(tmp_path, NAME)
    assert "2 PATIENTS" in words(layout(disc(patients=2), "own", tmp_path))


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        (NAME, "print disc.several_patients"),
        ("{{ text(disc.several_patients ~ ' ' ~ patients[0].name, 9, 15, 99, 30) }}", "just one"),
    ],
)
def test_a_sites_multi_patient_template_must_tell_the_truth(tmp_path, body, advice):
    write(tmp_path, body, "multi-patient.svg")
    with pytest.raises(UsageError, match=advice):
        check_template("standard", tmp_path)


def test_what_a_template_omits_or_crowds_is_reported(tmp_path):
    write(tmp_path, NAME + NAME + "{{ qr(50, 50, 20) }}")
    warnings = " ".join(layout(replace(disc(), notes=["x"]), "own", tmp_path, "legal").warnings)
    for expected in ("recipient", "disc.notice", "overlap", "QR code is left out"):
        assert expected in warnings


@pytest.mark.parametrize("template", ["standard", "ink-saving", "own"])
def test_plain_artwork_is_painted_as_resvg_would(tmp_path, monkeypatch, template):
    write(tmp_path, '<circle cx="40" cy="50" r="30" fill="#000"/>')

    def draw():
        return np.asarray(layout(disc(), template, tmp_path, "legal", dpi=150).artwork, int)

    with monkeypatch.context() as patch:
        patch.delattr(_artwork, "_through_resvg")
        direct = draw()
    monkeypatch.setattr(_artwork, "_is_plain", lambda root: False)
    reference = draw()
    # Edges differ by a fraction of a pixel, since only resvg smooths them.
    assert (abs(direct - reference) > 150).mean() < 0.001
    assert (direct < 128).mean() > 0.002
