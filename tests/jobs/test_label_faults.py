"""A site's label template may be broken, and then mended."""

import functools

import pytest

from publisher._errors import UsageError
from publisher.jobs._labelling import make_label
from tests.support.samples import image

SOUND = '{% extends "standard" %}'


@pytest.fixture
def template(bench, monkeypatch):
    monkeypatch.setattr("publisher.jobs._master.make_label", functools.partial(make_label, dpi=50))
    bench.home.labels.mkdir(exist_ok=True)
    bench.profile("AUTO", label="ward")
    (path := bench.home.labels / "ward.svg").write_text(SOUND)
    return path


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<svg>\n{{ pateint.name }}</svg>", "line 2: 'pateint' is undefined"),
        ("{% if %}", "line 1: Expected an expression"),
        ("<svg><g></svg>", "line 1:"),
    ],
)
def test_a_job_is_held_until_its_template_is_mended(bench, template, text, cause):
    template.write_text(text)
    bench.send(image())
    bench.wait(60)
    (job,) = bench.work()
    assert (job.state, job.choices, bench.images) == ("held", ("retry",), [])
    assert f"{template}, {cause}" in job.reason
    assert not bench.masterer.step()
    template.write_text(SOUND)
    assert (bench.work()[0].state, len(bench.images)) == ("done", 1)


def test_a_template_that_was_removed_is_put_back_while_the_appliance_is_down(bench, template):
    bench.order(image())
    bench.order(image(), image(PatientID="P200"))
    template.unlink()
    lacking, mixed = bench.work()
    assert "no label template 'ward'" in lacking.reason
    template.write_text(SOUND)
    bench.restart()
    done, held = bench.work()
    assert (done.state, held) == ("done", mixed)


def test_a_template_that_is_mended_during_mastering_fails_no_job(bench, template, monkeypatch):
    def mended_meanwhile(*arguments):
        try:
            return make_label(*arguments, dpi=50)
        finally:
            template.write_text(SOUND)

    monkeypatch.setattr("publisher.jobs._master.make_label", mended_meanwhile)
    template.write_text("")
    bench.order(image())
    assert bench.work()[0].state == "done"


def test_another_fault_is_not_blamed_on_the_template(bench, template, monkeypatch):
    def refuse(*_):
        raise UsageError("An extra file has an impossible name.")

    monkeypatch.setattr("publisher.jobs._masterer.write", refuse)
    bench.order(image())
    assert bench.work()[0].state == "failed"
