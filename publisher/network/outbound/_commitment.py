"""The Storage Commitment Push Model SCU (PS3.4 Annex J)."""

import time
from collections.abc import Callable, Collection

from pydicom.dataset import Dataset
from pydicom.uid import generate_uid
from pynetdicom import evt
from pynetdicom.events import Event

from publisher._errors import UnreadableError
from publisher.jobs._job import APPLIANCE
from publisher.network._association import link_of
from publisher.network._peers import peers_titled, registered_peer
from publisher.network._records import Record, items_at, read_record, text_at
from publisher.network._service import Caller, Handlers, Service
from publisher.network.outbound._calls import StatusError, call, service_context, status_text
from publisher.network.outbound._routes import UNDER_WAY, Route, Routes, RouteState
from publisher.settings._home import Home
from publisher.settings._peers import PeerSettings

PUSH_MODEL, INSTANCE = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"
#: Seconds for which the association stays open in case the report comes on it.
_LINGER = 3.0
_TRANSACTION_UID, _FAILED, _COMMITTED = 0x00081195, 0x00081198, 0x00081199
_INSTANCE_UID, _FAILURE_REASON = 0x00081155, 0x00081197
# PS3.7 Annex C.
_NO_SUCH_EVENT, _INVALID_ARGUMENT = 0x0113, 0x0115


class Commitment(Service):
    """Asks, and takes the report on that association or on one that the peer opens."""

    role = "scu"

    def __init__(self, home: Home, routes: Routes) -> None:
        self._home = home
        self._routes = routes

    @property
    def sop_classes(self) -> Collection[str]:
        return (PUSH_MODEL,)

    @property
    def handlers(self) -> Handlers:
        return {evt.EVT_N_EVENT_REPORT: lambda e: self._take(e, self._names(link_of(e).caller))}

    def permits(self, caller: Caller) -> bool:
        return bool(self._names(caller))

    def request(self, route: Route, peer: PeerSettings, cancelled: Callable[[], bool]) -> None:
        """For all that the route has stored. Raises PeerError and CancelledError."""
        routes = self._routes
        action = Dataset()
        action.TransactionUID = uid = generate_uid(prefix=None)
        action.ReferencedSOPSequence = [
            _reference(*each) for each in routes.items(route.id, stored=True).items()
        ]
        handlers = {evt.EVT_N_EVENT_REPORT: lambda event: self._take(event, {route.peer.lower()})}
        contexts = [service_context(PUSH_MODEL)]
        with call(self._home.settings, peer, contexts, cancelled, handlers=handlers) as line:
            line.require(PUSH_MODEL, "Turn its `commitment` off.")
            # Written first: the report may overtake the response.
            if not routes.change(
                route.id,
                RouteState.COMMITTING,
                only_from=UNDER_WAY,
                transaction_uid=uid,
                due_at=routes.clock() + peer.commitment_timeout,
            ):
                return
            status = line.status_of(
                lambda: line.link.send_n_action(action, 1, PUSH_MODEL, INSTANCE)
            )
            if status:
                raise StatusError(f"{peer.ae_title} declined to commit: {status_text(status)}.")
            deadline = time.monotonic() + min(_LINGER, peer.commitment_timeout)
            while not line.link.over.wait(0.1) and time.monotonic() < deadline:
                if cancelled() or not routes.awaiting_report(uid):
                    # A report on this association is answered before it is released.
                    line.link.over.wait(0.1)
                    break

    def _names(self, caller: Caller) -> set[str]:
        """Of every table that describes this caller, for a site may have two for one peer."""
        settings = self._home.settings
        return {
            name.lower()
            for name, peer in peers_titled(settings, caller.title)
            if peer.commitment
            and registered_peer(settings.model_copy(update={"peers": {name: peer}}), caller)
        }

    def _take(self, event: Event, names: Collection[str]) -> tuple[int, None]:
        if event.event_type not in (1, 2):
            return _NO_SUCH_EVENT, None
        try:
            data = getattr(event.request, "EventInformation").getvalue()  # noqa: B009
            report = read_record(data, event.context.transfer_syntax)
        except UnreadableError:
            return _INVALID_ARGUMENT, None
        with self._routes.database.write():
            route = self._routes.awaiting_report(_uid(report, _TRANSACTION_UID))
            if route is None or route.peer.lower() not in names:
                return _INVALID_ARGUMENT, None
            self._settle(route, report)
        return 0, None

    def _settle(self, route: Route, report: Record) -> None:
        """What the report does not mention is not committed."""
        routes = self._routes
        failed = {_uid(item, _INSTANCE_UID): item for item in items_at(report, _FAILED)}
        committed = {_uid(item, _INSTANCE_UID) for item in items_at(report, _COMMITTED)}
        routes.mark_committed(route.id, committed - failed.keys())
        left = routes.items(route.id, stored=True)
        if not left:
            routes.change(route.id, RouteState.DONE, "Sent and committed.")
            routes.audit(route, APPLIANCE, "committed", f"{route.total} instances")
            return
        routes.mark(route.id, left, stored=False)
        codes = {text_at(item, _FAILURE_REASON) for item in failed.values()}
        causes = ", ".join(sorted(status_text(int(c)) for c in codes if c.isdecimal())[:3])
        reason = f"{len(left)} of {route.total} instances were not committed"
        peers = {name.lower(): peer for name, peer in self._home.settings.peers.items()}
        reason += f": {causes}." if causes else "."
        routes.setback(route.id, peers.get(route.peer.lower()), reason)


def _reference(sop_uid: str, sop_class: str) -> Dataset:
    item = Dataset()
    item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID = sop_class, sop_uid
    return item


def _uid(record: Record, tag: int) -> str:
    return text_at(record, tag).strip(" \0")
