"""Orthanc and DCMTK's servers as peers, on free loopback ports.

None of them has a setting for the address of its DICOM port, so each runs with loopback.c
preloaded, and is stopped at once should it listen anywhere else.
"""

import atexit
import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import tempfile
import urllib.request
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

from pydicom import dcmread

from tests.support.tools import free_port, run, tool, wait_for

_LOOPBACK = {"0100007F", "00000000000000000000000001000000"}


@dataclass
class Peer:
    title: str
    port: int
    #: Where it keeps what it receives.
    folder: Path
    log: Path

    def settings(self, **more):
        """Its [peers.NAME] table."""
        return {"ae_title": self.title, "host": "127.0.0.1", "port": self.port} | more

    def send(self, files, *flags):
        run("storescu", "-R", *flags, "-aec", self.title, "127.0.0.1", self.port, *files)

    def datasets(self):
        """What a DCMTK server has stored, by SOP Instance UID."""
        files = (path for path in self.folder.iterdir() if path.name != "index.dat")
        return {each.SOPInstanceUID: each for each in map(dcmread, files)}


@dataclass
class Orthanc(Peer):
    http_port: int

    def rest(self, path, body=None, method=None):
        """GET, or POST with a body of bytes or JSON. A JSON answer is decoded."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        url = f"http://127.0.0.1:{self.http_port}{path}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(urllib.request.Request(url, data, method=method), timeout=120) as answer:
            content = answer.read()
            is_json = "json" in answer.headers.get("Content-Type", "")
        return json.loads(content) if is_json else content

    def know(self, name, title, port, **more):
        """Register a modality on loopback."""
        entry = {"AET": title, "Host": "127.0.0.1", "Port": port} | more
        self.rest(f"/modalities/{name}", entry, "PUT")

    def datasets(self):
        files = (self.rest(f"/instances/{each}/file") for each in self.rest("/instances"))
        return {each.SOPInstanceUID: each for each in map(dcmread, map(BytesIO, files))}


@contextlib.contextmanager
def orthanc(folder, title="ORTHANC", port=None, **configuration):
    """Keywords are Orthanc's own settings. Tell it of us with `know`."""
    peer = Orthanc(title, port or free_port(), *places(folder), free_port())
    settings = {
        "StorageDirectory": str(peer.folder),
        "IndexDirectory": str(peer.folder),
        "TemporaryDirectory": str(folder),
        "Plugins": [],
        "DicomAet": title,
        "DicomPort": peer.port,
        "HttpPort": peer.http_port,
        "HttpThreadsCount": 4,
        "RemoteAccessAllowed": False,
        "SyncStorageArea": False,
        "SaveJobs": False,
        "DicomScuTimeout": 60,
        "DicomAssociationCloseDelay": 0,
    } | configuration
    (folder / "orthanc.json").write_text(json.dumps(settings))
    with running(peer, ["Orthanc", folder / "orthanc.json"], peer.port, peer.http_port):
        yield peer


@contextlib.contextmanager
def storescp(folder, *flags, title="STORESCP", port=None):
    """It takes uncompressed syntaxes; "+xa" makes that all, and "+xi" Implicit VR only."""
    peer = Peer(title, port or free_port(), *places(folder))
    with running(peer, ["storescp", *flags, "-aet", title, "-od", peer.folder, peer.port]):
        yield peer


@contextlib.contextmanager
def dcmqrscp(folder, *flags, title="DCMQRSCP", port=None, destinations=None):
    """`destinations` has the loopback port of each AE title that it may move to."""
    peer = Peer(title, port or free_port(), *places(folder))
    hosts = [f"h{p} = ({name}, 127.0.0.1, {p})" for name, p in (destinations or {}).items()]
    lines = [
        f"NetworkTCPPort = {peer.port}\nMaxPDUSize = 16384\nMaxAssociations = 16",
        *("HostTable BEGIN", *hosts, "HostTable END", "VendorTable BEGIN", "VendorTable END"),
        *("AETable BEGIN", f"{title} {peer.folder} RW (500, 1024mb) ANY", "AETable END", ""),
    ]
    (folder / "dcmqrscp.cfg").write_text("\n".join(lines))
    with running(peer, ["dcmqrscp", *flags, "-c", folder / "dcmqrscp.cfg"]):
        yield peer


def loopback_environment():
    """For any other program that listens, such as `movescu --port`."""
    return {**os.environ, "TCP_NODELAY": "1", "LD_PRELOAD": _loopback_library()}


@functools.cache
def _loopback_library():
    folder = tempfile.mkdtemp(prefix="loopback-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    library = f"{folder}/loopback.so"
    run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("loopback.c"))
    return library


def places(folder):
    (folder / "stored").mkdir(parents=True, exist_ok=True)
    return folder / "stored", folder / "log.txt"


@contextlib.contextmanager
def running(peer, command, *ports):
    with peer.log.open("ab") as log:
        process = subprocess.Popen(
            [tool(command[0]), *map(str, command[1:])],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=loopback_environment(),
            process_group=0,
        )

    def listening():
        assert process.poll() is None, peer.log.read_text(errors="replace")
        addresses = [_listeners(port) for port in ports or [peer.port]]
        assert all(each <= _LOOPBACK for each in addresses), f"{command[0]} is not on loopback"
        return all(addresses)

    try:
        wait_for(listening, f"{command[0]} to listen")
        yield
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)  # dcmqrscp forks for each association.
        process.wait()


def _listeners(port):
    """The addresses on which a port is open, as the kernel writes them."""
    tables = (path.read_text() for path in Path("/proc/net").glob("tcp*"))
    rows = (line.split() for table in tables for line in table.splitlines()[1:])
    return {row[1][:-5] for row in rows if row[3] == "0A" and row[1].endswith(f":{port:04X}")}
