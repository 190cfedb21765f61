import base64
import io
import re
import tracemalloc
from datetime import UTC, datetime
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from dicomanonymizer.dicomfields_selector import dicom_anonymization_database_selector
from pydicom import uid
from pydicom.data import get_testdata_file
from pydicom.datadict import DicomDictionary
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate, generate_frames

from publisher._errors import AlteredError, CancelledError, HeldError, StorageError, UsageError
from publisher.cli._phantoms import write_demo_studies
from publisher.content._assemble import disc_content
from publisher.content._previews import render_previews
from publisher.content.privacy import _deidentify, _rules
from publisher.content.privacy._deidentify import deidentify
from publisher.dicom._scan import read_instance
from publisher.media._convert import as_received, convert
from publisher.media._disc import DiscFacts
from publisher.media._fileset import build_file_set
from publisher.media._image import write_image
from tests.support.samples import image, save
from tests.support.tools import check_disc, run

SECRET = bytes(range(32))
NAME = "Zqxplant"
PLANTED = {
    "UI": "1.2.999.7654321.5",
    "DA": "19370521",
    "DT": "19370521134756",
    "TM": "134756.975",
    "AS": "087Y",
    "DS": "7654321",
    "IS": "7654321",
    "US": 7,
    "OB": b"ZQXPLANT",
    "UN": b"ZQXPLANT",
    **dict.fromkeys(("AE", "CS", "LO", "LT", "PN", "SH", "ST", "UC", "UR", "UT"), "ZQXPLANT"),
}
TABLE = {
    entry[0] << 16 | entry[1]
    for entry in dicom_anonymization_database_selector(f"dicomfields_{_rules.EDITION}")["ALL_TAGS"]
    if entry[0] > 4 and len(entry) == 2
}


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def items_of(folder, *datasets):
    paths = [save(each, folder / "in" / f"{n}.dcm") for n, each in enumerate(datasets)]
    return [as_received(read_instance(path), folder, "DISCPUB") for path in paths]


def copies(folder, items, secret=SECRET, **options):
    return deidentify(items, folder / "spool", secret=secret, source_ae="DISCPUB", **options)


def cleaned(folder, *datasets, secret=SECRET):
    done = copies(folder, items_of(folder, *datasets), secret)
    return [pydicom.dcmread(each.instance.path) for each in done]


def found_in(data):
    """Which of the planted values are in the bytes, in any encoding that a disc uses."""
    found = set()
    texts = (NAME, NAME.upper(), NAME.lower(), "7654321", "19370521", "1937-05-21", "21 May 1937")
    for text in (*texts, "134756.975", "087Y", "Müllerß", "山田太郎"):
        forms = [text.encode(codec) for codec in ("utf-8", "utf-16-le", "utf-16-be", "gb18030")]
        forms += (text.encode("ascii", how) for how in ("xmlcharrefreplace", "backslashreplace"))
        if len(text) > 7:
            forms += (base64.b64encode(bytes(n) + forms[0])[2 * n : -4] for n in range(3))
        found |= {text for form in forms if len(form) > 3 and form in data and text != "087Y"}
    return found | ({"087Y"} if b"AS\4\0" + b"087Y" in data else set())


def plant(dataset, tags, depth=1):
    for tag in tags:
        vr = DicomDictionary.get(tag, ("LO",))[0]
        inside = [item(PatientName=NAME, CodeMeaning=NAME, ReferencedSOPInstanceUID=PLANTED["UI"])]
        dataset.add_new(tag, vr, inside if vr == "SQ" else PLANTED[vr])
    private = dataset.private_block(0x0009, NAME, create=True)
    private.add_new(1, "LO", NAME)
    private.add_new(2, "SQ", [item(Manufacturer=NAME)])
    dataset.add_new(0x0018FFF0, "UN", NAME.encode())
    dataset.add_new(0x60020022, "LO", NAME)
    dataset.add_new(0x60023000, "OW", NAME.encode())
    dataset.add_new(0x50003000, "OW", NAME.encode())
    dataset.EncryptedAttributesSequence = [item(EncryptedContent=NAME.encode())]
    if depth:
        nested = plant(Dataset(), tags, depth - 1)
        dataset.ReferencedSeriesSequence = [item(ReferencedInstanceSequence=[nested])]
    return dataset


