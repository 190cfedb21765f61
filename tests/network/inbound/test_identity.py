"""A peer never gets images under a patient whose they are not, or may not be."""

import contextlib
import sqlite3

import pytest
from pydicom.uid import MRImageStorage, generate_uid

from publisher.archive._archive import CATALOG, Archive
from publisher.archive._search import Level, search
from publisher.network._association import Link
from publisher.network._records import record_of, tag_of
from publisher.network.workflow._steps import Steps
from tests.network.inbound.site import final_counts, first_release_catalog, statuses
from tests.network.inbound.test_retrieve import by_uid, get, move, new_study
from tests.network.workflow.messages import ended, started
from tests.support.intake import store
from tests.support.peers import storescp


def wrong_entry(site, first, listed=()):
    """The modality discontinues the step of this instance's study. Returns the step's UID."""
    mpps, uid = site.appliance.workflow.services[0], generate_uid()
    mpps.create(uid, record_of(started(first.StudyInstanceUID, PatientID=first.PatientID)))
    mpps.set(uid, record_of(ended(listed, "110514")))
    return uid


def study_key(instance):
    return f"StudyInstanceUID={instance.StudyInstanceUID}"


def answers(site, level, keys, *wanted, model="-S"):
    found, _ = site.find(level, *wanted, *keys, model=model)
    return sorted([each.get(keyword) for keyword in wanted] for each in found)


def test_a_suspect_study_leaves_only_once_its_step_is_released(site, tmp_path):
    study = site.store(new_study(2))
    first, key = study[0], study_key(study[0])
    sound = site.store(new_study(1, PatientID=first.PatientID))
    step = wrong_entry(site, first)
    with storescp(tmp_path) as peer:
        site.configure({"receiver": peer.settings()})
        log = move(site, "STORESCP", first)
    assert (statuses(log), final_counts(log), peer.datasets()) == ([0xA702], (0, 2, 0), {})
    assert "wrong worklist entry" in log
    assert get(site, "IMAGE", f"SOPInstanceUID={first.SOPInstanceUID}")[0] == {}
    got, log = get(site, "PATIENT", f"PatientID={first.PatientID}", flags=["-P"])
    assert (got, statuses(log)[-1], final_counts(log)) == (by_uid(sound), 0xB000, (1, 2, 0))
    sql = "SELECT action FROM audit WHERE study_uid = ? AND actor = 'peer viewer'"
    assert set(site.rows(sql, first.StudyInstanceUID)) == {("retrieval refused",)}
    patient = [f"PatientID={first.PatientID}"]
    assert answers(site, "STUDY", patient, "InstanceAvailability") == [["ONLINE"], ["UNAVAILABLE"]]
    Steps(site.appliance.home, site.appliance.queue).release(step, "tester")
    assert get(site, "STUDY", key)[0] == by_uid(study)
    assert answers(site, "STUDY", [key], "InstanceAvailability") == [["ONLINE"]]


@pytest.mark.parametrize("listed", [False, True])
def test_a_retrieval_under_way_stops_when_the_modality_speaks(site, monkeypatch, listed):
    study, send, told = site.store(new_study()), Link.send_c_store, []

    def send_and_hear_of_it(*arguments):
        status = send(*arguments)
        told.append(told or wrong_entry(site, study[0], study * listed))
        return status

    monkeypatch.setattr(Link, "send_c_store", send_and_hear_of_it)
    got, log = get(site, "STUDY", study_key(study[0]))
    assert (len(got), statuses(log)[-1], final_counts(log)) == (1, 0xB000, (1, 2, 0))


@pytest.fixture(scope="module")
def mixed(running):
    """One study: Ann's two slices, then Bob's one in her series and one in his own."""
    study = new_study(4, PatientID="ANN", PatientName="Ann", AccessionNumber="A-ANN")
    for each in study[2:]:
        each.update({"PatientID": "BOB", "PatientName": "Bob", "AccessionNumber": "A-BOB"})
    study[3].update({"SeriesInstanceUID": generate_uid(), "Modality": "MR"})
    study[3].SOPClassUID = MRImageStorage
    running.store([*study, *new_study(1, PatientID="BOB", PatientName="Bob")])
    return study


