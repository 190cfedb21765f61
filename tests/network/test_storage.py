import errno
import logging
import os
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydicom import dcmread
from pydicom.uid import CTImageStorage, MRImageStorage
from pynetdicom.dsutils import encode

from publisher.archive._intake import Delivery, Incoming
from tests.support.dicom_server import pdu, pdv, store_command, store_pdus
from tests.support.samples import image, save, study
from tests.support.tools import run, wait_for


def files(listener):
    """Everything in the archive's folders, apart from the catalog at its top."""
    return [path for path in listener.folder.glob("*/**/*") if path.is_file()]


def stored_bytes(instance):
    return instance.path.read_bytes()[instance.data_offset :]


@pytest.fixture
def closed(monkeypatch):
    deliveries, close = [], Delivery.close
    monkeypatch.setattr(Delivery, "close", lambda self: (close(self), deliveries.append(self)))
    return deliveries


def test_echo(listen):
    assert "Echo Response (Success)" in listen().dcmtk("echoscu", "-v", "--repeat", 3).stderr


@pytest.mark.parametrize(
    ("convert", "flags", "syntax"),
    [
        ("dcmconv +te", "", "1.2.840.10008.1.2.1"),
        ("dcmconv +ti", "-xi", "1.2.840.10008.1.2"),
        ("dcmconv +tb", "-xb", "1.2.840.10008.1.2.2"),
        ("dcmconv +ti", "+C", "1.2.840.10008.1.2.1"),
        ("dcmconv +td", "-xd", "1.2.840.10008.1.2.1.99"),
        ("dcmconv +te", "-xs", "1.2.840.10008.1.2.1"),
        ("dcmconv +te", "-xy +C -R", "1.2.840.10008.1.2.1"),
        ("dcmcjpeg +e1", "-xs", "1.2.840.10008.1.2.4.70"),
        ("dcmcjpeg +e1", "-xs +C -R", "1.2.840.10008.1.2.4.70"),
        ("dcmcjpeg +eb", "-xy -R", "1.2.840.10008.1.2.4.50"),
        ("dcmcjpls", "-xt +C", "1.2.840.10008.1.2.4.80"),
        ("dcmcrle", "-xr --max-send-pdu 4096", "1.2.840.10008.1.2.5"),
    ],
)
def test_storescu_sends_what_it_holds(listen, tmp_path, convert, flags, syntax):
    listener, path = listen(), tmp_path / "sent.dcm"
    run(*convert.split(), save(image(128), tmp_path / "plain.dcm"), path)
    listener.dcmtk("storescu", *flags.split(), "-aet", "CT1", "-aec", "auto_cd", path)
    [stored] = listener.datasets().values()
    assert stored.file_meta.TransferSyntaxUID == syntax
    assert stored.PixelData == dcmread(path).PixelData
    assert stored.file_meta.SendingApplicationEntityTitle == "CT1"
    assert stored.file_meta.ReceivingApplicationEntityTitle == "auto_cd"


def test_many_senders_at_once(listen, tmp_path):
    listener = listen()
    studies = [study(tmp_path / str(number), 4) for number in range(8)]
    nagle = {key: value for key, value in os.environ.items() if key != "TCP_NODELAY"}
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda paths: listener.dcmtk("storescu", *paths, env=nagle), studies))
    assert set(listener.datasets()) == {path.stem for paths in studies for path in paths}


def test_private_class(listen, tmp_path):
    listener = listen()
    path = save(image(SOPClassUID="1.3.12.2.1107.5.9.1"), tmp_path / "private.dcm")
    listener.dcmtk("dcmsend", "--no-uid-checks", path)
    assert [each.sop_class for each in listener.instances()] == ["1.3.12.2.1107.5.9.1"]


