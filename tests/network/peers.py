"""DCMTK's storescp as a peer."""

import contextlib
import socket
import subprocess

from publisher.network._outgoing import Destination
from tests.support.tools import free_port, tool, wait_for


@contextlib.contextmanager
def storescp(folder, *flags, tls=None):
    port = free_port()
    command = [tool("storescp"), "-od", folder, *flags, port]
    process = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)

    def listening():
        assert process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(listening, "storescp")
        yield Destination("STORESCP", "127.0.0.1", port, tls)
    finally:
        process.kill()
        process.wait()
