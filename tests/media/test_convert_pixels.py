import io
import random
import struct
import tracemalloc
import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate_extended, generate_frames

from publisher.dicom._scan import read_instance
from publisher.dicom._syntaxes import (
    DEFLATED_FRAMES,
    ENCAPSULATED_UNCOMPRESSED,
    EXPLICIT_LITTLE,
    RLE,
)
from publisher.media._transcode import Task, transcode
from tests.dicom.encoded import item
from tests.media.converting import (
    compressed,
    converted,
    copy_of,
    described,
    noise,
    save_as,
    set_frames,
)
from tests.support.samples import save
from tests.support.tools import run

GREY = noise((33, 47), 256, "u1")
DEEP = noise((33, 47), 4096, "<u2")
SIGNED = noise((33, 47), 2048, "<i2", bottom=-2048)
COLOUR = noise((33, 47, 3), 256, "u1")
SMOOTH = np.dstack([*np.mgrid[0:192:4, 250:58:-3], np.full((48, 64), 30)]).astype("u1")


def lossless_jpeg(pixels, bits=None):
    unsigned = pixels.view(f"u{pixels.itemsize}")
    space = "RGB" if pixels.ndim == 3 else None
    return imagecodecs.jpeg8_encode(
        unsigned,
        lossless=True,
        bitspersample=bits or pixels.itemsize * 8,
        colorspace=space,
        outcolorspace=space,
    )


def j2k(pixels, **options):
    return imagecodecs.jpeg2k_encode(pixels, **{"codecformat": "j2k", "reversible": True} | options)


def unsigned(pixels):
    return pixels.view(f"u{pixels.itemsize}")


def rle(*segments):
    offsets = np.cumsum([64, *map(len, segments[:-1])])
    return struct.pack(f"<{len(segments) + 1}I", len(segments), *offsets).ljust(
        64, b"\0"
    ) + b"".join(segments)


LOSSLESS = {
    ENCAPSULATED_UNCOMPRESSED: lambda pixels: pixels.tobytes(),
    DEFLATED_FRAMES: lambda pixels: zlib.compress(pixels.tobytes(), wbits=-15),
    70: lossless_jpeg,
    80: lambda pixels: imagecodecs.jpegls_encode(unsigned(pixels)),
    90: j2k,
    201: lambda pixels: imagecodecs.htj2k_encode(pixels, reversible=True, planar=False),
    110: lambda pixels: imagecodecs.jpegxl_encode(unsigned(pixels), lossless=True, effort=1),
}


@pytest.mark.parametrize("syntax", LOSSLESS)
@pytest.mark.parametrize("pixels", [GREY, SIGNED, COLOUR], ids=["grey", "signed", "colour"])
def test_lossless_pixels_come_back_exactly(tmp_path, syntax, pixels):
    frames = [pixels, pixels[::-1].copy(), pixels]
    copy = copy_of(compressed(tmp_path, syntax, list(map(LOSSLESS[syntax], frames)), pixels))
    assert np.array_equal(copy.pixel_array, frames)
    assert "LossyImageCompression" not in copy


@pytest.mark.parametrize(
    "command",
    [
        ("dcmcjpeg", "+e1"),
        ("dcmcjpeg", "+el", "+sv", "6", "+fs", "1", "-ot"),
        ("dcmcjpls", "+in"),
        ("dcmcjpls", "+il"),
        ("dcmcrle",),
        ("dcmconv", "+td"),
    ],
    ids=" ".join,
)
@pytest.mark.parametrize(
    "dataset",
    [
        described(SIGNED),
        described(SIGNED, BitsStored=12),
        described(COLOUR),
        described(COLOUR, PlanarConfiguration=1),
    ],
    ids=["signed", "signed 12", "RGB", "planar"],
)
def test_what_dcmtk_compresses_comes_back_exactly(tmp_path, command, dataset):
    run(*command, save(dataset, tmp_path / "native"), tmp_path / "source")
    copy = copy_of(tmp_path / "source")
    assert np.array_equal(copy.pixel_array, dataset.pixel_array)
    assert copy.SOPInstanceUID == dataset.SOPInstanceUID


