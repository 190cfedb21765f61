import contextlib
import gc
import logging
import os
import random
import select
import socket
import struct
import threading
import tracemalloc

import pytest
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom.sop_class import Verification

from publisher.network._admission import MAX_WAITING
from tests.support.dicom_server import (
    RELEASE,
    RawCaller,
    association_request,
    command,
    pdu,
    pdv,
    store_command,
    store_pdus,
)
from tests.support.samples import image
from tests.support.tools import wait_for

ABORT = 7
SLICE = image(4, SOPInstanceUID="2.25.1")
CONTEXTS = [(CTImageStorage, [ExplicitVRLittleEndian]), (Verification, [ImplicitVRLittleEndian])]
ECHO = command(
    AffectedSOPClassUID=Verification, CommandField=0x30, MessageID=1, CommandDataSetType=0x0101
)


def descriptors():
    return len(os.listdir("/proc/self/fd"))


def callers():
    return [thread for thread in threading.enumerate() if thread.name == "dicom-caller"]


@pytest.mark.parametrize(
    "opening",
    [
        b"GET / HTTP/1.1\r\n\r\n",
        b"\r\n",
        b"\x16\x03\x01\x02\x00",
        struct.pack(">BxL", 1, 0xFFFFFFFF),
        pdu(1, b"short"),
        association_request([]),
        pdu(1, association_request()[6:-3]),
        RELEASE,
    ],
    ids=["HTTP", "newline", "TLS", "4 GB", "short", "no contexts", "cut item", "release"],
)
def test_what_is_no_association_request_is_aborted_without_waiting(listen, call, opening):
    caller = call(listen(request_timeout=3600))
    caller.send(opening)
    assert caller.read()[0] == ABORT


