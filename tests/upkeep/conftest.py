import email
import email.policy
import http.server
import json
import threading

import pytest
from aiosmtpd.controller import Controller

from publisher.upkeep import _space
from tests.jobs.conftest import bench  # noqa: F401
from tests.support.tools import free_port, run


@pytest.fixture
def drive(monkeypatch):
    """Makes the simulated recorder pass for a real one."""
    monkeypatch.setattr("hardware._simulated.SimulatedRecorder.simulated", False)


@pytest.fixture
def disk(monkeypatch):
    """A disk of 1,000 MB whose free space the test sets: a number, or a function."""

    class Disk:
        total, free = 10**9, 10**9

    made = Disk()
    monkeypatch.setattr(
        _space, "usage", lambda _: (made.total, made.free() if callable(made.free) else made.free)
    )
    return made


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def hook():
    """A web server that answers with `statuses`, then 200, and keeps what it accepts."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.tried.append(body)
            server.headers = self.headers
            server.open.wait(90)
            status = server.statuses.pop(0) if server.statuses else 200
            if status == 200:
                server.alerts.append(body)
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def do_GET(self):
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.statuses, server.tried, server.alerts = [], [], []
        server.open = threading.Event()
        server.open.set()
        server.url = f"http://127.0.0.1:{server.server_port}/hooks/s3cret"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.open.set()
        server.shutdown()


@pytest.fixture
def mail_server():
    """Starts aiosmtpd with some options. Returns the [alerts] keys for it, and its inbox."""
    started = []

    def start(**options):
        inbox = []

        class Handler:
            async def handle_DATA(self, _server, _session, envelope):
                message = email.message_from_bytes(envelope.content, policy=email.policy.default)
                inbox.append((envelope.rcpt_tos, message))
                return "250 OK"

        server = Controller(Handler(), "127.0.0.1", free_port(), server_hostname="mail", **options)
        server.start()
        started.append(server)
        keys = {"smtp_host": "127.0.0.1", "smtp_port": server.port, "smtp_security": "none"}
        return keys | {"email_to": ["it@example.org", "pacs@example.org"]}, inbox

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def certificate():
    def make(path, days=365):
        """One PEM file with a key and its certificate, for 127.0.0.1."""
        path.parent.mkdir(parents=True, exist_ok=True)
        run(
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
            *("-nodes", "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"),
            *("-days", days, "-keyout", path, "-out", path),
        )
        return path

    return make
