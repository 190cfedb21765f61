import contextlib
import logging
import socket
import ssl

import pytest
from pydicom import dcmread
from pydicom.uid import CTImageStorage
from pynetdicom import build_context, build_role, evt

from publisher._errors import UsageError
from publisher.dicom._scan import read_instance
from publisher.network._errors import PeerError
from publisher.network._outgoing import Destination, associate, connect
from publisher.network._tls import client_context, server_context
from publisher.settings._dicom import DicomSettings, TlsSettings
from tests.network.peers import storescp
from tests.network.test_services import GET, Offer, keys, retrieval
from tests.support.samples import image, save
from tests.support.tools import run, wait_for

CONTEXTS = [build_context(CTImageStorage)]


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """Self-signed NAME.crt and NAME.key; only the certificate of "us" names the address."""
    folder = tmp_path_factory.mktemp("certificates")
    for name in ("us", "peer", "stranger"):
        run(
            *["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"],
            *["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.crt"],
            *["-addext", "subjectAltName=IP:127.0.0.1"] * (name == "us"),
        )
    return folder


@pytest.fixture
def tls(pem):
    return {"certificate": pem / "us.crt", "key": pem / "us.key", "trusted": pem / "peer.crt"}


def dcmtk_flags(pem, name=None):
    identity = ["+tls", pem / f"{name}.key", pem / f"{name}.crt"] if name else ["+tla"]
    return [*identity, "+cf", pem / "us.crt"]


def test_storescu_over_tls_while_handshakes_stall(listen, call, pem, tls, tmp_path, caplog):
    listener, path = listen(tls=tls, max_associations=1), save(image(600), tmp_path / "sent.dcm")
    for _ in range(5):
        call(listener).send(b"\x16\x03\x01\x02\x00\x01")
    assert call(listener).request()[0] == 3
    assert "does not use TLS" in caplog.text
    listener.dcmtk("storescu", *dcmtk_flags(pem), path)
    assert [each.PixelData for each in listener.datasets().values()] == [dcmread(path).PixelData]


def test_a_stalled_handshake_is_ended(listen, call, tls):
    caller = call(listen(tls=tls, request_timeout=0.2))
    caller.send(b"\x16\x03\x01")
    assert caller.read()[0] is None


@pytest.mark.parametrize(("incoming", "status"), [("optional", 0), ("off", 1)])
def test_plain_callers_beside_a_certificate(listen, pem, tls, incoming, status):
    listener = listen(tls=tls | {"incoming": incoming})
    listener.dcmtk("echoscu")
    assert listener.dcmtk("echoscu", *dcmtk_flags(pem), check=False).returncode == status


def test_client_certificates(listen, pem, tls, caplog):
    caplog.set_level(logging.INFO, "publisher")
    listener = listen(tls=tls | {"require_client_certificate": True})
    listener.dcmtk("echoscu", *dcmtk_flags(pem, "peer"))
    for name, logged in ((None, "did not return a certificate"), ("stranger", "is not trusted")):
        assert listener.dcmtk("echoscu", *dcmtk_flags(pem, name), check=False).returncode
        wait_for(lambda logged=logged: logged in caplog.text, seconds=20)


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion")
@pytest.mark.parametrize("version", ["TLSv1_1", "TLSv1_2", "TLSv1_3"])
def test_versions(listen, pem, tls, version):
    context = ssl.create_default_context(cafile=pem / "us.crt")
    context.minimum_version = context.maximum_version = ssl.TLSVersion[version]
    context.set_ciphers("ALL:@SECLEVEL=0")
    refused = pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION")
    with (
        socket.create_connection(("127.0.0.1", listen(tls=tls).port)) as connection,
        refused if version == "TLSv1_1" else contextlib.nullcontext(),
        context.wrap_socket(connection, server_hostname="127.0.0.1") as secure,
    ):
        assert secure.version() == version.replace("_", ".")


def test_sending_to_storescp_which_asks_for_our_certificate(pem, tls, tmp_path):
    settings, sent = DicomSettings(tls=tls), image(600)
    context = client_context(settings.tls, check_hostname=False)
    with storescp(tmp_path, *dcmtk_flags(pem, "peer"), tls=context) as peer:
        with associate(settings, peer, CONTEXTS) as link:
            assert link.send_c_store(sent).Status == 0
        for trusted, cause in (("peer.crt", "mismatch"), ("stranger.crt", "self.signed")):
            wary = client_context(TlsSettings(trusted=pem / trusted))
            with pytest.raises(PeerError, match=f"not trusted .*{cause}"):
                connect(settings, Destination("PACS", peer.host, peer.port, wary), CONTEXTS)
    assert [dcmread(path).PixelData for path in tmp_path.iterdir()] == [sent.PixelData]


def test_one_thread_writes_while_another_reads(listen, pem, tls, tmp_path):
    instances = [read_instance(save(image(500), tmp_path / "sent.dcm"))] * 20
    service = Offer(GET, evt.EVT_C_GET, retrieval(instances), sends_instances=True)
    listener, sizes = listen(service, tls=tls), []
    context = client_context(TlsSettings(trusted=pem / "us.crt"))
    with associate(
        DicomSettings(),
        Destination("PACS", "127.0.0.1", listener.port, context),
        [build_context(GET), *CONTEXTS],
        ext_neg=[build_role(CTImageStorage, scp_role=True)],
        handlers={evt.EVT_C_STORE: lambda event: sizes.append(len(event.dataset.PixelData)) or 0},
    ) as link:
        *_, (status, _) = link.send_c_get(keys(), GET)
    assert (status.Status, sizes) == (0, [500_000] * 20)


def test_bad_files_are_explained(pem, tls, tmp_path):
    locked = tmp_path / "locked.key"
    run(
        "openssl", "pkey", "-in", pem / "us.key", "-aes128", "-passout", "pass:test", "-out", locked
    )
    for change, message in (
        ({"key": pem / "peer.key"}, "mismatch.*belong together"),
        ({"key": locked}, "is encrypted"),
        ({"certificate": tmp_path / "none.crt"}, "none.crt.*No such file"),
        ({"trusted": pem / "us.key"}, "Set `trusted`"),
    ):
        with pytest.raises(UsageError, match=message):
            server_context(TlsSettings(**tls | change))
    with pytest.raises(UsageError, match="Set `trusted`"):
        client_context(TlsSettings(), check_hostname=False)
