"""From an order to a film in real Chromium, with hostile text wherever text can be."""

import base64
import io

import numpy as np
from PIL import Image
from playwright.sync_api import expect

from publisher.console._accounts import Role
from tests.console.department import ON, SMALL_FILM, WRONG_ENTRY, hl7, perform
from tests.console.desk import Site
from tests.console.test_browser import MARKUP, SCRIPT, browser, check, confirm, press, tab
from tests.network.film.printers import dcmprscp, printed_by
from tests.network.workflow.messages import result
from tests.support.samples import image

__all__ = ["browser", "tab"]  # fixtures


def place_order(page, site):
    press(page, "Worklist")
    press(page, "New order")
    page.get_by_label("Name", exact=True).fill(f"{SCRIPT}, Zoë")
    page.get_by_label("Patient ID", exact=True).fill("P100")
    page.keyboard.press("Enter")
    page.get_by_label("Procedure", exact=True).fill(MARKUP)
    page.get_by_label("Accession number").fill("A100")
    page.get_by_label("Station AE titles").fill("CT1, CT2")
    modality = page.get_by_label("Modality")
    modality.fill("c t")
    page.refusals.append(422)
    press(page, "Place order")
    expect(modality).to_have_js_property("validationMessage", "This is no modality, such as CT.")
    check(page)
    modality.fill("ct")
    page.get_by_role("button", name="Place order").dblclick()
    press(page, MARKUP)
    expect(page.get_by_label("Name", exact=True)).to_have_value(f"{SCRIPT}, Zoë")
    # The RIS changes another field while the form is open.
    site.api.patch("/worklist-orders/1", json={"reason": "Headache"})
    page.get_by_label("Priority").select_option("STAT")
    press(page, "Save changes")
    expect(page.locator("#order-1")).to_contain_text("STAT")
    (order,) = site.api.get("/worklist-orders").json()
    assert [order[key] for key in ("patient_name", "modality", "stations", "reason")] == [
        *(f"{SCRIPT}^Zoë", "CT", ["CT1", "CT2"], "Headache")
    ]


def release_step(page, site):
    details = {"PatientName": f"{SCRIPT}^Zoë", "StudyDescription": MARKUP}
    images = [image(seed=n, InstanceNumber=n + 1, **details) for n in range(3)]
    perform(site, "2.25.7", images, reason=WRONG_ENTRY)
    press(page, "Procedure steps")
    expect(page.locator("tbody")).to_contain_text("3 files kept until")
    check(page)
    press(page, "Release")
    confirm(page, SCRIPT)
    expect(page.locator("tbody")).to_contain_text("Released")


def read_report(page, site):
    hl7(site, result(SCRIPT, MARKUP, pid=f"PID|1||P2||{MARKUP}", obr={"f4": f"X^{SCRIPT}"}))
    press(page, "Reports")
    expect(page.locator("tbody")).to_contain_text("has another patient ID")
    press(page, SCRIPT)
    expect(page.locator("article p")).to_have_text(f"{SCRIPT}\n{MARKUP}")
    check(page)


def print_film(page, peer):
    press(page, "Studies")
    page.get_by_label(f"Select {MARKUP}").check()
    press(page, "Print selection")
    expect(page.locator("#printer-status")).to_have_text("The printer is ready.")
    page.get_by_label("Orientation").select_option("landscape")
    page.get_by_label("Layout").select_option("2x1")
    expect(page.locator("#film-submit")).to_have_text("Print 2 films")
    page.get_by_label("Print film 1").uncheck()
    page.get_by_label("Copies").fill("99")
    expect(page.get_by_role("alert")).to_contain_text("198 films")
    expect(page.locator("#film-submit")).to_be_disabled()
    page.get_by_label("Copies").fill("2")
    press(page, "Next")
    shown = page.get_by_alt_text("Film 2 as it will be printed").get_attribute("src")
    check(page)
    page.get_by_role("button", name="Print 2 films").dblclick()
    expect(page.locator("#said")).to_contain_text("accepted every film")
    ((film, picture),) = printed_by(peer)
    assert film.FilmBoxContentSequence[0].FilmOrientation == "LANDSCAPE"
    preview = Image.open(io.BytesIO(base64.b64decode(shown.partition(",")[2])))
    assert np.array_equal(picture.pixel_array >> 4, preview)
    check(page)
    press(page, "Prints")
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(page.locator("tbody")).to_contain_text(SCRIPT)


def test_from_an_order_to_a_film(tab, tmp_path):
    with dcmprscp(tmp_path / "printer") as peer:
        laser = {"ae_title": peer.title, "host": "127.0.0.1", "port": peer.port} | SMALL_FILM
        with Site(tmp_path, printers={"laser": laser}, **ON) as site:
            site.write_profile("AUTO", auto_record=False)
            site.add_user("boss", Role.ADMINISTRATOR)
            tab.goto(site.console.login_link("boss"))
            place_order(tab, site)
            release_step(tab, site)
            read_report(tab, site)
            print_film(tab, peer)
            tab.goto("about:blank")