@pytest.mark.parametrize("program", ["dcmcrle", "dcmcjpls", "dcmcjpeg"])
def test_lossless_ybr_stays_ybr(tmp_path, program):
    dataset = described(COLOUR, PhotometricInterpretation="YBR_FULL", PlanarConfiguration=1)
    run(program, save(dataset, tmp_path / "native"), tmp_path / "source")
    copy = copy_of(tmp_path / "source")
    assert copy.PhotometricInterpretation == "YBR_FULL"
    assert np.array_equal(copy.pixel_array, dataset.pixel_array)


@pytest.mark.parametrize("process", ["+ee", "+es", "+ep"])
def test_twelve_bit_and_retired_jpeg_agree_with_dcmtk(tmp_path, process):
    native = save(described(DEEP, BitsStored=12), tmp_path / "native")
    run("dcmcjpeg", process, native, tmp_path / "source")
    run("dcmdjpeg", tmp_path / "source", tmp_path / "theirs")
    theirs = pydicom.dcmread(tmp_path / "theirs").pixel_array.astype(int)
    assert np.abs(copy_of(tmp_path / "source").pixel_array - theirs).max() <= 1


def without_segment(jpeg, marker):
    at = jpeg.index(marker)
    return jpeg[:at] + jpeg[at + 2 + int.from_bytes(jpeg[at + 2 : at + 4]) :]


def pillow_jpeg(pixels, **options):
    out = io.BytesIO()
    Image.fromarray(pixels).save(out, "JPEG", quality=95, **options)
    return out.getvalue()


@pytest.mark.parametrize(
    ("syntax", "frame", "stated"),
    [
        (50, pillow_jpeg(SMOOTH), "YBR_FULL_422"),
        (50, pillow_jpeg(SMOOTH, subsampling=0), "RGB"),
        (50, without_segment(pillow_jpeg(SMOOTH), b"\xff\xe0"), "RGB"),
        (50, without_segment(pillow_jpeg(SMOOTH, subsampling=0), b"\xff\xe0"), "YBR_FULL"),
        (50, pillow_jpeg(SMOOTH, keep_rgb=True), "YBR_FULL_422"),
        (91, j2k(SMOOTH, reversible=False, level=60), "YBR_ICT"),
        (203, imagecodecs.htj2k_encode(SMOOTH, 0.002, reversible=False), "YBR_ICT"),
        (111, imagecodecs.jpegxl_encode_jpeg(pillow_jpeg(SMOOTH)), "YBR_FULL_422"),
        (112, imagecodecs.jpegxl_encode(SMOOTH, distance=0.3, effort=3), "XYB"),
    ],
    ids=lambda value: "" if isinstance(value, bytes | bytearray) else None,
)
def test_lossy_colour_follows_the_stream_and_is_flagged(tmp_path, syntax, frame, stated):
    description = {"PhotometricInterpretation": stated, "PlanarConfiguration": 1}
    copy = copy_of(compressed(tmp_path, syntax, [frame], SMOOTH, **description))
    assert (copy.PhotometricInterpretation, copy.PlanarConfiguration) == ("RGB", 0)
    assert np.abs(copy.pixel_array.astype(int) - SMOOTH).mean() < 2
    assert copy.LossyImageCompression == "01" and copy.LossyImageCompressionRatio > 1
    assert copy.LossyImageCompressionMethod.startswith("ISO_")


