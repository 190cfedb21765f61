"""What burn and import make of damaged sources, of our own discs, and of a stick in use."""

import shutil
import zipfile

import pytest

from publisher.jobs._gather import gather
from tests.jobs.test_mastering import truncated
from tests.support import samples
from tests.support.appliance import write_profile
from tests.support.samples import image, save

PLAIN = {"web_content": False, "viewer": False}
FIRST = "DICOM/ST000001/SE000001/IM000001"


@pytest.fixture
def home(tmp_path):
    path = tmp_path / "default-home"
    write_profile(path, "DEFAULT", **PLAIN)
    return path


@pytest.fixture
def usb(command, tmp_path, home):
    def call(source, *flags, to="stick", status=0):
        flags = ("--media", "usb", "--output", tmp_path / to, *flags)
        return command("burn", source, *flags, status=status)

    return call


@pytest.fixture
def stick(usb, tmp_path):
    samples.study(tmp_path / "in")
    usb(tmp_path / "in")
    return tmp_path / "stick"


def words(path):
    return " ".join(path.read_text().split())


def flip_last_byte(path):
    data = path.read_bytes()
    path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


@pytest.mark.parametrize("form", ["folder", "DICOMDIR", "zip", "iso"])
def test_a_file_that_differs_from_its_checksum_is_damaged(command, stick, tmp_path, form):
    if form == "iso":
        command("burn", stick, "--output", tmp_path / "first")
        (source,) = (tmp_path / "first").glob("*.iso")
        pixels = (stick / FIRST).read_bytes()[-64:]
        source.write_bytes(source.read_bytes().replace(pixels, bytes(64)))
    else:
        flip_last_byte(stick / FIRST)
        source = stick / "DICOMDIR" if form == "DICOMDIR" else stick
    if form == "zip":
        source = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "stick")
    done = command("burn", source, "--output", tmp_path / "out", status=1)
    assert "IM000001: it is damaged or was changed" in done.err
    assert len(gather([tmp_path / source], tmp_path / "scratch").instances) == 2


def test_import_names_a_changed_file(command, stick):
    flip_last_byte(stick / FIRST)
    done = command("import", stick, status=1)
    assert "differs from its checksum" in done.out + done.err


def test_only_our_own_checksum_list_must_make_sense(stick, tmp_path):
    for folder in (stick, tmp_path / "in"):
        (folder / "SHA256.TXT").write_text("no list")
    assert "SHA256.TXT: it is damaged" in gather([stick], tmp_path / "s").unreadable[0]
    assert gather([tmp_path / "in"], tmp_path / "s").unreadable == []


def test_empty_and_zeroed_images_are_lost_but_other_files_are_not(stick, tmp_path):
    lost = {"a.dcm": b"", "b.DCM": bytes(9000), FIRST: b"", FIRST[:-1] + "2": b"overwritten"}
    other = {"text.dcm": b"some text", "._a.dcm": bytes(4096), "empty.txt": b""}
    for name, data in (lost | other).items():
        (stick / name).write_bytes(data)
    lines = gather([stick], tmp_path / "s").unreadable
    assert {line.partition(": ")[0] for line in lines} == {str(stick / name) for name in lost}


def test_notes_outlive_updates_and_copies(usb, tmp_path, home):
    write_profile(home, "DEFAULT", web_content=True, viewer=False)
    short = truncated()
    save(short, tmp_path / "in/short")
    save(image(), tmp_path / "in/whole")
    usb(tmp_path / "in", "--unconvertible", "omit")
    for name in ("second", "third"):
        usb(save(image(), tmp_path / name))
    for name in ("README.TXT", "INDEX.HTM"):
        text = words(tmp_path / "stick" / name)
        assert (text.count("1 instance is left out."), text.count("Recording of")) == (1, 2)
        assert short.SOPInstanceUID in text
    notes = gather([tmp_path / "stick"], tmp_path / "s").source_notes
    assert notes[0] == "The source disc says: 1 instance is left out."
    assert len(notes) == 2 and short.SOPInstanceUID not in notes[1]


def test_part_of_a_set_says_so(usb, tmp_path):
    def disc(name, number, patient):
        usb(save(image(PatientID=patient), tmp_path / f"{name}.dcm"), to=name)
        path = tmp_path / name / "README.TXT"
        lines = path.read_text().splitlines()
        lines[4:6] = f"Disc:      disc {number} of 2", "Created:   2024-01-02 03:04 +0000"
        path.write_text("\n".join(lines))
        return path.parent

    def notes(*discs):
        return gather(discs, tmp_path / "s").source_notes

    one, two, others = disc("one", 1, "A"), disc("two", 2, "A"), disc("others", 2, "B")
    assert notes(one) == ["The source is disc 1 of 2. The rest of that set is missing."]
    assert notes(one, two) == []
    assert len(notes(one, others)) == 2


@pytest.mark.parametrize("kind", ["loose", "damaged", "zip", "encrypted", "pages"])
def test_a_stick_with_what_may_be_another_patients_holds(usb, tmp_path, home, kind):
    other, stick = save(image(PatientID="P2"), tmp_path / "other.dcm"), tmp_path / "stick"
    (stick / "IHE_PDI").mkdir(parents=True)
    if kind == "encrypted":
        write_profile(home, "SECRET", encrypt=True, **PLAIN)
        usb(other, "--profile", "SECRET")
    elif kind == "zip":
        with zipfile.ZipFile(stick / "old.zip", "w") as archive:
            archive.write(other, "x")
    elif kind == "pages":
        (stick / "IHE_PDI/S1.HTM").write_text("a name")
    else:
        (stick / "x").write_bytes(other.read_bytes()[: 400 if kind == "damaged" else None])
    mine = save(image(), tmp_path / "mine.dcm")
    assert "another patient's images" in usb(mine, status=1).err
    assert not (stick / "DICOMDIR").exists()
    usb(mine, "--mix-patients")


def test_the_patients_own_files_hold_only_a_deidentified_recording(usb, tmp_path, home):
    write_profile(home, "TEACH", deidentify=True, **PLAIN)
    mine = save(image(), tmp_path / "mine.dcm")
    (tmp_path / "stick").mkdir()
    (tmp_path / "stick/letter.txt").write_text("Dear colleague")
    assert "is de-identified" in usb(mine, "--profile", "TEACH", status=1).err
    save(image(), tmp_path / "stick/loose.dcm")
    usb(mine)


@pytest.mark.parametrize("form", ["file", "no preamble", "zip"])
def test_dicom_in_an_extra_folder_is_refused(command, tmp_path, home, form):
    mine, extra = save(image(), tmp_path / "mine.dcm"), tmp_path / "TOOLS"
    extra.mkdir()
    if form == "zip":
        with zipfile.ZipFile(extra / "sample", "w") as archive:
            archive.write(mine, "x")
    else:
        (extra / "sample").write_bytes(mine.read_bytes()[0 if form == "file" else 132 :])
    write_profile(home, "DEFAULT", extra_folders=[str(extra)], **PLAIN)
    done = command("burn", mine, "--output", tmp_path / "out", status=2)
    assert "holds DICOM data, in TOOLS/sample" in done.err
