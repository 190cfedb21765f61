import io
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pydicom import uid
from pydicom.data import get_testdata_file
from pydicom.encaps import encapsulate

from publisher._errors import CancelledError, UnreadableError
from publisher.content import _previews, _renderer
from publisher.content._assemble import disc_content
from publisher.content._pictures import MAX_FRAMES
from publisher.content._previews import forget_previews, render_previews
from publisher.content._thumbnail import thumbnail
from publisher.dicom._scan import read_instance
from publisher.media._image import image_sectors
from tests.content import discs, objects
from tests.content.frames import rendered_frame
from tests.support import samples
from tests.support.tools import run

RENDERINGS = objects.renderings()


def instances_of(folder, *datasets):
    return [read_instance(path) for path in discs.saved(folder, *datasets)]


def jpegs(previews, instance):
    rendition = previews.renditions[instance.sha256]
    return [(rendition.folder / blob.name).read_bytes() for blob in rendition.blobs]


def decoded(jpeg):
    return np.asarray(Image.open(io.BytesIO(jpeg))).astype(int)


def by_dcmtk(path, options, folder):
    run("dcmj2pnm", *options, "+op", path, folder / "reference.pnm")
    return decoded((folder / "reference.pnm").read_bytes())


def sample(name):
    return read_instance(Path(get_testdata_file(name, download=False)))


@pytest.mark.parametrize("name", [name for name in RENDERINGS if name != "one bit"])
def test_previews_agree_with_dcmtk(name, tmp_path):
    dataset, options = RENDERINGS[name]
    [instance] = instances_of(tmp_path, dataset)
    expected = by_dcmtk(instance.path, options, tmp_path)
    previews = render_previews([instance], tmp_path / "cache")
    assert len(jpegs(previews, instance)) == instance.frames
    assert np.abs(rendered_frame(instance, instance.frames - 1) - expected).max() <= 3
    assert np.abs(decoded(jpegs(previews, instance)[-1]) - expected).mean() < 2


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("693_UNCR.dcm", ["+Wi", 1]),
        ("MR-SIEMENS-DICOM-WithOverlays.dcm", ["+Wi", 1]),
        ("OBXXXX1A.dcm", []),
        ("mlut_18.dcm", ["+Wm"]),
        ("JPEG-LL.dcm", ["+Wm"]),
        ("US1_UNCR.dcm", []),
    ],
)
def test_previews_of_real_images_agree_with_dcmtk(name, options, tmp_path):
    instance = sample(name)
    [jpeg] = jpegs(render_previews([instance], tmp_path / "cache"), instance)
    assert np.abs(decoded(jpeg) - by_dcmtk(instance.path, options, tmp_path)).mean() < 3


def test_one_bit_frames_start_inside_a_byte(tmp_path):
    [instance] = instances_of(tmp_path, RENDERINGS["one bit"][0])
    assert [set(rendered_frame(instance, n).flat) for n in range(3)] == [{0}, {0}, {255}]


def test_floats_and_padding_do_not_stretch_the_window(tmp_path):
    floats = objects.ramp(0, 0.002, "<f4")
    floats[0, 0] = np.nan
    padded = objects.ramp(0, 200, "<i2")
    padded[0, 0] = -2000
    datasets = objects.picture(floats, PixelData=None, FloatPixelData=floats.tobytes())
    datasets = datasets, objects.picture(padded)
    datasets[1].add_new("PixelPaddingValue", "SS", -2000)
    for instance in instances_of(tmp_path, *datasets):
        assert np.abs(rendered_frame(instance) - objects.ramp(0, 255, int))[1:].max() <= 2


@pytest.mark.parametrize(
    ("attributes", "shape"),
    [
        ({"PixelSpacing": [1, 0.5]}, (96, 64)),
        ({"PixelAspectRatio": [1, 2]}, (48, 128)),
        ({"PixelSpacing": [0, 0], "WindowWidth": 0, "WindowCenter": 0}, (48, 64)),
    ],
)
def test_pixels_are_made_square(attributes, shape, tmp_path):
    [instance] = instances_of(tmp_path, objects.grey(**attributes))
    [jpeg] = jpegs(render_previews([instance], tmp_path / "cache"), instance)
    assert decoded(jpeg).shape == rendered_frame(instance).shape == shape


