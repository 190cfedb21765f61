"""The viewer in a real browser, from file://, on discs as xorriso extracts them."""

import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from pydicom import uid

from publisher.dicom._scan import read_instance
from tests.content import discs, objects
from tests.content.frames import rendered_frame
from tests.content.objects import AXIAL, item
from tests.support.tools import extract, tool

HOSTILE = "</script><script>alert(1)</script><b>&amp;"
RENDERINGS = objects.renderings()
REGION = item(
    RegionLocationMinX0=0,
    RegionLocationMinY0=0,
    RegionLocationMaxX1=50,
    RegionLocationMaxY1=47,
    PhysicalUnitsXDirection=3,
    PhysicalUnitsYDirection=3,
    PhysicalDeltaX=0.02,
    PhysicalDeltaY=0.02,
)
#: What a line of 40 columns and 30 rows measures.
SCALES = {
    "detector": ({"ImagerPixelSpacing": [0.2, 0.2]}, "10.0 mm at the detector"),
    "copied": (
        {"ImagerPixelSpacing": [0.2, 0.2], "PixelSpacing": [0.2, 0.2]},
        "10.0 mm at the detector",
    ),
    "corrected": (
        {"ImagerPixelSpacing": [0.2, 0.2], "PixelSpacing": [0.1, 0.1]},
        "5.0 mm (calibrated projection)",
    ),
    "doubtful": ({"PixelSpacing": [0.2, 0.2]}, "10.0 mm (calibration unknown)"),
    "captured": (
        {
            "SOPClassUID": uid.SecondaryCaptureImageStorage,
            "Modality": "CT",
            "ImageOrientationPatient": AXIAL,
            "PixelSpacing": [0.2, 0.2],
        },
        "10.0 mm (calibration unknown)",
    ),
    "scaleless": ({}, "50 pixels (not calibrated)"),
    "ultrasound": ({"SequenceOfUltrasoundRegions": [REGION]}, "10.0 mm"),
}


def ct(description, number, step, count):
    """Slice n is 100 n HU, with a square of 1000 HU at its top left."""
    for n in range(count):
        pixels = np.full((48, 64), 1024 + 100 * n, "<u2")
        pixels[:12, :12] = 2024
        yield objects.picture(
            pixels,
            SeriesInstanceUID=f"2.25.7.{abs(number)}",
            SeriesDescription=description,
            SeriesNumber=number,
            InstanceNumber=n + 1,
            FrameOfReferenceUID="2.25.8",
            ImageOrientationPatient=AXIAL,
            ImagePositionPatient=[0, 0, n * step],
            PixelSpacing=[1, 0.5],
            RescaleIntercept=-1024,
            RescaleSlope=1,
            WindowCenter=200,
            WindowWidth=1000,
        )


@pytest.fixture(scope="module")
def disc(tmp_path_factory):
    folder = tmp_path_factory.mktemp("disc")
    datasets = [*ct("Thin", -2, 2, 5), *ct("Thick", -1, 4, 3), objects.report()]
    for name, (dataset, _) in RENDERINGS.items():
        dataset.SeriesDescription = f"[{name}]"
        datasets.append(dataset)
    for name, (attributes, _) in SCALES.items():
        datasets.append(objects.grey(SeriesDescription=name, **{"Modality": "DX"} | attributes))
    datasets.append(
        objects.grey(PhotometricInterpretation="PALETTE COLOR", SeriesDescription="Bad")
    )
    datasets.append(
        objects.grey(PatientID="Z2", PatientName=f"Z{HOSTILE}", SeriesDescription=HOSTILE)
    )
    image = discs.master(discs.saved(folder / "in", *datasets), folder, notes=[HOSTILE])
    return extract(image, folder / "a disc #1")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium"))


@pytest.fixture(scope="module")
def tab(browser):
    expect.set_options(timeout=60_000)
    return browser.new_page(viewport={"width": 1200, "height": 800}, has_touch=True)


