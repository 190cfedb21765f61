import json

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from publisher._errors import UsageError
from publisher.cli._main import app
from publisher.settings._film import FilmSettings
from tests.support.tools import discpub, run


def invoke(site, *arguments):
    words = [*map(str, arguments), "--home", str(site.home.path)]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def test_a_warning_and_a_failure_as_a_user_sees_them(site, printer):
    site.series(2)
    printer.state = ("WARNING", "SUPPLY LOW")
    printer.script["print", 2] = 0xC602
    files = site.folder / "files"
    done = discpub("print", files, "--layout", "1x1", "--home", site.home.path, status=1)
    assert "Test, Patient (P100)" in done.stdout
    assert "Warning: The printer warns: SUPPLY LOW." in done.stderr
    assert "accepted film 1. Not printed: film 2." in done.stderr
    assert "accepted 1 film." in invoke(site, "print", files, "--layout", "1x1", "--films", "2")
    assert printer.images[2] == printer.images[1] != printer.images[0]


def test_studies_series_instances_and_frames_of_the_archive(site, printer):
    first = site.series(3)
    cine = {"NumberOfFrames": 4, "PixelData": bytes(4 * 512)}
    site.series(1, SeriesNumber=2, SeriesInstanceUID="2.25.100.2", **cine)
    invoke(site, "import", site.folder / "files")
    for arguments, count in [
        (["2.25.100"], 7),
        (["2.25.100.2"], 4),
        ([first[1].sop_uid], 1),
        (["2.25.100", "--series", "1", "--images", "1,3"], 2),
        (["2.25.100", "--frames", "2-3,9"], 5),
    ]:
        output = invoke(site, "print", *arguments, "--preview", site.folder / "film.png")
        assert output.splitlines()[1].split()[-1] == str(count)
    assert printer.steps == []
    assert site.audit()[-1] == ("saved film preview", "P100", "film 1 of 1")


def test_previews_have_the_printers_pixels(site, printer):
    site.series(2)
    options = ["print", site.folder / "files", "--layout", "1x1", "--orientation", "LANDSCAPE"]
    invoke(site, *options)
    for name in ("film.pdf", "film.png"):
        invoke(site, *options, "--preview", site.folder / name)
    information = run("pdfinfo", site.folder / "film.pdf")
    assert "720 x 576 pts" in information.stdout and not information.stderr
    run("pdfimages", "-png", site.folder / "film.pdf", site.folder / "page")
    assert len(printer.images) == 2
    for index, box in enumerate(printer.images):
        sent = np.frombuffer(box.BasicGrayscaleImageSequence[0].PixelData, "<u2").reshape(576, 720)
        for name in (f"page-{index:03}.png", f"film-{index + 1}.png"):
            assert np.array_equal(Image.open(site.folder / name), sent >> 4)


def test_each_setting_of_a_film_is_an_option(site):
    text = invoke(site, "print", "--help")
    lacking = {
        key for key in FilmSettings.model_fields if f"--{key.replace('_', '-')} " not in text
    }
    assert lacking == {"dpi", "bits", "max_films"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["2.25.404"], "neither a file nor a study"),
        (["--frames", "3-1"], "no list of numbers"),
        (["--films", "2"], "from 1 to 1"),
        (["--series", "9"], "no image to print"),
        (["--window", "40,0"], "width above 0"),
        (["--orientation", "sideways"], "not a choice"),
        (["--printer", "lazer"], "Did you mean laser"),
        (["--preview", "film.gif"], "must end in"),
    ],
)
def test_wrong_usage(site, arguments, message):
    site.configure({"ae_title": "UNCALLED", "host": "127.0.0.1"})
    preview = ["--preview", site.folder / "film.png"]
    with pytest.raises(UsageError, match=message):
        invoke(site, "print", site.instance().path, *preview, *arguments)


def test_printers(site, printer):
    printer.state = ("WARNING", "SUPPLY LOW")
    other = f'[printers.b]\nae_title = "OTHER"\nhost = "127.0.0.1"\nport = {printer.port}'
    site.configure(printer.settings(), other)
    laser, rejecting = json.loads(invoke(site, "printers", "--json"))
    assert (laser["name"], laser["state"], laser["info"]) == ("laser", "WARNING", "SUPPLY LOW")
    assert rejecting["state"] == "UNKNOWN" and "rejected" in rejecting["info"]
    assert "SUPPLY LOW" in invoke(site, "printers")