@pytest.mark.parametrize(
    ("plain", "other"),
    [
        ("MR_small.dcm", "MR_small_implicit.dcm"),
        ("MR_small.dcm", "MR_small_bigendian.dcm"),
        ("MR_small.dcm", "MR_small_RLE.dcm"),
        ("MR_small.dcm", "MR_small_jp2klossless.dcm"),
        ("MR_small.dcm", "MR_small_jpeg_ls_lossless.dcm"),
        ("OBXXXX1A_2frame.dcm", "OBXXXX1A_expb_2frame.dcm"),
        ("OBXXXX1A_2frame.dcm", "OBXXXX1A_rle_2frame.dcm"),
        ("SC_rgb_2frame.dcm", "SC_rgb_rle_2frame.dcm"),
    ],
)
def test_the_transfer_syntax_does_not_change_the_picture(plain, other):
    assert np.array_equal(rendered_frame(sample(plain)), rendered_frame(sample(other)))


def test_thumbnails(tmp_path):
    cine, report = instances_of(tmp_path, RENDERINGS["cine"][0], objects.report())
    assert decoded(thumbnail(cine, 32)).shape == (24, 32)
    assert thumbnail(cine) == thumbnail(cine, frame=1) != thumbnail(cine, frame=0)
    assert thumbnail(cine, frame=3) is thumbnail(cine, frame=-1) is thumbnail(report) is None
    samples.save(objects.grey(), cine.path)
    with pytest.raises(UnreadableError, match="another instance"):
        rendered_frame(cine)


def encapsulated(syntax, data):
    dataset = objects.grey(PixelData=encapsulate([data]))
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset["PixelData"].VR = "OB"
    return dataset


def test_what_cannot_be_shown_is_a_warning_that_names_no_patient(tmp_path):
    *bad, good = instances = instances_of(
        tmp_path,
        encapsulated(uid.MPEG4HP41, bytes(64)),
        encapsulated(uid.JPEG2000, b"\xff\x4f\xff\x51" + bytes(60)),
        objects.grey(PhotometricInterpretation="PALETTE COLOR"),
        objects.document(b"no PDF"),
        objects.grey(),
    )
    previews = render_previews(instances, tmp_path / "cache")
    assert [each.sop_uid in w for each, w in zip(bad, previews.warnings, strict=True)] == [True] * 4
    assert "video" in previews.warnings[0]
    assert not any(word in " ".join(previews.warnings) for word in ("Test", "P100"))
    assert [thumbnail(each) for each in bad] == [None] * 4
    assert len(jpegs(previews, good)) == 1


def crash_on_the_marked(tasks):
    if any(task.path.name == "crash.dcm" for task in tasks):
        os.abort()
    return _renderer.render_batch(tasks)


def test_a_crash_costs_one_preview(tmp_path, monkeypatch):
    paths = [*samples.study(tmp_path, 2), samples.save(objects.grey(), tmp_path / "crash.dcm")]
    *sound, marked = instances = [read_instance(path) for path in paths]
    monkeypatch.setattr(_previews, "render_batch", crash_on_the_marked)
    previews = render_previews(instances, tmp_path / "cache")
    [warning] = previews.warnings
    assert marked.sop_uid in warning and "crashed" in warning
    assert all(jpegs(previews, each) for each in sound)


