"""One TCP or TLS connection: read by one thread, written by any, and never waited on for ever.

The socket is non-blocking, and each call on it is made under a lock, because OpenSSL lets no two
threads use a connection at once. Waiting is done outside that lock, in poll(), which unlike
select() takes descriptors above 1023.
"""

import contextlib
import select
import socket
import ssl
import threading
import time
from collections.abc import Iterator

from publisher.network._errors import ConnectionLostError, ProtocolError

#: Seconds that a peer has to close the connection after our last PDU (ARTIM, PS3.8 9.1.5).
LINGER = 0.5

_FIRST_BUFFER = 16 << 10
_BUFFER = 256 << 10
_TLS_HANDSHAKE = b"\x16"
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)


def describe(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the certificate is not trusted ({error.verify_message.rstrip('.')})"
    if isinstance(error, ssl.SSLError) and getattr(error, "reason", None):
        return "TLS: " + error.reason.replace("_", " ").lower()
    return error.strerror or str(error)


class Wire:
    def __init__(self, connection: socket.socket, timeout: float) -> None:
        connection.setblocking(False)
        with contextlib.suppress(OSError):  # A connection that is already reset fails on reading.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        #: Seconds that the peer may keep us waiting over one PDU, in either direction.
        self.timeout = timeout
        #: When the last byte came or went, on the monotonic clock.
        self.active = time.monotonic()
        self._patience = timeout
        self._socket = connection
        self._descriptor = connection.fileno()
        self._calling = threading.Lock()
        self._sending = threading.Lock()
        self._hurried = self._may_widen = False
        self._buffer = memoryview(bytearray(_FIRST_BUFFER))
        self._start = self._end = 0

    @property
    def encrypted(self) -> bool:
        return isinstance(self._socket, ssl.SSLSocket)

    def opens_with_tls(self) -> bool:
        """Whether the first byte starts a TLS record; no PDU has that type."""
        self._await(select.POLLIN)
        try:
            first = self._socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            raise ConnectionLostError(describe(error)) from error
        if not first:
            raise ConnectionLostError("the connection was closed")
        return first == _TLS_HANDSHAKE

    def start_tls(self, context: ssl.SSLContext, server_name: str | None = None) -> None:
        """Shake hands: as the client if `server_name` is given, else as the server."""
        try:
            with self._calling:
                self._socket = secure = context.wrap_socket(
                    self._socket,
                    server_side=server_name is None,
                    server_hostname=server_name,
                    do_handshake_on_connect=False,
                )
            while True:
                try:
                    with self._calling:
                        return secure.do_handshake()
                except ssl.SSLWantReadError:
                    self._await(select.POLLIN)
                except ssl.SSLWantWriteError:
                    self._await(select.POLLOUT)
        except OSError as error:
            raise ProtocolError(f"the TLS handshake failed: {describe(error)}") from error

    def next_pdu(self, seconds: float) -> bool:
        """Wait for the first byte of a PDU, and give the peer `timeout` for the rest."""
        deadline = time.monotonic() + seconds
        while self._start == self._end and (event := self._fill()):
            if not self._poll(event, deadline - time.monotonic()):
                return False
        self._patience = self.timeout
        return True

    def read(self, length: int) -> bytes:
        if self._end - self._start >= length:
            self._start += length
            return bytes(self._buffer[self._start - length : self._start])
        whole = bytearray()
        for piece in self.pieces(length):
            whole += piece
        return bytes(whole)

    def pieces(self, length: int) -> Iterator[memoryview]:
        """The next bytes as they arrive, uncopied: each piece is good until the next is taken."""
        while length:
            while self._start == self._end and (event := self._fill()):
                self._await(event)
            start = self._start
            self._start = min(start + length, self._end)
            length -= self._start - start
            yield self._buffer[start : self._start]

    def widen(self) -> None:
        """Allow the large buffer, which is not spent on probes, nor before a small one fills."""
        self._may_widen = True

    def send(self, pdus: bytes) -> None:
        """Send whole PDUs. A failure shuts the connection, which the reader then learns."""
        rest = memoryview(pdus)
        with self._sending:
            deadline = time.monotonic() + self.timeout
            while rest:
                try:
                    with self._calling:
                        rest = rest[self._socket.send(rest) :]
                except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
                    if self._hurried or time.monotonic() > deadline:
                        self.shut()
                        raise ConnectionLostError("the peer stopped taking data") from None
                    self._poll(select.POLLOUT, 0.1)  # In short turns, so as to notice hurry().
                except OSError as error:
                    self.shut()
                    raise ConnectionLostError(describe(error)) from error
            self.active = time.monotonic()

    def hurry(self) -> None:
        """From now on, give up on sending rather than wait for the peer."""
        self._hurried = True

    def linger(self) -> None:
        """Let the peer close first: closing on unread data may destroy our last PDU."""
        deadline = time.monotonic() + LINGER
        with contextlib.suppress(ConnectionLostError):
            while (left := deadline - time.monotonic()) > 0:
                if event := self._fill():
                    self._poll(event, left)

    def shut(self) -> None:
        """End the connection from any thread, waking whoever waits on it."""
        with self._calling:
            if isinstance(self._socket, ssl.SSLSocket):
                with contextlib.suppress(OSError, ValueError):
                    self._socket.unwrap()  # Sends close_notify; the answer is not awaited.
            with contextlib.suppress(OSError):
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def close(self) -> None:
        """For the reading thread, once it has finished."""
        self.hurry()
        self.shut()
        with self._sending, self._calling:
            self._socket.close()
        # An association's parts refer to each other, so they wait for the garbage collector.
        self._buffer = memoryview(b"")
        self._start = self._end = 0

    def _fill(self) -> int:
        """Refill the buffer and return 0, or return the poll event that must come first."""
        if self._may_widen and self._end == len(self._buffer) == _FIRST_BUFFER:
            self._buffer = memoryview(bytearray(_BUFFER))
        try:
            with self._calling:
                count = self._socket.recv_into(self._buffer)
        except (BlockingIOError, ssl.SSLWantReadError):
            return select.POLLIN
        except ssl.SSLWantWriteError:
            return select.POLLOUT
        except OSError as error:
            raise ConnectionLostError(describe(error)) from error
        if not count:
            raise ConnectionLostError("the connection was closed")
        self._start, self._end = 0, count
        self.active = time.monotonic()
        return 0

    def _await(self, event: int) -> None:
        """Only time spent waiting counts against the peer, not the time that our disk takes."""
        began = time.monotonic()
        if not self._poll(event, self._patience):
            raise ProtocolError(f"the peer kept us waiting for {self.timeout:g} s")
        self._patience -= time.monotonic() - began

    def _poll(self, event: int, seconds: float) -> bool:
        if seconds <= 0:
            return False
        if event == select.POLLIN and _QUICKACK is not None:
            # A sender with Nagle's algorithm on holds back its last bytes until we acknowledge
            # the earlier ones, which Linux would put off for 40 ms. The option does not last.
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        poll = select.poll()
        poll.register(self._descriptor, event)
        return bool(poll.poll(seconds * 1000))