@pytest.mark.parametrize(
    ("sent", "reason"),
    [
        (struct.pack(">BxL", 4, 0xFFFFFFFF), "`max_pdu` is 262144"),
        (struct.pack(">BxL", 5, 1 << 30), "unexpected PDU"),
        (pdu(9, b""), "unexpected PDU"),
        (association_request(), "out of turn"),
        (pdu(6, bytes(4)), "out of turn"),
        (pdu(4, b"abc"), "ends inside"),
        (pdu(4, pdv(b"data", 2)[:-1]), "does not fit"),
        (pdu(4, pdv(b"data", 2)), "without a command"),
        (pdu(4, pdv(ECHO, 3, context=99)), "99 was not accepted"),
        (pdu(4, pdv(bytes(40000), 1)) * 2, "larger than 64 KiB"),
        (pdu(4, pdv(command(CommandField=0x77), 3)), "no DIMSE command"),
        (pdu(4, pdv(store_command(SLICE, MessageID=None), 3)), "has no MessageID"),
        (pdu(4, pdv(store_command(SLICE), 3) * 2), "where a data set was due"),
        (pdu(4, pdv(store_command(SLICE), 3) + pdv(b"", 2, 3)), "changes its presentation context"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_protocol_is_aborted_without_waiting(listen, call, caplog, sent, reason):
    caller = call(listen(read_timeout=3600)).associate(CONTEXTS)
    caller.send(sent)
    assert caller.read()[0] == ABORT
    caller.close()
    wait_for(lambda: reason in caplog.text, seconds=20)


def test_an_endless_message_is_not_kept_in_memory(listen, call, caplog):
    caller = call(listen()).associate(CONTEXTS)
    with contextlib.suppress(ConnectionError):
        caller.send(pdu(4, pdv(ECHO[:-2] + bytes(2), 3, 3)))
        for _ in range(200):
            caller.send(pdu(4, pdv(bytes(200_000), 0, 3)))
    wait_for(lambda: "larger than 32 MiB" in caplog.text, seconds=20)


@pytest.mark.parametrize("associated", [False, True])
def test_a_drip_does_not_renew_the_time_out(listen, call, associated):
    caller = call(listen(**{"read_timeout" if associated else "request_timeout": 0.3}))
    if associated:
        caller.associate()
    for byte in store_pdus(SLICE) if associated else association_request():
        caller.send(bytes([byte]))
        if select.select([caller.socket], [], [], 0.05)[0]:
            break
    assert caller.read()[0] == ABORT


def test_silence(listen, call, caplog):
    assert call(listen(request_timeout=0.1)).read()[0] == ABORT
    listener = listen(callers={"RAW": {"idle_timeout": 0.2}})
    patient, idle = call(listener).associate(calling=b"OTHER"), call(listener).associate()
    assert [idle.read()[0], idle.read()[0]] == [ABORT, None]
    wait_for(lambda: "idle for 0.2 s" in caplog.text)
    assert patient.store(SLICE).Status == 0


def test_idle_sockets_and_probes_lock_nobody_out(listen, call):
    listener = listen(max_associations=2, request_timeout=3600)
    slow_sender = call(listener, source="127.0.0.2")
    idle = [call(listener) for _ in range(300)]
    for _ in range(100):
        RawCaller(listener.port).close()
    assert idle[0].read()[0] is None
    assert call(listener).associate().store(image()).Status == 0
    assert slow_sender.associate().store(image()).Status == 0
    wait_for(lambda: len(callers()) <= MAX_WAITING + 2)


def test_idle_associations_do_not_wake_up(listen, call):
    before = set(threading.enumerate())
    listener = listen()
    for _ in range(3):
        assert call(listener).associate().store(image()).Status == 0

    def switches():
        paths = (
            f"/proc/self/task/{t.native_id}/status" for t in set(threading.enumerate()) - before
        )
        with contextlib.ExitStack() as stack:
            lines = [line for path in paths for line in stack.enter_context(open(path))]
        return sum(int(line.split()[1]) for line in lines if "ctxt_switches" in line)

    def quiet():
        count = switches()
        select.select([], [], [], 0.3)  # The period over which nothing may happen.
        return switches() == count

    wait_for(quiet, seconds=20)


def damage(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(data))
        match chance.randrange(5):
            case 0:
                del data[at + 1 :]
            case 1:
                data[at:at] = chance.randbytes(chance.randint(1, 9))
            case 2:
                data[at : at + 2] = chance.choice([b"\0\0", b"\xff\xff"])
            case _:
                data[at] = chance.randrange(256)
    return bytes(data)


@pytest.mark.filterwarnings("ignore:Invalid value", "ignore:The value length")
def test_malformed_associations_do_no_harm(listen, caplog):
    listener, chance = listen(max_associations=8), random.Random(104)
    session = [association_request(CONTEXTS), pdu(4, pdv(ECHO, 3, 3)), store_pdus(SLICE)]
    session += [pdu(4, pdv(ECHO, 3, 3)), RELEASE, pdu(ABORT, bytes(4))]

    def fuzz(rounds):
        for _ in range(rounds):
            parts = session.copy()
            index = chance.randrange(len(parts))
            parts[index] = damage(parts[index], chance)
            if chance.random() < 0.2:
                parts.insert(chance.randrange(len(parts)), chance.choice(session))
            with RawCaller(listener.port) as caller, contextlib.suppress(OSError):
                caller.send(b"".join(parts[: chance.choice([4, 5, 5, 6])]))
                caller.socket.shutdown(socket.SHUT_WR)
                while caller.read()[0]:
                    pass
        wait_for(lambda: not callers())
        gc.collect()

    caplog.set_level(logging.ERROR, "publisher")
    fuzz(400)
    handles, threads = descriptors(), threading.active_count()
    tracemalloc.start()
    try:
        fuzz(100)
        grown, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert [r.exc_text for r in caplog.records if r.name.startswith("publisher")] == []
    assert descriptors() <= handles and threading.active_count() <= threads
    assert grown < 1 << 20
    listener.dcmtk("echoscu")
    with RawCaller(listener.port) as caller:
        assert caller.associate().store(image()).Status == 0
