import hashlib
import io
import os
import random
import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import pydicom
import pytest
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset

from publisher._errors import NotDicomError, UnreadableError
from publisher.dicom import _keys, _parser, _source
from publisher.dicom._dataset import open_source, parse_file
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID, Patient, Series, Study
from publisher.dicom._keys import key_text, raw_keys
from publisher.dicom._meta import file_header, read_meta
from publisher.dicom._scan import read_instance
from publisher.dicom._syntaxes import (
    ACCEPTED_SYNTAXES,
    DEFLATED,
    EXPLICIT_BIG,
    EXPLICIT_LITTLE,
    IMPLICIT_LITTLE,
    syntax_name,
)
from publisher.dicom._writer import Writer
from tests.dicom.encoded import (
    ITEM_END,
    SEQUENCE_END,
    UNDEFINED,
    deflate,
    element,
    identity,
    item,
    write,
)
from tests.support.samples import image, save

BUNDLED = Path(pydicom.__file__).parent / "data/test_files"
NAME = element(0x00100010, "PN", b"Doe^Jo")
ID = element(0x00100020, "LO", b"P1")
CODE = element(0x00080100, "SH", b"T1")
IMPLICIT_CODE = element(0x00080100, None, b"T1")
CODES = 0x00081032
CLEAN = identity() + element(CODES, "SQ", item(CODE)) + NAME + ID


def rewritten(path):
    out = io.BytesIO()
    with open_source(path) as source:
        Writer(out).data_set(parse_file(source).root)
    return out.getvalue()


def with_codes(sequence):
    return identity() + sequence + NAME + ID


def scanned(tmp_path, **attributes):
    dataset = image(**attributes)
    return read_instance(save(dataset, tmp_path / dataset.SOPInstanceUID))


def test_an_instance_is_described(tmp_path):
    found = scanned(tmp_path, InstanceNumber=7, SeriesDescription="Axial")
    assert found.patient == Patient("P100", "", "Test^Patient", "19700101", "F")
    assert found.study == Study("2.25.100", "20240229", "101500", "1", "A100", "CT head")
    assert found.series == Series("2.25.100.1", 1, "CT", "Axial")
    assert (found.number, found.frames, found.verbatim, found.defect) == (7, 1, True, "")
    data = found.path.read_bytes()
    assert (found.size, found.sha256) == (len(data), hashlib.sha256(data).hexdigest())
    assert data[found.data_offset :].startswith(b"\x08\0\x05\0CS")
    assert read_instance(found.path, "given").sha256 == "given"
    assert scanned(tmp_path).patient is found.patient


