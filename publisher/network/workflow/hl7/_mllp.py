"""The HL7 port: MLLP frames from listed senders, within limits of size and time."""

import contextlib
import logging
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator

from publisher._errors import DiscpubError
from publisher.network.workflow._access import is_listed
from publisher.network.workflow.hl7._message import SEGMENT, Hl7Error
from publisher.network.workflow.hl7._receiver import Receiver, refusal
from publisher.settings._workflow import Hl7Settings

log = logging.getLogger(__name__)

#: A RIS keeps its connection for weeks. When there are more, the longest silent one is closed.
MAX_CONNECTIONS = 16
_START, _END = b"\x0b", b"\x1c"
#: Enough of a message that is too large to answer it by its header.
_HEAD = 8192


class MllpServer:
    def __init__(self, settings: Callable[[], Hl7Settings], receiver: Receiver) -> None:
        self._settings = settings
        self._receiver = receiver
        self._lock = threading.Lock()
        #: Each with when its last message came.
        self._connections: dict[socket.socket, float] = {}
        self._threads: list[threading.Thread] = []
        self.port = 0

    def start(self) -> None:
        host, port = self._settings().bind, self._settings().port
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
            listener = socket.create_server(address, family=family, dualstack_ipv6=host == "::")
        except (OSError, ValueError) as error:
            cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
            raise DiscpubError(
                f"Cannot listen for HL7 on {host} port {port}: {cause}. "
                "Change `bind` or `port` in [hl7]."
            ) from error
        listener.setblocking(False)
        self.port = listener.getsockname()[1]
        self._bell, bell = socket.socketpair()
        self._acceptor = threading.Thread(
            target=self._accept, args=(listener, bell), name="hl7-listener", daemon=True
        )
        self._acceptor.start()
        log.info("Listening for HL7 on %s port %d.", host, self.port)

    def alive(self) -> bool:
        return self._acceptor.is_alive()

    def stop(self) -> None:
        """Senders send again whatever has not been acknowledged."""
        self._bell.close()
        self._acceptor.join()
        with self._lock:
            for connection in self._connections:
                _shut(connection)
        for thread in self._threads:
            thread.join()

    def _accept(self, listener: socket.socket, bell: socket.socket) -> None:
        with listener, bell:
            poll = select.poll()
            poll.register(listener, select.POLLIN)
            poll.register(bell, select.POLLIN)
            while bell.fileno() not in dict(poll.poll()):
                try:
                    connection, (address, *_) = listener.accept()
                except OSError:
                    time.sleep(0.1)  # Out of descriptors, for one: do not spin.
                    continue
                if is_listed(address, self._settings().senders):
                    self._admit(connection, address)
                else:
                    log.warning("Turned %s away: it is not in `senders` of [hl7].", address)
                    connection.close()

    def _admit(self, connection: socket.socket, address: str) -> None:
        with self._lock:
            if len(self._connections) >= MAX_CONNECTIONS:
                oldest = min(self._connections, key=self._connections.__getitem__)
                del self._connections[oldest]
                _shut(oldest)
            self._connections[connection] = time.monotonic()
        thread = threading.Thread(
            target=self._serve, args=(connection, address), name="hl7", daemon=True
        )
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        thread.start()

    def _serve(self, connection: socket.socket, address: str) -> None:
        try:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for data, problem in _frames(connection, self._settings):
                settings = self._settings()
                with self._lock:
                    admitted = settings.enabled and is_listed(address, settings.senders)
                    if not admitted or connection not in self._connections:
                        return
                    self._connections[connection] = time.monotonic()
                if problem:
                    answers = refusal(data, address, Hl7Error(SEGMENT, problem, reject=True))
                else:
                    answers = self._receiver.answer(data, address)
                connection.settimeout(settings.message_seconds)
                for answer in answers:
                    connection.sendall(_START + answer + _END + b"\r")
        except OSError as error:
            log.info("The HL7 connection of %s broke off: %s.", address, error)
        finally:
            with self._lock:
                self._connections.pop(connection, None)
            connection.close()


def _frames(
    connection: socket.socket, current: Callable[[], Hl7Settings]
) -> Iterator[tuple[bytes, str]]:
    """Each message; or its beginning, and why it cannot be taken."""
    chunk = b""
    while True:
        connection.settimeout(None)
        while not (chunk := chunk.lstrip(b"\r\n\0 ")):
            if not (chunk := connection.recv(1 << 16)):
                return
        if not chunk.startswith(_START):
            yield chunk, "The message is not in an MLLP frame: it must begin with byte 0B."
            return
        settings = current()
        limit, deadline = settings.max_message_mb * 1e6, time.monotonic() + settings.message_seconds
        data, size, chunk = bytearray(), 0, chunk[1:]
        while True:
            piece, ended, chunk = chunk.partition(_END)
            size += len(piece)
            # The rest of a message that is too large is read and dropped, or its sender would
            # still be writing, and never see the answer.
            data += piece
            if size > limit:
                del data[_HEAD:]
            if ended:
                break
            try:
                connection.settimeout(max(deadline - time.monotonic(), 1e-6))
                if not (chunk := connection.recv(1 << 16)):
                    yield bytes(data), "The message has no end: it must close with bytes 1C 0D."
                    return
                if time.monotonic() > deadline:
                    raise TimeoutError
            except TimeoutError:
                yield bytes(data), f"The message did not end within {settings.message_seconds:g} s."
                return
        if size > limit:
            yield bytes(data), f"The message is over the limit of {settings.max_message_mb:g} MB."
        else:
            # A sender that broke off starts afresh; what it had sent must not join the next.
            yield bytes(data.rpartition(_START)[2]), ""


def _shut(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