def test_nothing_planted_is_anywhere_in_the_disc_image(tmp_path):
    datasets = []
    for number, sop_class in enumerate([uid.CTImageStorage] * 2 + [uid.BasicTextSRStorage]):
        # An encapsulated document is kept only when a person says so, and has its own test.
        dataset = plant(image(64, SOPClassUID=sop_class), TABLE - {0x00420011})
        dataset.PatientName = f"Müllerß^{NAME}=山田太郎"
        dataset.SOPInstanceUID += f".{number}"
        dataset.SeriesInstanceUID += f".9{number}"
        dataset.Manufacturer = "For müllerß"
        dataset.ConvolutionKernel = "山田太郎様"
        dataset.preamble = NAME.encode().ljust(128)
        dataset.file_meta.SourceApplicationEntityTitle = NAME
        dataset.file_meta.SendingApplicationEntityTitle = NAME
        datasets.append(dataset)
    datasets[1].file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    del datasets[2].PixelData, datasets[2].Rows
    datasets[2].update({"Modality": "SR", "ValueType": "CONTAINER"})
    datasets[2].ContentSequence = [
        item(RelationshipType="CONTAINS", ValueType="TEXT", TextValue=NAME)
    ]
    originals = [each.instance for each in items_of(tmp_path, *datasets)]
    before = [each.path.read_bytes() for each in originals]
    items = [each.item for each in convert(originals, tmp_path, source_ae="DISCPUB")]

    def disc(name, items):
        instances, now = [each.instance for each in items], datetime(2025, 1, 1, tzinfo=UTC)
        file_set = build_file_set(items, "DISC1", "2.25.1", source_ae="DISCPUB")
        facts = DiscFacts("DISC1", now, instances, web_content=True, viewer=True)
        extras = disc_content(facts, file_set, render_previews(instances, tmp_path / "previews"))
        assert {"HTM", "JPG", "JS"} <= {each.path.rpartition(".")[2] for each in extras}
        path = tmp_path / name
        return write_image(file_set, extras, path, volume_id="DISC1", created=now, udf=True).path

    assert {NAME, "7654321", "19370521", "087Y", "Müllerß", "山田太郎"} <= found_in(
        disc("plain.iso", items).read_bytes()
    )
    assert found_in(disc("anonymous.iso", copies(tmp_path, items)).read_bytes()) == set()
    assert before == [each.path.read_bytes() for each in originals]


def test_text_names_dates_and_uids_outside_the_table_go_too(tmp_path):
    kept = _rules._TECHNICAL_TEXT | _rules._KIND_UIDS | _rules._KEPT_BYTES
    tags = [
        tag
        for tag, (vr, _, _, _, keyword) in DicomDictionary.items()
        if tag >> 16 > 4 and vr in PLANTED.keys() - {"DS", "IS", "US", "CS"} and keyword not in kept
    ]
    dataset = plant(image(), tags)
    dataset.update({"PatientName": "Other^Name", "PatientID": "1", "AccessionNumber": "2"})
    [copy] = copies(tmp_path, items_of(tmp_path, dataset))
    assert len(set(tags) - TABLE) > 400
    assert found_in(copy.instance.path.read_bytes()) == set()


def test_every_keyword_in_the_rules_exists():
    known = {entry[4] for entry in DicomDictionary.values()} | {""}
    named = _rules._TECHNICAL_TEXT | _rules._KIND_UIDS | _rules._KEPT_BYTES | _rules._ALSO_REMOVED
    assert {*named, *(word for pair in _rules._REQUIRED for word in pair)} <= known


