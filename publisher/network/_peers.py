"""Registered peers: recognising their calls, reaching them, and taking turns in doing so."""

import collections
import contextlib
import functools
import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from pynetdicom.presentation import PresentationContext

from publisher._errors import CancelledError
from publisher.network._association import Link
from publisher.network._errors import PeerError
from publisher.network._outgoing import Destination, associate
from publisher.network._service import Caller
from publisher.network._tls import client_context
from publisher.network._wire import Wire
from publisher.settings._model import Settings
from publisher.settings._peers import PeerSettings

log = logging.getLogger(__name__)

#: Seconds for which a caller waits for a name to resolve, and for which the answer is fresh.
RESOLVER_PATIENCE, _FRESH, _FRESH_FAILURE = 2.0, 60.0, 5.0

#: Seconds of silence after which an association no longer keeps those to other peers waiting.
STALLED_AFTER = 3.0

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class BusyError(PeerError):
    """No outgoing association became free in time."""


def registered_peer(settings: Settings, caller: Caller) -> tuple[str, PeerSettings] | None:
    """The name and settings of the peer that has both the caller's title and its address."""
    address = _address(caller.address)
    if address is None:
        return None
    for name, peer in peers_titled(settings, caller.title):
        networks = (ipaddress.ip_network(each, strict=False) for each in peer.addresses)
        if any(address in each for each in networks) or address in _addresses_of(peer.host):
            return name, peer
    return None


def peers_titled(settings: Settings, title: str) -> list[tuple[str, PeerSettings]]:
    wanted = title.strip().upper()
    return [(name, p) for name, p in settings.peers.items() if p.ae_title.upper() == wanted]


def destination(settings: Settings, peer: PeerSettings) -> Destination:
    """Raises UsageError if the peer needs TLS and the certificates cannot be loaded."""
    tls = client_context(settings.dicom.tls) if peer.tls else None
    return Destination(peer.ae_title, peer.host, peer.port, tls)


def call(
    settings: Settings,
    peer: PeerSettings,
    contexts: Sequence[PresentationContext],
    *,
    own_title: str = "",
    ext_neg: Sequence[object] = (),
) -> contextlib.AbstractContextManager[Link]:
    """`associate`, with the peer's own TLS and timeout."""
    own = {"request_timeout": peer.timeout, "ae_title": own_title or settings.dicom.ae_title}
    dicom, target = settings.dicom.model_copy(update=own), destination(settings, peer)
    return associate(dicom, target, contexts, response_timeout=peer.timeout, ext_neg=ext_neg)


@functools.lru_cache(maxsize=256)
def _address(text: str) -> _Address | None:
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


@dataclass
class _Lookup:
    addresses: frozenset[_Address] = frozenset()
    #: On the monotonic clock.
    stale_at: float = 0.0
    patience_ends: float = 0.0
    running: bool = False
    done: threading.Event = field(default_factory=threading.Event)


_lookups: dict[str, _Lookup] = collections.defaultdict(_Lookup)
_lookups_lock = threading.Lock()


def _addresses_of(host: str) -> frozenset[_Address]:
    """A resolver cannot be interrupted, so it runs aside. If it is slow, its last answer holds."""
    if literal := _address(host):
        return frozenset({literal})
    with _lookups_lock:
        lookup = _lookups[host]
        if not lookup.running and time.monotonic() >= lookup.stale_at:
            lookup.done.clear()
            lookup.patience_ends = time.monotonic() + RESOLVER_PATIENCE
            threading.Thread(
                target=_resolve, args=(host, lookup), name="resolver", daemon=True
            ).start()
            lookup.running = True
    lookup.done.wait(max(0.0, lookup.patience_ends - time.monotonic()))
    return lookup.addresses