@pytest.fixture
def page(tab, disc):
    faults = []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "dialog": lambda dialog: (faults.append(dialog.message), dialog.dismiss()),
        "request": lambda request: request.url.startswith("file:") or faults.append(request.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    tab.goto((disc / "INDEX.HTM").as_uri())
    tab.get_by_role("link", name="Thin").click()
    says(tab, "Image 3 of 5")
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not faults


def says(page, *texts, pane=".pane.active"):
    for text in texts:
        expect(page.locator(pane)).to_contain_text(text)


def choose(page, title):
    page.locator("#strip button", has=page.get_by_text(title, exact=True)).dispatch_event("click")
    says(page, title, "Image ")


def load_pixels(page, folder):
    page.set_input_files("#folder", folder)
    says(page, "Full quality")


def point(page, x, y, aspect=2):
    """Where a point of the 64 by 48 image is while it fills the pane."""
    box = page.locator(".pane.active .stage").bounding_box()
    scale = min(box["width"] / 64, box["height"] / (48 * aspect))
    return (
        box["x"] + box["width"] / 2 + (x - 32) * scale,
        box["y"] + box["height"] / 2 + (y - 24) * scale * aspect,
    )


def grey_at(page, place):
    clip = {"x": int(place[0]), "y": int(place[1]), "width": 1, "height": 1}
    return Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("L").getpixel((0, 0))


def drag(page, start, end, button="left"):
    page.mouse.move(*start)
    page.mouse.down(button=button)
    page.mouse.move(*end)
    page.mouse.up(button=button)


def touch(page, *moments):
    session = page.context.new_cdp_session(page)
    for number, points in enumerate([*moments, []]):
        kind = "touchMove" if number and points else "touchStart" if points else "touchEnd"
        fingers = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(points)]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    session.detach()


def zoom(page):
    return int(re.search(r"Zoom (\d+)", page.inner_text(".pane.active .how"))[1])


def test_an_image_shows_at_once_with_whose_it_is_and_which_way_round(page):
    says(page, "Test, Patient", "ID P100", "CT head", "29 Feb 2024", "Preview")
    expect(page.get_by_text("Not for primary diagnosis", exact=True)).to_be_visible()
    sides = [page.inner_text(f".pane.active .{s}") for s in ("left", "right", "top", "bottom")]
    assert sides == ["R", "L", "A", "P"]
    assert grey_at(page, point(page, 6, 6)) > 250
    assert grey_at(page, point(page, 40, 30)) == pytest.approx(128, abs=3)


def test_scrolling_by_wheel_keys_touch_and_cine(page):
    x, y = point(page, 40, 20)
    page.mouse.move(x, y)
    page.mouse.wheel(0, 120)
    says(page, "Image 4 of 5", "Position 6.0 mm")
    assert grey_at(page, (x, y)) == pytest.approx(153, abs=3)
    page.keyboard.press("ArrowUp")
    says(page, "Image 3 of 5")
    page.keyboard.press("Home")
    says(page, "Image 1 of 5")
    touch(page, [(x, y)], [(x, y + 65)])
    says(page, "Image 3 of 5")
    page.keyboard.press("Space")
    page.wait_for_function("document.querySelector('.where').innerText.includes('Image 1 of')")


def test_zoom_pan_invert_and_reset(page):
    fitted, square = zoom(page), point(page, 6, 6)
    x, y = point(page, 32, 24)
    touch(page, [(x - 50, y), (x + 50, y)], [(x - 100, y), (x + 100, y)])
    assert zoom(page) == pytest.approx(2 * fitted, abs=2)
    page.click("#reset")
    assert zoom(page) == fitted
    page.click("[data-tool=pan]")
    drag(page, square, (x, y))
    assert grey_at(page, (x, y)) > 250
    page.click("#invert")
    assert grey_at(page, (x, y)) < 5


def test_real_pixels_give_values_windows_and_distances(page, disc):
    page.click("[data-tool=window]")
    with page.expect_file_chooser() as chooser:
        page.click("#choose-folder")
    chooser.value.set_files(disc)
    says(page, "Full quality")
    middle = point(page, 40.5, 30.5)
    page.mouse.move(*middle)
    says(page, "x 40, y 30: 200 HU")
    page.select_option("#presets", "Soft tissue")
    says(page, "W 400")
    assert grey_at(page, middle) == 230
    drag(page, middle, (middle[0], middle[1] + 120))
    says(page, "L 200")
    assert grey_at(page, middle) == 128
    page.click("[data-tool=measure]")
    # Columns are 0.5 mm apart and rows 1 mm: 30 mm by 40 mm.
    drag(page, point(page, 2, 4), point(page, 62, 44))
    says(page, "Distance 50.0 mm")
    page.keyboard.press("+")
    says(page, "Distance 50.0 mm")
    page.keyboard.press("ArrowDown")
    says(page, "Image 4 of 5", "L 200")
    expect(page.locator(".pane.active")).not_to_contain_text("Distance")