def test_references_hold_between_batches_and_depend_on_the_secret(tmp_path):
    first = image(
        FrameOfReferenceUID="1.2.3", SynchronizationFrameOfReferenceUID="1.2.840.10008.15.1.1"
    )
    link = item(ReferencedSOPClassUID="1.2.999", ReferencedSOPInstanceUID=first.SOPInstanceUID)
    second = image(FrameOfReferenceUID="1.2.3", ReferencedImageSequence=[link])
    [a], [b] = cleaned(tmp_path / "a", first), cleaned(tmp_path / "b", second)
    assert b.ReferencedImageSequence[0].ReferencedSOPInstanceUID == a.SOPInstanceUID
    assert b.ReferencedImageSequence[0].ReferencedSOPClassUID == "1.2.999"
    assert a.SynchronizationFrameOfReferenceUID == "1.2.840.10008.15.1.1"
    assert a.file_meta.MediaStorageSOPInstanceUID == a.SOPInstanceUID
    assert a.SOPInstanceUID.is_valid and a.preamble == bytes(128)
    [other] = cleaned(tmp_path / "c", first, secret=bytes(32))
    for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "PatientID"):
        assert a[keyword] == b[keyword]
        assert a[keyword].value not in (first[keyword].value, other[keyword].value)


def test_patients_never_merge_or_split(tmp_path):
    people = [
        {},
        {"PatientName": "TEST^PATIENT^^"},
        {"PatientName": "Other^Patient"},
        {"IssuerOfPatientID": "Elsewhere"},
        {"PatientBirthDate": "19700102"},
        {"PatientID": None, "PatientName": None, "StudyInstanceUID": "1.2"},
        {"PatientID": None, "PatientName": None, "StudyInstanceUID": "1.3"},
    ]
    ids = [each.PatientID for each in cleaned(tmp_path, *(image(**each) for each in people))]
    assert ids[0] == ids[1] and len(set(ids)) == 6


def test_public_codes_stay_and_local_codes_go(tmp_path):
    public = item(CodeValue="69536005", CodingSchemeDesignator="SCT", CodeMeaning="Head")
    local = item(CodeValue="ZQXPLANT", CodingSchemeDesignator="99ZQXPLANT", CodeMeaning=NAME)
    [copy] = cleaned(
        tmp_path, image(AnatomicRegionSequence=[public], ProcedureCodeSequence=[local])
    )
    assert list(copy.AnatomicRegionSequence) == [public]
    assert not found_in(str(copy).encode())


def test_standard_elements_labelled_un_are_judged_by_what_they_are(tmp_path, monkeypatch):
    monkeypatch.setattr(pydicom.config, "replace_un_with_known_vr", False)
    contour = b"1.5\\" * 20_000 + b"25"
    name = b"\x10\0\x10\0\x08\0\0\0" + NAME.encode()
    dataset = image()
    for keyword, value in {
        "ContourData": contour,
        "RescaleSlope": b"2.5 ",
        "SliceThickness": NAME.encode(),
        "InstitutionName": NAME.encode(),
        "ReferencedSeriesSequence": b"\xfe\xff\0\xe0\x10\0\0\0" + name,
    }.items():
        dataset.add(DataElement(keyword, "UN", value))
    [copy] = copies(tmp_path, items_of(tmp_path, dataset))
    data = copy.instance.path.read_bytes()
    assert contour in data and not found_in(data)
    assert pydicom.dcmread(io.BytesIO(data)).RescaleSlope == 2.5


@pytest.mark.parametrize(
    ("attributes", "removed", "coded", "said"),
    [
        ({}, "YES", True, "Pixel values unchanged"),
        ({"BurnedInAnnotation": "YES"}, "NO", False, "Burnt-in text kept"),
        ({"EncapsulatedDocument": b"%PDF"}, "NO", False, "Encapsulated document kept unchanged"),
        ({"SOPClassUID": "1.2.999"}, "NO", False, "Recorded or vendor content not examined"),
        (
            {"ContentSequence": [item(TextValue="Text")]},
            "YES",
            False,
            "Report text replaced; its codes and numbers kept",
        ),
    ],
)
def test_the_file_claims_only_what_was_done(tmp_path, attributes, removed, coded, said):
    earlier = {"DeidentificationMethodCodeSequence": [item(CodeValue="113101")]}
    [copy] = cleaned(tmp_path, image(PatientIdentityRemoved="YES", **earlier, **attributes))
    assert copy.PatientIdentityRemoved == removed and said in copy.DeidentificationMethod
    codes = [each.CodeValue for each in copy.get("DeidentificationMethodCodeSequence", [])]
    assert codes == ["113100"] * coded
    assert copy.get("EncapsulatedDocument") == attributes.get("EncapsulatedDocument")


