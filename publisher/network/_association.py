"""pynetdicom's association, driven by events. No other module relies on pynetdicom's internals.

As it comes, an association polls in two threads, reads 4 KB at a time, queues whatever it is to
send without limit, and takes any message for the response that it awaits. Here its state machine,
ACSE, primitives and service classes stay, and the loops around them are replaced:

- The reader sleeps on the socket and hands each message to an `Exchange`.
- Whoever sends writes to the socket, so a slow peer slows the sender and not our memory.
- The association's own thread serves requests; responses have a separate queue.

tests/network/test_internals.py fails when the code that this builds on changes.
"""

import contextlib
import logging
import queue
import threading
from collections.abc import Callable, Iterable
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, cast

from pydicom.dataset import Dataset
from pydicom.uid import UID
from pynetdicom import AE, _config, dimse_messages, dimse_primitives, evt
from pynetdicom.association import Association
from pynetdicom.dimse import DIMSEServiceProvider
from pynetdicom.dul import DULServiceProvider
from pynetdicom.events import Event
from pynetdicom.fsm import TRANSITION_TABLE
from pynetdicom.pdu_primitives import A_P_ABORT
from pynetdicom.presentation import PresentationContext
from pynetdicom.sop_class import uid_to_service_class
from pynetdicom.transport import T_CONNECT

from publisher.dicom._instance import Instance
from publisher.network import _commands
from publisher.network._associate_pdus import ASSOCIATE_LENGTHS, PDU_HEADER, Answer, Roles
from publisher.network._commands import RESPONSE, Command
from publisher.network._errors import ConnectionLostError, ProtocolError
from publisher.network._exchange import Exchange
from publisher.network._service import Caller, Direct
from publisher.network._wire import LINGER, Wire

log = logging.getLogger(__name__)

# pynetdicom would log every query and answer, patients and all, and a line for each message.
_config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = False
_config.LOG_HANDLER_LEVEL = "none"
logging.getLogger("pynetdicom").setLevel(logging.WARNING)

# PS3.8 Tables 9-1 to 9-5, and the events of Table 9-10.
_ESTABLISHED, _AWAITING_RELEASE, _RELEASE_REQUESTED, _CLOSING = "Sta6", "Sta7", "Sta8", "Sta13"
_RELEASE_REPLY, _ABORTED, _CLOSED, _INVALID_PDU = "Evt13", "Evt16", "Evt17", "Evt19"
_P_DATA_TF = 4
_LENGTHS = {1: ASSOCIATE_LENGTHS, 2: ASSOCIATE_LENGTHS, 3: [4], 5: [4], 6: [4], 7: [4]}
_FIELDS = {name.replace("-", "_"): field for field, name in _commands.OPERATIONS.items()}
_DIMSE_HEADER = ("CommandGroupLength", "CommandField", "CommandDataSetType")


class StoredInstance(Dataset):
    """A file's data set for send_c_store(), or for a C-GET or C-MOVE handler to yield.

    It goes out from the disk byte for byte, so its own transfer syntax must have been accepted.
    """

    def __init__(self, instance: Instance) -> None:
        super().__init__()
        self.SOPClassUID = instance.sop_class
        self.SOPInstanceUID = instance.sop_uid
        self.instance = instance


class _Transport:
    """What the state machine and ACSE ask of a socket. This one is connected already."""

    _is_connected = True

    def __init__(self, dul: DULServiceProvider, wire: Wire) -> None:
        self._dul = dul
        self._wire = wire
        self._ready = threading.Event()
        self._ready.set()

    def connect(self, primitive: T_CONNECT) -> None:
        primitive.result = "Evt2"
        self._dul.to_provider_queue.put(primitive)

    def send(self, pdu: bytes) -> None:
        with contextlib.suppress(ConnectionLostError):  # The reader reports it.
            self._wire.send(pdu)

    def close(self) -> None:
        self._wire.shut()

    _shutdown_socket = close