@pytest.mark.parametrize("size", [2, 14, 1000])
def test_bytes_survive_any_fragmentation(listen, call, size):
    listener, dataset = listen(), image()
    caller = call(listener).associate(max_pdu=20)

    def fragments(data, flag):
        whole = [pdv(data[at : at + size], flag) for at in range(0, len(data), size)]
        return b"".join(whole) + pdv(b"", flag | 2)

    data = encode(dataset, False, True)
    caller.send(pdu(4, fragments(store_command(dataset), 1) + fragments(data, 0)))
    response = caller.response()
    assert (response.Status, response.MessageIDBeingRespondedTo) == (0, 7)
    assert response.AffectedSOPInstanceUID == dataset.SOPInstanceUID
    assert [stored_bytes(each) for each in listener.instances()] == [data]


def test_a_large_instance_is_never_in_memory(listen, tmp_path):
    listener = listen()
    path = save(image(512, NumberOfFrames=64, PixelData=bytes(32 << 20)), tmp_path / "cine.dcm")
    tracemalloc.start()
    try:
        listener.dcmtk("storescu", path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert [each.frames for each in listener.instances()] == [64]
    assert peak < 8 << 20


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        (b"auto dvd", "auto dvd"),
        (b"../../etc", "../../etc"),
        (b"  AUTO\0junk", "AUTO"),
        ("RÖNTGEN\\\n".encode("latin-1"), "R?NTGEN??"),
        (b"", "DISCPUB"),
        (bytes(16), "DISCPUB"),
    ],
)
def test_odd_titles(listen, call, sent, kept):
    listener = listen()
    caller = call(listener)
    kind, body = caller.request(called=sent, calling=sent)
    assert (kind, body[4:20]) == (2, sent.ljust(16))
    assert caller.store(image()).Status == 0
    [stored] = listener.datasets().values()
    assert stored.file_meta.ReceivingApplicationEntityTitle == kept


BAD = image(SOPInstanceUID="2.25.1")
CLIMBING = encode(BAD, False, True).replace(b"2.25.1\x08", b"../../\x08")


@pytest.mark.filterwarnings("ignore:Invalid value")
@pytest.mark.parametrize(
    ("data", "changes", "status"),
    [
        (b"\xff" * 500, {}, 0xC000),
        (b"", {}, 0xC000),
        (encode(BAD, False, True)[:-100], {}, 0xC000),
        (CLIMBING, {"AffectedSOPInstanceUID": "../../"}, 0xC000),
        (None, {"AffectedSOPInstanceUID": None}, 0xC000),
        (None, {"AffectedSOPInstanceUID": "2.25.2"}, 0xA900),
        (None, {"AffectedSOPClassUID": MRImageStorage}, 0xA900),
        (
            encode(image(SOPClassUID=MRImageStorage, SOPInstanceUID="2.25.1"), False, True),
            {},
            0xA900,
        ),
    ],
    ids=["garbage", "empty", "cut", "path", "no UID", "other UID", "context", "other class"],
)
def test_bad_instances_are_refused_and_the_association_goes_on(listen, call, data, changes, status):
    listener = listen()
    caller = call(listener).associate()
    response = caller.store(BAD, data, **changes)
    assert response.Status == status
    assert 0 < len(response.ErrorComment) <= 64
    assert files(listener) == []
    assert caller.store(image()).Status == 0


def test_a_disk_that_fills_part_way(listen, call, monkeypatch):
    listener, begin = listen(), Delivery.begin

    def begin_on_a_full_disk(self, *arguments):
        incoming = begin(self, *arguments)
        with open("/dev/full", "wb") as full:
            os.dup2(full.fileno(), incoming._file.fileno())
        return incoming

    caller = call(listener).associate()
    with monkeypatch.context() as patch:
        patch.setattr(Delivery, "begin", begin_on_a_full_disk)
        response = caller.store(image(700))
    assert (response.Status, "Disk full" in response.ErrorComment) == (0xA700, True)
    assert files(listener) == []
    assert caller.store(image()).Status == 0