def _resolve(host: str, lookup: _Lookup) -> None:
    fresh = _FRESH
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        lookup.addresses = frozenset(filter(None, (_address(str(each[4][0])) for each in found)))
    except (OSError, UnicodeError) as error:
        log.warning("The peer host %r does not resolve: %s. Check its `host`.", host, error)
        fresh = _FRESH_FAILURE
        if getattr(error, "errno", None) != socket.EAI_AGAIN:
            lookup.addresses = frozenset()
    with _lookups_lock:
        lookup.stale_at, lookup.running = time.monotonic() + fresh, False
        lookup.done.set()


@dataclass(eq=False)
class Turn:
    peer: tuple[str, int]
    limit: int
    sub_association: bool
    attended: bool
    #: Let through beside the limit, so it takes nobody's place.
    extra: bool = False
    _stirred_at: float = 0.0
    _wire: Wire | None = None

    def watch(self, link: Link) -> None:
        """From now on, whatever passes on this association is a sign of life."""
        self._wire = link.exchange.wire

    def stir(self) -> None:
        """Any other sign of life, such as the instances of a C-MOVE on their own association."""
        self._stirred_at = time.monotonic()

    @property
    def stalled(self) -> bool:
        latest = max(self._stirred_at, self._wire.active if self._wire else 0.0)
        return time.monotonic() - latest > STALLED_AFTER


_turns = threading.Condition()
_holding: list[Turn] = []
_waiting: list[Turn] = []


@contextlib.contextmanager
def outgoing_slot(
    settings: Settings,
    peer: PeerSettings,
    *,
    timeout: float | None = None,
    cancelled: Callable[[], bool] = lambda: False,
    sub_association: bool = False,
    attended: bool = False,
) -> Iterator[Turn]:
    """Hold this around each outgoing association, and never ask for a second one inside it.

    The holder must `watch` each association that it opens, or it soon counts as stalled.

    `attended` means that a person awaits the answer. Such turns go first, and otherwise they go in
    order of asking. Raises BusyError after `timeout` seconds, and CancelledError once `cancelled()`
    is true.

    Whoever holds the slots may be waiting for the very C-MOVE that we are to serve. So one
    `sub_association` to each peer is let through beside the limit.
    """
    limit = settings.outgoing.max_associations
    turn = Turn((peer.host.lower(), peer.port), limit, sub_association, attended)
    began = time.monotonic()
    try:
        with _turns:
            _waiting.append(turn)
            _waiting.sort(key=lambda each: not each.attended)
        while not _take(turn):
            if cancelled():
                raise CancelledError(f"Stopped while waiting to call {peer.ae_title}.")
            if timeout is not None and time.monotonic() - began >= timeout:
                raise BusyError(
                    f"No association was free for calling {peer.ae_title}. Try again later, "
                    "or raise `max_associations` in [outgoing]."
                )
        yield turn
    finally:
        with _turns:
            (_holding if turn in _holding else _waiting).remove(turn)
            _turns.notify_all()


def _take(turn: Turn) -> bool:
    with _turns:
        if not _turns.wait_for(lambda: next(filter(_may_go, _waiting), None) is turn, 0.1):
            return False
        _waiting.remove(turn)
        turn.extra = _is_extra(turn)
        turn.stir()
        _holding.append(turn)
        _turns.notify_all()
        return True


def _is_extra(turn: Turn) -> bool:
    return turn.sub_association and not any(t.extra and t.peer == turn.peer for t in _holding)


def _may_go(turn: Turn) -> bool:
    """Each kind of holder leaves room for the others. A stalled one holds up its own peer alone."""
    held = [each for each in _holding if not each.extra]
    own = [each for each in held if each.peer == turn.peer]
    working = [each for each in held if not each.stalled]
    # The holders that this turn would join, and how many of them there may be.
    shares = [(working, turn.limit), (own, turn.limit - 1)]
    if not turn.attended:
        shares += [
            ([each for each in working if not each.attended], turn.limit - 1),
            ([each for each in own if not each.attended], turn.limit // 2),
        ]
    return _is_extra(turn) or all(len(holders) < most for holders, most in shares)