def test_a_distance_says_how_far_it_can_be_trusted(page):
    page.click("[data-tool=measure]")
    for name, (_, expected) in SCALES.items():
        choose(page, name)
        drag(page, point(page, 5, 5, aspect=1), point(page, 45, 35, aspect=1))
        expect(page.get_by_text(f"Distance {expected}", exact=True)).to_be_visible()
    drag(page, point(page, 20, 5, aspect=1), point(page, 60, 35, aspect=1))
    says(page, "50 pixels (not calibrated)")


def test_the_browser_shades_real_pixels_as_the_previews_were(page, disc):
    load_pixels(page, disc)
    script = """async (title) => {
        const stack = Catalog.patients[0].stacks.find((each) => each.title === title);
        const loaded = await Frames.load(stack.frames.at(-1));
        const canvas = document.createElement("canvas");
        Shading.paint(canvas, loaded.frame.view, loaded, null);
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return [loaded.frame.file.id, data.join()];
    }"""
    for name in RENDERINGS:
        file_id, values = page.evaluate(script, f"[{name}]")
        instance = read_instance(disc / file_id)
        expected = np.atleast_3d(rendered_frame(instance, instance.frames - 1))
        found = np.array(values.split(","), int).reshape(*expected.shape[:2], 4)[..., :3]
        assert np.abs(found - expected).max() <= 1, name


def test_two_series_side_by_side_stay_at_one_position(page):
    page.click("#compare")
    says(page, "Thick", "Position 4.0 mm")
    page.keyboard.press("End")
    says(page, "Thin", "Position 8.0 mm", pane=".pane:not(.active)")
    page.click("#link")
    page.keyboard.press("Home")
    says(page, "Position 0.0 mm")
    says(page, "Position 8.0 mm", pane=".pane:not(.active)")


def test_two_patients_are_never_on_the_screen_together(page):
    expect(page.locator("#patients")).to_contain_text("2 different patients")
    page.click("#compare")
    page.select_option("#patient-choice", index=1)
    page.click("#compare")
    says(page, f"Z{HOSTILE}", "Image 1 of 1")
    for part in ("header", "main"):
        expect(page.locator(part)).not_to_contain_text("P100")
    expect(page.locator("#notes")).to_have_text(HOSTILE)


def test_an_image_without_a_preview_says_so_and_reports_open(page):
    choose(page, "Bad")
    says(page, "on the disc without a preview")
    with page.expect_popup() as popup:
        page.click("#strip a")
    expect(popup.value.locator("h1")).to_have_text("Imaging Report")
    popup.value.close()


def test_another_disc_is_refused(page, disc, tmp_path):
    paths = discs.saved(tmp_path / "in", *ct("Thin", -2, 2, 5))
    other = extract(discs.master(paths, tmp_path, uid=uid.generate_uid()), tmp_path / "other")
    for folder, words in ((other, "different disc"), (disc / "DICOM", "no DICOMDIR")):
        page.set_input_files("#folder", folder)
        expect(page.locator("#folder-fault")).to_contain_text(words)
    says(page, "Preview")


def test_a_file_that_is_not_the_instance_is_not_shown(page, disc, tmp_path):
    copy = shutil.copytree(disc, tmp_path / "above/copy", copy_function=shutil.copyfile)
    ids = page.evaluate("Catalog.patients[0].stacks[0].frames.map((frame) => frame.file.id)")
    files = [copy / each for each in ids]
    files[0].write_bytes(files[0].read_bytes()[:-1] + b"\x01")
    shutil.copyfile(files[2], files[1])
    files[4].parent.chmod(0o755)
    files[4].unlink()
    load_pixels(page, tmp_path / "above")
    for key, words in (("ArrowUp", "not the image"), ("Home", "damaged"), ("End", "missing")):
        page.keyboard.press(key)
        says(page, words, "Preview")
