"""Where each message of an established association goes."""

import collections
import logging
import queue
import time
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

from pynetdicom import evt
from pynetdicom.presentation import PresentationContext

from publisher.network import _commands
from publisher.network._associate_pdus import PDU_HEADER
from publisher.network._commands import C_CANCEL_RQ, C_STORE_RQ, RESPONSE, Command
from publisher.network._errors import ProtocolError
from publisher.network._messages import Collected, Ignored, Messages, Sink
from publisher.network._service import Handlers
from publisher.network._storage import Storage
from publisher.network._trace import Trace
from publisher.network._wire import Wire
from publisher.settings._dicom import DicomSettings

log = logging.getLogger(__name__)

#: No asynchronous window is negotiated, so a peer should have just one request outstanding.
MAX_WAITING_REQUESTS = 8

# PS3.7 Annex C.
_PENDING = (0xFF00, 0xFF01)
_CLASS_NOT_SUPPORTED, _UNRECOGNIZED_OPERATION = 0x0122, 0x0211
#: PS3.4 H.3.2.2.1: a printer reports on the context of its Meta SOP Class.
_MEMBERS = {"1.2.840.10008.5.1.1.9": ("1.2.840.10008.5.1.1.16",)}
_EVENTS = {
    field: getattr(evt, "EVT_" + name.replace("-", "_"))
    for field, name in _commands.OPERATIONS.items()
    if field != C_CANCEL_RQ
}

_Message = tuple[int, Command, bytes]


class Exchange:
    """Instances are stored by the reader as they come; other requests wait for serve()."""

    #: Both are set when the association is established.
    contexts: Mapping[int, PresentationContext] = {}
    send: Callable[[int, Command], None]

    def __init__(
        self,
        wire: Wire,
        settings: DicomSettings,
        trace: Trace,
        handlers: Mapping[str, Handlers],
        storage: Storage | None,
    ) -> None:
        """`handlers` are by SOP class."""
        wire.timeout = settings.read_timeout
        wire.widen()
        self.wire = wire
        self.trace = trace
        #: None marks the end.
        self.responses: queue.SimpleQueue[_Message | None] = queue.SimpleQueue()
        #: By the ID of the message that is cancelled.
        self.cancelled: dict[int, Command] = {}
        self.deferred: collections.deque[Callable[[], None]] = collections.deque()
        self._settings = settings
        self._handlers = handlers
        self._storage = storage
        self._messages = Messages(wire, trace, self._route)
        self._requests: queue.SimpleQueue[_Message | None] = queue.SimpleQueue()
        self._open_requests: list[int] = []
        self._serving = False
        self._response_due = False

    def await_pdu(self) -> bool:
        """Whether a PDU is coming. Raises when the peer has been silent for too long."""
        if self._messages.under_way:
            if not self.wire.next_pdu(self.wire.timeout):
                raise ProtocolError(
                    f"the peer fell silent in a message for {self.wire.timeout:g} s"
                )
            return True
        limit = self._settings.idle_timeout
        if self._serving or self._response_due:
            return self.wire.next_pdu(limit)
        left = self.wire.active + limit - time.monotonic()
        if self.wire.next_pdu(left):
            return True
        if left <= 0:
            raise ProtocolError(f"it was idle for {limit:g} s")
        return False

    def read_data(self, length: int) -> None:
        # Some senders leave a fragment's header out of the count.
        if length > self._settings.max_pdu + PDU_HEADER.size:
            raise ProtocolError(f"a PDU has {length} bytes; `max_pdu` is {self._settings.max_pdu}")
        self._messages.read_pdu(length)

    def write(self, context: int, command: Command, data: BinaryIO | None, max_pdu: int) -> None:
        if command["CommandField"] in _EVENTS:
            self._response_due = True
        self._messages.send(context, command, data, max_pdu)

    def finish(self) -> None:
        """For the reader: no more messages will come."""
        try:
            self._messages.discard()
            if self._storage is not None:
                self._storage.close()
        except Exception:  # The connection must be closed and the threads woken regardless.
            log.exception("The archive failed at the end of an association.")
        self._requests.put(None)
        self.responses.put(None)

    def serve(self, answer: Callable[[PresentationContext, Command, bytes], None]) -> None:
        """Answer requests in turn, until finish()."""
        while (request := self._requests.get()) is not None:
            context, command, data = request
            self._serving = True
            answer(self.contexts[context], command, data)
            self._open_requests.remove(command["MessageID"])
            while self.deferred:
                try:
                    self.deferred.popleft()()
                except Exception:
                    log.exception("What was to follow a %s failed.", _commands.name(command))
            self.wire.active = time.monotonic()
            self._serving = False

    def handler(self, context: PresentationContext, command: Command) -> tuple[Any, Any]:
        """A request's event, and its handler or None. The context decides, as it was negotiated."""
        event = _EVENTS[command["CommandField"]]
        return event, self._handlers.get(str(context.abstract_syntax), {}).get(event)

    def sending_context(self, sop_class: str, transfer_syntax: str) -> int:
        for number, context in self.contexts.items():
            terms = (context.abstract_syntax, context.transfer_syntax[0])
            if context.as_scu and terms == (sop_class, transfer_syntax):
                return number
        # What pynetdicom raises for a data set, and counts as a failed sub-operation.
        raise ValueError(f"The peer has not accepted {sop_class} in {transfer_syntax}.")

    def _route(self, number: int, command: Command) -> Sink:
        context = self.contexts.get(number)
        if context is None:
            raise ProtocolError(f"presentation context {number} was not accepted")
        field, sop_class = command["CommandField"], str(context.abstract_syntax)
        if field & RESPONSE:
            if not self._response_due:
                return Ignored()
            return Collected(lambda data: self._queue_response((number, command, data)))
        if field == C_CANCEL_RQ:
            if command["MessageIDBeingRespondedTo"] in self._open_requests:
                self.cancelled[command["MessageIDBeingRespondedTo"]] = command
            return Ignored()
        storing = field == C_STORE_RQ and context.as_scp and sop_class not in self._handlers
        if storing and self._storage is not None:
            syntax = str(context.transfer_syntax[0])
            return self._storage.receive(sop_class, syntax, command, lambda r: self.send(number, r))
        if self.handler(context, command)[1] is None:
            return self._refuse(number, command, _UNRECOGNIZED_OPERATION, "Not offered here")
        if _commands.sop_class(command) not in (sop_class, *_MEMBERS.get(sop_class, ())):
            return self._refuse(number, command, _CLASS_NOT_SUPPORTED, "Not the context's class")
        if len(self._open_requests) >= MAX_WAITING_REQUESTS:
            raise ProtocolError("the peer sends requests without awaiting the responses")
        self._open_requests.append(command["MessageID"])
        # A cancel that came too late must not hit a later request with the same ID.
        for message_id in self.cancelled.copy():
            if message_id not in self._open_requests[:-1] or message_id == command["MessageID"]:
                self.cancelled.pop(message_id, None)
        return Collected(lambda data: self._requests.put((number, command, data)))

    def _queue_response(self, response: _Message) -> None:
        self._response_due = response[1].get("Status") in _PENDING
        self.responses.put(response)

    def _refuse(self, number: int, command: Command, status: int, comment: str) -> Sink:
        return Ignored(lambda: self.send(number, _commands.response(command, status, comment)))
