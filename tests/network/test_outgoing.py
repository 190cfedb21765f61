import dataclasses
import socket
import threading

import pytest
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, JPEGLosslessSV1
from pynetdicom import build_context, evt
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelFind as FIND
from pynetdicom.sop_class import Verification

from publisher.dicom._scan import read_instance
from publisher.network._association import StoredInstance, link_of
from publisher.network._errors import PeerError
from publisher.network._outgoing import Destination, associate, connect
from publisher.settings._dicom import DicomSettings
from tests.network.peers import storescp
from tests.network.test_services import Offer, keys, matches
from tests.support.samples import image, save
from tests.support.tools import free_port

SETTINGS = DicomSettings()
CONTEXTS = [build_context(Verification), build_context(CTImageStorage, ExplicitVRLittleEndian)]


def at(port):
    return Destination("PACS", "127.0.0.1", port)


def data_set(instance):
    return instance.path.read_bytes()[instance.data_offset :]


def test_a_file_reaches_storescp_byte_for_byte(tmp_path):
    instance = read_instance(save(image(300), tmp_path / "sent.dcm"))
    other_syntax = dataclasses.replace(instance, transfer_syntax=JPEGLosslessSV1)
    with (
        storescp(tmp_path, "+B", "-pdu", 4096) as peer,
        associate(SETTINGS, peer, CONTEXTS) as link,
    ):
        with pytest.raises(ValueError, match="has not accepted"):
            link.send_c_store(StoredInstance(other_syntax))
        assert link.send_c_echo().Status == 0
        assert link.send_c_store(StoredInstance(instance)).Status == 0
    assert (link.is_released, link.is_aborted, link.fault) == (True, False, "")
    assert [data_set(read_instance(path)) for path in tmp_path.glob("CT*")] == [data_set(instance)]


def test_a_peer_that_aborts(tmp_path):
    with storescp(tmp_path, "--abort-after") as peer, associate(SETTINGS, peer, CONTEXTS) as link:
        assert "Status" not in link.send_c_store(image())
    assert (link.is_aborted, link.fault) == (True, "the peer aborted it")


def test_find_and_leave_before_the_end(listen):
    peer = at(listen(Offer(FIND, evt.EVT_C_FIND, matches(50))).port)
    with associate(SETTINGS, peer, [build_context(FIND)]) as link:
        found = [match.PatientID for _, match in link.send_c_find(keys(), FIND) if match]
        next(link.send_c_find(keys(), FIND))
    assert found == [f"P{number}" for number in range(50)]
    assert link.is_released


def test_a_response_that_never_comes(listen):
    def mute(event):
        link_of(event).over.wait(60)

    peer = at(listen(Offer(FIND, evt.EVT_C_FIND, mute)).port)
    with associate(SETTINGS, peer, [build_context(FIND)], response_timeout=0.1) as link:
        assert [len(status) for status, _ in link.send_c_find(keys(), FIND)] == [0]
    assert (link.is_aborted, link.fault) == (True, "no response came in 0.1 s")


def test_an_exception_aborts(listen):
    with pytest.raises(KeyError), associate(SETTINGS, at(listen().port), CONTEXTS) as link:
        raise KeyError
    assert link.is_aborted and link.over.is_set()


def test_refusals_say_why(listen):
    with pytest.raises(PeerError, match=r"Cannot reach PACS at 127.0.0.1:\d+: Connection refused"):
        connect(SETTINGS, at(free_port()), CONTEXTS)
    with pytest.raises(PeerError, match=r"Calling AE title not recognised.*knows DISCPUB"):
        connect(SETTINGS, at(listen(allowed_callers=["CT1"]).port), CONTEXTS)
    with pytest.raises(PeerError, match="accepts none"):
        connect(SETTINGS, at(listen().port), [build_context(FIND)])


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"", "no answer came in 0.2 s"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "unexpected PDU"),
        (b"\2\0\0\0\0\4junk", "unexpected PDU"),
        (b"\2\0\0\0\0\x50" + b"junk" * 20, "malformed"),
        (b"\2\0\xff\xff\xff\xff", "unexpected PDU"),
        (b"\3\0\0\0\0\4\0\x09\x09\x09", "malformed"),
    ],
)
def test_a_peer_that_speaks_no_dicom(answer, cause):
    def serve(server):
        with server.accept()[0] as connection:
            connection.sendall(answer)
            while connection.recv(65536):
                pass

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve, args=(server,), daemon=True)
        thread.start()
        settings = DicomSettings(request_timeout=60 if answer else 0.2)
        with pytest.raises(PeerError, match=f"did not answer the association request.*{cause}"):
            connect(settings, at(server.getsockname()[1]), CONTEXTS)
        thread.join()
