"""The console in real Chromium, on a small touch screen."""

import re
import signal
import subprocess
import sys
import time

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from hardware._simulated import set_fault
from publisher.console._accounts import Role
from tests.console.desk import PASSWORD, PDF, Site, dead_peer, put, silent_peer
from tests.hardware.robots import Epson
from tests.support.appliance import write_settings
from tests.support.tools import tool, wait_for

SCRIPT = "<script>alert(1)</script>"
MARKUP = "\"'><img src=x onerror=alert(1)>"
#: Whatever is pressed is this high, but for links within a sentence.
SMALL_TARGETS = """() => [...document.querySelectorAll('a, button, input, select, summary')]
    .filter(e => e.checkVisibility() && getComputedStyle(e).display !== 'inline')
    .map(e => e.type === 'checkbox' && e.closest('label') || e)
    .filter(e => e.getBoundingClientRect().height < 43.5).map(e => e.outerHTML)"""


@pytest.fixture(scope="module")
def browser():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        expect.set_options(timeout=60_000)
        yield playwright.chromium.launch(executable_path=tool("chromium"), args=quiet)


@pytest.fixture
def tab(browser):
    """Fails the test on any console error but the statuses in `tab.refusals`."""
    page = browser.new_page(viewport={"width": 1024, "height": 768}, has_touch=True)
    page.set_default_timeout(60_000)
    page.faults, page.refusals = [], []
    page.on("console", lambda m: m.type in ("error", "warning") and page.faults.append(m.text))
    page.on("pageerror", lambda error: page.faults.append(str(error)))
    page.on("dialog", lambda dialog: (page.faults.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert [f for f in page.faults if not any(f"status of {s}" in f for s in page.refusals)] == []


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, recorders={"Front desk": {"driver": "simulated"}}) as running:
        yield running


@pytest.fixture
def page(site, tab):
    site.add_user("boss", Role.ADMINISTRATOR)
    tab.goto(site.console.login_link("boss"))
    return tab


def check(page):
    """Accessible, no wider than the screen, and fit for fingers."""
    found = Axe().run(page, options={"resultTypes": ["violations"]}).response["violations"]
    assert [
        (each["id"], each["nodes"][0]["html"])
        for each in found
        if each["impact"] in ("serious", "critical")
    ] == [], page.url
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 1024, page.url
    cut = "navs => navs.filter(e => e.scrollWidth > e.clientWidth + 3).length"
    assert page.locator(".bar nav").evaluate_all(cut) == 0, page.url
    assert page.evaluate(SMALL_TARGETS) == [], page.url


def press(page, name):
    button, link = (page.get_by_role(role, name=name) for role in ("button", "link"))
    button.or_(link).first.click()


def confirm(page, words):
    expect(page.get_by_role("dialog")).to_contain_text(words)
    page.locator("#question-yes").click()


def tab_to(page, name):
    for _ in range(60):
        page.keyboard.press("Tab")
        focused = page.evaluate("() => (e => e.ariaLabel || e.innerText)(document.activeElement)")
        if focused.strip() == name:
            return
    pytest.fail(f"Tab never reaches {name}")


def test_from_the_first_login_to_a_disc_by_keyboard_alone(site, tab):
    site.study(PatientName="Müller^Zoë", PatientID="Z1")
    site.study(PatientName="Other^Person")
    tab.goto(site.console.setup_link())
    check(tab)
    tab.keyboard.type("boss")
    for text in (PASSWORD, PASSWORD):
        tab.keyboard.press("Tab")
        tab.keyboard.type(text)
    tab.keyboard.press("Enter")
    tab.wait_for_url(site.url + "/")
    expect(tab.get_by_role("searchbox")).to_be_focused()
    tab.keyboard.type("zoe mul")
    expect(tab.locator("tbody tr")).to_have_count(1)
    tab_to(tab, "Record CT head of Müller, Zoë")
    tab.keyboard.press("Enter")
    tab.wait_for_url("**/record?*")
    tab_to(tab, "Record disc")
    tab.keyboard.press("Enter")
    expect(tab.locator(".job .pill")).to_have_text("Done")
    assert [job.patients[0].id for job in site.queue.jobs.all()] == ["Z1"]
    check(tab)
    tab_to(tab, "Log out")
    tab.keyboard.press("Enter")
    tab.wait_for_url("**/login")
    check(tab)
    tab.get_by_label("Name").fill("boss")
    tab.get_by_label("Password").fill(PASSWORD)
    tab.keyboard.press("Enter")
    expect(tab.get_by_role("cell", name="Burned", exact=True)).to_be_visible()


def test_selecting_parts_moving_series_and_wording_the_label(site, page):
    expect(page.get_by_text("No studies yet")).to_be_visible()
    first = site.store(3, StudyInstanceUID="2.25.1", SeriesDescription="Axial")
    site.store(2, StudyInstanceUID="2.25.1", SeriesDescription="Coronal", SeriesNumber=2)
    page.goto(f"{site.url}/study?uid=2.25.1")
    page.get_by_label("Select series Coronal").tap()
    check(page)
    press(page, "Axial")
    page.get_by_label("Select Image 2").tap()
    check(page)
    press(page, "Enlarge Image 2")
    page.keyboard.press("ArrowRight")
    expect(page.get_by_role("dialog", name="Image 3")).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.locator("#selection")).to_contain_text("1 series, 1 image selected")
    press(page, "Record selection")
    expect(page.get_by_text("Only 3 of 5 files")).to_be_visible()
    plain = page.locator("#label").get_attribute("src")
    page.get_by_label("Note on the label").fill("For the surgeon")
    page.get_by_label("Wording for the study").fill("Skull")
    page.keyboard.press("Enter")
    expect(page.locator("#label")).not_to_have_attribute("src", plain)
    page.get_by_label("Disc for Coronal").select_option("2")
    expect(page.get_by_role("region", name="Disc 2")).to_contain_text("Coronal")
    page.get_by_label("Copies").select_option("2")
    check(page)
    page.get_by_role("button", name="Record 4 discs").dblclick()
    expect(page.locator(".job .pill")).to_have_text("Done")
    [job] = site.queue.jobs.all()
    assert job.instances == 3 and first[1].sop_uid in site.queue.jobs.sop_uids(job.id)
    assert job.decisions.label_note == "For the surgeon"
    assert job.decisions.label_studies == {"2.25.1": "Skull"}
    assert len(list(site.home.output.glob("*.iso"))) == 4
    with page.expect_download() as download:
        press(page, "ISO")
    assert download.value.path().read_bytes()[0x8001:0x8006] == b"CD001"
    press(page, "Next patient")
    expect(page.get_by_role("searchbox")).to_be_visible()
    expect(page.locator("#selection")).to_be_hidden()


