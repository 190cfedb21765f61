"""The worklist and MPPS over DICOM."""

import datetime
import threading

import pydicom
import pytest
from pynetdicom import AE

from publisher.network._server import DicomServer
from publisher.network._service import Caller
from publisher.network.outbound._routes import Routes
from publisher.network.workflow._mpps import MPPS
from publisher.network.workflow._worklist import WORKLIST, record_of_order
from tests.network.workflow.messages import dataset, ended, started
from tests.support.samples import image
from tests.support.tools import run, wait_for

STEP = "ScheduledProcedureStepSequence[0]."
DATE, TIME = (f"{STEP}ScheduledProcedureStepStart{each}=" for each in ("Date", "Time"))
STATION = f"{STEP}ScheduledStationAETitle="


@pytest.fixture
def serve(site):
    servers = []

    def start(**sections):
        site.restart(**sections)
        servers.append(DicomServer(site.home.settings.dicom, site.archive, site.part.services))
        servers[-1].start()
        return servers[-1].port

    yield start
    for server in servers:
        server.stop()


def associate(port, sop_class=MPPS, title="CT1"):
    entity = AE(title)
    entity.add_requested_context(sop_class)
    return entity.associate("127.0.0.1", port)


def place(site, accession, **values):
    usual = {"patient_id": "P" + accession, "patient_name": "Roe^Ann", "modality": "CT"}
    return site.orders.create(usual | {"accession": accession} | values, "tester")


def find(port, folder, *keys):
    folder.mkdir()
    keys = [word for key in ("AccessionNumber", *keys) for word in ("-k", key)]
    run("findscu", "-W", "-X", "-od", folder, "127.0.0.1", port, *keys)
    return [pydicom.dcmread(each) for each in sorted(folder.iterdir())]


def test_matching_with_the_date_and_time_rules(site, serve, tmp_path):
    port = serve(worklist={"stations": {"mr": ["MR1", "MR2"]}})
    site.now = datetime.datetime(2024, 3, 1, 12).timestamp()
    place(site, "1", date="20240229", time="0900", stations=["CT1"])
    place(site, "2", date="20240301", time="0900", modality="MR", patient_name="Doe^John")
    place(site, "3", date="20240301", time="235959", requested_procedure_id="RP3")
    site.orders.cancel(place(site, "4").id, "tester")
    cases = [
        ("123", []),
        ("1", [DATE + "20240229"]),
        ("23", [DATE + "20240301-"]),
        ("2", [TIME + "-1000"]),
        ("3", [TIME + "1000-"]),
        ("12", [TIME + "090000"]),
        ("1", [DATE + "20240229-20240229", TIME + "0800-1000"]),
        ("", [DATE + "20240229", TIME + "1000-1100"]),
        ("123", [DATE + "20240229-20240301", TIME + "1000-1100"]),
        ("13", [STATION + "CT1"]),
        ("23", [STATION + "MR2"]),
        ("2", [STEP + "Modality=MR"]),
        ("2", ["PatientName=do*"]),
        ("1", ["PatientID=P1"]),
        ("3", ["RequestedProcedureID=RP3"]),
        ("2", ["AccessionNumber=2"]),
        ("123", [STEP + "ScheduledStationName=JUNK", "PatientWeight=1"]),
    ]
    for number, (expected, keys) in enumerate(cases):
        found = find(port, tmp_path / str(number), *keys)
        assert "".join(each.AccessionNumber for each in found) == expected, keys


def test_return_keys(site, serve, tmp_path):
    port = serve()
    made = place(site, "1", patient_name="Иванов^Пётр", procedure_code="H", description="Head")
    keys = (
        "PatientName",
        "StudyInstanceUID",
        "PregnancyStatus",
        "Occupation",
        "ReferencedStudySequence",
    )
    keys += ("RequestedProcedureCodeSequence[0].CodeValue", "ScheduledProcedureStepSequence")
    (found,) = find(port, tmp_path / "found", *keys)
    assert (found.PatientName, found.PregnancyStatus, found.Occupation) == ("Иванов^Пётр", 4, "")
    assert found.StudyInstanceUID == made.details.study_uid
    assert found.RequestedProcedureCodeSequence == [dataset(CodeValue="H")]
    assert "PatientID" not in found
    (step,) = found.ScheduledProcedureStepSequence
    assert (step.ScheduledStationAETitle, step.ScheduledProcedureStepID) == ("FINDSCU", "1")
    assert step.ScheduledProcedureStepDescription == "Head"


