import errno
import os
from contextlib import closing

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from publisher._errors import NotFoundError, StorageError, UnreadableError
from publisher.archive._archive import CATALOG, Archive
from publisher.dicom._scan import read_instance
from tests.support.intake import store
from tests.support.samples import image

CT, EXPLICIT = "1.2.840.10008.5.1.4.1.1.2", "1.2.840.10008.1.2.1"


@pytest.fixture
def archive(tmp_path):
    with closing(Archive(tmp_path / "archive")) as opened:
        yield opened


def files(archive):
    return [
        p
        for name in ("instances", "incoming")
        for p in (archive.folder / name).rglob("*")
        if p.is_file()
    ]


def without_catalog(archive):
    archive.close()
    for path in archive.folder.glob(f"{CATALOG}*"):
        path.unlink()
    rebuilt = Archive(archive.folder)
    rebuilt.repair()
    return closing(rebuilt)


def test_an_instance_is_stored_as_it_came_with_its_titles(archive):
    sent = image(PatientName="山田^太郎")
    (stored,) = store(archive, sent, title="Ward 3")
    kept = pydicom.dcmread(stored.path)
    assert kept == sent
    assert kept.file_meta.SendingApplicationEntityTitle == "MODALITY"
    assert kept.file_meta.ReceivingApplicationEntityTitle == "Ward 3"
    assert archive.instances("2.25.100") == [stored] == [read_instance(stored.path)]
    assert archive.study("2.25.100").patient.name == "山田^太郎"


def test_file_and_folder_are_synced_before_the_instance_counts(archive, monkeypatch):
    synced = []

    def spy(descriptor):
        synced.append((os.fstat(descriptor).st_ino, len(archive.studies())))

    monkeypatch.setattr(os, "fsync", spy)
    monkeypatch.setattr(os, "fdatasync", spy)
    (stored,) = store(archive, image())
    path = stored.path
    assert synced == [(each.stat().st_ino, 0) for each in (path, path.parents[1], path.parent)]


@pytest.mark.filterwarnings("ignore:Invalid value")
def test_a_uid_never_becomes_a_path(archive):
    (stored,) = store(archive, image(StudyInstanceUID="../../x", SeriesInstanceUID="/etc"))
    assert stored.path.parents[1] == archive.folder / "instances"
    assert stored.path.stem.isdecimal()


def test_a_resent_instance_replaces_the_old_one_but_not_for_its_owner(archive):
    (old,) = store(archive, image(SOPInstanceUID="2.25.1", PatientName="Wrong"))
    archive.pin("job:1", [old])
    (new,) = store(archive, image(SOPInstanceUID="2.25.1", PatientName="Right"))
    assert archive.purge() == []
    (study,) = archive.studies()
    assert (study.instances, study.patient.name, study.mixed_patients) == (1, "Right", False)
    assert (archive.instances("2.25.100"), archive.pinned("job:1")) == ([new], [old])
    archive.unpin("job:1")
    assert archive.purge() == [old.sha256]
    assert files(archive) == [new.path]
    with pytest.raises(NotFoundError):
        archive.pin("job:2", [old])


def test_an_instance_cut_short_never_replaces_a_whole_one(archive):
    short = image(SOPInstanceUID="2.25.1", PixelData=bytes(10))
    store(archive, short)
    whole = store(archive, image(SOPInstanceUID="2.25.1"))
    with pytest.raises(UnreadableError, match="whole copy is kept"):
        store(archive, short)
    assert archive.instances("2.25.100") == whole


def test_an_instance_resent_in_another_study_is_missed_in_the_first(archive):
    store(archive, image(SOPInstanceUID="2.25.1"), image(SOPInstanceUID="2.25.2"))
    store(archive, image(SOPInstanceUID="2.25.2", StudyInstanceUID="2.25.200"))
    assert list(archive.departures("2.25.100")) == ["2.25.2"]
    store(archive, image(SOPInstanceUID="2.25.2"))
    assert archive.departures("2.25.100") == {}
    assert [each.study.uid for each in archive.studies()] == ["2.25.100"]