def test_mixing_receiving_and_a_changed_patient_each_need_an_answer(site, page):
    [ann] = site.store(1, PatientName="First^Ann", PatientID="A")
    site.send(PatientName="Second^Bob", PatientID="B")
    page.reload()
    page.get_by_label("Select CT head of First, Ann").check()
    page.get_by_role("searchbox").fill("bob")
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(page.locator("tbody")).to_contain_text("Receiving")
    page.get_by_label("Select CT head of Second, Bob").check()
    expect(page.locator("#selection")).to_contain_text("2 different patients")
    check(page)
    press(page, "Record selection")
    page.get_by_label("Record what has come so far").check()
    press(page, "Record disc")
    expect(page.get_by_label("Yes, put these 2 patients")).to_be_focused()
    check(page)
    page.get_by_label("Yes, put these 2 patients").check()
    resent = {"StudyInstanceUID": ann.study.uid, "SOPInstanceUID": ann.sop_uid}
    site.store(1, PatientName="Third^Cy", PatientID="C", **resent)
    page.refusals.append(409)
    press(page, "Record disc")
    expect(page.get_by_role("dialog")).to_contain_text("changed after the preview")
    press(page, "Close")
    expect(page.get_by_role("heading", level=1)).to_contain_text("Third, Cy")
    expect(page.get_by_label("Yes, put these 2 patients")).not_to_be_checked()
    assert site.queue.jobs.all() == []
    page.get_by_label("Yes, put these 2 patients").check()
    press(page, "Record disc")
    page.wait_for_url("**/jobs/1")
    assert {each.id for each in site.queue.jobs.get(1).patients} == {"B", "C"}