class _UpperLayer(DULServiceProvider):
    """Whichever thread has an event runs the state machine on it."""

    def __init__(self, link: "Link", exchange: Exchange) -> None:
        super().__init__(link)
        self.daemon = True
        self.socket = cast(Any, _Transport(self, exchange.wire))
        self._link = link
        self._exchange = exchange
        self._turn = threading.RLock()

    @property
    def state(self) -> str:
        return self.state_machine.current_state

    def send_pdu(self, primitive: Any) -> None:
        with self._turn:
            self.to_provider_queue.put(primitive)
            while self._process_recv_primitive():
                if not self._act(self.event_queue.get()):
                    self.to_provider_queue.get()  # The association ended in the meantime.

    def run_reactor(self) -> None:
        link, wire = self._link, self._exchange.wire
        try:
            while not self._kill_thread and self.state != _CLOSING:
                if self._exchange.await_pdu():
                    self._read_pdu(wire)
        except ConnectionLostError as error:
            link.note_fault(str(error))
        except ProtocolError as error:
            link.note_fault(str(error))
            self._act(_INVALID_PDU)
        except Exception:
            log.exception("An association failed unexpectedly.")
            link.note_fault("an internal error")
            self._act(_INVALID_PDU)
        finally:
            link.is_aborted = not link.is_released
            link.is_established = False
            self._exchange.trace.note("released" if link.is_released else f"ended: {link.fault}")
            self._exchange.finish()
            if self.state == _CLOSING:
                wire.linger()
            wire.close()
            self._act(_CLOSED)
            self.to_user_queue.put(A_P_ABORT())  # Wakes ACSE in whatever state.
            link.over.set()

    def _read_pdu(self, wire: Wire) -> None:
        header = wire.read(PDU_HEADER.size)
        kind, length = PDU_HEADER.unpack(header)
        if kind == _P_DATA_TF and self.state in (_ESTABLISHED, _AWAITING_RELEASE):
            if not self._link.is_established:
                self._link.negotiated.wait(wire.timeout)
            self._exchange.read_data(length)
            return
        if length not in _LENGTHS.get(kind, ()):
            raise ProtocolError(f"an unexpected PDU came, of type {kind:02X}H and {length} bytes")
        data = bytearray(header + wire.read(length))
        try:
            pdu, event = self._decode_pdu(data)
            cast(Any, pdu).to_primitive()
        except Exception as error:  # The decoder raises what it happens to meet.
            raise ProtocolError(f"a PDU of type {kind:02X}H is malformed") from error
        with self._turn:
            self._recv_pdu.put(pdu)
            self._act(event)
            if self.state == _RELEASE_REQUESTED:
                # Taken here, or a service class would see it and cut its answers short.
                self._link.acse.is_release_requested()
                self._exchange.finish()
            elif event == _ABORTED:
                self._link.note_fault("the peer aborted it")
            elif self.state == _CLOSING:
                self._link.note_fault(f"a PDU of type {kind:02X}H came out of turn")
            elif event == _RELEASE_REPLY:
                self._link.is_released = True

    def _act(self, event: str) -> bool:
        with self._turn:
            possible = (event, self.state) in TRANSITION_TABLE
            if possible:
                self.state_machine.do_action(event)
            return possible


class _Dimse(DIMSEServiceProvider):
    def __init__(self, link: "Link", exchange: Exchange) -> None:
        super().__init__(link)
        self._link = link
        self._exchange = exchange
        self.cancel_req = cast(Any, exchange.cancelled)

    def send_msg(self, primitive: Any, context_id: int) -> None:
        operation = type(primitive).__name__
        field = _FIELDS[operation]
        if primitive.MessageIDBeingRespondedTo is not None and operation != "C_CANCEL":
            field |= RESPONSE
        command: Command = {"CommandField": field}
        name = _commands.name(command)
        for keyword in dimse_messages._COMMAND_SET_KEYWORDS[name]:
            value = None if keyword in _DIMSE_HEADER else getattr(primitive, keyword, None)
            if value is not None:
                command[keyword] = value
        data = getattr(primitive, _data_keyword(name), None)
        self._link.send(context_id, command, BytesIO(data.getvalue()) if data else None)

    def get_msg(self, block: bool = False) -> Any:
        """The next response. Requests never come this way."""
        try:
            message = self._exchange.responses.get(block, self.dimse_timeout)
            if message is None:
                self._exchange.responses.put(None)  # The end is for later callers too.
                return None, None
            return message[0], _primitive(*message[1:])
        except queue.Empty:
            self._link.note_fault(f"no response came in {self.dimse_timeout:g} s")
        except ProtocolError as error:
            self._link.note_fault(str(error))
        self._link.abort()
        return None, None


