import hashlib
import io
import struct

import imagecodecs
import numpy as np
import pydicom
import pytest

from publisher._errors import AlteredError, CancelledError, StorageError, UnreadableError
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.dicom._meta import file_header
from publisher.dicom._scan import read_instance
from publisher.dicom._syntaxes import (
    EXPLICIT_BIG,
    EXPLICIT_LITTLE,
    GE_BIG_ENDIAN_PIXELS,
    IMPLICIT_LITTLE,
)
from publisher.media._convert import as_received, convert
from publisher.media._transcode import Task, transcode
from tests.dicom.encoded import SEQUENCE_END, UNDEFINED, element, identity, item, write
from tests.media.converting import (
    JPEG_FAMILY,
    compressed,
    converted,
    copy_of,
    file_bytes,
    noise,
    save_as,
)
from tests.support.samples import image, save
from tests.support.tools import run

GREY = noise((16, 24), 256, "u1")


def implicit_file(path, elements):
    body = b"".join(element(tag, None, value) for tag, value in elements.items())
    return write(path, identity(explicit=False) + body, IMPLICIT_LITTLE)


def test_an_explicit_instance_is_not_copied(tmp_path):
    result = converted(save(image(), tmp_path / "source"))
    assert result.item.instance is result.original and not (tmp_path / "spool").exists()
    copy = pydicom.dcmread(io.BytesIO(file_bytes(result.item)))
    assert copy == pydicom.dcmread(tmp_path / "source")
    assert copy.file_meta.ImplementationClassUID == IMPLEMENTATION_CLASS_UID
    assert copy.file_meta.SourceApplicationEntityTitle == "TEST"


@pytest.mark.parametrize(
    ("uid", "title", "same"),
    [("2.25.7", "TEST", True), ("2.25.7", "ELSE", False), ("2.25.8", "TEST", False)],
)
def test_a_file_of_our_own_keeps_its_header_if_that_is_true(tmp_path, uid, title, same):
    sop_class = "1.2.840.10008.5.1.4.1.1.88.11"
    header = file_header(sop_class, uid, EXPLICIT_LITTLE, title, sending_ae="CT", receiving_ae="A")
    (tmp_path / "source").write_bytes(header + identity())
    result = converted(tmp_path / "source")
    assert (hashlib.sha256(file_bytes(result.item)).hexdigest() == result.original.sha256) == same


def test_a_converted_instance_describes_its_new_file(tmp_path):
    result = converted(implicit_file(tmp_path / "source", {0x00100010: b"Doe^Jo"}))
    new = result.item.instance
    assert new == read_instance(new.path) and new.path.parent == tmp_path / "spool"
    assert new.path.read_bytes() == file_bytes(result.item)
    assert (new.study, new.series) == (result.original.study, result.original.series)
    assert abs(result.original.explicit_size - new.size) < 64


def test_implicit_values_keep_their_bytes_and_get_a_vr_that_fits(tmp_path):
    expected = {
        0x00080060: ("CS", "超声".encode("gb18030")),
        0x00100010: ("PN", b"M\xfcller"),
        0x00109431: ("UN", b"123456"),
        0x00280103: ("US", b"\1\0"),
        0x00280106: ("SS", b"\xfe\xff"),
        0x00281100: ("SS", b"\1\0\2\0\3\0"),
        0x00283002: ("SS", b""),
        0x00283006: ("OW", b"\1\0\2\0"),
        0x01F10010: ("LO", b"ELSCINT1"),
        0x01F11026: ("UN", b"0.264000"),
        0x30040058: ("UN", b"1\\" * 40000),
        0x60023000: ("OW", b"\1\2"),
    }
    path = implicit_file(tmp_path / "source", {tag: pair[1] for tag, pair in expected.items()})
    result = converted(path)
    wanted = identity() + b"".join(element(tag, *pair) for tag, pair in expected.items())
    assert file_bytes(result.item) == result.item.header + wanted
    assert ["(3004,0058)" in warning for warning in result.warnings] == [True]


