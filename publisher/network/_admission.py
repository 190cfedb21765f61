"""Who may connect, and how many at once."""

import collections
import ipaddress
import threading
from collections.abc import Iterable

from publisher._errors import DiscpubError
from publisher.network._associate_pdus import APPLICATION_CONTEXT, Rejection, Request
from publisher.network._service import Caller
from publisher.network._wire import Wire
from publisher.settings._dicom import DicomSettings

#: Connections that have no association yet. They never count against `max_associations`.
MAX_WAITING = 128


class RejectedError(DiscpubError):
    def __init__(self, rejection: Rejection, reason: str) -> None:
        super().__init__(reason)
        self.rejection = rejection


def check_request(request: Request, caller: Caller, settings: DicomSettings) -> None:
    """Raise for a request that would fare no better later."""
    titles = {title.upper() for title in settings.allowed_callers}
    own = settings.callers.get(caller.title.upper())
    if not _within(caller.address, settings.allowed_addresses):
        raise RejectedError(Rejection.NO_REASON, "its address is not in `allowed_addresses`")
    if settings.tls.listens and settings.tls.incoming == "required" and not caller.encrypted:
        raise RejectedError(Rejection.NO_REASON, "it does not use TLS, which [dicom.tls] requires")
    if titles and caller.title.upper() not in titles:
        raise RejectedError(Rejection.CALLING_TITLE, "its title is not in `allowed_callers`")
    if own is not None and not _within(caller.address, own.addresses):
        raise RejectedError(Rejection.CALLING_TITLE, "its title has other `addresses`")
    if not request.version & 1:  # The only bit that may be tested (PS3.8 Table 9-11).
        raise RejectedError(Rejection.PROTOCOL_VERSION, "it speaks another protocol version")
    if request.application_context != APPLICATION_CONTEXT:
        raise RejectedError(Rejection.APPLICATION_CONTEXT, "its application context is not DICOM's")
    if 0 < request.max_pdu < 8:
        raise RejectedError(Rejection.NO_REASON, "no data would fit in its largest PDU")


def _within(address: str, networks: Iterable[str]) -> bool:
    """An empty list holds every address."""
    matches = [ipaddress.ip_address(address) in ipaddress.ip_network(n, False) for n in networks]
    return not matches or any(matches)


class Occupancy:
    """The connections that wait for an association and those that have one, with their hosts."""

    def __init__(self, settings: DicomSettings) -> None:
        self._settings = settings
        self._lock = threading.Lock()
        self._waiting: dict[Wire, str] = {}
        self._admitted: dict[Wire, str] = {}

    def arrive(self, wire: Wire, address: str) -> None:
        """There is always room: the host with the most connections waiting loses its oldest."""
        with self._lock:
            self._waiting[wire] = address
            if len(self._waiting) > MAX_WAITING:
                counts = collections.Counter(self._waiting.values())
                oldest = max(self._waiting, key=lambda each: counts[self._waiting[each]])
                del self._waiting[oldest]
                oldest.shut()

    def admit(self, wire: Wire, address: str) -> None:
        settings = self._settings
        with self._lock:
            if len(self._admitted) >= settings.max_associations:
                raise RejectedError(Rejection.LOCAL_LIMIT, "`max_associations` are open")
            if 0 < settings.max_hosts < len({address, *self._admitted.values()}):
                raise RejectedError(Rejection.CONGESTION, "`max_hosts` have associations open")
            self._waiting.pop(wire, None)
            self._admitted[wire] = address

    def leave(self, wire: Wire) -> None:
        with self._lock:
            self._waiting.pop(wire, None)
            self._admitted.pop(wire, None)
