import contextlib
import socket
import threading

import pytest

from publisher._errors import CancelledError
from publisher.network import _peers
from publisher.network._peers import BusyError, outgoing_slot, registered_peer
from publisher.network._service import Caller
from publisher.settings._model import Settings
from tests.support.tools import wait_for


def settings(host, **more):
    return Settings(peers={"pacs": {"ae_title": "Pacs", "host": host, **more}})


@pytest.mark.parametrize(
    ("title", "address", "known"),
    [
        ("PACS", "127.0.0.2", True),
        ("pacs", "::ffff:127.0.0.2", True),
        ("PACS", "127.1.2.3", True),
        ("PACS", "127.0.0.1", False),
        ("PACS", "::1", False),
        ("OTHER", "127.0.0.2", False),
    ],
)
def test_title_and_address_must_both_fit(title, address, known):
    found = registered_peer(
        settings("127.0.0.2", addresses=["127.1.0.0/16"]), Caller(title, address)
    )
    assert bool(found) == known


def test_a_stalled_resolver_stalls_no_caller(monkeypatch):
    answer, asked = threading.Event(), []

    def resolve(host, *_, **__):
        asked.append(host)
        answer.wait()
        return [(0, 0, 0, "", ("127.0.0.5", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(_peers, "RESOLVER_PATIENCE", 0.01)
    site, caller = settings("slow.invalid"), Caller("PACS", "127.0.0.5")
    assert [registered_peer(site, caller) for _ in range(3)] == [None] * 3
    answer.set()
    assert wait_for(lambda: registered_peer(site, caller))[0] == "pacs"
    assert asked == ["slow.invalid"]


def test_no_peer_takes_every_slot_and_a_move_is_never_starved():
    site = Settings()
    slow, other, third = (settings("127.0.0.1", port=port).peers["pacs"] for port in (1, 2, 3))
    with contextlib.ExitStack() as held:

        def take(peer, **options):
            held.enter_context(outgoing_slot(site, peer, **{"timeout": 0} | options))

        take(slow)
        take(slow)
        with pytest.raises(BusyError):
            take(slow)
        take(other)
        with pytest.raises(CancelledError):
            take(third, timeout=None, cancelled=lambda: True)
        take(slow, sub_association=True)
        with pytest.raises(BusyError):
            take(slow, sub_association=True)
    with outgoing_slot(site, third, timeout=0):
        pass
