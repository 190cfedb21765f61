"""The DICOM listener: one thread that accepts, and one for each connection."""

import contextlib
import errno
import functools
import ipaddress
import logging
import select
import socket
import ssl
import threading
from collections.abc import Sequence

from pynetdicom.transport import AddressInformation

from publisher._errors import DiscpubError
from publisher.archive._archive import Archive
from publisher.network import _associate_pdus as pdus
from publisher.network._admission import Occupancy, RejectedError, check_request
from publisher.network._association import Link
from publisher.network._errors import ConnectionLostError, ProtocolError
from publisher.network._exchange import Exchange
from publisher.network._negotiation import check_settings, handlers_by_class, negotiate
from publisher.network._outgoing import Entity
from publisher.network._programs import Programs
from publisher.network._service import Caller, Service
from publisher.network._storage import Storage
from publisher.network._tls import server_context
from publisher.network._trace import Trace, uid_name
from publisher.network._wire import Wire, describe
from publisher.settings._dicom import DicomSettings

log = logging.getLogger(__name__)

#: Seconds that stop() gives instances that are being synced, and then handlers and programs.
_GRACE = 2.0
_ADVICE = {
    errno.EADDRINUSE: "Stop the program that uses the port, or set another `port` in [dicom].",
    errno.EACCES: "Ports below 1024 need the capability CAP_NET_BIND_SERVICE; "
    "grant it, or set a higher `port` in [dicom].",
}


class DicomServer:
    def __init__(
        self, settings: DicomSettings, archive: Archive, services: Sequence[Service] = ()
    ) -> None:
        check_settings(settings)
        self._settings = settings
        self._entity = Entity(settings)
        self._archive = archive
        self._services = tuple(services)
        self._occupancy = Occupancy(settings)
        self._programs = Programs(settings.program_timeout)
        self._tls: ssl.SSLContext | None = None
        self._port = settings.port
        self._acceptor: threading.Thread | None = None
        self._stopping = threading.Event()
        self._changed = threading.Condition()
        self._connections: dict[Wire, Link | None] = {}

    @property
    def port(self) -> int:
        """Once started, the port that is really in use."""
        return self._port

    def alive(self) -> bool:
        return self._acceptor is not None and self._acceptor.is_alive()

    def start(self) -> None:
        self._tls = server_context(self._settings.tls)
        listener = _listen(self._settings.bind, self._settings.port)
        self._port = listener.getsockname()[1]
        self._programs = Programs(self._settings.program_timeout)
        self._stopping.clear()
        self._bell, bell = socket.socketpair()
        self._acceptor = threading.Thread(
            target=self._accept, args=(listener, bell), name="dicom-listener", daemon=True
        )
        self._acceptor.start()

    def stop(self) -> None:
        """Abort what is open. Senders send again whatever has not been answered with Success."""
        acceptor, self._acceptor = self._acceptor, None
        if acceptor is None:
            return
        self._stopping.set()
        self._bell.close()
        acceptor.join()
        with self._changed:
            connections = self._connections.copy()
        for wire in connections:
            wire.hurry()
        for wire, link in connections.items():
            if link is not None:
                link.note_fault("the appliance is stopping")
                link.abort()
            wire.shut()
        with self._changed:
            self._changed.wait_for(lambda: not self._connections, _GRACE)
        self._programs.stop()
        with self._changed:
            self._changed.wait_for(lambda: not self._connections, _GRACE)

    def _accept(self, listener: socket.socket, bell: socket.socket) -> None:
        with listener, bell:
            poll = select.poll()
            poll.register(listener, select.POLLIN)
            poll.register(bell, select.POLLIN)
            while poll.poll() and not self._stopping.is_set():
                try:
                    connection, peer = listener.accept()
                    self._welcome(Wire(connection, self._settings.request_timeout), peer)
                except (BlockingIOError, ConnectionError):
                    continue
                except (OSError, RuntimeError) as error:  # Out of descriptors or threads, for now.
                    log.error("Cannot take a DICOM connection: %s", error)
                    self._stopping.wait(0.5)

    def _welcome(self, wire: Wire, peer: tuple[str, int]) -> None:
        address = _plain_address(peer[0])
        with self._changed:
            self._connections[wire] = None
        self._occupancy.arrive(wire, address)
        try:
            threading.Thread(
                target=self._attend, args=(wire, address, peer[1]), name="dicom-caller", daemon=True
            ).start()
        except RuntimeError:
            self._forget(wire)
            raise

    def _forget(self, wire: Wire) -> None:
        wire.close()
        self._occupancy.leave(wire)
        with self._changed:
            del self._connections[wire]
            self._changed.notify_all()

    def _attend(self, wire: Wire, address: str, port: int) -> None:
        try:
            if wire.opens_with_tls():
                if self._tls is None:
                    raise ProtocolError("it uses TLS, which [dicom.tls] does not offer")
                wire.start_tls(self._tls)
            request = pdus.read_request(wire)
            caller = Caller(request.calling, address, request.called, wire.encrypted)
            self._answer(wire, request, caller, port)
        except ConnectionLostError:
            log.debug("%s left without an association.", address)
        except ProtocolError as error:
            log.info("Closed a connection from %s: %s.", address, error)
            _part(wire, pdus.ABORT)
        except Exception:
            log.exception("A connection from %s failed unexpectedly.", address)
            _part(wire, pdus.ABORT)
        finally:
            self._forget(wire)

    def _answer(self, wire: Wire, request: pdus.Request, caller: Caller, port: int) -> None:
        settings = self._settings.for_title(caller.title)
        trace = Trace(caller.title, settings.trace)
        trace.note(
            f"at {caller.address} calls {caller.called!r}{' over TLS' * caller.encrypted}; "
            f"implementation {request.implementation!r}, largest PDU {request.max_pdu}"
        )
        try:
            check_request(request, caller, settings)
            self._occupancy.admit(wire, caller.address)
            program = settings.before_association
            if program and not self._programs.run(program, caller, {}):
                self._occupancy.leave(wire)
                raise RejectedError(pdus.Rejection.TRY_LATER, "`before_association` failed")
        except RejectedError as error:
            log.warning("Rejected %s: %s.", caller, error)
            trace.note(f"rejected: {error}")
            _part(wire, pdus.encode_rejection(error.rejection))
            return
        # To the archive, no called title means an import, which makes no disc.
        called = caller.called or settings.ae_title
        storage = Storage(self._archive, caller.title, called, settings.strict)
        ending = "aborted"
        try:
            link = self._establish(wire, request, caller, settings, trace, storage)
            link.requestor.address_info = AddressInformation(caller.address, port)
            link.read_to_end()
            ending = "released" if link.is_released else "aborted"
            _report(caller, storage, link)
        finally:
            if settings.after_association:
                facts = {
                    "DISCPUB_ENDING": ending,
                    "DISCPUB_STORED": str(storage.stored),
                    "DISCPUB_REFUSED": str(storage.refused),
                }
                self._programs.run(settings.after_association, caller, facts)

    def _establish(
        self,
        wire: Wire,
        request: pdus.Request,
        caller: Caller,
        settings: DicomSettings,
        trace: Trace,
        storage: Storage,
    ) -> Link:
        asked = {proposal.sop_class for proposal in request.proposals}
        services = [
            service
            for service in self._services
            if not asked.isdisjoint(service.sop_classes) and service.permits(caller)
        ]
        answers = negotiate(request, settings, services)
        accepted = [answer for answer in answers if answer.result == pdus.Result.ACCEPTED]
        _explain(request, answers, caller, trace)
        exchange = Exchange(wire, settings, trace, handlers_by_class(services), storage)
        # First, so that the caller prepares its request while we prepare for it.
        wire.send(pdus.encode_acceptance(request, answers, settings.max_pdu))
        link = Link(self._entity, "acceptor", exchange)
        link.caller = caller
        link.dimse_timeout, link.acse_timeout = settings.read_timeout, settings.request_timeout
        if not settings.after_association:
            # A sender may call again the moment that its release is confirmed.
            link.on_release = lambda: self._occupancy.leave(wire)
        link.accept(caller.title, caller.called, accepted, request.max_pdu)
        with self._changed:
            self._connections[wire] = link
        return link