def test_a_study_of_two_patients_is_listed_under_each_with_what_is_theirs(site, mixed):
    key, ct = study_key(mixed[0]), mixed[0].SOPClassUID
    wanted = ["PatientID", "AccessionNumber", "ModalitiesInStudy", "SOPClassesInStudy"]
    wanted += ["NumberOfStudyRelatedSeries", "NumberOfStudyRelatedInstances"]
    ann = ["ANN", "A-ANN", "CT", ct, 1, 2]
    bob = ["BOB", "A-BOB", ["CT", "MR"], [ct, MRImageStorage], 2, 2]
    assert answers(site, "STUDY", [key], *wanted) == [ann, bob]
    for own in ("PatientID=ANN", "PatientName=ann", "AccessionNumber=A-ANN"):
        assert answers(site, "STUDY", [own], *wanted) == [ann]
    wanted = ["PatientID", "Modality", "NumberOfSeriesRelatedInstances"]
    series = [["ANN", "CT", 2], ["BOB", "CT", 1], ["BOB", "MR", 1]]
    assert answers(site, "SERIES", [key], *wanted, model="-P") == series
    images = answers(site, "IMAGE", [key, "PatientID=ANN"], "SOPInstanceUID", "AccessionNumber")
    assert images == sorted([each.SOPInstanceUID, "A-ANN"] for each in mixed[:2])
    counts = [f"NumberOfPatientRelated{each}" for each in ("Studies", "Series", "Instances")]
    patients = answers(site, "PATIENT", ["PatientID=ANN\\BOB"], "PatientID", *counts, model="-P")
    assert patients == [["ANN", 1, 1, 2], ["BOB", 2, 3, 3]]


def test_a_retrieval_from_a_study_of_two_patients_must_say_whose(site, mixed):
    key = study_key(mixed[0])
    for level, *keys in (
        ("STUDY", key),
        ("STUDY", key, "PatientID=*"),
        ("SERIES", key, f"SeriesInstanceUID={mixed[3].SeriesInstanceUID}"),
        ("IMAGE", f"SOPInstanceUID={mixed[3].SOPInstanceUID}"),
    ):
        got, log = get(site, level, *keys)
        assert (got, statuses(log)) == ({}, [0xA900])
    assert "(0000,0901) AT (0010,0020)" in move(site, "VIEWER", mixed[0])
    assert get(site, "STUDY", key, "PatientID=ANN")[0] == by_uid(mixed[:2])
    assert get(site, "STUDY", key, "PatientName=Bob")[0] == by_uid(mixed[2:])
    assert get(site, "STUDY", key, "PatientID=ANN\\BOB")[0] == by_uid(mixed)


@pytest.mark.parametrize("level", ["PATIENT", "STUDY"])
@pytest.mark.parametrize(
    ("keyword", "value"), [("PatientName", "Other^Person"), ("PatientBirthDate", "19991231")]
)
def test_two_people_with_one_patient_id_are_told_apart(site, level, keyword, value):
    own, other = new_study(2)
    setattr(other, keyword, value)
    if level == "PATIENT":
        other.StudyInstanceUID = generate_uid()
    site.store([own, other])
    keys = [f"PatientID={own.PatientID}", study_key(own)][: 1 + (level == "STUDY")]
    got, log = get(site, level, *keys, flags=["-P"])
    assert (got, statuses(log)) == ({}, [0xA900])
    assert get(site, level, *keys, f"{keyword}={value}", flags=["-P"])[0] == by_uid([other])


def test_a_workstation_that_knows_less_of_the_patient_makes_no_second_one(site):
    study = new_study(2, IssuerOfPatientID="HERE")
    del study[1].IssuerOfPatientID, study[1].PatientBirthDate
    site.store(study)
    assert get(site, "STUDY", study_key(study[0]))[0] == by_uid(study)


def test_a_study_of_two_patients_from_an_older_catalog_is_listed_under_each(tmp_path, mixed):
    first_release_catalog(tmp_path).close()
    with contextlib.closing(Archive(tmp_path / "new")) as new:
        store(new, *mixed)
    with contextlib.closing(sqlite3.connect(tmp_path / CATALOG)) as db, db:
        db.execute("ATTACH ? AS new", (str(tmp_path / "new" / CATALOG),))
        for table in ("patients", "studies", "series", "instances"):
            names = ", ".join(row[1] for row in db.execute(f"PRAGMA main.table_info({table})"))
            db.execute(f"INSERT INTO main.{table} SELECT {names} FROM new.{table}")
    tag = tag_of("PatientID")
    with contextlib.closing(Archive(tmp_path)) as archive:
        found = [row[tag] for row, _ in search(archive.database, Level.STUDY, [tag], [])]
    assert sorted(found) == ["ANN", "BOB"]
