import socket

import pytest

from publisher._errors import DiscpubError
from tests.support.samples import image

OTHER_HOST = "127.0.0.2"


def rejection(caller, **options):
    """Result, source and reason."""
    kind, body = caller.request(**options)
    assert kind == 3
    return tuple(body[1:])


def test_allowed_callers(listen, caplog):
    listener = listen(allowed_callers=["ct1"])
    listener.dcmtk("echoscu", "-aet", "CT1")
    refused = listener.dcmtk("echoscu", "-aet", "CT2", check=False)
    assert "Calling AE Title Not Recognized" in refused.stderr
    assert "'CT2' at 127.0.0.1: its title is not in `allowed_callers`" in caplog.text


def test_allowed_addresses(listen, call):
    listener = listen(allowed_addresses=["127.0.0.2/31", "::1"])
    assert rejection(call(listener)) == (1, 1, 1)
    call(listener, source="127.0.0.3").associate()


def test_a_title_tied_to_its_address(listen, call):
    listener = listen(callers={"CT1": {"addresses": [OTHER_HOST]}})
    assert rejection(call(listener), calling=b"ct1") == (1, 1, 3)
    call(listener, source=OTHER_HOST).associate(calling=b"ct1")
    call(listener).associate(calling=b"CT2")


def test_other_protocols(listen, call):
    listener = listen()
    assert rejection(call(listener), version=2) == (1, 2, 2)
    assert rejection(call(listener), application="1.2.3") == (1, 1, 2)
    assert rejection(call(listener), max_pdu=6) == (1, 1, 1)


def test_too_many_associations(listen, call):
    listener = listen(max_associations=2)
    call(listener).associate()
    for _ in range(10):
        second = call(listener).associate()
        assert rejection(call(listener)) == (2, 3, 2)
        second.release()


def test_too_many_hosts(listen, call):
    listener = listen(max_hosts=1)
    callers = [call(listener).associate(), call(listener).associate()]
    assert rejection(call(listener, source=OTHER_HOST)) == (2, 3, 1)
    for caller in callers:
        caller.release()
    call(listener, source=OTHER_HOST).associate()


def test_a_port_in_use(listen):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(DiscpubError, match=f"port {port}: Address already in use. Stop the"):
            listen(port=port)


def test_stop_and_start_again_on_the_same_port(listen, call):
    listener = listen()
    silent, associated = call(listener), call(listener).associate()
    assert associated.store(image()).Status == 0
    assert listener.server.alive()
    listener.server.stop()
    assert not listener.server.alive()
    assert associated.read()[0] == 7
    assert silent.read()[0] is None
    assert call(listen(port=listener.port)).associate().store(image()).Status == 0
