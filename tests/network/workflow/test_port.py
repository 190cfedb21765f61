import contextlib
import random
import socket

import pytest

from publisher._errors import DiscpubError
from publisher.network.workflow.hl7._mllp import MAX_CONNECTIONS
from tests.network.workflow.messages import embedded, order, pdf, result
from tests.support.samples import image

ROUNDS = 400


@contextlib.contextmanager
def listening(site, **settings):
    site.restart(hl7=settings)
    site.part.start(0)
    try:
        yield lambda: socket.create_connection(("127.0.0.1", site.part.hl7.port), timeout=60)
        assert site.part.dead() == []
    finally:
        site.part.stop()


def frame(text):
    return b"\x0b" + (text if isinstance(text, bytes) else text.encode()) + b"\x1c\r"


def exchange(connect, *pieces):
    """All that comes back."""
    with connect() as connection:
        for piece in pieces:
            connection.sendall(piece)
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read().decode("latin-1")


def test_frames_may_be_split_joined_or_begun_afresh(site):
    data = frame(order()) + b"\n\x0bMSH|^~\\&|broken off" + frame(order(number="2"))
    with listening(site) as connect:
        answer = exchange(connect, *(data[n : n + 7] for n in range(0, len(data), 7)))
    assert (answer.count("MSA|AA"), len(site.orders.all())) == (2, 2)


def test_only_listed_senders(site):
    with listening(site, senders=["127.0.0.2"]) as connect, connect() as connection:
        assert connection.recv(1) == b""


def test_size_and_framing_faults_are_named(site):
    with listening(site, max_message_mb=0.01) as connect:
        answer = exchange(connect, frame(order("NTE|" + "x" * 300_000)), frame(order(number="2")))
        assert "over the limit of 0.01 MB" in answer
        assert answer.index("MSA|AR") < answer.index("MSA|AA")
        assert "MLLP frame" in exchange(connect, order().encode())
        assert "has no end" in exchange(connect, frame(order())[:-2])
    assert len(site.orders.all()) == 1


def test_a_message_that_stalls_is_given_up(site):
    with listening(site, message_seconds=0.2) as connect, connect() as connection:
        connection.sendall(frame(order())[:-20])
        assert b"did not end within 0.2 s" in connection.makefile("rb").read()


def test_idle_connections_make_way(site):
    with listening(site) as connect, contextlib.ExitStack() as idle:
        oldest, *_ = [idle.enter_context(connect()) for _ in range(MAX_CONNECTIONS)]
        assert "MSA|AA" in exchange(connect, frame(order()))
        assert oldest.recv(1) == b""


def test_a_port_in_use_is_explained(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site.restart(hl7={"port": taken.getsockname()[1]})
        with pytest.raises(DiscpubError, match=r"Cannot listen for HL7.*\[hl7\]"):
            site.part.start(0)


def damaged(chance, data):
    data = bytearray(data)
    scraps = [b"|", b"^", b"~", b"\\", b"&", b"\r", b'""', b"\\X", b"\\.sp999\\", b"9" * 70, b""]
    for _ in range(chance.randint(1, 5)):
        at = chance.randrange(len(data) + 1)
        scrap = chance.choice([*scraps, chance.randbytes(2), data[chance.randrange(99) :][:30]])
        data[at : at + chance.choice([0, 1, 8])] = scrap
    return bytes(data).replace(b"\x1c", b"")


def test_damaged_messages_never_meet_a_fault(site, caplog):
    chance = random.Random(9)
    site.send(image())
    extras = (
        "ZDS|2.25.5",
        "OBX|1|NM|^Body Weight||70|kg",
        "IPC|A|R|2.25.6|S|CT||||CT1",
        "ZDP|AUTO",
    )
    seeds = [order(*extras), order(control="CA"), result("a\\.br\\b"), result(embedded(pdf()))]
    with listening(site) as connect:
        frames = [frame(damaged(chance, chance.choice(seeds).encode())) for _ in range(ROUNDS)]
        answers = "".join(exchange(connect, each) for each in frames)
        assert "MSA|AA" in exchange(connect, frame(order(number="777")))
    assert all(f"MSA|{code}" in answers for code in ("AA", "AE", "AR"))
    assert answers.count("\x1c\r") >= ROUNDS
    assert "fault in discpub" not in caplog.text
    assert [each for each in caplog.records if each.levelname == "ERROR"] == []
    site.wait(60)
    assert not site.archive.study("2.25.100").mixed_patients
