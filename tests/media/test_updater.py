import shutil

import pydicom
import pytest
from pydicom.data import get_testdata_file
from pydicom.fileset import FileSet

from publisher._errors import UnreadableError
from publisher.media._disc import DiscFile
from publisher.media._fileset import read_file_set
from publisher.media._verify import verify_disc
from tests.media.mastering import (
    directory_errors,
    file_set,
    foreign_folder,
    item_of,
    master,
    records,
    stored,
)
from tests.support.tools import run


def update(folder, items, extras=()):
    made = file_set(items, existing=read_file_set(folder))
    image = master(made, folder.parent / "update.iso", extras)
    for old in folder.glob("dicomdir"):
        old.unlink()
    run("7z", "x", "-y", f"-o{folder}", image.path)
    run("sha256sum", "-c", "SHA256.TXT", cwd=folder)
    return made


def test_a_folder_without_a_directory_has_no_file_set(tmp_path):
    assert read_file_set(tmp_path) is None


def test_new_instances_join_their_patient_study_and_series(tmp_path):
    folder, first = tmp_path / "usb", stored(tmp_path)
    update(folder, [first], [DiscFile("README.TXT", b"one"), DiscFile("REPORTS/1.PDF", b"old")])
    uid = read_file_set(folder).uid
    more = [
        stored(tmp_path, InstanceNumber=2),
        stored(tmp_path, StudyInstanceUID="2.25.7"),
        stored(tmp_path, StudyInstanceUID="2.25.8", PatientName="Some^Other"),
    ]
    made = update(folder, [first, *more], [DiscFile("README.TXT", b"two")])

    assert {entry.item for entry in made.entries} == set(more)
    assert [entry.item.instance.sop_uid for entry in made.kept] == [first.instance.sop_uid]
    assert len({record.PatientID for record in records(made, "PATIENT")}) == 2
    assert len(records(made, "SERIES")) == 3
    assert (read_file_set(folder).uid, len(FileSet(folder / "DICOMDIR"))) == (uid, 4)
    result = verify_disc(folder)
    assert (result.faults, result.notes, result.checksummed) == ((), (), 7)


def test_a_changed_instance_takes_over_and_the_old_file_stays(tmp_path):
    folder = tmp_path / "usb"
    (old,) = update(folder, [stored(tmp_path, SOPInstanceUID="2.25.5")]).entries
    before = (folder / old.file_id).read_bytes()
    made = update(folder, [stored(tmp_path, SOPInstanceUID="2.25.5", PatientName="Tset^Patient")])

    assert ([entry.file_id for entry in made.replaced], made.kept) == ([old.file_id], [])
    assert [record.PatientName for record in records(made, "PATIENT")] == ["Tset^Patient"]
    assert (folder / old.file_id).read_bytes() == before
    result = verify_disc(folder)
    assert (result.faults, result.instances) == ((), 1)
    assert old.file_id in result.notes[0]


def test_the_records_of_another_writer_stay_as_they_are(tmp_path):
    folder = foreign_folder(tmp_path / "usb", "+X", lower_case=True)
    (folder / "DICOM/ST000001").mkdir(parents=True)
    (folder / "DICOM/ST000001/notes.txt").write_text("someone's")
    before = pydicom.dcmread(folder / "dicomdir").DirectoryRecordSequence
    again = item_of(shutil.copy(folder / "images/i0", tmp_path / "again"))
    (folder / "images/i1").unlink()
    assert read_file_set(folder).problems == ["IMAGES/I1: listed in DICOMDIR but absent"]
    made = update(folder, [again, stored(tmp_path)])

    assert [entry.file_id for entry in made.entries] == ["DICOM/ST000002/SE000001/IM000001"]
    assert "IconImageSequence" in before[3]
    for old, new in zip(before, records(made), strict=False):
        assert old[0x00041430:] == new[0x00041430:]
    assert directory_errors(made, tmp_path) == []


@pytest.mark.parametrize("name", ["DICOMDIR-bigEnd", "DICOMDIR-implicit", "DICOMDIR-reordered"])
def test_directories_in_other_encodings_are_carried_over(tmp_path, name):
    folder = tmp_path / "usb"
    folder.mkdir()
    shutil.copy(get_testdata_file(name, download=False), folder / "DICOMDIR")
    made = file_set([stored(tmp_path)], existing=read_file_set(folder))
    assert len(records(made, "IMAGE")) == 32
    assert directory_errors(made, tmp_path) == []


def test_damage_from_before_the_update_stays_visible(tmp_path):
    folder = tmp_path / "usb"
    (old,) = update(folder, [stored(tmp_path)]).entries
    sound = read_file_set(folder).checksums[old.file_id]
    (folder / old.file_id).write_bytes((folder / old.file_id).read_bytes()[:-1] + b"\xff")
    made = file_set([stored(tmp_path)], existing=read_file_set(folder))
    assert made.kept_checksums[old.file_id] == sound


def test_a_damaged_directory_is_never_replaced(tmp_path):
    folder = foreign_folder(tmp_path / "usb")
    (folder / "DICOMDIR").write_bytes((folder / "DICOMDIR").read_bytes()[:600])
    with pytest.raises(UnreadableError, match="cannot be added to"):
        read_file_set(folder)