def test_nothing_stays_of_an_unreadable_or_abandoned_instance(archive):
    delivery = archive.intake.open("MODALITY", "AUTO")
    incoming = delivery.begin(CT, "2.25.1", EXPLICIT)
    incoming.write(b"\x08\x00\x16\x00UI\x40\x001.2")
    with pytest.raises(UnreadableError):
        incoming.finish()
    delivery.begin(CT, "2.25.1", EXPLICIT).discard()
    assert (files(archive), archive.studies(), archive.arrivals.pending()) == ([], [], [])


@pytest.mark.parametrize("call", ["fdatasync", "fsync", "rename"])
def test_nothing_stays_when_the_disk_fills(archive, monkeypatch, call):
    (earlier,) = store(archive, image())

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, call, full)
    with pytest.raises(StorageError, match="full"):
        store(archive, image())
    assert (files(archive), archive.studies()[0].instances) == ([earlier.path], 1)


def test_the_catalog_is_rebuilt_from_the_files(archive):
    store(archive, image(SOPInstanceUID="2.25.1"), image(), title="AUTO_CD")
    store(archive, image(SOPInstanceUID="2.25.1", seed=7), title="AUTO_CD")
    before = archive.instances("2.25.100")
    (archive.folder / "incoming" / "torn").write_bytes(b"half")
    with without_catalog(archive) as rebuilt:
        assert rebuilt.instances("2.25.100") == before
        assert [each.called_ae for each in rebuilt.arrivals.pending()] == ["AUTO_CD"]
        assert not (archive.folder / "incoming" / "torn").exists()
        assert rebuilt.repair().added == 0


def test_a_rebuilt_catalog_does_not_burn_again_what_was_burned(archive):
    store(archive, image(), image(StudyInstanceUID="2.25.200"))
    archive.arrivals.mark_published({"2.25.100": archive.newest_file(["2.25.100"])})
    with without_catalog(archive) as rebuilt:
        assert len(rebuilt.studies()) == 2
        assert [each.study_uid for each in rebuilt.arrivals.pending()] == ["2.25.200"]


def test_a_lost_file_is_noticed_and_a_damaged_one_set_aside(archive):
    lost, kept = store(archive, image(), image())
    lost.path.unlink()
    stray = kept.path.with_name(f"{int(kept.path.stem) + 1}.dcm")
    stray.write_bytes(kept.path.read_bytes()[:-99])
    repairs = archive.repair()
    assert (repairs.lost, repairs.quarantined) == (1, 1)
    assert archive.instances("2.25.100") == [kept]
    assert list(archive.departures("2.25.100")) == [lost.sop_uid]
    assert (archive.folder / "quarantine" / stray.name).exists()


def test_the_later_instance_wins_when_the_clock_has_gone_back(archive, monkeypatch):
    store(archive, image(SOPInstanceUID="2.25.1"))
    monkeypatch.setattr("time.time_ns", lambda: 10**18)
    (later,) = store(archive, image(SOPInstanceUID="2.25.1", seed=1))
    with without_catalog(archive) as rebuilt:
        assert rebuilt.instances("2.25.100") == [later]


@given(st.lists(st.tuples(*[st.integers(1, 3)] * 4), min_size=1, max_size=8))
def test_summaries_agree_with_the_instances_after_any_resending(tmp_path_factory, sendings):
    with closing(Archive(tmp_path_factory.mktemp("archive"))) as archive:
        for uid, study, series, patient in sendings:
            uids = {"StudyInstanceUID": f"2.25.{study}", "SeriesInstanceUID": f"2.25.9.{series}"}
            store(archive, image(SOPInstanceUID=f"2.25.8.{uid}", PatientID=str(patient), **uids))
        archive.purge()
        assert sum(each.instances for each in archive.studies()) == len({s[0] for s in sendings})
        for summary in archive.studies():
            instances = archive.instances(summary.study.uid)
            patients = {each.patient.id for each in instances}
            assert summary.size == sum(each.size for each in instances)
            assert summary.series == len({each.series.uid for each in instances})
            assert summary.mixed_patients == (len(patients) > 1)
            assert summary.patient.id in patients