def test_a_jfif_marker_on_lossless_jpeg_is_believed_only_if_the_samples_bear_it_out(tmp_path):
    jfif = b"\xff\xd8\xff\xe0\0\x10JFIF\0\1\1\0\0\1\0\1\0\0"
    ybr = np.dstack([GREY, np.full_like(GREY, 128), np.full_like(GREY, 130)])
    for pixels, held in (ybr, "YBR_FULL"), (COLOUR, "RGB"), (np.dstack([GREY] * 3), "RGB"):
        frame = jfif + without_segment(lossless_jpeg(pixels), b"\xff\xee")[2:]
        frame = frame.replace(b"R\x11\0G\x11\0B", b"\1\x11\0\2\x11\0\3", 1)
        frame = frame.replace(b"\3R\0G\0B", b"\3\1\0\2\0\3", 1)
        copy = copy_of(compressed(tmp_path, 70, [frame], pixels))
        assert (copy.PhotometricInterpretation, copy.PixelData[:-1]) == (held, pixels.tobytes())


@pytest.mark.parametrize("step", [np.uint8(255), np.uint16(32768), np.uint16(65535)])
def test_lossless_jpeg_differences_wrap(tmp_path, step):
    pixels = noise((32, 32), 2, step.dtype) * step
    run("dcmcjpeg", "+el", save(described(pixels), tmp_path / "native"), tmp_path / "source")
    assert np.array_equal(copy_of(tmp_path / "source").pixel_array, pixels)


def test_lossy_overshoot_does_not_wrap(tmp_path):
    edges = noise((64, 64), 2, "<u2") * 4095
    frames = {
        91: j2k(edges, reversible=False, level=60, bitspersample=16),
        203: imagecodecs.htj2k_encode(edges, 0.0005, reversible=False),
    }
    for syntax, frame in frames.items():
        copy = copy_of(compressed(tmp_path, syntax, [frame], edges, BitsStored=12))
        assert np.abs(copy.pixel_array.astype(int) - edges).max() < 512


@pytest.mark.parametrize(
    ("syntax", "frame"),
    [
        (90, j2k(unsigned(SIGNED) & 4095, bitspersample=12)),
        (70, lossless_jpeg(SIGNED & 4095, 12)),
        (110, imagecodecs.jpegxl_encode(unsigned(SIGNED) & 4095, lossless=True, bitspersample=12)),
    ],
    ids=["JPEG 2000", "JPEG", "JPEG XL"],
)
def test_signed_values_in_an_unsigned_stream_are_sign_extended(tmp_path, syntax, frame):
    copy = copy_of(compressed(tmp_path, syntax, [frame], SIGNED, BitsStored=12))
    assert copy.PixelData == SIGNED.tobytes()


def test_stream_and_header_may_differ_in_bit_depth(tmp_path):
    wide = GREY.astype("<u2")
    assert (
        copy_of(compressed(tmp_path, 70, [lossless_jpeg(GREY)], wide)).PixelData == wide.tobytes()
    )
    narrowed = copy_of(compressed(tmp_path, 70, [lossless_jpeg(wide)], GREY))
    assert narrowed.BitsAllocated == 8 and np.array_equal(narrowed.pixel_array, GREY)

    path = compressed(tmp_path, 70, [lossless_jpeg(wide, 12), lossless_jpeg(DEEP, 12)], GREY)
    widened = copy_of(path)
    assert (widened.BitsAllocated, widened.BitsStored, widened.HighBit) == (16, 12, 11)
    assert np.array_equal(widened.pixel_array, [wide, DEEP])
    assert "Bits Allocated said 8" in converted(path).warnings[0]


def packed(bits):
    return np.packbits(bits, bitorder="little").tobytes()


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (90, lambda bits: j2k(bits, bitspersample=1)),
        (RLE, lambda bits: rle(imagecodecs.packbits_encode(packed(bits)))),
        (RLE, lambda bits: rle(imagecodecs.packbits_encode(bits.tobytes()))),
        (DEFLATED_FRAMES, lambda bits: zlib.compress(packed(bits), wbits=-15)),
    ],
)
def test_one_bit_frames_are_packed_without_gaps(tmp_path, syntax, encode):
    frames = noise((3, 33, 47), 2, "u1")
    path = compressed(
        tmp_path, syntax, list(map(encode, frames)), frames[0], BitsAllocated=1, BitsStored=1
    )
    assert copy_of(path).PixelData == packed(frames)


