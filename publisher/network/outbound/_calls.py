"""A call to a peer: one association, on which we ask and wait without going deaf to a cancel."""

import contextlib
import itertools
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from typing import Any

from pydicom.filereader import read_dataset
from pynetdicom.presentation import PresentationContext, build_context

from publisher._errors import CancelledError
from publisher.dicom._syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE
from publisher.network import _commands
from publisher.network._association import Link
from publisher.network._commands import Command
from publisher.network._errors import PeerError
from publisher.network._negotiation import VERIFICATION
from publisher.network._outgoing import MAX_CONTEXTS, associate
from publisher.network._peers import Turn, destination, outgoing_slot
from publisher.network._records import Record, encode_record, record_of
from publisher.network._trace import uid_name
from publisher.settings._model import Settings
from publisher.settings._peers import PeerSettings

PENDING = (0xFF00, 0xFF01)
_FIELDS = {name: field for field, name in _commands.OPERATIONS.items()}
#: Seconds between looks at `cancelled`, and for which a C-CANCEL's answer is awaited.
POLL, _CANCEL_PATIENCE = 0.2, 2.0
# PS3.4 Tables C.4-1 to C.4-3 and PS3.7 Annex C.
_MEANINGS = {
    0x0110: "processing failure",
    0x0111: "duplicate instance",
    0x0112: "no such instance",
    0x0122: "SOP class not supported",
    0x0124: "not authorized",
    0x0213: "out of resources",
    0xA700: "out of resources",
    0xA701: "it cannot count the matches",
    0xA702: "it cannot send the instances",
    0xA801: "it does not know the destination",
    0xA900: "it does not understand the keys",
    0xFE00: "cancelled",
}


class StatusError(PeerError):
    """The peer understood a request, and declined it."""


def never() -> bool:
    return False


def status_text(status: int) -> str:
    """Without the peer's Error Comment, which may name the patient and would reach the log."""
    meaning = _MEANINGS.get(status, "unable to process" if status >> 12 == 0xC else "")
    return f"status {status:04X}H" + f" ({meaning})" * bool(meaning)


def service_context(sop_class: str) -> PresentationContext:
    return build_context(sop_class, [EXPLICIT_LITTLE, IMPLICIT_LITTLE])


def timed_for(settings: Settings, peer: PeerSettings) -> Settings:
    """With the peer's own time-out for connecting to it."""
    dicom = settings.dicom.model_copy(update={"request_timeout": peer.timeout})
    return settings.model_copy(update={"dicom": dicom})


