"""Printing on film over HTTP, against a printer that misbehaves to order."""

import contextlib
import io
import threading

import numpy as np
import pytest
from PIL import Image

from publisher.archive._archive import Archive
from publisher.network.film._print_store import PrintStore
from publisher.network.film._spooler import INTERRUPTED, WITHHELD, Spooler
from publisher.settings._home import Home
from tests.console.department import SMALL_FILM, WRONG_ENTRY, perform
from tests.console.desk import Site, refused
from tests.network.film.printers import StandIn
from tests.support.intake import store
from tests.support.samples import image
from tests.support.tools import wait_for

THREE_FILMS = {"study_uids": ["2.25.100"], "settings": {"layout": "1x1"}}


@pytest.fixture
def printer():
    with contextlib.closing(StandIn()) as stand_in:
        yield stand_in


@pytest.fixture
def images():
    return [image(seed=n, InstanceNumber=n + 1) for n in range(3)]


@pytest.fixture
def site(tmp_path, printer, images, monkeypatch):
    monkeypatch.setattr("publisher.network.film._spooler._POLL_SECONDS", 0.02)
    with Site(tmp_path, printers={"laser": printer.settings(**SMALL_FILM)}) as running:
        with contextlib.closing(running.archive.import_delivery()) as delivery:
            store(running.archive, *images, delivery=delivery)
        yield running


def send(site, key=None, **changes):
    headers = {"Idempotency-Key": key} if key else {}
    return site.api.post("/prints", json=THREE_FILMS | changes, headers=headers)


def ended(site, print_id=1):
    prints = PrintStore(site.archive)
    wait_for(lambda: not prints.open())
    assert site.archive.pinned(f"print:{print_id}") == []
    view = site.api.get(f"/prints/{print_id}").json()
    return view, [each["state"] for each in view["films"]]


@contextlib.contextmanager
def paused(printer, *step):
    """Yields a wait for the printer to reach this step, where it stays until the block ends."""
    reached, go_on = threading.Event(), threading.Event()
    printer.script[step] = lambda event: (reached.set(), go_on.wait(), 0)[-1]
    try:
        yield lambda: wait_for(reached.is_set)
    finally:
        go_on.set()


def test_what_was_previewed_is_printed_once(site, printer):
    wanted = THREE_FILMS | {"window": [1000, 500], "films": [2]}
    preview = site.api.post("/film-previews", json=wanted).json()
    png = site.api.post("/film-previews/picture?film=2", json=wanted).content
    assert (len(preview["films"]), printer.steps) == (3, [])
    assert [each["patient_id"] for each in site.audit(action="viewed")] == ["P100"]
    printer.state = ("WARNING", "SUPPLY LOW")
    assert site.api.get("/printers/LASER/status").json()["info"] == "SUPPLY LOW"

    wanted["fingerprint"] = preview["fingerprint"]
    assert [send(site, "k", **wanted).status_code for _ in range(2)] == [201, 200]
    assert refused(send(site, "k")) == (409, "key_reused")
    view, films = ended(site)
    assert (view["state"], view["progress"], films) == ("done", 1, ["accepted"])
    assert view["warnings"] == ["The printer warns: SUPPLY LOW."]
    (sent,) = (each.BasicGrayscaleImageSequence[0] for each in printer.images)
    pixels = np.frombuffer(sent.PixelData, "<u2").reshape(sent.Rows, sent.Columns)
    assert np.array_equal(pixels >> 4, Image.open(io.BytesIO(png)))
    assert [each["actor"] for each in site.audit(action="printed")] == ["ris (token)"]


def test_what_is_wrong_or_has_changed_is_refused_before_it_is_queued(site, images):
    fingerprint = site.api.post("/film-previews", json=THREE_FILMS).json()["fingerprint"]
    for changes, answer in (
        ({"settings": {"layout": "2x2"}, "fingerprint": fingerprint}, (409, "changed")),
        ({"patient_id": "P2"}, (409, "wrong_patient")),
        ({"settings": {"max_films": 500}}, (400, "invalid")),
        ({"settings": {"layout": "1x1", "copies": 20}}, (400, "invalid")),
        ({"settings": {"film_size": "huge"}}, (400, "invalid")),
        ({"frames": {"2.25.1": [1]}}, (400, "invalid")),
        ({"window": [40, 0]}, (400, "invalid")),
        ({"films": [4]}, (400, "invalid")),
        ({"films": []}, (422, "invalid")),
        ({"study_uids": ["2.25.1"]}, (404, "not_found")),
    ):
        assert refused(send(site, **changes)) == answer, changes
    assert "laser" in send(site, printer="other").json()["error"]["message"]
    images[0].PatientName = "Other^Person"
    store(site.archive, images[0])
    assert refused(send(site, fingerprint=fingerprint)) == (409, "changed")
    assert site.api.get("/prints").json() == []


def test_a_failure_says_which_films_came_out_and_the_rest_are_offered(site, printer):
    printer.script["print", 2] = printer.abort
    send(site)
    view, films = ended(site)
    assert (view["state"], films) == ("failed", ["accepted", "in doubt", "not printed"])
    assert view["reason"].count("Film 2 may or may not come out") == 1
    again = site.api.get(f"{site.url}/prints/1/again").text
    assert [f'"Print film {n}" checked' in again for n in (1, 2, 3)] == [False, False, True]
    printer.close()
    assert site.api.get("/printers/laser/status").json()["state"] == "UNKNOWN"


def test_a_slow_printer_blocks_nothing_and_prints_can_be_stopped(site, printer):
    with paused(printer, "print", 1) as reached:
        send(site)
        reached()
        assert send(site).json()["state"] == "queued"
        assert site.api.post("/prints/2/cancel").json()["state"] == "cancelled"
        assert site.api.post("/prints/1/cancel").json()["state"] == "printing"
    view, films = ended(site)
    assert (view["state"], films) == ("cancelled", ["accepted", "not printed", "not printed"])
    assert printer.steps.count("print") == 1
    assert refused(site.api.post("/prints/1/cancel")) == (400, "invalid")


def test_images_that_are_withheld_meanwhile_are_not_printed(site, printer, images):
    with paused(printer, "image", 1) as reached:
        send(site)
        reached()
        perform(site, "2.25.7", images, sent=[], reason=WRONG_ENTRY)
    assert ended(site)[0]["reason"] == f"{WITHHELD} Nothing was printed."
    assert "print" not in printer.steps


def test_a_restart_repeats_nothing_and_says_what_is_in_doubt(site, printer, tmp_path):
    with paused(printer, "print", 2) as reached:
        send(site)
        reached()
        send(site)
        # What a power cut at this moment would leave.
        after = Home(tmp_path / "after")
        with site.archive.database.read() as db:
            (after.archive / "catalog.sqlite").write_bytes(db.serialize())
    with contextlib.closing(Archive(after.archive)) as archive:
        spooler = Spooler(after, archive)
        spooler.start(0)
        spooler.stop()
        assert [each.reason.removeprefix(INTERRUPTED) for each in spooler.store.all()] == [
            " Nothing was printed.",
            " The printer has accepted film 1. Film 2 may or may not come out: look first."
            " Not printed: film 3.",
        ]
        assert (spooler.store.open(), archive.pinned("print:1")) == ([], [])