def test_a_warm_cache_needs_no_source_and_can_be_forgotten(tmp_path):
    instances = instances_of(tmp_path / "in", objects.grey(), objects.report(), objects.document())
    cold = render_previews(instances, tmp_path / "cache")
    shutil.rmtree(tmp_path / "in")
    assert render_previews(instances, tmp_path / "cache") == cold
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0
    forget_previews(tmp_path / "cache", [each.sha256 for each in instances] * 2)
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize("name", ["record", "1.jpg"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9] + bytes(9), None],
    ids=["empty", "hole", "gone"],
)
def test_what_a_power_cut_damaged_is_made_again(name, damage, tmp_path):
    [instance] = instances_of(tmp_path, RENDERINGS["cine"][0])
    before = jpegs(render_previews([instance], tmp_path / "cache"), instance)
    path = tmp_path / "cache" / instance.sha256 / name
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    assert jpegs(render_previews([instance], tmp_path / "cache"), instance) == before


def test_two_callers_share_a_cache(tmp_path):
    instances = [read_instance(path) for path in samples.study(tmp_path, 40)]
    with ThreadPoolExecutor() as pool:
        one, other = pool.map(render_previews, [instances] * 2, [tmp_path / "cache"] * 2)
    assert one == other == render_previews(instances, tmp_path / "cache")
    assert len(one.renditions) == 40 and not one.warnings


def test_a_replaced_file_is_not_cached_as_the_old_one(tmp_path):
    [instance] = instances_of(tmp_path, objects.grey())
    original = instance.path.read_bytes()
    samples.save(samples.image(), instance.path)
    assert "changed" in render_previews([instance], tmp_path / "cache").warnings[0]
    instance.path.write_bytes(original)
    assert not render_previews([instance], tmp_path / "cache").warnings


def test_an_unusable_cache_is_a_warning(tmp_path):
    [instance] = instances_of(tmp_path, objects.grey())
    assert "cache cannot be written" in render_previews([instance], instance.path / "x").warnings[0]


def test_rendering_can_be_cancelled(tmp_path):
    calls = []

    def progress(done, total):
        calls.append(total)
        if len(calls) > 1:
            raise CancelledError

    with pytest.raises(CancelledError):
        render_previews(instances_of(tmp_path, objects.grey()), tmp_path / "cache", progress)


@pytest.mark.parametrize(("size", "width"), [(512, 80), (512, 400), (512, 4096), (256, 400)])
def test_even_pure_noise_adds_under_a_tenth_to_a_ct(size, width, tmp_path):
    noise = np.random.default_rng(0).normal(1000, 20, (size, size)).astype("<u2").tobytes()
    values = {"WindowCenter": 1000, "WindowWidth": width, "PixelData": noise}
    whole = discs.file_set_of(samples.study(tmp_path, 16, size=size, **values), tmp_path)
    half = discs.file_set_of([e.item.instance.path for e in whole.entries[:8]], tmp_path)
    previews = render_previews([e.item.instance for e in whole.entries], tmp_path / "cache")

    def sectors(file_set, udf):
        return image_sectors(file_set, disc_content(discs.FACTS, file_set, previews), udf=udf)

    # What eight more slices cost is what a long series tends to.
    for udf in (False, True):
        bare = image_sectors(whole, [], udf=udf) - image_sectors(half, [], udf=udf)
        assert sectors(whole, udf) - sectors(half, udf) < bare * 1.1
    added = sectors(whole, False) - sectors(half, False)
    added -= image_sectors(whole, [], udf=False) - image_sectors(half, [], udf=False)
    estimate = 8 * previews.size_of(whole.entries[0].item.instance) / 2048
    assert abs(added - estimate) <= 5


def test_frames_past_the_limit_are_counted_and_owned_up_to(tmp_path):
    frames = np.zeros((MAX_FRAMES + 2, 2, 2), "u1")
    cine = objects.picture(frames, Rows=2, Columns=2, NumberOfFrames=len(frames))
    file_set = discs.file_set_of(discs.saved(tmp_path, cine), tmp_path)
    previews = render_previews([file_set.entries[0].item.instance], tmp_path / "cache")
    assert "first 5,000 frames" in previews.warnings[0]
    files = {file.path: file.source for file in disc_content(discs.FACTS, file_set, previews)}
    assert b"5,002 images" in files["INDEX.HTM"]
    assert b"2 more frames are on the disc without a preview" in files["IHE_PDI/T0001.HTM"]