def test_big_endian_is_swapped_at_every_depth(tmp_path):
    def data_set(order):
        def part(tag, vr, code, *numbers):
            return element(tag, vr, struct.pack(order + code, *numbers), order=order)

        waveform = part(0x54001004, "US", "H", 16) + part(0x54001010, "OW", "2h", 1, -300)
        return b"".join(
            [
                identity(order=order),
                element(0x00091001, "UN", b"\1\2\3\4", order=order),
                part(0x00091002, "FD", "d", 0.1),
                part(0x00091003, "OV", "Q", 5),
                part(0x00280009, "AT", "2H", 0x0018, 0x1063),
                part(0x00660040, "OL", "I", 7),
                element(0x54000100, "SQ", item(waveform, order=order), order=order),
                part(0x60003000, "OW", "H", 0x0180),
                element(0x60023000, "OB", b"\1\2", order=order),
                part(0x7FE00008, "OF", "300000f", *range(300000)),
            ]
        )

    result = converted(write(tmp_path / "source", data_set(">"), EXPLICIT_BIG))
    assert file_bytes(result.item) == result.item.header + data_set("<")
    assert not result.warnings


@pytest.mark.parametrize(("bits", "code"), [(8, "H"), (16, "H"), (32, "I")])
def test_big_endian_pixels_are_swapped_as_cells_and_wide_ones_warn(tmp_path, bits, code):
    def data_set(order):
        allocated = element(0x00280100, "US", struct.pack(order + "H", bits), order=order)
        pixels = element(0x7FE00010, "OW", struct.pack(f"{order}2{code}", 1, 515), order=order)
        return identity(order=order) + allocated + pixels

    result = converted(write(tmp_path / "source", data_set(">"), EXPLICIT_BIG))
    assert file_bytes(result.item) == result.item.header + data_set("<")
    assert bool(result.warnings) == (bits == 32)


def test_private_syntaxes_are_converted_only_when_known(tmp_path):
    data_set = identity(explicit=False) + element(0x7FE00010, None, b"\1\2\3\4")
    path = tmp_path / "source"
    assert copy_of(write(path, data_set, GE_BIG_ENDIAN_PIXELS)).PixelData == b"\2\1\4\3"
    unknown = converted(write(path, data_set, "1.2.3.4"))
    assert unknown.item is None and unknown.keepable and "1.2.3.4" in unknown.problem


def test_native_pixels_under_a_compressed_syntax_are_taken_as_they_are(tmp_path):
    dataset = image()
    assert copy_of(save_as(tmp_path / "source", dataset, 70)).PixelData == dataset.PixelData


def test_video_is_named_and_can_be_kept(tmp_path):
    path = compressed(tmp_path, 102, [b"\0\0\0\1video."], GREY, NumberOfFrames=300)
    result = converted(path)
    assert result.item is None and result.keepable and "H.264" in result.problem
    original = pydicom.dcmread(path)
    for junk in b"", b"junk after the data set":
        path.write_bytes(path.read_bytes() + junk)
        kept = file_bytes(as_received(read_instance(path), tmp_path / "spool", "TEST"))
        copy = pydicom.dcmread(io.BytesIO(kept))
        assert copy == original and kept.endswith(SEQUENCE_END)
        assert copy.file_meta.TransferSyntaxUID == f"{JPEG_FAMILY}102"


def test_short_pixel_data_is_never_kept(tmp_path):
    result = converted(save(image(PixelData=bytes(100)), tmp_path / "source"))
    assert result.item is None and not result.keepable and "100 of 512" in result.problem
    with pytest.raises(UnreadableError, match="cannot be kept"):
        as_received(result.original, tmp_path, "TEST")


def test_an_image_without_pixel_data_goes_on_with_a_warning(tmp_path):
    result = converted(save(image(PixelData=None), tmp_path / "source"))
    assert result.item and result.warnings == ("it is an image without pixel data",)


