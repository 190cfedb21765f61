import socket
import ssl

import numpy as np
import pytest
from pydicom import dcmread
from pydicom.uid import (
    CTImageStorage,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
    RLELossless,
    generate_uid,
)
from pynetdicom import AE, build_context, build_role, evt
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelGet

from publisher.network._association import Link
from publisher.network._sending import clear_leftovers
from tests.network.inbound.site import Site, dataset, final_counts, key_flags, statuses
from tests.support.peers import dcmqrscp, orthanc, storescp
from tests.support.samples import image
from tests.support.tools import free_port, run, wait_for


def new_study(count=3, **attributes):
    uid = generate_uid()
    shared = {"StudyInstanceUID": uid, "SeriesInstanceUID": generate_uid(), "PatientID": uid[-20:]}
    return [image(seed=n, **shared | attributes) for n in range(count)]


def move(site, to, instance, *keys, level="STUDY", flags=("-S",)):
    keys = keys or [f"StudyInstanceUID={instance.StudyInstanceUID}"]
    done = site.dcmtk("movescu", "-d", *flags, "-aem", to, *key_flags(level, keys), check=False)
    return done.stdout + done.stderr


def get(site, level, *keys, flags=("-S",)):
    folder = site.scratch()
    done = site.dcmtk("getscu", "-d", *flags, "-od", folder, *key_flags(level, keys), check=False)
    return by_uid(map(dcmread, folder.iterdir())), done.stdout + done.stderr


def by_uid(datasets):
    return {each.SOPInstanceUID: each for each in datasets}


@pytest.fixture
def receiver(site, tmp_path):
    with storescp(tmp_path, "+xa", "+B", "-pm", "-d") as peer:
        site.configure({"receiver": peer.settings()})
        yield peer


def test_move_counts_audits_and_lets_go(site, receiver):
    study = site.store(new_study())
    log = move(site, "storescp", study[0])
    assert (statuses(log), final_counts(log)) == ([0xFF00, 0xFF00, 0], (3, 0, 0))
    assert receiver.datasets() == by_uid(study)
    assert "Move Originator AE Title      : VIEWER" in receiver.log.read_text()
    sql = "SELECT actor, action, detail FROM audit WHERE study_uid = ?"
    expected = ("peer viewer", "retrieved", "3 instances to receiver")
    assert site.rows(sql, study[0].StudyInstanceUID) == [expected]
    assert site.rows("SELECT * FROM pins") == []


