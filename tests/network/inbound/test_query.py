import os

import pytest
from pydicom.uid import CTImageStorage
from pynetdicom import AE, build_context, sop_class

from publisher.network import _finding
from publisher.network._association import Link
from publisher.network._errors import PeerError
from publisher.network.inbound._models import FIND_CLASSES, GET_CLASSES, MOVE_CLASSES
from tests.network.inbound.site import dataset, statuses
from tests.support.samples import image
from tests.support.tools import wait_for

FIND = sop_class.StudyRootQueryRetrieveInformationModelFind


def slice_of(study, series=1, **attributes):
    uids = {"StudyInstanceUID": f"2.25.{study}", "SeriesInstanceUID": f"2.25.{study}.{series}"}
    return image(SeriesNumber=series, AccessionNumber=f"A{study}", **uids, **attributes)


@pytest.fixture(scope="module", autouse=True)
def stored(running):
    muller = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^Jörg", "PatientID": "M"}
    code = dataset(CodeValue="HEAD", CodingSchemeDesignator="99X", CodeMeaning="Schädel")
    first = muller | {"ReferringPhysicianName": "Größe^Dr", "ProcedureCodeSequence": [code]}
    yamada = {
        "SpecificCharacterSet": ["", "ISO 2022 IR 87"],
        "PatientName": "Yamada^Tarou=山田^太郎",
    }
    return running.store(
        [
            slice_of(1, **first, EthnicGroup="E"),
            slice_of(1, **first, InstanceNumber=2),
            slice_of(1, 2, **first, Modality="MR", BodyPartExamined="KNEE"),
            slice_of(2, **muller, StudyDate="20230101", StudyTime="2330", EthnicGroup="E"),
            slice_of(3, **yamada, PatientID="Y", StudyDate="20240301", StudyTime="101500.250"),
            slice_of(4, PatientName="O'Neil_%^Ann", PatientID="O%", StudyDate=None),
        ]
    )


@pytest.mark.parametrize(
    ("keys", "studies"),
    [
        ([], "1234"),
        (["PatientID=M"], "12"),
        (["PatientID=m"], ""),
        (["PatientID=*%"], "4"),
        (["PatientID=' OR 1=1 --"], ""),
        (["AccessionNumber=A?"], "1234"),
        (["AccessionNumber=A3*"], "3"),
        (["StudyInstanceUID=2.25.2\\2.25.4\\2.25.9"], "24"),
        (["PatientName=o'NEIL_%*"], "4"),
        (["PatientName=M?LLER^*"], "12"),
        (["SpecificCharacterSet=ISO_IR 192", "PatientName=MÜLLER^JÖRG"], "12"),
        (["SpecificCharacterSet=ISO_IR 100", os.fsdecode(b"PatientName=M\xdcLL*")], "12"),
        (["SpecificCharacterSet=ISO_IR 192", "PatientName=山田*"], "3"),
        (["StudyDate=20240229-"], "13"),
        (["StudyDate=-20240229", "StudyTime=2300-"], "2"),
        (["StudyTime=101500.250"], "134"),
        (["ModalitiesInStudy=MR\\US"], "1"),
        (["ReferringPhysicianName=gr*"], "1"),
        (["ProcedureCodeSequence[0].CodeValue=HE*"], "1"),
    ],
)
def test_study_matching(site, keys, studies):
    found, log = site.find("STUDY", "StudyInstanceUID", *keys)
    assert "".join(sorted(each.StudyInstanceUID[-1] for each in found)) == studies
    assert statuses(log) == [0xFF00] * len(studies) + [0]


@pytest.mark.parametrize("syntax", ["-xe", "-xi", "-xb"])
def test_a_study_answer(site, syntax):
    expected = {
        "PatientName": "Müller^Jörg",
        "ReferringPhysicianName": "Größe^Dr",
        "ModalitiesInStudy": ["CT", "MR"],
        "SOPClassesInStudy": CTImageStorage,
        "NumberOfStudyRelatedSeries": 2,
        "NumberOfStudyRelatedInstances": 3,
        "InstanceAvailability": "ONLINE",
        "Occupation": "",
    }
    keys = ["AccessionNumber=A1", "ProcedureCodeSequence", *expected]
    (found,), _ = site.find("STUDY", *keys, flags=[syntax, "-aec", "DISCS"])
    assert {keyword: found.get(keyword) for keyword in expected} == expected
    assert found.ProcedureCodeSequence[0].CodeMeaning == "Schädel"
    assert (found.QueryRetrieveLevel, found.RetrieveAETitle) == ("STUDY", "DISCS")
    assert "PatientID" not in found


