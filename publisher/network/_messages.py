"""DIMSE messages in P-DATA-TF PDUs (PS3.8 9.3.5 and Annex E), streamed in both directions."""

import struct
import threading
from collections.abc import Callable
from typing import BinaryIO, Protocol

from publisher.network import _commands
from publisher.network._commands import NO_DATA_SET, Command
from publisher.network._errors import ProtocolError
from publisher.network._trace import Trace
from publisher.network._wire import Wire

MAX_COMMAND = 64 << 10
#: For data sets that are held in memory: all but those of C-STORE. A commitment request for
#: 100,000 instances takes about 12 MB.
MAX_DATA_SET = 32 << 20

_PDV_HEADER = struct.Struct(">LBB")
_HEADERS = struct.Struct(">BxLLBB")
_COMMAND, _LAST = 1, 2
_MAX_FRAGMENT = 256 << 10


class Sink(Protocol):
    """Takes one message's data set. Exactly one of finish() and discard() is called."""

    def write(self, piece: memoryview) -> None: ...
    def finish(self) -> None: ...
    def discard(self) -> None: ...


class Collected:
    """A data set gathered in memory."""

    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        self._deliver = deliver
        self._data = bytearray()

    def write(self, piece: memoryview) -> None:
        if len(self._data) + len(piece) > MAX_DATA_SET:
            raise ProtocolError(f"a message is larger than {MAX_DATA_SET >> 20} MiB")
        self._data += piece

    def finish(self) -> None:
        self._deliver(bytes(self._data))

    def discard(self) -> None:
        self._data.clear()


class Ignored:
    """A data set that is read only to get to its end."""

    def __init__(self, then: Callable[[], None] = lambda: None) -> None:
        self._then = then

    def write(self, piece: memoryview) -> None:
        pass

    def finish(self) -> None:
        self._then()

    def discard(self) -> None:
        pass


class Messages:
    def __init__(self, wire: Wire, trace: Trace, route: Callable[[int, Command], Sink]) -> None:
        self._wire = wire
        self._trace = trace
        self._route = route
        self._sending = threading.Lock()
        self._context: int | None = None
        self._command = bytearray()
        self._sink: Sink | None = None

    @property
    def under_way(self) -> bool:
        """Part of a message has come."""
        return self._context is not None

    def read_pdu(self, length: int) -> None:
        """Take the body of a P-DATA-TF PDU."""
        while length:
            if length < _PDV_HEADER.size:
                raise ProtocolError("a PDU ends inside the header of a fragment")
            size, context, flags = _PDV_HEADER.unpack(self._wire.read(_PDV_HEADER.size))
            length -= size + 4
            if size < 2 or length < 0:
                raise ProtocolError("a fragment does not fit its PDU")
            if self._context not in (None, context):
                raise ProtocolError("a message changes its presentation context")
            self._context = context
            if flags & _COMMAND:
                self._read_command(context, size - 2, bool(flags & _LAST))
            elif self._sink is None:
                raise ProtocolError("a data set came without a command")
            else:
                for piece in self._wire.pieces(size - 2):
                    self._sink.write(piece)
                if flags & _LAST:
                    self._finish(self._sink)

    def discard(self) -> None:
        """Drop the message that was cut off, if any."""
        sink, self._sink = self._sink, None
        if sink is not None:
            sink.discard()

    def send(self, context: int, command: Command, data: BinaryIO | None, max_pdu: int) -> None:
        """Send a message, with `data` from its position to its end. `max_pdu` is the peer's."""
        size = max(2, min((max_pdu or _MAX_FRAGMENT) - _PDV_HEADER.size, _MAX_FRAGMENT)) & ~1
        fragment = data.read(size) if data else b""
        encoded = _commands.encode(command | {"CommandDataSetType": 1 if fragment else NO_DATA_SET})
        pdus = b"".join(
            _pdu(context, _COMMAND, encoded[start : start + size], start + size >= len(encoded))
            for start in range(0, len(encoded), size)
        )
        self._trace.command("sent", context, command)
        with self._sending:
            while data and fragment:
                following = data.read(size)
                pdus += _pdu(context, 0, fragment, not following)
                fragment = following
                if following:
                    self._wire.send(pdus)
                    pdus = b""
            self._wire.send(pdus)

    def _read_command(self, context: int, length: int, last: bool) -> None:
        if self._sink is not None:
            raise ProtocolError("a command came where a data set was due")
        if len(self._command) + length > MAX_COMMAND:
            raise ProtocolError(f"a command is larger than {MAX_COMMAND >> 10} KiB")
        self._command += self._wire.read(length)
        if last:
            command = _commands.decode(bytes(self._command))
            self._command.clear()
            self._trace.command("received", context, command)
            self._sink = self._route(context, command)
            if command["CommandDataSetType"] == NO_DATA_SET:
                self._finish(self._sink)

    def _finish(self, sink: Sink) -> None:
        self._sink = self._context = None
        sink.finish()


def _pdu(context: int, flags: int, fragment: bytes, last: bool) -> bytes:
    # Fragments are of even length (PS3.8 E.2), which only a deflated data set may fail to be.
    fragment += b"\0" * (len(fragment) % 2)
    size = len(fragment) + 2
    return _HEADERS.pack(4, size + 4, size, context, flags | (_LAST if last else 0)) + fragment