def test_the_queue_prompts_and_is_worked_by_its_buttons(site, page):
    set_fault(site.home.state, "Front desk", "no-disc")
    for patient in "AB":
        site.job(site.order(study_uids=[site.study(PatientID=patient)], media="dvd"), "waiting")
    site.send("AUTO", 1, StudyInstanceUID="2.25.9", PatientID="C")
    site.send("AUTO", 1, StudyInstanceUID="2.25.9", PatientID="D")
    press(page, "Queue")
    expect(page.locator("#status-line")).to_have_text("Put a blank DVD in Front desk (simulated).")
    press(page, "Move up")
    expect(page.locator(".job").first).to_have_id("job-2")
    press(page, "Complete now")
    expect(page.locator("#job-3")).to_contain_text("2 different patients")
    check(page)
    page.locator("#cancel-1").click()
    press(page, "Go back")
    assert site.queue.jobs.get(1).state == "waiting"
    page.locator("#cancel-1").click()
    confirm(page, "Job 1 for Test, Patient (A)")
    expect(page.locator("#finished")).to_contain_text("Cancelled")
    press(page, "Make a separate disc for each patient")
    set_fault(site.home.state, "Front desk", "used-disc")
    press(page, "Erase this disc")
    confirm(page, "will be lost")
    expect(page.get_by_text("Nothing is waiting")).to_be_visible()
    assert [job.state for job in site.queue.jobs.all()].count("done") == 3
    page.goto(f"{site.url}/jobs/1")
    press(page, "Try again")
    page.get_by_role("button", name="Reprint").dblclick()
    page.wait_for_url("**/jobs/6")
    assert len(site.queue.jobs.all()) == 6


def test_from_a_search_that_finds_nothing_to_a_disc_from_the_pacs(site, page, pacs):
    put(pacs, site.folder, PatientName="Far^Away", PatientID="F1", SeriesDescription=MARKUP)
    put(pacs, site.folder, PatientName=f"Far^{SCRIPT}", PatientID="F2", StudyDescription="Knee")
    with silent_peer() as silent:
        peers = {"silent": silent, "dead": dead_peer(), "pacs": pacs.settings()}
        everything = {"mpps": {"enabled": True}, "printers": {"film": dead_peer()}}
        write_settings(site.home.path, peers=peers, facility={"name": "Long " * 9}, **everything)
        page.goto(f"{site.url}/?q=far")
        press(page, "Search the PACS")
        expect(page.locator(".answer .pill")).to_have_text(["Asking", "Failed", "Answered"])
        press(page, "Series of CT head of Far, Away")
        page.get_by_label("Select series").tap()
        page.get_by_label("Select Knee").tap()
        check(page)
    press(page, "Record selection")
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text(f"Only {MARKUP}")
    press(page, "Record disc")
    expect(dialog.get_by_label("Yes, put these 2 patients")).to_be_focused()
    check(page)
    press(page, "Go back")
    press(page, "Record CT head of Far, Away")
    expect(dialog.locator(".name")).to_have_text(["Far, Away"])
    dialog.get_by_label("Copies").select_option("2")
    dialog.get_by_role("button", name="Record disc").dblclick()
    page.wait_for_url("**/jobs/1")
    site.job(1, "held")  # Orthanc does not know where to move it.
    pacs.know("us", "DISCPUB", site.appliance.dicom.port)
    press(page, "Queue")
    page.wait_for_url("**/queue")
    press(page, "Try again")
    job = site.job(1, "done")
    assert ([each["patient_id"] for each in job["patients"]], job["copies"]) == (["F1"], 2)
    assert len(site.queue.jobs.all()) == 1
    # Until the next tick the study is still being received, and Send would ask about that.
    wait_for(lambda: not site.queue.archive.arrivals.pending(), "the study to be complete")
    page.goto(site.url)
    page.get_by_label("Select CT head").tap()
    press(page, "Send selection")
    page.get_by_label("Send to").select_option("dead")
    page.get_by_role("button", name="Send", exact=True).dblclick()
    expect(page.get_by_role("button", name="Try now")).to_have_count(1)
    check(page)
    press(page, "Cancel route")
    confirm(page, "Far, Away")
    expect(page.locator(".route .pill")).to_have_text(["Cancelled"])
    page.goto(f"{site.url}/settings/peers")
    press(page, "Test the connection to pacs")
    expect(page.locator("#toast")).to_have_text("pacs answers C-ECHO.")