def test_no_success_without_a_sync(listen, call, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    listener = listen()
    monkeypatch.setattr(os, "fdatasync", fail)
    assert call(listener).associate().store(image()).Status == 0xA700
    assert listener.instances() == []


def test_an_archive_that_is_gone(listen, call):
    listener = listen()
    for folder in listener.folder.iterdir():
        if folder.is_dir():
            shutil.rmtree(folder)
    assert call(listener).associate().store(image()).Status == 0xA700


def test_a_bug_fails_one_instance(listen, call, monkeypatch):
    listener = listen()
    caller = call(listener).associate()
    with monkeypatch.context() as patch:
        patch.setattr(Incoming, "finish", lambda self, check: 1 / 0)
        assert caller.store(image()).Status == 0xC211
    assert files(listener) == []
    assert caller.store(image()).Status == 0


@pytest.mark.parametrize("ending", ["close", "abort", "release", "garbage", "silence", "stop"])
def test_an_instance_that_is_cut_off_leaves_nothing(listen, call, closed, ending):
    listener = listen(read_timeout=0.3 if ending == "silence" else 60)
    caller = call(listener).associate()
    assert caller.store(image()).Status == 0
    kept = files(listener)
    caller.send(pdu(4, pdv(store_command(BAD), 3) + pdv(encode(BAD, False, True), 0)))
    if ending != "silence":
        wait_for(lambda: len(files(listener)) > len(kept))
    {
        "close": caller.close,
        "abort": lambda: caller.send(pdu(7, bytes(4))),
        "release": caller.release,
        "garbage": lambda: caller.send(b"\xff" * 64),
        "silence": lambda: None,
        "stop": listener.server.stop,
    }[ending]()
    wait_for(lambda: closed)
    listener.server.stop()
    assert (len(closed), files(listener)) == (1, kept)


def test_the_delivery_is_closed_before_the_release_is_confirmed(listen, call, closed):
    caller = call(listen()).associate()
    caller.send(store_pdus(image()) + store_pdus(image()))
    assert [caller.response().Status, caller.response().Status] == [0, 0]
    assert closed == []
    caller.release()
    assert len(closed) == 1


@pytest.mark.filterwarnings("ignore:Invalid value")
@pytest.mark.parametrize(
    ("change", "status", "element"),
    [
        ({"StudyInstanceUID": None}, 0xA900, 0x0020000D),
        ({"SeriesInstanceUID": "1.02.3"}, 0xA900, 0x0020000E),
        ({"Modality": ""}, 0xA900, 0x00080060),
        ({"PatientID": ""}, 0xA900, 0x00100020),
        ({"StudyDate": "20230229"}, 0xA900, 0x00080020),
        ({"PatientBirthDate": "1997.04.24"}, 0xA900, 0x00100030),
        ({"StudyTime": "25"}, 0xA900, 0x00080030),
        ({"PixelData": bytes(10)}, 0xC000, 0x7FE00010),
    ],
)
def test_strict_mode_for_one_title(listen, call, caplog, change, status, element):
    caplog.set_level(logging.INFO, "publisher")
    listener = listen(callers={"picky": {"strict": True}})
    strict = call(listener).associate(calling=b"Picky")
    response = strict.store(image(**change))
    assert (response.Status, response.OffendingElement) == (status, element)
    assert listener.instances() == []
    assert strict.store(image(StudyDate="", StudyTime="101500.25")).Status == 0
    assert call(listener).associate().store(image(**change)).Status == 0
    assert "Refused" in caplog.text and "Test^Patient" not in caplog.text


def test_strict_mode_asks_no_patient_of_a_colour_palette(listen, call):
    palette = "1.2.840.10008.5.1.4.39.1"
    contexts = [(palette, ["1.2.840.10008.1.2.1"]), (CTImageStorage, ["1.2.840.10008.1.2.1"])]
    caller = call(listen(strict=True)).associate(contexts)
    assert caller.store(image(SOPClassUID=palette, PatientID=None, Modality=None)).Status == 0
