"""The running appliance between a RIS, a modality and a PACS, with nobody touching it."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import pydicom
from pynetdicom import AE, evt

from publisher.network.workflow._mpps import MPPS
from tests.network.workflow.conftest import ON
from tests.network.workflow.messages import embedded, ended, order, pdf, result, started
from tests.network.workflow.test_services import associate, find
from tests.support import samples
from tests.support.appliance import Served, write_profile
from tests.support.peers import dcmqrscp, storescp
from tests.support.tools import check_disc, extract, free_port, wait_for


def mllp_send(served, text, folder):
    """python-hl7's own sender."""
    port = re.findall(r"Listening for HL7 on \S+ port (\d+)", served.log.read_text())[-1]
    (folder / "message.hl7").write_bytes(b"\x0b" + text.encode() + b"\x1c\r")
    command = [Path(sys.executable).with_name("mllp_send"), "-p", port, "-f", "message.hl7"]
    done = subprocess.run([*command, "127.0.0.1"], cwd=folder, capture_output=True, timeout=100)
    assert b"MSA|AA" in done.stdout, done


@contextlib.contextmanager
def ris(port):
    """Takes MPPS messages, and yields the list of them."""
    heard = []

    def note(attributes):
        heard.append(attributes)
        return 0, None

    entity = AE("RIS")
    entity.add_supported_context(MPPS)
    handlers = [
        (evt.EVT_N_CREATE, lambda event: note(event.attribute_list)),
        (evt.EVT_N_SET, lambda event: note(event.modification_list)),
    ]
    entity.start_server(("127.0.0.1", port), block=False, evt_handlers=handlers)
    try:
        yield heard
    finally:
        entity.shutdown()


def test_order_worklist_step_images_report_and_disc(tmp_path):
    home, ris_port = tmp_path / "home", free_port()
    write_profile(home, "DEFAULT", quiet_seconds=3600)
    write_profile(home, "PATIENT", quiet_seconds=3600, report_wait_minutes=60, viewer=False)
    peers = {"ris": {"ae_title": "RIS", "host": "127.0.0.1", "port": ris_port}}
    sections = ON | {"peers": peers, "mpps": {"enabled": True, "forward_to": ["ris"]}}
    pid = "PID|1||P100^^^GEN||Müller^Jörg||19700101|M"
    with Served(home, **sections) as served:
        mllp_send(served, order("ZDP|PATIENT", pid=pid), tmp_path)
        keys = ("PatientName", "PatientID", "PatientBirthDate", "StudyInstanceUID")
        (entry,) = find(served.port, tmp_path / "worklist", *keys)
        taken = {key: entry.get(key) for key in (*keys, "AccessionNumber", "SpecificCharacterSet")}
        files = samples.study(tmp_path / "images", **taken)
        messages = (
            started(
                entry.StudyInstanceUID, SpecificCharacterSet="ISO_IR 100", PatientName="Müller"
            ),
            ended(map(pydicom.dcmread, files)),
        )
        link = associate(served.port)
        assert link.send_n_create(messages[0], MPPS, "2.25.7")[0].Status == 0
        served.send(files[:2], "DEFAULT")
        assert link.send_n_set(messages[1], MPPS, "2.25.7")[0].Status == 0
        link.release()

        served.kill()  # The RIS has been down all along.
        with ris(ris_port) as heard:
            served.start()
            wait_for(lambda: len(heard) == 2, "the forwarded messages")
        assert heard == list(messages)

        served.send(files[2:], "DEFAULT")
        wait_for(lambda: served.query("SELECT 1 FROM arrivals WHERE requested"), "completion")
        assert served.query("SELECT 1 FROM jobs") == []
        report = result("Kein Befund. Всё хорошо.", embedded(pdf()), pid=pid)
        mllp_send(served, report, tmp_path)
        (job,) = served.wait_for_jobs("done")
        assert (job["profile_name"], job["instances"]) == ("PATIENT", 5)
        assert find(served.port, tmp_path / "later") == []
        assert served.listing("orders")[0]["status"] == "completed"
        assert served.listing("reports")[0]["state"] == "attached"
        assert served.listing("steps")[0]["missing"] == []
        served.stop()
    check_disc(served.images(), sorted((home / "archive/instances").rglob("*.dcm")), "--pdi")
    pages = extract(served.images()[0], tmp_path / "disc").rglob("*.HTM")
    assert any("Kein Befund. Всё хорошо." in each.read_text() for each in pages)
    assert not re.search("Müller|P100", served.log.read_text())


def test_an_order_fetches_the_patients_newest_priors(tmp_path):
    def prior(name, **attributes):
        return samples.study(tmp_path / name, 1, AccessionNumber=name, **attributes)

    files = [
        *prior("OLD", StudyDate="20200101"),
        *prior("NEW", StudyDate="20230101"),
        *prior("TWIN", StudyDate="20230601", PatientName="Test^Twin"),
        *prior("A100"),
    ]
    with (
        storescp(tmp_path / "viewer") as viewer,
        dcmqrscp(tmp_path / "pacs", destinations={viewer.title: viewer.port}) as pacs,
    ):
        pacs.send(files)
        peers = {"pacs": pacs.settings(retrieve="get"), "viewer": viewer.settings()}
        settings = ON["hl7"] | {"prefetch_from": "pacs", "prefetch_studies": 1}
        with Served(tmp_path / "home", peers=peers, hl7=settings) as served:
            mllp_send(served, order(), tmp_path)
            added = served.command(
                *("orders", "add", "--patient-id", "P100", "--name", "Test^Patient"),
                *("--modality", "CT", "--accession", "A100"),
                *("--prefetch-from", "PACS", "--prefetch-to", "viewer"),
            )
            assert added.stdout == "Order 2 has accession number A100.\n"
            done = "SELECT 1 FROM routes WHERE state = 'done'"
            wait_for(lambda: len(served.query(done)) == 3, "the priors")
            assert served.query("SELECT accession FROM studies") == [{"accession": "NEW"}]
            assert {each.AccessionNumber for each in viewer.datasets().values()} == {"OLD", "NEW"}
            served.command("orders", "cancel", 1)
            listed = served.command("orders").stdout
            assert re.search(r"2 found, 2 asked for\.\n1 +cancelled", listed), listed
            assert served.query("SELECT 1 FROM jobs") == []