class Call:
    def __init__(
        self, link: Link, turn: Turn, peer: PeerSettings, cancelled: Callable[[], bool]
    ) -> None:
        self.link = link
        self._turn = turn
        self.peer = peer
        self.cancelled = cancelled
        self._numbers = itertools.cycle(range(1, 0x10000))
        #: The context and message ID of the C-FIND, C-MOVE or C-GET that is under way.
        self._open: tuple[int, int] | None = None
        self._syntax = ""
        self._heard = False

    def require(self, sop_class: str, advice: str = "") -> PresentationContext:
        for context in self.link.accepted_contexts:
            if context.abstract_syntax == sop_class:
                return context
        text = f"{self.peer.ae_title} does not offer us {uid_name(sop_class) or sop_class}."
        raise StatusError(f"{text} {advice}".strip())

    def ask(self, operation: str, sop_class: str, identifier: Record, **more: object) -> None:
        """Begin a C-FIND, C-MOVE or C-GET, whose responses `answer` then gives."""
        context = self.require(sop_class, "Check its `query_model` and `retrieve`.")
        self._syntax = context.transfer_syntax[0]
        self._open = number, message_id = context.context_id or 0, next(self._numbers)
        command = {
            "CommandField": _FIELDS[operation],
            "MessageID": message_id,
            "Priority": 0,
            "AffectedSOPClassUID": sop_class,
        }
        data = encode_record(identifier, self._syntax, self.peer.character_set)
        self.link.send(number, command | more, BytesIO(data))

    def answer(self, patience: float, active: Callable[[], bool] = never) -> tuple[Command, Record]:
        """The next response. The wait starts afresh whenever `active()` sees a sign of life."""
        deadline = time.monotonic() + patience
        while True:
            if self.cancelled():
                self.cancel()
                raise CancelledError(f"The call to {self.peer.ae_title} was cancelled.")
            if message := self._next():
                return message[0], self._decode(message[1])
            if active():
                self._turn.stir()
                deadline = time.monotonic() + patience
            elif time.monotonic() >= deadline:
                raise PeerError(
                    f"{self.peer.ae_title} has not answered for {patience:g} s. Try again later, "
                    "or give it a longer time-out."
                )

    def cancel(self) -> None:
        """C-CANCEL what is under way. A peer that carries on regardless is aborted."""
        if self._open is None:
            return
        context, message_id = self._open
        command = {"CommandField": _commands.C_CANCEL_RQ, "MessageIDBeingRespondedTo": message_id}
        self.link.send(context, command)
        deadline = time.monotonic() + _CANCEL_PATIENCE
        with contextlib.suppress(PeerError):
            while self._open and time.monotonic() < deadline:
                self._next()
        if self._open:
            self.link.abort()

    def status_of(self, request: Callable[[], Any]) -> int:
        """The status with which the peer answers one of pynetdicom's single requests."""
        try:
            response = request()
        except RuntimeError as error:  # The association has ended.
            raise self._broken() from error
        status = (response[0] if isinstance(response, tuple) else response).get("Status")
        if status is None:
            raise self._broken()
        return int(status)

    def _next(self) -> tuple[Command, bytes] | None:
        responses = self.link.exchange.responses
        try:
            message = responses.get(timeout=POLL)
        except queue.Empty:
            return None
        if message is None:
            responses.put(None)
            raise self._broken()
        _, command, data = message
        self._heard = True
        if "Status" not in command:
            raise PeerError(f"{self.peer.ae_title} sent a response without a status.")
        if command["Status"] not in PENDING:
            self._open = None
        return command, data

    def _decode(self, data: bytes) -> Record:
        try:
            dataset = read_dataset(BytesIO(data), self._syntax == IMPLICIT_LITTLE, True)
            if not dataset.get("SpecificCharacterSet", True):
                del dataset.SpecificCharacterSet
            return record_of(dataset, self.peer.character_set.encode())
        except Exception as error:  # pydicom raises what it happens to meet.
            raise PeerError(f"An answer of {self.peer.ae_title} cannot be parsed.") from error

    def _broken(self) -> PeerError:
        cause = self.link.fault or "the peer released it"
        text = f"The association with {self.peer.ae_title} broke off: {cause}."
        if not self._heard:  # Orthanc accepts anyone, and aborts at a stranger's first request.
            text += f" Check that it allows this to {self.link.requestor.ae_title}."
        return PeerError(text)


@contextlib.contextmanager
def call(
    settings: Settings,
    peer: PeerSettings,
    contexts: Sequence[PresentationContext],
    cancelled: Callable[[], bool] | None = None,
    **options: Any,
) -> Iterator[Call]:
    """Without `cancelled` a person is waiting, so the wait for a free association is limited."""
    target, timeout = destination(settings, peer), None if cancelled else peer.timeout
    dicom = timed_for(settings, peer).dicom
    # With this the peer accepts something, and `Call.require` can say just what it lacks.
    contexts = [*contexts, service_context(VERIFICATION)][:MAX_CONTEXTS]
    with (
        outgoing_slot(
            settings, peer, timeout=timeout, cancelled=cancelled or never, attended=not cancelled
        ) as turn,
        associate(dicom, target, contexts, response_timeout=peer.timeout, **options) as link,
    ):
        turn.watch(link)
        yield Call(link, turn, peer, cancelled or never)


def echo(
    settings: Settings, peer: PeerSettings, cancelled: Callable[[], bool] | None = None
) -> None:
    """Raises a PeerError that says what is wrong."""
    with call(settings, peer, [], cancelled) as line:
        status = line.status_of(line.link.send_c_echo)
    if status:
        raise PeerError(f"{peer.ae_title} answered C-ECHO with {status_text(status)}.")