def test_a_robots_supplies_and_dropping_a_folder(site, page):
    (folder := site.folder / "robot").mkdir()
    robot = Epson(folder)
    robot.ink = 4
    robot.publish()
    write_settings(site.home.path, recorders={"Robot": {"driver": "epson", "path": str(folder)}})
    page.goto(f"{site.url}/queue")
    supplies = page.get_by_role("region", name="Robot").locator("dl")
    expect(supplies).to_contain_text(
        re.compile(r"Stacker 1 \(CD\)\s*50%\s*St.*Cyan ink\s*4% Low", re.S)
    )
    page.goto(f"{site.url}/import")
    site.files(2)
    data = {"items": [], "files": [str(site.folder / "files")], "dragOperationsMask": 1}
    devtools = page.context.new_cdp_session(page)
    for step in ("dragEnter", "dragOver", "drop"):
        devtools.send("Input.dispatchDragEvent", {"type": step, "x": 500, "y": 300, "data": data})
    expect(page.locator("#report")).to_contain_text("Imported 2 files of 1 study")


def test_importing_attaching_deciding_on_risks_and_the_password(site, page):
    site.files(2, StudyInstanceUID="2.25.1")
    site.files(1, StudyInstanceUID="2.25.1", BurnedInAnnotation="YES", SeriesDescription="Dose")
    press(page, "Import")
    page.wait_for_url("**/import")
    page.locator("#folder").set_input_files(site.folder / "files")
    expect(page.locator("#report")).to_contain_text("Imported 3 files of 1 study")
    check(page)
    page.goto(f"{site.url}/study?uid=2.25.1")
    pdf = {"name": "letter.pdf", "mimeType": "application/pdf", "buffer": PDF}
    page.get_by_label("PDF file").set_input_files(pdf)
    press(page, "Attach to this study")
    confirm(page, "Test, Patient (P100)")
    expect(page.locator("#toast")).to_have_text("The PDF is attached.")
    press(page, "Record this study")
    page.wait_for_url("**/record?*")
    page.get_by_role("combobox", name="Profile").select_option("ANONYMOUS")
    page.get_by_label("Protect the disc").check()
    expect(page.locator("#record-summary")).to_contain_text("de-identified, encrypted")
    press(page, "Record disc")
    expect(page.locator("#risks li")).to_have_count(2)
    expect(page.locator("#risks button img")).to_have_js_property("naturalWidth", 16)
    expect(page.get_by_role("link", name="Open the PDF")).to_be_visible()
    check(page)
    press(page, "Leave them off")
    press(page, "Show password")
    expect(page.locator("#question-secret")).to_have_text(site.queue.jobs.password(1))
    check(page)
    press(page, "Close")
    [disc] = site.job(1, "done")["discs"]
    page.goto(f"{site.url}/history")
    page.get_by_role("searchbox").fill(disc["disc_id"].lower())
    expect(page.get_by_role("region", name="The disc")).to_contain_text("Test, Patient")
    check(page)


def test_outside_text_stays_text_on_every_page(site, page):
    texts = {"PatientName": SCRIPT, "PatientID": MARKUP, "AccessionNumber": "=cmd|'x'!A0"}
    texts |= {"StudyDescription": MARKUP, "SeriesDescription": MARKUP}
    uid = site.study(**texts)
    site.job(site.order(study_uids=[uid], label_title=MARKUP), "done")
    page.get_by_role("searchbox").fill(SCRIPT)
    page.get_by_role("checkbox").check()
    expect(page.locator("#selection")).to_contain_text(f"{SCRIPT} ({MARKUP})")
    series = site.archive.series(uid)[0].series.uid
    for path in (
        *(f"/?patient_of={uid}", f"/series?study={uid}&uid={series}", f"/record?study={uid}"),
        *("/queue", "/jobs/1", "/history", f"/study?uid={uid}"),
    ):
        page.goto(site.url + path)
        expect(page.locator("main")).to_contain_text(SCRIPT)
        assert page.locator("body script, [onerror]").count() == 0
    press(page, "Delete study")
    confirm(page, SCRIPT)
    expect(page.get_by_text("No studies yet")).to_be_visible()


