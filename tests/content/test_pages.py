import codecs
import json
import re
from dataclasses import replace
from posixpath import dirname, join, normpath
from xml.etree import ElementTree

import pytest
from pydicom import uid

from publisher import __version__
from publisher._errors import UsageError
from publisher.content._assemble import disc_content
from publisher.content._previews import render_previews
from tests.content import discs, objects
from tests.content.objects import AXIAL, CORONAL, SAGITTAL, code, content, item
from tests.support import samples
from tests.support.tools import check_disc, extract, run

HOSTILE = "</title><script>alert(1)</script>&amp;\"']]>{{7*7}}"
XHTML = "{http://www.w3.org/1999/xhtml}"


def files_of(folder, *datasets, **facts):
    file_set = discs.file_set_of(discs.saved(folder, *datasets), folder)
    return discs.by_path(discs.content_of(file_set, folder, **facts))


def text_of(page):
    body = ElementTree.fromstring(page).find(f"{XHTML}body")
    return " ".join("".join(body.itertext()).split())


def only(files, pattern):
    [found] = [data for path, data in files.items() if re.fullmatch(pattern, path)]
    return found


def index_of(files):
    return json.loads(files["VIEWER/DISC.JS"].splitlines()[1].removeprefix(b"const DISC = ")[:-1])


def dead_links(files):
    """Letter case counts, as on Linux."""
    return [
        (path, link)
        for path, data in files.items()
        if path.endswith(".HTM")
        for link in re.findall(r'(?:href|src)="([^"#]+)', data.decode())
        if normpath(join(dirname(path), link)) not in files
        # The viewer shows its link to the start page only if there is one.
        and (path, link) != ("VIEWER/INDEX.HTM", "../INDEX.HTM")
    ]


def mixed():
    series = uid.generate_uid()
    return [
        *(samples.image(SeriesInstanceUID=series, InstanceNumber=n) for n in range(50)),
        objects.grey(PhotometricInterpretation="PALETTE COLOR"),
        objects.report(content("TEXT", "Finding", TextValue="None.")),
        objects.document(),
        objects.without_pixels(uid.RawDataStorage, "OT"),
    ]


def test_a_disc_passes_the_independent_check_however_it_is_extracted(tmp_path):
    paths = discs.saved(tmp_path / "in", *mixed())
    image = discs.master(paths, tmp_path)
    check_disc([image], (), "--pdi")
    run("7z", "x", f"-o{tmp_path / '7z'}", image)
    for root in (tmp_path / "7z", extract(image, tmp_path / "xorriso")):
        files = {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.is_file()}
        assert not dead_links(files)
        assert only(files, r"REPORTS/.*\.PDF") == objects.PDF
        assert "Raw Data" in text_of(files["INDEX.HTM"])
        pages = [data for path, data in files.items() if re.fullmatch(r"IHE_PDI/[TP].*", path)]
        assert len(set(re.findall(rb'src="(.*?)"', b"".join(pages)))) == 50
        assert sum("on the disc without a preview" in text_of(page) for page in pages) == 1


@pytest.mark.parametrize(
    ("web_content", "viewer", "roots"),
    [
        (False, False, set()),
        (True, False, {"INDEX.HTM", "IHE_PDI", "REPORTS"}),
        (False, True, {"VIEWER", "REPORTS"}),
        (True, True, {"INDEX.HTM", "IHE_PDI", "VIEWER", "REPORTS"}),
    ],
)
def test_pages_and_viewer_stand_without_each_other(web_content, viewer, roots, tmp_path):
    files = files_of(tmp_path, *mixed()[-6:], web_content=web_content, viewer=viewer)
    assert {path.split("/")[0] for path in files} == roots | {"README.TXT"}
    assert all(re.fullmatch(r"([A-Z0-9_]{1,8}/)*[A-Z0-9_]{1,8}\.[A-Z]{2,3}", p) for p in files)
    assert all(p.endswith((".HTM", ".JPG")) for p in files if p.startswith("IHE_PDI/"))
    assert not dead_links(files)
    layout = set(re.findall(r"^  ([A-Z_.\d]+)  ", files["README.TXT"].decode(), re.MULTILINE))
    assert layout == roots | {"README.TXT", "SHA256.TXT", "DICOMDIR", "DICOM"}