def errors(path):
    lines = run("dciodvfy", path, check=False).stderr.splitlines()
    return {re.sub(r"\d", "", line).replace(".", "") for line in lines if "Error" in line}


def test_real_objects_keep_their_pixels_and_are_no_less_valid(tmp_path):
    names = ["CT_small", "MR_small_bigendian", "MR_small_RLE", "JPEG2000", "rtplan", "rtdose"]
    names += ["test-SR", "waveform_ecg", "examples_overlay", "examples_ybr_color", "liver_1frame"]
    paths = [get_testdata_file(f"{name}.dcm", download=False) for name in names]
    items = [as_received(read_instance(Path(path)), tmp_path, "DISCPUB") for path in paths]
    for path, copy in zip(paths, copies(tmp_path, items), strict=True):
        assert errors(copy.instance.path) <= errors(path), path
        if copy.instance.frames:
            before, after = pydicom.dcmread(path), pydicom.dcmread(copy.instance.path)
            assert np.array_equal(before.pixel_array, after.pixel_array), path


def test_a_deidentified_study_passes_the_disc_checker(tmp_path):
    files = write_demo_studies(tmp_path / "demo")[0].files[-3:]
    items = [as_received(read_instance(path), tmp_path, "DISCPUB") for path in files]
    done = copies(tmp_path, items)
    assert [errors(each.instance.path) for each in done] == [set()] * 3
    options = {"volume_id": "DISC1", "created": datetime.now(UTC), "udf": False}
    disc = write_image(
        build_file_set(done, "DISC1", "2.25.1", source_ae="DISCPUB"),
        [],
        tmp_path / "a.iso",
        **options,
    )
    check_disc([disc.path])


def segment(marker, payload):
    return bytes([0xFF, marker]) + (len(payload) + 2).to_bytes(2) + payload


def commented_jpeg(stream):
    text = NAME.encode()
    extra = segment(0xFE, text) + segment(0xE1, b"Exif\0\0\xff\xd9" + text)
    extra += segment(0xE0, b"JFIF\0\1\1\0\0\1\0\1\0\0" + text)
    end = stream.rindex(b"\xff\xd9")
    if (frame := stream.find(b"\xff\xf7")) > 0:  # JPEG-LS, whose SPIFF header must come first.
        return stream[:frame] + extra + stream[frame:] + text
    return stream[:2] + extra + stream[2:end] + segment(0xFE, text) + b"\xff\xd9" + text


def commented_code_stream(stream):
    comment, tile = segment(0x64, b"\0\1" + NAME.encode()), stream.index(b"\xff\x90\0\x0a")
    length = int.from_bytes(stream[tile + 6 : tile + 10]) + len(comment)
    header = stream[tile : tile + 6] + length.to_bytes(4) + stream[tile + 10 : tile + 12]
    return stream[:tile] + comment + header + comment + stream[tile + 12 :] + NAME.encode()


CODECS = {
    "jpeg": (uid.JPEGBaseline8Bit, lambda p: commented_jpeg(imagecodecs.jpeg8_encode(p))),
    "jpeg-ls": (uid.JPEGLSLossless, lambda p: commented_jpeg(imagecodecs.jpegls_encode(p))),
    "j2k": (
        uid.JPEG2000Lossless,
        lambda p: commented_code_stream(imagecodecs.jpeg2k_encode(p, codecformat="j2k")),
    ),
    "jp2": (
        uid.JPEG2000Lossless,
        lambda p: imagecodecs.jpeg2k_encode(p, codecformat="jp2") + b"\0\0\0\x10xml " + b"Zqxplant",
    ),
}
DECODERS = {"jpeg": imagecodecs.jpeg8_decode, "jpeg-ls": imagecodecs.jpegls_decode}


def compressed(syntax, frames, fragments=1):
    dataset = image(32, BitsAllocated=8, BitsStored=8, HighBit=7, NumberOfFrames=len(frames))
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.add_new("PixelData", "OB", encapsulate(frames, fragments))
    return dataset