def test_settings_users_and_tokens(site, page):
    press(page, "Settings")
    page.wait_for_url("**/settings/facility")
    page.get_by_label("Name").fill(MARKUP)
    page.get_by_label("Address").fill("1 High Street\nTown")
    press(page, "Save")
    expect(page.locator(".brand")).to_contain_text(MARKUP)
    assert site.home.settings.facility.address == "1 High Street\nTown"
    press(page, "Recorders")
    page.get_by_label("Name of a new one").fill("Back office")
    page.get_by_label("Driver").select_option("simulated")
    check(page)
    press(page, "Add")
    page.wait_for_url("**add=*")
    page.get_by_label("Media").fill("cd\ndvd")
    press(page, "Add")
    expect(page.locator("#toast")).to_have_text("Saved.")
    assert site.home.settings.recorders["Back office"].media == ("cd", "dvd")
    page.goto(f"{site.url}/settings/profiles/AUTO")
    before = (site.home.profiles / "AUTO.toml").read_text()
    expect(page.get_by_label("Extra folders")).to_be_disabled()
    check(page)
    page.get_by_role("switch", name="Encrypt").check()
    press(page, "Save")
    expect(page.locator("#toast")).to_have_text("Saved.")
    assert (site.home.profiles / "AUTO.toml").read_text() == before + "encrypt = true\n"
    page.goto(f"{site.url}/settings/connect")
    expect(page.locator("main")).to_contain_text(str(site.appliance.dicom.port))
    check(page)
    page.goto(f"{site.url}/settings/users")
    page.get_by_label("New user's name").fill("tech")
    page.get_by_label("First password").fill(PASSWORD)
    press(page, "Add user")
    expect(page.locator("#toast")).to_have_text("The user is added.")
    check(page)
    assert site.log_in("tech").get("/settings/users").status_code == 403
    page.get_by_label("New token's name").fill("orders")
    press(page, "Make token")
    expect(page.locator("#question-secret")).to_contain_text("discpub_")
    assert site.accounts.by_token(page.locator("#question-secret").inner_text()).name == "orders"


def test_rows_stay_put_and_an_idle_page_leaves_the_screen(site, page):
    site.study(PatientName="First^Ann")
    expect(page.locator("tbody tr")).to_have_count(1)
    site.study(PatientName="Second^Bob")
    expect(page.locator("#fresh")).to_be_visible()
    expect(page.locator("tbody tr")).to_have_count(1)
    page.locator("#fresh").click()
    expect(page.locator("tbody tr")).to_have_count(2)
    page.refusals.append(401)
    site.accounts.clock = lambda: time.time() + 31 * 60
    page.wait_for_url("**/login*")


def test_the_demo_ends_with_a_link_to_a_drive_at_work(tmp_path, browser):
    log = tmp_path / "demo.log"
    command = [sys.executable, "-m", "publisher", "demo", "--home", tmp_path / "demo"]
    with log.open("w") as out, subprocess.Popen(command, stdout=out, stderr=out) as demo:
        try:

            def link():
                assert demo.poll() is None, log.read_text()
                return re.search(r"(http://\S+key=\S+)\n\Z", log.read_text())

            with browser.new_page() as page:
                page.goto(wait_for(link, "the demo's link", 180)[1])
                expect(page.locator("tbody tr")).to_have_count(6)
                press(page, "Queue")
                drive = page.get_by_role("region", name="Back office (simulated)")
                expect(drive).to_contain_text(re.compile(r"Demo, Alex.*[1-9]\d*%", re.DOTALL))
            demo.send_signal(signal.SIGTERM)
            assert demo.wait(60) == 0, log.read_text()
        finally:
            demo.kill()
