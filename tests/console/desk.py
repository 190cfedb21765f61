"""An appliance in this process, used over HTTP as a browser or a RIS would use it."""

import atexit
import contextlib
import functools
import re
import socket
import ssl
import threading

import httpx
from pydantic import TypeAdapter

from publisher.appliance import Appliance
from publisher.console._accounts import Role
from publisher.console._sections import SECTIONS
from publisher.dicom._scan import read_instance
from publisher.settings._home import Home
from tests.support import samples
from tests.support.appliance import write_profile, write_settings
from tests.support.tools import run, wait_for

PASSWORD = "correct horse battery"
PDF = b"%PDF-1.4\n1 0 obj<</Type/Catalog>>endobj\ntrailer<</Root 1 0 R>>\n%%EOF\n"
#: Loading the system's authorities for every client would take most of these tests' time.
_NO_AUTHORITIES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


class Site(contextlib.ExitStack):
    def __init__(self, folder, **sections):
        super().__init__()
        self.folder = folder
        write_settings(folder / "home", **sections)
        self.home = Home(folder / "home")
        # Pages and previews are others' subject, and take most of a small job's time.
        for name in ("DEFAULT", "ANONYMOUS", "AUTO"):
            self.write_profile(name)

    def __enter__(self):
        self.appliance = self.enter_context(Appliance(self.home))
        stop = threading.Event()
        watcher = threading.Thread(target=self.appliance.run, args=(stop,), daemon=True)
        watcher.start()
        self.callback(watcher.join)
        self.callback(stop.set)
        self.console, self.queue = self.appliance.console, self.appliance.queue
        self.archive, self.accounts = self.appliance.archive, self.console.context.accounts
        self.url = self.console.url.rstrip("/")
        wait_for(self.appliance.runner.board.all_seen)
        self.admin = self.with_token("root", Role.ADMINISTRATOR)
        self.api = self.with_token("ris", Role.TECHNICIAN)
        return self

    def write_profile(self, name, **keys):
        plain = {"web_content": False, "viewer": False, "quiet_seconds": 3600}
        write_profile(self.home.path, name, **plain | keys)

    def client(self, path="", **options):
        options = {"trust_env": False, "timeout": 90, "verify": _NO_AUTHORITIES} | options
        client = httpx.Client(base_url=self.url + path, **options)
        self.callback(client.close)
        return client

    def with_token(self, name, role):
        token = self.accounts.add_token(name, role, "test")
        return self.client("/api/v1", headers={"Authorization": f"Bearer {token}"})

    def add_user(self, name, role=Role.TECHNICIAN):
        self.accounts.add_user(name, role, PASSWORD, "test")

    def log_in(self, name):
        browser = self.client()
        assert browser.post("/login", data={"name": name, "password": PASSWORD}).status_code == 303
        browser.headers["X-CSRF-Token"] = re.search(
            r'name="csrf" content="(\w+)"', browser.get("/status").text
        )[1]
        return browser

    def files(self, count=2, **attributes):
        return samples.study(self.folder / "files", count, **attributes)

    def store(self, count=2, **attributes):
        """The instances of a study that is complete."""
        with contextlib.closing(self.archive.import_delivery()) as delivery:
            return [delivery.copy(read_instance(each)) for each in self.files(count, **attributes)]

    def study(self, count=2, **attributes):
        return self.store(count, **attributes)[0].study.uid

    def send(self, title="DEFAULT", count=2, **attributes):
        """A study that stays in its quiet period."""
        files = self.files(count, **attributes)
        run("storescu", "-aec", title, "127.0.0.1", self.appliance.dicom.port, *files)
        return read_instance(files[0]).study.uid

    def order(self, **order):
        answer = self.api.post("/jobs", json=order)
        assert answer.status_code == 201, answer.text
        return answer.json()["id"]

    def job(self, job_id, state, reason=""):
        def reached():
            job = self.queue.jobs.get(job_id)
            assert job.state != "failed" or state == "failed", job.reason
            return job.state == state and reason in job.reason

        wait_for(reached, f"job {job_id} to be {state}")
        return self.api.get(f"/jobs/{job_id}").json()

    def image(self, disc):
        return self.home.output / f"{disc['disc_id']}-{disc['copy']}.iso"

    def audit(self, **query):
        return self.api.get("/audit", params=query).json()


def described(answer):
    """An answer's JSON, which has exactly the fields and types that the API's description gives."""
    request = answer.request
    path = request.url.path.removeprefix("/api/v1")
    route = next(
        route
        for section in SECTIONS
        for route in section.api.routes
        if request.method in route.methods and route.path_regex.fullmatch(path)
    )
    assert answer.status_code in route.responses, answer.text
    body = TypeAdapter(route.responses[answer.status_code]["model"])
    body.validate_json(answer.content, strict=True, extra="forbid")
    return answer.json()


@contextlib.contextmanager
def silent_peer():
    """The settings of a peer that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        yield {"ae_title": "SILENT", "host": "127.0.0.1", "port": port, "timeout": 600}


@functools.cache
def _closed_port():
    """Bound and never listened on, so that no other test's server can come to have it."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    atexit.register(holder.close)
    return holder.getsockname()[1]


def dead_peer(**more):
    return {"ae_title": "DEAD", "host": "127.0.0.1", "port": _closed_port()} | more


def put(pacs, folder, count=2, **attributes):
    """Store a study in Orthanc, and return its UID."""
    files = samples.study(folder / "files", count, **attributes)
    for each in files:
        pacs.rest("/instances", each.read_bytes())
    return read_instance(files[0]).study.uid


def refused(answer):
    """The status and the code of an error."""
    return answer.status_code, answer.json()["error"]["code"]