def test_a_syntax_is_kept_only_when_its_frames_meet_the_profile(tmp_path):
    def stays(syntax, frames, like=GREY):
        path = compressed(tmp_path, syntax, frames, like)
        item = converted(path, keep_syntaxes={f"{JPEG_FAMILY}{n}" for n in (50, 90)}).item
        assert item.instance.transfer_syntax in (f"{JPEG_FAMILY}{syntax}", EXPLICIT_LITTLE)
        return item.instance.path == path

    jpeg = imagecodecs.jpeg8_encode(GREY)
    without_tables = jpeg[: jpeg.index(b"\xff\xdb")] + jpeg[jpeg.index(b"\xff\xc0") :]
    colour = noise((16, 16, 3), 256, "u1")
    assert stays(50, [jpeg, jpeg])
    assert stays(90, [imagecodecs.jpeg2k_encode(GREY, codecformat="j2k")])
    assert not stays(51, [jpeg])
    assert not stays(50, [jpeg, without_tables])
    assert not stays(50, [imagecodecs.jpeg8_encode(GREY, lossless=True)])
    assert not stays(50, [imagecodecs.jpeg8_encode(colour)], colour)
    assert not stays(90, [imagecodecs.jpeg2k_encode(GREY, codecformat="jp2")])


def test_a_changed_or_missing_source_stops_everything(tmp_path):
    paths = [implicit_file(tmp_path / str(n), {0x00100020: b"P1"}) for n in range(6)]
    instances = [read_instance(path) for path in paths]
    implicit_file(paths[5], {0x00100020: b"P2"})
    with pytest.raises(AlteredError, match="has changed"):
        convert(instances, tmp_path / "spool", source_ae="TEST")
    assert not list((tmp_path / "spool").iterdir())
    paths[0].unlink()
    with pytest.raises(AlteredError, match="no longer be read"):
        convert(instances[:1], tmp_path / "spool", source_ae="TEST")


def test_a_full_spool_is_no_fault_of_the_instance(tmp_path):
    instance = read_instance(implicit_file(tmp_path / "source", {}))
    (tmp_path / "target").symlink_to("/dev/full")
    task = Task(instance.path, instance.sha256, "1", "2", 0, tmp_path / "target", "TEST")
    with pytest.raises(StorageError, match="No space left"):
        transcode(task)
    with pytest.raises(StorageError):
        convert([instance], tmp_path / "source" / "spool", source_ae="TEST")


def test_cancelling_leaves_nothing(tmp_path):
    def cancel_half_way(done, total):
        if done * 2 >= total:
            raise CancelledError

    instances = [read_instance(implicit_file(tmp_path / "source", {}))] * 20
    with pytest.raises(CancelledError):
        convert(instances, tmp_path / "spool", source_ae="TEST", progress=cancel_half_way)
    assert not list((tmp_path / "spool").iterdir())


def test_dcmtk_reads_a_mended_file_without_complaint(tmp_path):
    private = item(element(0x00111002, None, b"odd")) + SEQUENCE_END
    data_set = identity(explicit=False) + element(0x00110010, None, b"VENDOR")
    data_set += element(0x00111001, None, private, UNDEFINED) + element(0x00100020, None, b"P")
    result = converted(write(tmp_path / "source", data_set + bytes(3), IMPLICIT_LITTLE))
    dump = run("dcmdump", result.item.instance.path)
    assert not dump.stderr and "6f\\64\\64\\00" in dump.stdout


def test_results_come_in_the_order_given(tmp_path):
    datasets = [image(), image(PixelData=np.zeros(4).tobytes()), image()]
    paths = [save(each, tmp_path / str(n)) for n, each in enumerate(datasets)]
    instances = [read_instance(p) for p in (implicit_file(tmp_path / "source", {}), *paths)]
    results = convert(instances, tmp_path / "spool", source_ae="TEST")
    assert [each.original for each in results] == instances
    assert [bool(each.item) for each in results] == [True, True, False, True]