FAULTS = {
    "wrong group length": element(0x00080000, "UL", b"\2\0\0\0") + CLEAN,
    "command element": element(0x00000002, "UI", b"1.22") + CLEAN,
    "out of order": identity() + ID + NAME + element(CODES, "SQ", item(CODE)),
    "duplicate": CLEAN + ID,
    "stray item delimiter": CLEAN.replace(NAME, ITEM_END + NAME),
    "stray sequence delimiter": CLEAN + SEQUENCE_END,
    "stray item": CLEAN.replace(NAME, item(b"") + NAME),
    "zero padding": CLEAN + bytes(5001),
    "zeros between elements": CLEAN.replace(NAME, bytes(8) + NAME),
    "line end": CLEAN + b"\r\n",
    "junk": CLEAN + b"-- end of transmission --",
    "standard element as UN": CLEAN.replace(NAME, element(0x00100010, "UN", b"Doe^Jo")),
    "implicit element": CLEAN.replace(NAME, element(0x00100010, None, b"Doe^Jo")),
    "blank VR": CLEAN.replace(NAME, element(0x00100010, "  ", b"Doe^Jo")),
    "UN sequence": with_codes(element(CODES, "UN", item(IMPLICIT_CODE))),
    "explicit UN sequence": with_codes(element(CODES, "UN", item(CODE))),
    "undefined UN sequence": with_codes(
        element(CODES, "UN", item(IMPLICIT_CODE) + SEQUENCE_END, UNDEFINED)
    ),
    "implicit item": with_codes(element(CODES, "SQ", item(IMPLICIT_CODE))),
    "needless delimiters": with_codes(element(CODES, "SQ", item(CODE + ITEM_END) + SEQUENCE_END)),
    "no item delimiter": with_codes(
        element(CODES, "SQ", item(CODE, UNDEFINED) + SEQUENCE_END, UNDEFINED)
    ),
    "item longer than its sequence": with_codes(element(CODES, "SQ", item(CODE, 14))),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_structure_is_noticed_and_mended(tmp_path, fault):
    path = write(tmp_path / "file", FAULTS[fault])
    found = read_instance(path)
    assert (found.verbatim, found.patient.name, found.patient.id) == (False, "Doe^Jo", "P1")
    assert rewritten(path) == CLEAN
    assert found.keys == CLEAN


@pytest.mark.parametrize(
    "data_set",
    [
        CLEAN,
        CLEAN.replace(NAME, element(0x00100000, "UL", struct.pack("<I", len(NAME + ID))) + NAME),
        with_codes(
            element(CODES, "SQ", item(CODE + ITEM_END, UNDEFINED) + SEQUENCE_END, UNDEFINED)
        ),
        CLEAN + element(0x00111001, "UN", item(IMPLICIT_CODE) + SEQUENCE_END, UNDEFINED),
        CLEAN + element(0x30060050, "UN", b"1\\" * 40000),
        CLEAN + element(0xFFFCFFFC, "OB", bytes(8)),
    ],
    ids=["plain", "group length", "delimited", "private UN", "long UN", "padding element"],
)
def test_what_the_standard_allows_is_verbatim(tmp_path, data_set):
    assert read_instance(write(tmp_path / "file", data_set)).verbatim


def test_odd_lengths_are_padded(tmp_path):
    odd = element(0x00100010, "PN", b"Doe") + element(0x0020000D, "UI", b"1.2")
    even = element(0x00100010, "PN", b"Doe ") + element(0x0020000D, "UI", b"1.2\0")
    path = write(tmp_path / "file", identity() + odd)
    assert not read_instance(path).verbatim
    assert rewritten(path) == identity() + even


ENCODED = {
    EXPLICIT_LITTLE: identity(),
    IMPLICIT_LITTLE: identity(explicit=False),
    EXPLICIT_BIG: identity(order=">"),
}


@pytest.mark.parametrize("actual", ENCODED)
@pytest.mark.parametrize("declared", [*ENCODED, DEFLATED, "", None])
def test_the_data_decides_the_transfer_syntax(tmp_path, actual, declared):
    path = write(tmp_path / "file", ENCODED[actual], declared or "")
    if declared is None:
        path.write_bytes(ENCODED[actual])
    found = read_instance(path)
    assert (found.transfer_syntax, found.sop_uid) == (actual, "2.25.7")
    assert found.verbatim == (not declared or declared == actual)


def test_a_header_without_preamble_or_with_a_wrong_length_is_read(tmp_path):
    path = write(tmp_path / "file", CLEAN)
    whole = path.read_bytes()
    for data in whole[128:], whole[132:], whole[144:], whole[:140] + b"\x10\0\0\0" + whole[144:]:
        path.write_bytes(data)
        assert data[read_instance(path).data_offset :] == CLEAN


@pytest.mark.parametrize("data", [b"", b"hello", b"Some notes\n" * 50, bytes(999), b"\x89PNG" * 99])
def test_other_files_are_not_dicom(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(NotDicomError):
        read_instance(tmp_path / "file")


def test_a_dicomdir_a_folder_and_a_pipe_are_not_instances(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in BUNDLED / "dicomdirtests/DICOMDIR", tmp_path, tmp_path / "pipe":
        with pytest.raises(NotDicomError):
            read_instance(path)


@pytest.mark.parametrize("uid", [b"", b"../../etc/x\0", b"1.2\\1.3\0", b"1" * 200])
def test_an_instance_needs_a_usable_uid(tmp_path, uid):
    data_set = element(0x00080016, "UI", b"1.22") + element(0x00080018, "UI", uid)
    with pytest.raises(UnreadableError, match="SOP Instance UID") as raised:
        read_instance(write(tmp_path / "file", data_set))
    assert not isinstance(raised.value, NotDicomError)


@pytest.mark.parametrize("explicit", [True, False])
def test_a_cut_inside_any_element_is_found(tmp_path, explicit):
    def part(tag, vr, value, length=None):
        return element(tag, vr if explicit else None, value, length)

    code = part(0x00080100, "SH", b"T1")
    parts = [
        part(CODES, "SQ", item(code + ITEM_END, UNDEFINED) + item(code) + SEQUENCE_END, UNDEFINED),
        part(0x0020000D, "UI", b"1.22"),
        part(0x00400275, "SQ", item(code)),
        part(0x7FE00010, "OB", item(b"") + item(b"abcd") + SEQUENCE_END, UNDEFINED),
    ]
    before = identity(explicit)
    for each in parts:
        for cut in range(1, len(each)):
            with pytest.raises(UnreadableError, match="cut short"):
                read_instance(write(tmp_path / "file", before + each[:cut]))
        before += each


@pytest.mark.parametrize(
    ("attributes", "whole"),
    [
        ({"PixelData": bytes(510)}, False),
        ({"NumberOfFrames": 2}, False),
        ({"PixelData": None, "BitsAllocated": 32, "FloatPixelData": bytes(1020)}, False),
        ({"PixelData": None, "BitsAllocated": 32, "FloatPixelData": bytes(1024)}, True),
        ({"BitsAllocated": 1, "NumberOfFrames": 16}, True),
        ({"BitsAllocated": 8, "SamplesPerPixel": 3, "PhotometricInterpretation": "RGB"}, False),
        (
            {"BitsAllocated": 8, "SamplesPerPixel": 3, "PhotometricInterpretation": "YBR_FULL_422"},
            True,
        ),
    ],
)
def test_short_pixel_data_is_a_defect(tmp_path, attributes, whole):
    found = scanned(tmp_path, **attributes)
    assert (found.verbatim, "cut short" in found.defect) == (whole, not whole)


def test_a_blank_stretch_in_a_sequence_is_damage(tmp_path):
    blanked = with_codes(element(CODES, "SQ", item(CODE + bytes(512))))
    with pytest.raises(UnreadableError, match="damaged"):
        read_instance(write(tmp_path / "file", blanked))


def test_limits_are_stated_when_passed(tmp_path, monkeypatch):
    opening = element(CODES, "SQ", item(b"", UNDEFINED), UNDEFINED)
    with pytest.raises(UnreadableError, match="deeper than the limit of 64"):
        read_instance(write(tmp_path / "file", identity() + opening * 5000))
    bulky = element(0x00081140, "SQ", item(element(0x00091001, "OB", bytes(_keys.MAX_KEYS_SIZE))))
    with pytest.raises(UnreadableError, match="keys take more than the limit"):
        read_instance(write(tmp_path / "file", identity() + bulky))
    with pytest.raises(UnreadableError, match="limit of 100,000 elements"):
        read_instance(write(tmp_path / "file", identity() + ITEM_END * 120_000))
    monkeypatch.setattr(_parser, "MAX_ELEMENTS_IN_FILE", 1000)
    with pytest.raises(UnreadableError, match="limit of 1,000 elements"):
        read_instance(write(tmp_path / "file", with_codes(element(CODES, "SQ", item(CODE) * 600))))
    monkeypatch.setattr(_source, "MAX_INFLATED_SIZE", 2**20)
    with pytest.raises(UnreadableError, match="inflates to more than the limit"):
        read_instance(write(tmp_path / "file", deflate(identity() + bulky), DEFLATED))


def test_a_large_deflated_file_is_read_in_little_memory(tmp_path):
    after = element(0x00100010, "PN", b"Doe^Jo")
    data_set = identity() + element(0x00091001, "OB", bytes(80 * 2**20)) + after
    path = write(tmp_path / "file", deflate(data_set), DEFLATED)
    tracemalloc.start()
    try:
        found = read_instance(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.patient.name == "Doe^Jo"
    assert abs(found.explicit_size - len(data_set)) < 500
    assert peak < 16 * 2**20


def test_inflated_bytes_are_the_same_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr(_source, "_CHECKPOINT_EVERY", 100_000)
    chance = random.Random(1)
    data = chance.randbytes(400_000) + bytes(3_000_000) + chance.randbytes(400_000)
    for packed in deflate(data), zlib.compress(data, 1):
        (tmp_path / "file").write_bytes(packed)
        with open_source(tmp_path / "file") as source:
            inflated = _source.InflatedSource(source, 0)
            for _ in range(40):
                at, length = chance.randrange(len(data)), chance.randrange(200_000)
                assert inflated.read(at, length) == data[at : at + length]


def test_items_that_were_not_retained_are_parsed_again(monkeypatch):
    expected = rewritten(BUNDLED / "test-SR.dcm")
    monkeypatch.setattr(_parser, "_RETAINED_ELEMENTS", 30)
    assert rewritten(BUNDLED / "test-SR.dcm") == expected


def test_keys_are_explicit_little_endian_whatever_the_file_is():
    names = ("MR_small.dcm", "MR_small_implicit.dcm", "MR_small_bigendian.dcm")
    first, *others = (read_instance(BUNDLED / name) for name in names)
    assert [other.keys for other in others] == [first.keys] * 2
    assert raw_keys(first.keys)[0x00280010] == ("US", b"\x40\0")
    assert [key_text(first, tag) for tag in (0x00280010, 0x00080060, 0x00700080)] == [
        "64",
        "MR",
        "",
    ]


def test_keys_hold_only_the_small_parts_of_large_sequences(tmp_path):
    def dataset(**attributes):
        made = Dataset()
        made.update(attributes)
        return made

    found = scanned(
        tmp_path,
        ContentSequence=[dataset(RelationshipType=t) for t in ("CONTAINS", "HAS CONCEPT MOD")],
        SharedFunctionalGroupsSequence=[
            dataset(PixelMeasuresSequence=[dataset(PixelSpacing=[1, 2])], MREchoSequence=[])
        ],
    )
    keys = read_dataset(io.BytesIO(found.keys), False, True)
    assert [each.RelationshipType for each in keys.ContentSequence] == ["HAS CONCEPT MOD"]
    assert keys.SharedFunctionalGroupsSequence[0].dir() == ["PixelMeasuresSequence"]
    assert "PixelData" not in keys


def test_stand_in_uids_keep_patients_apart_and_series_together(tmp_path):
    def without_uids(**attributes):
        return scanned(tmp_path, StudyInstanceUID=None, SeriesInstanceUID=None, **attributes)

    first, same, other_series = without_uids(), without_uids(), without_uids(SeriesNumber=2)
    assert first.study.uid.startswith("2.25.") and pydicom.uid.UID(first.series.uid).is_valid
    assert (same.study, same.series) == (first.study, first.series)
    assert other_series.study == first.study and other_series.series.uid != first.series.uid
    others = [{"PatientID": "P2"}, {"PatientName": "B"}, {"PatientID": None}, {"PatientID": None}]
    assert len({first.study.uid, *(without_uids(**each).study.uid for each in others)}) == 5


@pytest.mark.parametrize(
    ("date", "time", "number", "expected"),
    [
        (b"1997.04.24", b"14:04:38", b"+12 ", ("19970424", "140438", 12)),
        (b"20240230", b"0930", b"N/A ", ("", "093000", None)),
        (b"*** ", b"250000", b"99999999999 ", ("", "", None)),
    ],
)
def test_old_style_and_invalid_values(tmp_path, date, time, number, expected):
    values = element(0x00080020, "DA", date) + element(0x00080030, "TM", time)
    values += element(0x00200013, "IS", number)
    found = read_instance(write(tmp_path / "file", identity() + values))
    assert (found.study.date, found.study.time, found.number) == expected


@pytest.mark.parametrize(
    "name",
    ["rtplan.dcm", "reportsi.dcm", "MR_small_bigendian.dcm", "JPEG2000.dcm", "image_dfl.dcm"],
)
def test_damage_raises_only_our_errors(tmp_path, name):
    chance = random.Random(name)
    original = (BUNDLED / name).read_bytes()
    pieces = [ITEM_END, SEQUENCE_END, item(b"", UNDEFINED), b"\xff" * 4, b"SQ", b"UN", bytes(8)]
    path, readable = tmp_path / "file", 0
    for _ in range(300):
        data = bytearray(original)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(128, min(len(data), 3500))
            new = chance.choice([chance.choice(pieces), chance.randbytes(chance.randint(0, 4))])
            data[at : at + chance.choice([0, len(new), len(new)])] = new
        path.write_bytes(data)
        try:
            found = read_instance(path)
        except UnreadableError:
            continue
        readable += 1
        raw_keys(found.keys)
        path.write_bytes(file_header("1", "1", EXPLICIT_LITTLE, "") + rewritten(path))
        assert read_instance(path).patient == found.patient
    assert 0 < readable < 300


def test_our_header_is_read_by_pydicom_and_by_us(tmp_path):
    path = tmp_path / "file"
    titles = {"sending_ae": "CT\\1\né", "receiving_ae": "A TITLE THAT IS TOO LONG"}
    header = file_header("1.2.3", "2.25.7", EXPLICIT_LITTLE, "DISCPUB", **titles)
    path.write_bytes(header + CLEAN)
    theirs, ours = pydicom.dcmread(path).file_meta, read_meta(path)
    assert theirs.FileMetaInformationGroupLength == len(header) - 144
    assert theirs.ImplementationClassUID == ours.implementation_class == IMPLEMENTATION_CLASS_UID
    assert theirs.SourceApplicationEntityTitle == ours.source_ae == "DISCPUB"
    assert theirs.SendingApplicationEntityTitle == ours.sending_ae == "CT?1??"
    assert theirs.ReceivingApplicationEntityTitle == ours.receiving_ae == "A TITLE THAT IS"
    path.write_bytes(file_header("ü" * 99999, "", EXPLICIT_LITTLE, "") + CLEAN)
    assert read_instance(path).sop_uid == "2.25.7"


def test_no_lossy_syntax_is_preferred_to_a_lossless_one():
    assert ACCEPTED_SYNTAXES[:3] == (EXPLICIT_LITTLE, IMPLICIT_LITTLE, EXPLICIT_BIG)
    names = [syntax_name(uid) for uid in ACCEPTED_SYNTAXES]
    assert not set(names) & set(ACCEPTED_SYNTAXES)
    exact = [any(word in name for word in ("Lossless", "Endian", "Deflated")) for name in names]
    exact[ACCEPTED_SYNTAXES.index("1.2.840.10008.1.2.4.81")] = False  # "Near-Lossless"
    assert exact == sorted(exact, reverse=True)


def test_reading_loads_neither_numpy_nor_codecs():
    script = (
        "import sys, pathlib, publisher.media._convert, publisher.dicom._scan as scan;"
        "scan.read_instance(pathlib.Path(sys.argv[1]));"
        "print(*{'numpy', 'imagecodecs', 'pydicom'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, BUNDLED / "MR_small_implicit.dcm"]
    assert subprocess.run(command, capture_output=True, check=True).stdout.strip() == b""