@pytest.mark.parametrize("model", ["-P", "-O"])
def test_patients_and_their_studies(site, model):
    counts = [f"NumberOfPatientRelated{each}" for each in ("Studies", "Series", "Instances")]
    (found,), _ = site.find("PATIENT", "PatientID=M", "EthnicGroup", *counts, model=model)
    assert [found.get(each) for each in ("EthnicGroup", *counts)] == ["E", 2, 3, 4]
    assert len(site.find("STUDY", "PatientID=M", "StudyInstanceUID", model=model)[0]) == 2


@pytest.mark.parametrize("model", ["-P", "-S"])
def test_series_and_instances(site, stored, model):
    above = ["PatientID=M", "StudyInstanceUID=2.25.1"]
    keys = ["Modality", "BodyPartExamined", "NumberOfSeriesRelatedInstances"]
    found, _ = site.find("SERIES", *above, *keys, model=model)
    assert sorted([each.get(k) for k in keys] for each in found) == [
        ["CT", "", 2],
        ["MR", "KNEE", 1],
    ]
    keys = ["SeriesInstanceUID=2.25.1.1", "InstanceNumber=2", "SOPInstanceUID", "Rows"]
    (found,), _ = site.find("IMAGE", *above, *keys, model=model)
    assert (found.SOPInstanceUID, found.Rows) == (stored[1].SOPInstanceUID, 16)


def test_an_unsupported_key_is_left_out_with_a_warning(site):
    (found,), log = site.find("STUDY", "PatientID=Y", "KVP=120")
    assert "KVP" not in found
    assert statuses(log) == [0xFF01, 0]


@pytest.mark.parametrize(
    ("model", "level", "key"),
    [
        ("-S", "PATIENT", "PatientID"),
        ("-O", "SERIES", "PatientID"),
        ("-P", "", "PatientID"),
        ("-S", "STUDY", "StudyDate=yesterday"),
    ],
)
def test_bad_identifiers(site, model, level, key):
    assert statuses(site.find(level, key, model=model)[1]) == [0xA900]


@pytest.mark.parametrize(("limit", "last"), [(3, 0xA700), (4, 0)])
def test_the_result_limit(site, limit, last):
    site.configure(query_retrieve={"max_results": limit})
    assert statuses(site.find("STUDY", "PatientID")[1]) == [0xFF00] * limit + [last]


def test_cancel(site, monkeypatch):
    send = Link.send

    def send_and_await_the_cancel(link, context, command, data=None):
        send(link, context, command, data)
        if command["Status"] == _finding.PENDING:
            wait_for(lambda: link.exchange.cancelled)

    monkeypatch.setattr(Link, "send", send_and_await_the_cancel)
    assert statuses(site.find("STUDY", "PatientID", flags=["--cancel", "1"])[1]) == [0xFF00, 0xFE00]


def test_what_was_shown_is_audited(site):
    before = site.rows("SELECT coalesce(max(id), 0) FROM audit")[0][0]
    site.find("STUDY", "AccessionNumber=A3")
    sql = "SELECT actor, action, patient_id, study_uid FROM audit WHERE id > ?"
    assert site.rows(sql, before) == [("peer viewer", "queried", "Y", "2.25.3")]


@pytest.mark.parametrize("title", ["STRANGER", "ELSEWHERE"])
def test_an_unregistered_caller_is_offered_nothing(site, title):
    site.configure({"elsewhere": {"ae_title": "ELSEWHERE", "host": "127.0.0.9"}})
    others = (sop_class.StorageCommitmentPushModel, sop_class.MediaCreationManagement)
    asked = (*FIND_CLASSES, *MOVE_CLASSES, *GET_CLASSES, *others, sop_class.Verification)
    for caller, offered in ((title, {sop_class.Verification}), ("viewer", set(asked))):
        link = AE(caller).associate("127.0.0.1", site.port, [*map(build_context, asked)])
        assert {each.abstract_syntax for each in link.accepted_contexts} == offered
        link.release()


def test_turning_it_off_reaches_an_open_association(site):
    with site.association(FIND) as link:
        site.configure(query_retrieve={"enabled": False})
        answers = link.send_c_find(dataset(QueryRetrieveLevel="STUDY", PatientID=""), FIND)
        assert [status.Status for status, _ in answers] == [0x0124]
    with pytest.raises(PeerError, match="accepts none"), site.association(FIND):
        pass