class Link(Association):
    """A pynetdicom association, in either direction: `event.assoc` in a service's handlers.

    Any thread may send a request on it, one request at a time.
    """

    # No loop competes for responses, so there is none to pause before a request is sent.
    _is_paused = property(lambda self: True, lambda self, value: None)

    #: On an incoming association.
    caller: Caller

    def __init__(self, ae: AE, mode: str, exchange: Exchange) -> None:
        super().__init__(ae, mode)
        self.exchange = exchange
        self.dul: _UpperLayer = _UpperLayer(self, exchange)
        self.dimse = _Dimse(self, exchange)
        #: Why the association ended other than by release.
        self.fault = ""
        #: Called before a peer's release request is answered.
        self.on_release: Callable[[], None] = lambda: None
        self.negotiated = threading.Event()
        self.over = threading.Event()
        self._peer_max_pdu = 0

    def accept(self, calling: str, called: str, answers: Iterable[Answer], max_pdu: int) -> None:
        """Take over an association that has been accepted on the wire."""
        # The setters refuse blank titles.
        self.requestor._ae_title, self.acceptor._ae_title = calling, called
        for answer in answers:
            context, roles = PresentationContext(), answer.roles or Roles()
            context._context_id = answer.id
            context._abstract_syntax = UID(answer.sop_class)
            context._transfer_syntax = [UID(answer.syntax)]
            context._as_scp, context._as_scu = roles.scu, roles.scp
            context.result = 0
            self._accepted_cx[answer.id] = context
        self.dul.state_machine.transition(_ESTABLISHED)
        self.is_established = True
        self._begin(max_pdu)

    def request(self) -> None:
        """Negotiate as the requestor."""
        # No sooner: the state machine has no place for a PDU that comes before our request.
        self.bind(evt.EVT_REQUESTED, lambda event: self.dul.start())
        try:
            self.acse.negotiate_association()
            if self.is_aborted:  # The reader may have seen the end before ACSE saw the answer.
                self.is_established = False
            if self.is_established:
                self._begin(self.acceptor.maximum_length or 0)
        finally:
            self.negotiated.set()
            if self.dul.ident is None:
                self.exchange.wire.close()

    def _begin(self, peer_max_pdu: int) -> None:
        self._peer_max_pdu = peer_max_pdu
        self.exchange.contexts = self._accepted_cx
        self.exchange.send = self.send
        self.negotiated.set()
        self.start()

    def read_to_end(self) -> None:
        """Be the reader of an accepted association, until it ends and its handlers return."""
        self.dul.run_reactor()
        self.join()

    def run_reactor(self) -> None:
        self.exchange.serve(self._serve)
        if self.dul.state == _RELEASE_REQUESTED and self.is_established:
            self.is_released, self.is_established = True, False
            self.on_release()
            self.acse.send_release(is_response=True)
            if not self.over.wait(LINGER):
                self.exchange.wire.shut()

    def _serve(self, context: PresentationContext, command: Command, data: bytes) -> None:
        if not self.is_established:
            return
        event, handler = self.exchange.handler(context, command)
        try:
            if isinstance(handler, Direct):
                handler.answer(self, context, command, data)
                return
            self.bind(event, handler)
            request = _primitive(command, data)
            if not request.is_valid_request:
                raise ProtocolError(f"a {_commands.name(command)} lacks a required parameter")
            uid_to_service_class(str(context.abstract_syntax))(self).SCP(request, context)
        except ProtocolError as error:
            self.note_fault(str(error))
            self.abort()
        except Exception:
            log.exception("Serving a %s failed unexpectedly.", _commands.name(command))
            self.note_fault("an internal error")
            self.abort()

    def after_response(self, action: Callable[[], None]) -> None:
        """For a handler: run `action` once the response is sent, as a report on a request needs.

        It runs even if the association has ended; a request sent then raises RuntimeError, or gets
        an empty status.
        """
        self.exchange.deferred.append(action)

    def send(self, context: int, command: Command, data: BinaryIO | None = None) -> None:
        """Send one message. If the association has ended, nothing happens."""
        if self.dul.state not in (_ESTABLISHED, _RELEASE_REQUESTED):
            return
        try:
            self.exchange.write(context, command, data, self._peer_max_pdu)
        except ConnectionLostError as error:
            self.note_fault(str(error))
            self.is_established = False
        except OSError as error:  # Half a message cannot be taken back.
            self.note_fault(f"a file could not be read: {error.strerror}")
            self.abort()

    def send_c_store(
        self,
        dataset: str | Path | Dataset,
        msg_id: int = 1,
        priority: int = 2,
        originator_aet: str | None = None,
        originator_id: int | None = None,
    ) -> Dataset:
        if not isinstance(dataset, StoredInstance) or not self.is_established:
            return super().send_c_store(dataset, msg_id, priority, originator_aet, originator_id)
        instance = dataset.instance
        command = {
            "CommandField": _commands.C_STORE_RQ,
            "MessageID": msg_id,
            "Priority": priority,
            "AffectedSOPClassUID": instance.sop_class,
            "AffectedSOPInstanceUID": instance.sop_uid,
            "MoveOriginatorApplicationEntityTitle": originator_aet,
            "MoveOriginatorMessageID": originator_id,
        }
        context = self.exchange.sending_context(instance.sop_class, instance.transfer_syntax)
        with instance.path.open("rb") as file:
            file.seek(instance.data_offset)
            self.send(context, {k: v for k, v in command.items() if v is not None}, file)
        _, response = self.dimse.get_msg(block=True)
        return Dataset() if response is None else self._check_received_status(response)

    def release(self) -> None:
        if self.is_established and self.dul.state == _ESTABLISHED:
            self.acse.negotiate_release()

    def note_fault(self, reason: str) -> None:
        if not self.is_released:
            self.fault = self.fault or reason

    def _abort_blocking(self, block: bool = True) -> None:
        """pynetdicom makes this the `abort` method."""
        if not self.is_released:
            unanswered = self.is_requestor and not self.negotiated.is_set()
            self.note_fault(
                f"no answer came in {self.acse_timeout:g} s" if unanswered else "we aborted it"
            )
            self.exchange.wire.hurry()
            self.acse.send_abort(0)
        self.kill()

    def kill(self) -> None:
        self.is_established = False
        self.exchange.wire.shut()

    def _handle_no_response(self) -> None:
        """get_msg() has dealt with it. A peer that asks for release instead is not aborted."""


def link_of(event: Event) -> Link:
    """The association that a handler is called for."""
    return cast(Link, event.assoc)


def unconnected(ae: AE) -> Association:
    """What pynetdicom's C-MOVE provider expects when its destination cannot be reached."""
    association = Association(ae, "requestor")
    association.dul.socket = cast(Any, BytesIO())  # All that it does with it is close().
    return association


def _data_keyword(message_name: str) -> str:
    return dimse_messages._DATASET_KEYWORDS.get(message_name.replace("-", "_"), "")


def _primitive(command: Command, data: bytes) -> Any:
    name = _commands.name(command)
    primitive = getattr(dimse_primitives, name.rpartition("-")[0].replace("-", "_"))()
    for keyword, value in command.items():
        if hasattr(primitive, keyword):
            try:
                setattr(primitive, keyword, value)
            except (TypeError, ValueError) as error:
                raise ProtocolError(f"a {name} has an invalid {keyword}") from error
    if keyword := _data_keyword(name):
        setattr(primitive, keyword, BytesIO(data))
    return primitive