def test_a_query_can_be_cancelled_and_a_bad_one_is_refused(site, serve, monkeypatch):
    port, go_on = serve(), threading.Event()
    with site.archive.database.write():
        for number in range(200):
            place(site, str(number))

    def paced(order, stations):
        if order.id > 1:  # Until the cancel is here, nothing may outrun it.
            go_on.wait(60)
            wait_for(
                lambda: any(
                    t.exchange.cancelled for t in threading.enumerate() if hasattr(t, "exchange")
                )
            )
        return record_of_order(order, stations)

    monkeypatch.setattr("publisher.network.workflow._worklist.record_of_order", paced)
    link, statuses = associate(port, WORKLIST), []
    for status, _ in link.send_c_find(dataset(PatientName=""), WORKLIST, msg_id=5):
        statuses.append(status.Status)
        if not go_on.is_set():
            link.send_c_cancel(5, query_model=WORKLIST)
            go_on.set()
    link.release()
    assert statuses == [0xFF00, 0xFE00]
    refused = run("findscu", "-W", "-d", "127.0.0.1", port, "-k", DATE + "soon", "-k", TIME + "1-")
    assert "0xa900" in refused.stdout + refused.stderr


@pytest.mark.parametrize("section", ["mpps", "worklist"])
def test_who_may_call(site, section):
    peers = {"ris": {"ae_title": "RIS", "host": "192.0.2.7"}}

    def permitted(**settings):
        site.restart(peers=peers, **{section: settings})
        callers = [("ANY", "127.0.0.1"), ("RIS", "192.0.2.7"), ("RIS", "192.0.2.8")]
        return [getattr(site, section).permits(Caller(*each)) for each in callers]

    assert permitted() == [True, True, False]
    assert permitted(addresses=["192.0.2.0/24"]) == [True, True, True]
    assert permitted(enabled=False) == [False, False, False]


def test_mpps_state_rules_and_what_is_forwarded(site, serve):
    peers = {"ris": {"ae_title": "RIS", "host": "127.0.0.1"}}
    port = serve(peers=peers, mpps={"forward_to": ["RIS"]})
    link = associate(port)

    def create(attributes, uid="2.25.7"):
        return link.send_n_create(attributes, MPPS, uid)[0].Status

    def change(attributes):
        return link.send_n_set(attributes, MPPS, "2.25.7")[0].Status

    assert change(ended([])) == 0x0112
    assert create(started(PerformedProcedureStepStatus="COMPLETED")) == 0xC000
    assert create(started(PerformedProcedureStepStatus="")) == 0x0120
    assert create(started(ScheduledStepAttributesSequence=[])) == 0x0120
    assert create(started(study="")) == 0x0120
    assert create(None) == 0x0120
    assert create(started()) == 0
    assert create(started()) == 0x0111
    assert change(dataset(PerformedProcedureStepStatus="DONE")) == 0xC000
    assert change(dataset(PerformedProcedureStepDescription="Head")) == 0
    assert change(ended([image()])) == 0
    refusal = link.send_n_set(ended([], "110514"), MPPS, "2.25.7")[0]
    assert (refusal.Status, refusal.ErrorID) == (0xC000, 0xA710)
    link.release()
    link = associate(port, title="RIS")
    assert create(started(), None) == 0
    link.release()
    routes = Routes(site.archive).all()[::-1]
    assert [(each.peer, each.terms["operation"]) for each in routes] == [
        ("ris", "N-CREATE"),
        ("ris", "N-SET"),
        ("ris", "N-SET"),
    ]