@pytest.mark.parametrize("fragments", [1, 40])
@pytest.mark.parametrize("codec", CODECS)
def test_comments_in_compressed_frames_go_and_the_pixels_stay(tmp_path, codec, fragments):
    syntax, encode = CODECS[codec]
    decode = DECODERS.get(codec, imagecodecs.jpeg2k_decode)
    pictures = np.random.default_rng(1).integers(0, 256, (2, 32, 32), np.uint8)
    frames = [encode(each) for each in pictures]
    [copy] = cleaned(tmp_path, compressed(syntax, frames, fragments))
    assert copy.file_meta.TransferSyntaxUID == syntax
    for before, after in zip(frames, generate_frames(copy.PixelData), strict=True):
        assert found_in(before) and not found_in(after)
        assert np.array_equal(decode(before), decode(after))


def embedded_overlay():
    dataset = image()
    dataset.add_new(0x60000100, "US", 16)
    return dataset


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (embedded_overlay, "overlay inside its pixel values"),
        (lambda: compressed(uid.JPEGBaseline8Bit, [b"\xff\xd8\xff\xfe\x40\0name"]), "damaged"),
        (lambda: compressed(uid.JPEGBaseline8Bit, [b"no picture"]), "damaged"),
        (lambda: compressed(uid.JPEG2000, [b"\xff\x4f\xff\x51\0\2a name"]), "damaged"),
        (lambda: compressed(uid.JPIPHTJ2KReferenced, [b"anything"]), "cannot be searched"),
    ],
)
def test_what_cannot_be_cleaned_holds_everything(tmp_path, make, why):
    items = items_of(tmp_path, image(), make())
    with pytest.raises(HeldError, match=f"{items[1].instance.sop_uid} .*{why}") as held:
        copies(tmp_path, items)
    assert held.value.instances == [items[1].instance]
    assert not list((tmp_path / "spool").iterdir())


def test_failures_are_named_and_leave_nothing(tmp_path):
    items = items_of(tmp_path, image(), image())

    def cancel(done, total):
        if done:
            raise CancelledError

    with pytest.raises(CancelledError):
        copies(tmp_path, items, progress=cancel)
    with pytest.raises(UsageError, match="secret"):
        copies(tmp_path, items, b"short")
    with pytest.raises(StorageError):
        copies(items[0].instance.path, items)
    path = items[1].instance.path
    path.write_bytes(path.read_bytes()[:-2] + b"\xff\xff")
    with pytest.raises(AlteredError, match=items[1].instance.sop_uid):
        copies(tmp_path, items)
    path.unlink()
    with pytest.raises(AlteredError, match="no longer be read"):
        copies(tmp_path, items)
    assert not list((tmp_path / "spool").iterdir())


def test_pixels_are_streamed(tmp_path):
    dataset = image(4096)
    [original] = items_of(tmp_path, dataset)
    task = _deidentify._Task(original.instance, original.instance.path, tmp_path / "a", SECRET, "A")
    tracemalloc.start()
    try:
        copy = _deidentify._copy(task)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(dataset.PixelData) / 4
    assert pydicom.dcmread(copy.instance.path).PixelData == dataset.PixelData


def test_identifiers_inside_kept_values_go(tmp_path):
    who = {"PatientName": "Zébulon^Lee", "PatientID": "PID0778899", "PatientBirthDate": "19610203"}
    planted = ["Zebulon1", "xZÉBULONx", "Lee2", "v778899", "03.02.1961", "2/3/61", "3 Feb 1961"]
    harmless = ["Sleeve", "1.2.1961", "7788"]
    datasets = [image(Manufacturer=each, **who) for each in (*planted, *harmless)]
    coded = image(ImageType=["ORIGINAL", "PRIMARY", "XZEBULON"], PatientPosition="778899", **who)
    *texts, codes = cleaned(tmp_path, *datasets, coded)
    assert [each.Manufacturer for each in texts if each.Manufacturer[:4] != "ANON"] == harmless
    assert codes.ImageType[:2] == ["ORIGINAL", "PRIMARY"]
    assert codes.ImageType[2][:4] == codes.PatientPosition[:4] == "ANON"


def test_defined_terms_stay_whatever_the_patient_is_called(tmp_path):
    terms = {"ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"], "PresentationLUTShape": "IDENTITY"}
    [copy] = cleaned(tmp_path, image(PatientName="Axial^Prima^Identity^Chrome", **terms))
    assert {keyword: copy.get(keyword) for keyword in terms} == terms
    assert copy.PhotometricInterpretation == "MONOCHROME2"
