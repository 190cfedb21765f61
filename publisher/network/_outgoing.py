"""Associations that we request, with the listener's limits, speed, TLS and tracing."""

import contextlib
import copy
import logging
import socket
import ssl
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydicom.uid import UID
from pynetdicom import AE
from pynetdicom.association import Association
from pynetdicom.pdu_primitives import A_ASSOCIATE
from pynetdicom.presentation import PresentationContext
from pynetdicom.transport import AddressInformation

from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.dicom._meta import IMPLEMENTATION_VERSION_NAME
from publisher.network._association import Link, unconnected
from publisher.network._errors import PeerError
from publisher.network._exchange import Exchange
from publisher.network._negotiation import is_storage_class
from publisher.network._service import Handlers
from publisher.network._storage import Storage
from publisher.network._trace import Trace, uid_name
from publisher.network._wire import Wire, describe
from publisher.settings._dicom import DicomSettings

log = logging.getLogger(__name__)

MAX_CONTEXTS = 128  # PS3.8 9.3.2.2


@dataclass(frozen=True, slots=True)
class Destination:
    title: str
    host: str
    port: int
    #: From `client_context`.
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{self.title} at {self.host}:{self.port}"


@contextlib.contextmanager
def associate(
    settings: DicomSettings,
    destination: Destination,
    contexts: Sequence[PresentationContext],
    **options: Any,
) -> Iterator[Link]:
    """connect(), and afterwards release the association, or abort it after an exception."""
    link = connect(settings, destination, contexts, **options)
    try:
        yield link
        link.release()
    finally:
        link.abort()
        link.over.wait(settings.request_timeout)


def connect(
    settings: DicomSettings,
    destination: Destination,
    contexts: Sequence[PresentationContext],
    *,
    ext_neg: Sequence[Any] = (),
    handlers: Handlers | None = None,
    storage: Storage | None = None,
    response_timeout: float | None = None,
) -> Link:
    """An established association, or a PeerError that says why there is none.

    `ext_neg` takes pynetdicom's negotiation items, such as build_role(). `handlers` answer the
    peer's requests, and `storage` takes the instances of a C-GET. Each response is awaited for
    `response_timeout` seconds, by default `read_timeout`.
    """
    if not 0 < len(contexts) <= MAX_CONTEXTS:
        raise ValueError(f"An association has 1 to {MAX_CONTEXTS} contexts, not {len(contexts)}.")
    own = settings.for_title(destination.title)
    trace = Trace(destination.title, own.trace)
    trace.note(f"requesting an association with {destination}")
    by_class = {
        str(context.abstract_syntax): handlers
        for context in contexts
        if handlers and not (storage and is_storage_class(str(context.abstract_syntax)))
    }
    wire, address = _dial(destination, own.request_timeout)
    try:
        link = Link(Entity(settings), "requestor", Exchange(wire, own, trace, by_class, storage))
        link.acse_timeout = own.request_timeout
        link.dimse_timeout = response_timeout or own.read_timeout
        link.acceptor.ae_title = destination.title
        link.acceptor.address_info, link.requestor.address_info = address
        link.requestor.ae_title = settings.ae_title
        link.requestor.maximum_length = own.max_pdu
        link.requestor.implementation_version_name = IMPLEMENTATION_VERSION_NAME
        for item in ext_neg:
            link.requestor.add_negotiation_item(item)
        proposed = [copy.copy(context) for context in contexts]
        for index, context in enumerate(proposed):
            context.context_id = 2 * index + 1
        link.requestor.requested_contexts = proposed
    except BaseException:
        wire.close()
        raise
    link.request()
    _trace_answers(trace, link, proposed)
    if not link.is_established:
        reason = _failure(link, destination, settings)
        link.kill()
        trace.note(reason)
        raise PeerError(reason)
    return link


class Entity(AE):
    """`event.assoc.ae`, through which pynetdicom's C-MOVE provider reaches a destination.

    The keywords that a C-MOVE handler yields may be `contexts`, `ext_neg` and `tls`.
    """

    def __init__(self, settings: DicomSettings) -> None:
        super().__init__(settings.ae_title)
        self.implementation_class_uid = UID(IMPLEMENTATION_CLASS_UID)
        self._settings = settings

    def associate(  # type: ignore[override]
        self,
        addr: str,
        port: int,
        *,
        contexts: Sequence[PresentationContext],
        ae_title: str,
        ext_neg: Sequence[Any] = (),
        tls: ssl.SSLContext | None = None,
    ) -> Association:
        destination = Destination(ae_title, addr, port, tls)
        try:
            return connect(self._settings, destination, contexts, ext_neg=ext_neg)
        except PeerError as error:
            log.warning("%s", error)
            return unconnected(self)


def _dial(
    destination: Destination, timeout: float
) -> tuple[Wire, tuple[AddressInformation, AddressInformation]]:
    """The connection, with the peer's address and ours."""
    try:
        with socket.create_connection((destination.host, destination.port), timeout) as connection:
            remote = AddressInformation.from_tuple(connection.getpeername())
            local = AddressInformation.from_tuple(connection.getsockname())
            wire = Wire(socket.socket(fileno=connection.detach()), timeout)
    except (OSError, UnicodeError) as error:
        cause = describe(error) if isinstance(error, OSError) else "that is no host name"
        raise PeerError(
            f"Cannot reach {destination}: {cause}. Check its host and port, and that it is running."
        ) from error
    if destination.tls is not None:
        try:
            wire.start_tls(destination.tls, destination.host)
        except PeerError as error:
            wire.close()
            raise PeerError(
                f"Cannot reach {destination}: {error}. "
                "Check that this is its TLS port, and the certificates in [dicom.tls]."
            ) from error
    return wire, (remote, local)


def _trace_answers(trace: Trace, link: Link, proposed: Sequence[PresentationContext]) -> None:
    accepted = {each.context_id: each.transfer_syntax[0] for each in link.accepted_contexts}
    for context in proposed if trace.enabled else ():
        syntax = accepted.get(context.context_id)
        trace.context(
            context.context_id or 0,
            str(context.abstract_syntax),
            tuple(context.transfer_syntax),
            f"accepted in {uid_name(syntax)}" if syntax else "not accepted",
        )


def _failure(link: Link, destination: Destination, settings: DicomSettings) -> str:
    answer: A_ASSOCIATE | None = link.acceptor.primitive
    if answer is None:
        return (
            f"{destination} did not answer the association request ({link.fault or 'it aborted'}). "
            "Check that this is its DICOM port, and whether it expects TLS."
        )
    if answer.result == 0:
        return f"{destination} accepts none of the SOP classes and transfer syntaxes proposed."
    advice = (
        "Try again later."
        if answer.result == 2
        else f"Check its AE title, and that it knows {settings.ae_title} at this address."
    )
    return f"{destination} rejected the association: {answer.reason_str}. {advice}"