def _listen(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        listener = socket.create_server(
            address, family=family, backlog=1024, dualstack_ipv6=address[0] == "::"
        )
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        cause = describe(error).partition(" (")[0] if isinstance(error, OSError) else error
        advice = _ADVICE.get(number, "Set `bind` in [dicom] to an address of this machine.")
        raise DiscpubError(
            f"Cannot listen for DICOM on {host} port {port}: {cause}. {advice}"
        ) from error
    listener.setblocking(False)
    return listener


@functools.lru_cache(maxsize=256)
def _plain_address(text: str) -> str:
    """An IPv4 caller has the same address whichever kind of socket it reached."""
    address = ipaddress.ip_address(text.partition("%")[0])
    return str(getattr(address, "ipv4_mapped", None) or address)


def _part(wire: Wire, last_pdu: bytes) -> None:
    with contextlib.suppress(ConnectionLostError):
        wire.send(last_pdu)
        wire.linger()


def _explain(
    request: pdus.Request, answers: Sequence[pdus.Answer], caller: Caller, trace: Trace
) -> None:
    for proposal, answer in zip(request.proposals, answers, strict=True) if trace.enabled else ():
        outcome = answer.result.name.lower().replace("_", " ")
        if answer.result == pdus.Result.ACCEPTED:
            outcome += f" in {uid_name(answer.syntax)}"
        trace.context(proposal.id, proposal.sop_class, proposal.syntaxes, outcome)
    if all(answer.result != pdus.Result.ACCEPTED for answer in answers):
        log.warning(
            "Nothing that %s proposes is accepted, such as %s. `trace` in [dicom] shows why.",
            caller,
            uid_name(answers[0].sop_class),
        )


def _report(caller: Caller, storage: Storage, link: Link) -> None:
    counts = f"{storage.stored} stored, {storage.refused} refused"
    if not link.is_released:
        log.warning("The association of %s broke off: %s (%s).", caller, link.fault, counts)
    elif storage.stored or storage.refused:
        log.info("%s sent to %r: %s.", caller, caller.called, counts)