def test_rle_padding_is_passed_over(tmp_path):
    pixels = np.arange(9, dtype="u1").reshape(3, 3)
    plain = b"\x08" + pixels.tobytes()
    for segment in plain + b"\xff\0", plain + b"\x80\x80", b"\x09" + pixels.tobytes() + b"\0\x7f":
        copy = copy_of(compressed(tmp_path, RLE, [rle(segment)], pixels))
        assert np.array_equal(copy.pixel_array, pixels)


@pytest.mark.parametrize("table", [True, False])
@pytest.mark.parametrize("syntax", [70, 80, 90, 110])
def test_frames_in_several_fragments(tmp_path, syntax, table):
    frames = noise((4, 33, 47), 256, "u1")
    path = compressed(tmp_path, syntax, list(map(LOSSLESS[syntax], frames)), GREY, 3, table)
    assert np.array_equal(copy_of(path).pixel_array, frames)


def test_faults_around_a_sound_frame_are_forgiven(tmp_path):
    jpeg = lossless_jpeg(DEEP)
    height = jpeg.index(b"\xff\xc3") + 5
    frames = [
        jpeg[:-2],
        jpeg + b"junk",
        jpeg[:height] + b"\0\0" + jpeg[height + 2 : -2] + b"\xff\xdc\0\4\0\x21\xff\xd9",
        without_segment(jpeg, b"\xff\xc4"),
        j2k(DEEP, codecformat="jp2"),
        j2k(DEEP)[:-2],
        imagecodecs.jpegls_encode(DEEP)[:-2],
    ]
    for syntax in 70, EXPLICIT_LITTLE:
        copy = copy_of(compressed(tmp_path, syntax, frames, DEEP))
        assert np.array_equal(copy.pixel_array, [DEEP] * len(frames))

    path = compressed(tmp_path, 70, [jpeg], DEEP)
    path.write_bytes(path.read_bytes().replace(item(b""), b"", 1))
    assert np.array_equal(copy_of(path).pixel_array, DEEP)


def test_a_whole_image_that_ends_in_mid_grey_is_not_taken_for_a_cut_one(tmp_path):
    flat = np.full((40, 40), 128, "u1")
    frames = [pillow_jpeg(flat), pillow_jpeg(flat, restart_marker_rows=1), lossless_jpeg(flat)]
    frames += [frame[:-2] + b"\xff\xff\xd9" for frame in frames]
    assert np.array_equal(copy_of(compressed(tmp_path, 50, frames, flat)).pixel_array, [flat] * 6)


def test_offset_tables_go_and_icons_are_decompressed(tmp_path):
    icon = Dataset(described(GREY).group_dataset(0x0028))
    dataset = set_frames(described(DEEP), [j2k(DEEP)])
    dataset.IconImageSequence = [set_frames(icon, [j2k(GREY)])]
    tables = encapsulate_extended([j2k(DEEP)])[1:]
    dataset.ExtendedOffsetTable, dataset.ExtendedOffsetTableLengths = tables
    native = described(DEEP, IconImageSequence=[icon])
    for source, syntax in (dataset, 90), (native, EXPLICIT_LITTLE):
        copy = copy_of(save_as(tmp_path / "source", source, syntax))
        assert copy.PixelData == DEEP.tobytes() and "ExtendedOffsetTable" not in copy
        assert copy.IconImageSequence[0].PixelData == GREY.tobytes() + b"\0"


