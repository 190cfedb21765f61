import contextlib
import itertools
import math
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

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


@pytest.fixture
def take(monkeypatch):
    """Whether the peer at a port gets a slot at once. It keeps it, and does not seem stalled."""
    monkeypatch.setattr(_peers, "STALLED_AFTER", math.inf)
    with contextlib.ExitStack() as held:

        def attempt(port, **options):
            try:
                held.enter_context(slot(port, timeout=0, **options))
            except BusyError:
                return False
            return True

        yield attempt


def slot(port, **options):
    return outgoing_slot(Settings(), settings("127.0.0.1", port=port).peers["pacs"], **options)


KINDS = [{}, {"attended": True}, {"sub_association": True}]


@pytest.mark.parametrize("order", list(itertools.permutations(KINDS)))
def test_a_slow_peer_leaves_room_for_any_work_with_another(take, order):
    assert sum(take(1, **kind) for kind in (*order, order[0])) == 3  # One is beside the limit.
    for kind in KINDS:
        with slot(2, timeout=0, **kind):
            pass


def test_background_work_leaves_a_person_the_last_slot_and_the_limit_holds(take):
    assert [take(port) for port in (1, 1, 2, 3)] == [True, False, True, False]
    assert [take(port, attended=True) for port in (1, 4)] == [True, False]
    assert [take(1, sub_association=True) for _ in range(2)] == [True, False]
    with pytest.raises(CancelledError), slot(4, cancelled=lambda: True):
        pass


def test_only_a_silent_association_gives_way_and_only_to_other_peers(take, monkeypatch):
    wire = SimpleNamespace(active=math.inf)
    with slot(1) as first, slot(2) as second, slot(3, attended=True) as third:
        for turn in (first, second, third):
            turn.watch(SimpleNamespace(exchange=SimpleNamespace(wire=wire)))
        monkeypatch.setattr(_peers, "STALLED_AFTER", 0)
        assert [take(4), take(4, attended=True)] == [False, False]
        wire.active = 0
        assert [take(1), take(4), take(4, attended=True)] == [False, True, True]


def test_a_person_goes_before_background_work_that_asked_first(take):
    served = []

    def work(port, attended):
        with slot(port, attended=attended, timeout=60):
            served.append(port)

    assert take(1, attended=True)
    assert take(2)
    with ThreadPoolExecutor() as pool, slot(3):
        pool.submit(work, 4, False)
        wait_for(lambda: len(_peers._waiting) == 1)
        pool.submit(work, 5, True)
        wait_for(lambda: len(_peers._waiting) == 2)
    assert served == [5, 4]