def test_readme_says_what_a_reader_needs_and_names_no_patient(tmp_path):
    note = "3 images were left out. " * 6
    files = files_of(tmp_path, samples.image(), number=2, total=3, notes=[note])
    data = files["README.TXT"]
    assert data.isascii() and data.count(b"\n") == data.count(b"\r\n")
    assert max(map(len, data.splitlines())) < 80
    text = " ".join(data.decode().split())
    for words in ("Example Hospital", "555 0100", __version__, "D0001", "STD-GEN-CD", "sha256sum"):
        assert words in text
    assert text.index(note) < text.index("To look at")
    assert not re.search("Test|P100|19700101|CT head|A100", text)
    for place in (text, text_of(files["INDEX.HTM"]), " ".join(index_of(files)["notes"])):
        assert note.strip() in place and "disc 2 of 3" in place


def test_readme_admits_to_no_profile_and_marks_other_scripts(tmp_path):
    facility = replace(discs.FACTS.facility, name="Klinikum Köln\x1b\0")
    data = files_of(tmp_path, samples.image(), application_profile="", facility=facility)
    assert data["README.TXT"].startswith(codecs.BOM_UTF8)
    assert "Klinikum Köln\r\n" in data["README.TXT"].decode()
    assert b"meets no DICOM application profile" in data["README.TXT"]


def test_the_outside_of_an_encrypted_disc_is_a_readme_alone():
    [file] = disc_content(replace(discs.FACTS, encrypted=True), None, None)
    assert file.path == "README.TXT"
    assert all(words in file.source for words in (b"7-Zip", b"*.ZIP", b"outside IHE PDI"))
    assert not re.search(b"DICOMDIR|INDEX.HTM|STD-GEN", file.source)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_text_stays_text(tmp_path):
    values = dict.fromkeys(
        ("PatientName", "PatientID", "StudyDescription", "SeriesDescription"),
        HOSTILE + "\x01\uffff",
    )
    finding = content("TEXT", HOSTILE, TextValue=f"{HOSTILE}\r\n\x0b{HOSTILE}")
    files = files_of(
        tmp_path,
        objects.grey(ViewPosition=HOSTILE, **values),
        objects.report(
            finding,
            content("CONTAINER", HOSTILE, ContentSequence=[finding]),
            title=HOSTILE,
            **values,
        ),
        objects.document(DocumentTitle=HOSTILE, **values),
        notes=[HOSTILE + "\0\ud800"],
        facility=replace(discs.FACTS.facility, name=HOSTILE, address=HOSTILE + "\x02"),
    )
    pages = [data for p, data in files.items() if p.endswith(".HTM") and "VIEWER" not in p]
    assert len(pages) == 4
    for page in pages:
        assert HOSTILE in text_of(page)
        assert not list(ElementTree.fromstring(page).iter(f"{XHTML}script"))
    assert index_of(files)["patients"][0]["name"] == HOSTILE


def test_patients_who_share_every_uid_but_one_are_kept_apart(tmp_path):
    files = files_of(tmp_path, samples.image(), samples.image(PatientName="Other^Person"))
    assert "holds 2 different patients" in text_of(files["INDEX.HTM"])
    pages = [text_of(files[f"IHE_PDI/T000{n}.HTM"]) for n in (1, 2)]
    assert all("2 different patients" in page and "1 image" in page for page in pages)
    named = {("Test, Patient" in page, "Other, Person" in page) for page in pages}
    assert named == {(True, False), (False, True)}


def test_a_name_on_two_discs_is_never_two_pictures(tmp_path):
    one, other = (
        files_of(tmp_path / str(n), samples.image(seed=n), objects.document()) for n in (1, 2)
    )
    assert not [path for path in one.keys() & other.keys() if path.endswith((".JPG", ".PDF"))]


def test_a_report_reads_as_one(tmp_path):
    image, stranger = objects.grey(), objects.grey(PatientID="P200")
    size = item(NumericValue="18.5", MeasurementUnitsCodeSequence=code("millimeter", "mm", "UCUM"))
    findings = [
        content("TEXT", "Finding", TextValue="Läsion links.\r\nNo oedema.\\ End"),
        content("NUM", "Diameter", MeasuredValueSequence=[size]),
        content("CODE", "Side", ConceptCodeSequence=code("Left")),
        content("DATE", "Seen", Date="20230102"),
        item(RelationshipType="INFERRED FROM", ReferencedContentItemIdentifier=[1, 2, 2]),
        *(
            content(
                "IMAGE",
                "Key",
                ReferencedSOPSequence=[item(ReferencedSOPInstanceUID=each.SOPInstanceUID)],
            )
            for each in (image, stranger)
        ),
    ]
    report = objects.report(
        content("PNAME", "Observer", "HAS OBS CONTEXT", PersonName="Müller^Jo"),
        content("CONTAINER", "Findings", ContentSequence=findings),
        CompletionFlag="PARTIAL",
        SpecificCharacterSet="ISO_IR 100",
    )
    page = only(files_of(tmp_path, image, stranger, report), r"IHE_PDI/R.*\.HTM")
    for words in (
        "Test, Patient",
        "marked as incomplete",
        "not been verified",
        "Observer: Müller, Jo",
        "Diameter: 18.5 mm",
        "Side: Left",
        "Seen: 2 Jan 2023",
        "See: Diameter",
        "1 of the 2 objects",
    ):
        assert words in text_of(page)
    assert "Läsion links.<br />No oedema.\\ End" in page.decode()
    assert page.count(b"<img") == 1