def cut_frames():
    for syntax, encode in LOSSLESS.items():
        frame = bytes(encode(GREY))
        yield syntax, frame[: len(frame) // 2]
        if isinstance(syntax, int) and syntax != 110:
            yield syntax, frame[: len(frame) // 2] + b"\xff\xd9"
    yield RLE, rle(imagecodecs.packbits_encode(GREY.tobytes()))[:900]
    yield 70, lossless_jpeg(GREY)[:-12]
    yield 50, pillow_jpeg(GREY)[:900] + b"\xff\xd9"
    yield 55, pillow_jpeg(GREY, progressive=True)[:900]
    progressive = pillow_jpeg(GREY, progressive=True)
    yield 55, progressive[: progressive.rindex(b"\xff\xc4")]
    restarts = pillow_jpeg(GREY, restart_marker_rows=1)
    yield 50, restarts[: restarts.index(b"\xff\xd2")] + b"\xff\xd9"
    out = io.BytesIO()
    Image.fromarray(GREY).save(out, "JPEG2000", no_jp2=True, tile_size=(32, 32))
    yield 90, out.getvalue()[: out.getvalue().rindex(b"\xff\x90")] + b"\xff\xd9"


@pytest.mark.parametrize(
    ("syntax", "frame"), list(cut_frames()), ids=lambda each: "" if type(each) is bytes else None
)
def test_a_cut_frame_is_neither_converted_nor_kept(tmp_path, syntax, frame):
    result = converted(compressed(tmp_path, syntax, [frame], GREY))
    assert result.item is None and not result.keepable
    assert result.problem.startswith("its pixel data is damaged: frame 1")
    assert not list(tmp_path.glob("spool/*"))


@pytest.mark.parametrize(
    ("attributes", "reason", "keepable"),
    [
        ({"NumberOfFrames": 3, "fragments": 2}, "2 of 3 frames", False),
        ({"NumberOfFrames": 3}, "2 of 3 frames", False),
        ({"NumberOfFrames": 1}, "holds 2 frames", True),
        ({"Rows": 47, "Columns": 33}, "33 x 47 x 1", True),
        ({"Rows": 60000, "Columns": 60000}, "limit of 268,435,456", True),
        ({"Rows": None}, "Rows", False),
    ],
)
def test_frames_that_contradict_the_header_get_a_reason(tmp_path, attributes, reason, keepable):
    result = converted(compressed(tmp_path, 70, [lossless_jpeg(GREY)] * 2, GREY, **attributes))
    assert result.item is None and reason in result.problem and result.keepable == keepable


def test_a_stream_that_claims_a_huge_size_is_not_decoded(tmp_path):
    frame = lossless_jpeg(GREY).replace(struct.pack(">HH", 33, 47), b"\xf0\0\xf0\0", 1)
    assert "61440 x 61440" in converted(compressed(tmp_path, 70, [frame], GREY)).problem


def in_this_process(path):
    found = read_instance(path)
    target = path.with_name("target")
    return transcode(Task(path, found.sha256, found.sop_class, found.sop_uid, 0, target, "TEST"))


def test_a_cine_is_never_in_memory_whole(tmp_path):
    frame = np.zeros((512, 512), "<u2")
    path = compressed(tmp_path, 80, [imagecodecs.jpegls_encode(frame)] * 100, frame)
    tracemalloc.start()
    try:
        written = in_this_process(path).written
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert written.size > 100 * frame.nbytes > 5 * peak
    written.path.unlink()


@pytest.mark.parametrize("syntax", [70, 80, 90, 110, RLE])
def test_damaged_frames_get_a_reason_or_convert(tmp_path, syntax):
    chance = random.Random(syntax)
    encode = LOSSLESS.get(syntax, lambda pixels: rle(imagecodecs.packbits_encode(pixels.tobytes())))
    path = compressed(tmp_path, syntax, [encode(GREY)], GREY)
    original = path.read_bytes()
    start = original.index(next(generate_frames(pydicom.dcmread(path).PixelData)))
    problems = []
    for _ in range(60):
        data = bytearray(original)
        data[start + chance.randrange(100)] = chance.randrange(256)
        path.write_bytes(data)
        problems.append(converted(path).problem)
    assert any(problems)
    assert all(problem.startswith("its pixel data") for problem in problems if problem), problems