@pytest.mark.parametrize(
    ("model", "level", "count"),
    [
        *[("-P", "PATIENT", 4), ("-P", "STUDY", 3), ("-P", "SERIES", 2), ("-P", "IMAGE", 1)],
        *[("-S", "STUDY", 3), ("-S", "SERIES", 2), ("-S", "IMAGE", 1)],
        *[("-O", "PATIENT", 4), ("-O", "STUDY", 3)],
    ],
)
def test_every_level(site, receiver, model, level, count):
    instances = new_study(4)
    instances[2].SeriesInstanceUID = generate_uid()
    instances[3].StudyInstanceUID = generate_uid()
    site.store(instances)
    unique = ["PatientID", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"]
    keys = [f"{k}={instances[0].get(k)}" for k in unique[model == "-S" : 5 - count]]
    move(site, "STORESCP", None, *keys, level=level, flags=[model])
    assert receiver.datasets() == by_uid(instances[:count])
    got, log = get(site, level, *keys, flags=[model])
    assert (got, statuses(log)[-1]) == (by_uid(instances[:count]), 0)


def test_refusals(site, receiver):
    (first,) = site.store(new_study(1))
    assert statuses(move(site, "NOBODY", first)) == [0xA801]
    for key in ("StudyInstanceUID=", "StudyInstanceUID=*", f"PatientID={first.PatientID}"):
        assert statuses(move(site, "STORESCP", first, key)) == [0xA900]
    log = move(site, "STORESCP", first, "StudyInstanceUID=2.25.404")
    assert (statuses(log), final_counts(log)) == ([0], (0, 0, 0))
    log = move(site, "VIEWER", first)  # Nothing listens there.
    assert (statuses(log), final_counts(log)) == ([0xA702], (0, 1, 0))
    assert first.SOPInstanceUID in log
    assert not receiver.datasets()


def test_a_patient_retrieval_holds_no_other_patient(site):
    own, stray = new_study(2)
    stray.PatientID = "SOMEONE ELSE"
    twins = [new_study(1, PatientID="TWIN", IssuerOfPatientID=each)[0] for each in "AB"]
    site.store([own, stray, *twins])
    assert get(site, "PATIENT", f"PatientID={own.PatientID}", flags=["-P"])[0] == by_uid([own])
    assert statuses(get(site, "PATIENT", "PatientID=TWIN", flags=["-P"])[1]) == [0xA900]
    got, _ = get(site, "PATIENT", "PatientID=TWIN", "IssuerOfPatientID=B", flags=["-P"])
    assert got == by_uid(twins[1:])


def test_a_damaged_file_is_not_sent(site, receiver):
    study = site.store(new_study())
    (damaged,) = site.archive.find([study[1].SOPInstanceUID])
    damaged.path.chmod(0o600)
    damaged.path.write_bytes(damaged.path.read_bytes()[:-1] + b"\xff")
    log = move(site, "STORESCP", study[0])
    assert (statuses(log)[-1], final_counts(log)) == (0xB000, (2, 1, 0))
    assert f"[{damaged.sop_uid}]" in log
    assert receiver.datasets() == by_uid(study[::2])


@pytest.mark.parametrize(
    ("flag", "syntax"),
    [("+xa", RLELossless), ("+xe", ExplicitVRLittleEndian), ("+xi", ImplicitVRLittleEndian)],
)
def test_conversion_keeps_pixels_text_and_private_data(site, tmp_path, flag, syntax):
    (original,) = new_study(1, SpecificCharacterSet="ISO_IR 100", PatientName=b"M\xfcller")
    block = original.private_block(0x0071, "SOMEONE", create=True)
    block.add_new(1, "OB", b"\x01\x02\xfe\xff")
    block.add_new(2, "SQ", [dataset(CodeValue="KEPT")])
    pixels = original.pixel_array.copy()
    original.compress(RLELossless, generate_instance_uid=False)
    site.store([original], "-xr")
    with storescp(tmp_path, flag, "+B") as peer:
        site.configure({"old": peer.settings()})
        assert statuses(move(site, "STORESCP", original)) == [0]
    (got,) = peer.datasets().values()
    assert got.file_meta.TransferSyntaxUID == syntax
    assert got.get_item("PatientName").value == b"M\xfcller"
    assert (got[0x00711001].value, got[0x00711002][0].CodeValue) == (b"\x01\x02\xfe\xff", "KEPT")
    assert np.array_equal(got.pixel_array, pixels)
    assert not list(site.archive.folder.glob("sending/*"))


def test_get_converts_and_counts_what_the_caller_does_not_take(site):
    study = new_study(2)
    study[0].file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    study[1].SOPClassUID = "1.2.840.10008.5.1.4.1.1.200.1"
    site.store(study[:1], "-xi")
    site.store(study[1:])
    got, log = get(site, "STUDY", f"StudyInstanceUID={study[0].StudyInstanceUID}")
    assert [each.PixelData for each in got.values()] == [study[0].PixelData]
    assert (statuses(log)[-1], final_counts(log)) == (0xB000, (1, 1, 0))


def test_more_classes_than_one_association_carries(site, receiver):
    study = new_study(70)
    for number, instance in enumerate(study, 1):
        instance.SOPClassUID = f"2.25.{number}"
    with site.association(*(each.SOPClassUID for each in study)) as link:
        assert {link.send_c_store(each).Status for each in study} == {0}
    assert final_counts(move(site, "STORESCP", study[0])) == (70, 0, 0)
    assert receiver.datasets().keys() == by_uid(study).keys()


def test_cancel(site, receiver, monkeypatch):
    study, send = site.store(new_study()), Link.send

    def send_and_await_the_cancel(link, context, command, data=None):
        send(link, context, command, data)
        if command.get("Status") == 0xFF00:
            wait_for(lambda: link.exchange.cancelled)

    monkeypatch.setattr(Link, "send", send_and_await_the_cancel)
    log = move(site, "STORESCP", study[0], flags=["-S", "--cancel", "1"])
    assert (statuses(log), final_counts(log)) == ([0xFF00, 0xFE00], (1, 0, 0))
    assert len(receiver.datasets()) == 1


@pytest.mark.parametrize(
    ("script", "counts", "attempts"),
    [([0, 0xB007, 0xA700, None, 0, 0], (3, 2, 1), 6), ([0], (1, 5, 0), 4)],
)
def test_a_destination_that_warns_refuses_and_aborts(site, script, counts, attempts):
    study, answers, seen = site.store(new_study(6)), iter(script), []

    def store(event):
        seen.append(event)
        return answer if (answer := next(answers, None)) is not None else event.assoc.abort()

    entity, port = AE(), free_port()
    entity.add_supported_context(CTImageStorage)
    entity.start_server(("127.0.0.1", port), False, evt_handlers=[(evt.EVT_C_STORE, store)])
    try:
        site.configure({"moody": {"ae_title": "MOODY", "host": "127.0.0.1", "port": port}})
        log = move(site, "MOODY", study[0])
    finally:
        entity.shutdown()
    assert (statuses(log)[-1], final_counts(log), len(seen)) == (0xB000, counts, attempts)


def test_orthanc_queries_and_retrieves_and_dcmqrscp_receives(site, tmp_path):
    study = site.store(new_study())
    with orthanc(tmp_path / "o") as pacs, dcmqrscp(tmp_path / "q") as other:
        site.configure({"pacs": pacs.settings(), "other": other.settings()})
        pacs.know("us", "DISCPUB", site.port)
        question = {"Level": "Study", "Query": {"PatientID": study[0].PatientID}}
        query = pacs.rest("/modalities/us/query", question)["Path"]
        assert pacs.rest(f"{query}/answers") == ["0"]
        for peer in (pacs, other):
            pacs.rest(f"{query}/retrieve", {"TargetAet": peer.title, "Synchronous": True})
            assert peer.datasets() == by_uid(study)


def get_over_tls(site, identifier, certificate, key):
    context, got = ssl.create_default_context(cafile=certificate), []
    context.load_cert_chain(certificate, key)
    model = StudyRootQueryRetrieveInformationModelGet
    link = AE("VIEWER").associate(
        "127.0.0.1",
        site.port,
        [build_context(model), build_context(CTImageStorage)],
        ext_neg=[build_role(CTImageStorage, scp_role=True)],
        evt_handlers=[(evt.EVT_C_STORE, lambda event: got.append(event.dataset) or 0)],
        tls_args=(context, "127.0.0.1"),
    )
    assert [status.Status for status, _ in link.send_c_get(identifier, model)][-1] == 0
    link.release()
    return by_uid(got)


def test_a_destination_that_never_answers(site):
    study = site.store(new_study(1))
    with socket.create_server(("127.0.0.1", 0)) as mute:
        peer = {"ae_title": "MUTE", "host": "127.0.0.1", "port": mute.getsockname()[1]}
        site.configure({"mute": peer | {"timeout": 0.2}})
        log = move(site, "MUTE", study[0])
    assert statuses(log) == [0xA702]
    assert "did not answer" in log


def test_over_tls(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    run(
        *["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=both"],
        *["-keyout", key, "-out", certificate, "-addext", "subjectAltName=IP:127.0.0.1"],
    )
    flags = ["+tls", key, certificate, "+cf", certificate]
    tls = {"certificate": str(certificate), "key": str(key), "trusted": str(certificate)}
    # DCMTK's movescu and getscu (3.6.7) have no TLS, so Orthanc and pynetdicom stand in.
    secure = {
        "DicomTlsEnabled": True,
        "DicomTlsCertificate": str(certificate),
        "DicomTlsPrivateKey": str(key),
        "DicomTlsTrustedCertificates": str(certificate),
    }
    with (
        Site(tmp_path, dicom={"tls": tls | {"require_client_certificate": True}}) as site,
        storescp(tmp_path / "s", *flags) as peer,
        orthanc(tmp_path / "o", **secure) as pacs,
    ):
        site.configure({"secure": peer.settings(tls=True), "pacs": pacs.settings(tls=True)})
        study = site.store(new_study(), *flags)
        (found,), _ = site.find("STUDY", "StudyInstanceUID", flags=flags)
        pacs.know("us", "DISCPUB", site.port, UseDicomTls=True)
        wanted = [{"StudyInstanceUID": found.StudyInstanceUID}]
        pacs.rest(
            "/modalities/us/move", {"Level": "Study", "Resources": wanted, "TargetAet": peer.title}
        )
        assert peer.datasets() == by_uid(study)
        assert get_over_tls(site, found, certificate, key) == by_uid(study)
        pairs = [[each.SOPClassUID, each.SOPInstanceUID] for each in study]
        path = pacs.rest("/modalities/us/storage-commitment", {"DicomInstances": pairs})["Path"]
        wait_for(lambda: pacs.rest(path)["Status"] == "Success")


def test_start_up_clears_only_what_sending_left(site):
    instances = site.archive.find([site.store(new_study(1))[0].SOPInstanceUID])
    for owner in ("sending:killed", "someone else"):
        site.archive.pin(owner, instances)
    (site.archive.folder / "sending/left").mkdir(parents=True)
    clear_leftovers(site.archive)
    assert site.rows("SELECT owner FROM pins") == [("someone else",)]
    assert not (site.archive.folder / "sending").exists()
    site.archive.unpin("someone else")


def test_a_patient_id_narrows_a_study_that_names_two_patients(site):
    study = new_study(2)
    study[0].PatientID = "FIRST"
    site.store(study)
    got, _ = get(site, "STUDY", f"StudyInstanceUID={study[0].StudyInstanceUID}", "PatientID=FIRST")
    assert list(got) == [study[0].SOPInstanceUID]