def slices(*rows, modality="MR"):
    """Each row is orientation, position along every axis, and echo time."""
    return [
        samples.image(
            Modality=modality,
            InstanceNumber=number,
            ImageOrientationPatient=orientation,
            ImagePositionPatient=[place] * 3,
            EchoTime=echo,
        )
        for number, (orientation, place, echo) in enumerate(rows, 1)
    ]


@pytest.mark.parametrize(
    ("datasets", "expected"),
    [
        (
            slices(*((AXIAL, z, te) for z in (0, 5) for te in (15, 90))),
            [("Axial · TE 15 ms", [1, 3]), ("Axial · TE 90 ms", [2, 4])],
        ),
        (
            slices(*((plane, z, None) for plane in (SAGITTAL, CORONAL) for z in (0, 5))),
            [("Sagittal", [1, 2]), ("Coronal", [3, 4])],
        ),
        (slices(*((plane, 0, 9) for plane in (AXIAL, SAGITTAL, CORONAL))), [("", [1, 2, 3])]),
        (slices(*((AXIAL, z, 9) for z in (9, 3, 6, 0))), [("Axial", [1, 3, 2, 4])]),
        (slices(*((AXIAL, z, 9) for z in (0, 5, 0, 5))), [("Axial", [1, 2, 3, 4])]),
        (
            slices(*[(None, 0, None)] * 2, modality="DX"),
            [("part 1 of 2", [1]), ("part 2 of 2", [2])],
        ),
    ],
    ids=["echoes", "orientations", "survey", "interleaved", "repeated", "radiographs"],
)
def test_series_are_split_into_stacks(datasets, expected, tmp_path):
    index = index_of(files_of(tmp_path, *datasets))
    found = [
        (stack["detail"], [index["files"][frame[0]][3] for frame in stack["frames"]])
        for stack in index["patients"][0]["studies"][0]["stacks"]
    ]
    assert found == expected


def test_kept_files_are_listed_and_the_result_repeats(tmp_path):
    whole = discs.file_set_of(samples.study(tmp_path, 3), tmp_path)
    previews = render_previews([entry.item.instance for entry in whole.entries], tmp_path / "cache")
    update = replace(whole, kept=whole.entries[:2], entries=whole.entries[2:])
    assert disc_content(discs.FACTS, update, previews) == disc_content(discs.FACTS, whole, previews)
    bare = discs.by_path(disc_content(discs.FACTS, whole, None))
    assert text_of(bare["IHE_PDI/T0001.HTM"]).count("on the disc without a preview") == 3


def test_a_site_adds_folders_under_their_own_names(tmp_path):
    (tmp_path / "Other Viewer/lib").mkdir(parents=True)
    (tmp_path / "Other Viewer/lib/a long name.jar").write_bytes(b"jar")
    file_set = discs.file_set_of(samples.study(tmp_path, 1), tmp_path)
    files = discs.by_path(disc_content(discs.FACTS, file_set, None, [tmp_path / "Other Viewer"]))
    assert files["Other Viewer/lib/a long name.jar"] == b"jar"
    assert b"Other Viewer" in files["README.TXT"] and b"Other Viewer" in files["INDEX.HTM"]


@pytest.mark.parametrize(
    ("folders", "prepare", "words"),
    [
        (["viewer"], None, "already in use"),
        (["Dicom"], None, "already in use"),
        (["a/tools", "b/TOOLS"], None, "already in use"),
        (["tools"], lambda path: path.rmdir(), "not a folder"),
        (["tools"], lambda path: (path / "up").symlink_to(path), "link to a folder"),
        (["tools"], lambda path: (path / "lost").symlink_to("nowhere"), "broken link"),
        (["tools"], lambda path: [(path / name).touch() for name in "aA"], "letter case"),
    ],
)
def test_extra_folders_that_cannot_go_on_a_disc_are_refused(folders, prepare, words, tmp_path):
    paths = [tmp_path / name for name in folders]
    for path in paths:
        path.mkdir(parents=True)
    if prepare:
        prepare(paths[0])
    with pytest.raises(UsageError, match=words):
        disc_content(discs.FACTS, None, None, paths)
