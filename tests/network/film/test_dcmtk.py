"""Films as DCMTK's print SCP stores them, against DCMTK's rendering of the sources."""

import io

import numpy as np
import pytest
from PIL import Image

from publisher.dicom._scan import read_instance
from publisher.network.film._page import Page, picture_area
from publisher.network.film._printing import PrintError, preview_png, printer_status
from tests.network.film.printers import PLAIN, dataset, dcmprscp, printed_by
from tests.support.tools import run

# At this size and layout a picture is 256 pixels wide: as many as its source, so none is resampled.
ONE_TO_ONE = {"layout": "2x3", "dpi": 105}
SIZE = 256
WINDOW = {"WindowCenter": 1500, "WindowWidth": 2500}


def shown(hardcopy):
    stored = np.frombuffer(hardcopy.PixelData, f"<u{hardcopy.BitsAllocated // 8}")
    return stored.reshape(hardcopy.Rows, hardcopy.Columns)


def picture(pixels, plan, index):
    """What is at the place of a film's nth image, which is taken to be square."""
    area = picture_area(Page.of(plan.settings).cells(plan.films[0].grid)[index])
    left, top, width, height = (round(each * plan.settings.dpi / 25.4) for each in area)
    side = min(width, height)
    left, top = left + (width - side) // 2, top + (height - side) // 2
    return pixels[top : top + side, left : left + side]


def rendered(instance, *flags):
    """In 12 bits of grey."""
    path = instance.path.with_name("rendered.png")
    run("dcmj2pnm", "+on2", *flags, instance.path, path)
    made = Image.open(path)
    return np.asarray(made.convert("F")) * (4095 / (255 if made.mode == "RGB" else 65535))


def test_each_kind_of_image_is_printed_as_dcmtk_renders_it(site, tmp_path):
    noise = np.random.default_rng(1).integers(0, 256, (3, SIZE, SIZE, 2), np.uint8)
    grey = WINDOW | {"size": SIZE}
    colour = {"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB", "PlanarConfiguration": 0}
    colour |= {"BitsAllocated": 8, "BitsStored": 8, "HighBit": 7, "size": SIZE}
    table = dataset()
    table.add_new("LUTDescriptor", "US", [4096, 0, 12])
    table.add_new("LUTData", "OW", (np.arange(4096) ** 2 // 4096).astype("<u2").tobytes())
    kinds = [
        (grey | {"RescaleSlope": 2, "RescaleIntercept": -1024}, ["+Wi", 1], 2),
        (grey | {"PhotometricInterpretation": "MONOCHROME1", "seed": 1}, ["+Wi", 1], 2),
        (grey | {"seed": 2}, ["+Wi", 1], 2),
        (grey | {"NumberOfFrames": 3, "PixelData": (noise & 15).tobytes()}, ["+Wi", 1, "+F", 2], 2),
        (colour | {"PixelData": noise.tobytes()[: 3 * SIZE**2]}, [], 2),
        # A table's output has eight bits.
        ({"size": SIZE, "VOILUTSequence": [table]}, ["+Wl", 1], 10),
    ]
    sources = [site.instance(InstanceNumber=n, **kind[0]) for n, kind in enumerate(kinds)]
    run("dcmcjpeg", sources[2].path, tmp_path / "lossless.dcm")
    sources[2] = read_instance(tmp_path / "lossless.dcm")
    with dcmprscp(tmp_path / "dcmtk") as peer:
        site.configure(peer.settings())
        plan = site.plan(reversed(sources), {sources[3].sop_uid: [2]}, **ONE_TO_ONE)
        printed = site.print(plan)
        assert printer_status(site.home.settings, "laser").state == "NORMAL"
    assert (printed.films, printed.warnings) == ((1,), ())
    [(_, hardcopy)] = printed_by(peer)
    assert hardcopy.BitsStored == 12
    for index, (source, (_, flags, tolerance)) in enumerate(zip(sources, kinds, strict=True)):
        difference = picture(shown(hardcopy), plan, index) - rendered(source, *flags)
        assert np.abs(difference).max() <= tolerance, index
    assert len(np.unique(picture(shown(hardcopy), plan, 2))) > 2000
    assert np.array_equal(Image.open(io.BytesIO(preview_png(plan, 1).png)), shown(hardcopy) >> 4)


def test_every_setting_reaches_the_printer(site, tmp_path):
    settings = {
        "copies": 2,
        "priority": "high",
        "medium": "clear film",
        "destination": "processor",
        "orientation": "landscape",
        "magnification": "cubic",
        "smoothing": "sharp",
        "border_density": 150,
        "empty_density": "white",
        "min_density": 25,
        "max_density": 275,
        "trim": False,
        "polarity": "reverse",
        "configuration": "Curve=3",
    }
    source = site.instance(**WINDOW)
    with dcmprscp(tmp_path / "dcmtk") as peer:
        site.configure(peer.settings(**settings))
        plan = site.plan([source], layout="2x1")
        site.print(plan)
    [(stored, hardcopy)] = printed_by(peer)
    expected = {
        "ImageDisplayFormat": "STANDARD\\1,1",
        "FilmOrientation": "LANDSCAPE",
        "FilmSizeID": "8INX10IN",
        "MagnificationType": "CUBIC",
        "SmoothingType": "SHARP",
        "BorderDensity": "150",
        "EmptyImageDensity": "WHITE",
        "MinDensity": 25,
        "MaxDensity": 275,
        "Trim": "NO",
        "ConfigurationInformation": "Curve=3",
    }
    assert {key: stored.FilmBoxContentSequence[0].get(key) for key in expected} == expected
    assert stored.ImageBoxContentSequence[0].Polarity == "REVERSE"
    log = peer.log.read_text()  # A Stored Print object has no film session.
    for element in ("0010) IS [2]", "0020) CS [HIGH]", "0030) CS [CLEAR FILM]", "0040) CS [PROC"):
        assert f"(2000,{element}" in log
    film = 4095 - shown(hardcopy)
    assert film.shape == (576, 720)
    assert film[0, 0] == 2048
    assert picture(film, plan, 1).min() == 4095
    assert np.array_equal(Image.open(io.BytesIO(preview_png(plan, 1).png)), film >> 4)
    # Enlarged, and a negative.
    small = Image.fromarray(picture(film, plan, 0)).resize((16, 16), Image.Resampling.NEAREST)
    assert np.abs(4095 - np.asarray(small) - rendered(source, "+Wi", 1)).mean() < 100


def test_a_plain_printer_refuses_until_it_is_spared_what_it_lacks(site, tmp_path):
    sources = site.series(2)
    with dcmprscp(tmp_path / "dcmtk", PLAIN) as peer:
        site.configure(peer.settings())
        with pytest.raises(PrintError, match=r"did not accept the film box.*`omit`.*Nothing was"):
            site.print(site.plan(sources))
        assert not printed_by(peer)
        site.configure(peer.settings(bits=8, omit=["trim", "border_density", "empty_density"]))
        plan = site.plan(sources, layout="1x1")
        assert site.print(plan).films == (1, 2)
    previews = {Image.open(io.BytesIO(preview_png(plan, n).png)).tobytes() for n in (1, 2)}
    assert {hardcopy.PixelData for _, hardcopy in printed_by(peer)} == previews
