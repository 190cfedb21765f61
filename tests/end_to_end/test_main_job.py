"""A modality sends studies, and verified discs come out."""

import os
import shutil
from collections import defaultdict
from functools import partial
from pathlib import Path

import pydicom
import pytest
from pydicom.fileset import FileSet

from publisher._errors import UnreadableError
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.dicom._scan import read_instance
from tests.support import samples
from tests.support.appliance import Served, write_profile
from tests.support.raw_sender import send_as_is
from tests.support.tools import check_disc, extract, run, wait_for

PYDICOM = Path(pydicom.__file__).parent / "data"


def test_real_studies_in_three_syntaxes_give_one_disc_a_patient(tmp_path):
    tree = PYDICOM / "test_files/dicomdirtests"
    originals = sorted(
        p
        for name in ("77654033", "98892001", "98892003")
        for p in (tree / name).rglob("*")
        if p.is_file()
    )
    sent, by_patient = defaultdict(list), defaultdict(list)
    for number, original in enumerate(originals):
        syntax, path = "ieb"[number % 3], tmp_path / f"{number}.dcm"
        run("dcmconv", f"+t{syntax}", original, path)
        sent[syntax].append(path)
        by_patient[pydicom.dcmread(path).PatientID].append(path)
    write_profile(tmp_path / "home", "AUTO", quiet_seconds=3600)
    with Served(tmp_path / "home", dicom={"source_ae_title": "WARD3"}) as served:
        for syntax, files in sent.items():
            served.send(files, "AUTO", f"-x{syntax}")
        write_profile(served.home, "AUTO", quiet_seconds=0)
        served.wait_for_jobs("done", "done")
        stored = served.query("SELECT DISTINCT transfer_syntax FROM instances")
        jobs = served.listing("jobs")
        assert sum(each["instances"] for each in served.listing("studies")) == len(originals) == 31
        served.stop()
        assert "Doe" not in served.log.read_text()
    assert (len(stored), len(served.images())) == (3, 2)
    for job in jobs:
        files = by_patient[job["patients"][0]["patient_id"]]
        iso = served.home / f"output/{job['discs'][0]['disc_id']}-1.iso"
        check_disc([iso], files, "--pdi")
        assert iso.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        file_set = FileSet(extract(iso, tmp_path / str(job["id"])) / "DICOMDIR")
        metas = [each.load().file_meta for each in file_set]
        assert len(metas) == len(files)
        assert {(m.ImplementationClassUID, m.SourceApplicationEntityTitle) for m in metas} == {
            (IMPLEMENTATION_CLASS_UID, "WARD3")
        }


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_sound_sample_file_reaches_a_disc_over_the_network(tmp_path):
    """Files that share UIDs go in different rounds, since one would replace the other."""
    folders = [PYDICOM / "test_files", PYDICOM / "charset_files"]
    if os.environ.get("DISCPUB_ALL_SAMPLES"):
        import data_store

        folders.append(Path(data_store.__file__).parent / "data")
        folders += filter(None, [os.environ.get("DISCPUB_FIELD_FILES")])
    files = sound_files(folders)
    if not os.environ.get("DISCPUB_ALL_SAMPLES"):
        files = dict({uids[0]: (path, uids) for path, uids in files.items()}.values())
    write_profile(tmp_path / "home", "AUTO", quiet_seconds=3600)
    with Served(tmp_path / "home") as served:
        while files:
            batch, taken = [], set()
            for path, (_, *uids) in list(files.items()):
                if not taken & set(uids):
                    taken |= set(uids)
                    batch.append(path)
                    del files[path]
            publish(served, batch)
            check_disc(served.images(), batch, "--pdi")
            for study in served.listing("studies") if files else ():
                served.command("studies", "delete", study["study_uid"])
            shutil.rmtree(served.home / "output")


def sound_files(folders):
    damaged = {"JPEG2000-embedded-sequence-delimiter.dcm"}
    found = {}
    for path in sorted(p for folder in folders for p in Path(folder).rglob("*")):
        try:
            each = read_instance(path)
        except UnreadableError:
            continue
        if path.name not in damaged:
            found[path] = (each.transfer_syntax, each.sop_uid, each.study.uid)
    return found


def publish(served, files):
    write_profile(served.home, "AUTO", quiet_seconds=3600)
    send_as_is(served.port, [read_instance(path) for path in files], "AUTO")
    write_profile(served.home, "AUTO", quiet_seconds=0)
    wait_for(lambda: not served.query("SELECT 1 FROM arrivals"), "the studies to be complete")
    for job in served.query("SELECT id FROM jobs"):
        query = f"SELECT * FROM jobs WHERE id = {job['id']} AND state IN ('done', 'held', 'failed')"
        (ended,) = wait_for(partial(served.query, query), "a job to end")
        assert ended["state"] == "done", ended["reason"]


def test_the_queue_is_worked_from_the_command_line_while_the_appliance_runs(tmp_path):
    recorders = {"front": {"driver": "simulated", "fault": "no-disc"}}
    with Served(tmp_path / "home", recorders=recorders) as served:
        assert "already running" in served.command("serve", status=1).stderr
        served.send(samples.study(tmp_path, StudyInstanceUID="2.25.1"), "ANY TITLE")
        served.command("jobs", "add", "2.25.1", "--copies", 2)
        wait_for(lambda: "blank CD in front" in served.wait_for_jobs("waiting")[0]["reason"])
        served.command("jobs", "cancel", 1)
        served.command("recorders", "simulate", "front", "none")
        assert (served.wait_for_jobs("cancelled"), served.images())[1] == []
        served.command("jobs", "retry", 1)
        served.wait_for_jobs("done")
        assert len(served.images()) == 2
        assert "read back" in served.command("jobs", "show", 1).stdout
        assert "Test, Patient (P100)" in served.command("recorders").stdout
        assert served.listing("studies")[0]["burned"]


def test_sigterm_during_a_simulated_burn_loses_and_doubles_nothing(tmp_path):
    slow = {"front": {"driver": "simulated", "speed": 0.01}}
    with Served(tmp_path / "home", recorders=slow) as served:
        served.send(samples.study(tmp_path))
        served.wait_for_jobs("recording")
        served.stop()
    with Served(served.home, recorders={"front": {"driver": "simulated"}}) as served:
        served.wait_for_jobs("done")
    assert len(served.images()) == 1
