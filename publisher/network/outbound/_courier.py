"""One attempt at one route, of whichever kind."""

import base64
import contextlib
from collections.abc import Callable
from functools import partial
from io import BytesIO

from pydicom.filereader import read_dataset

from publisher._errors import CancelledError, DiscpubError, UsageError
from publisher.network._errors import PeerError
from publisher.network._sending import Sent, send_to_peer
from publisher.network.outbound._calls import (
    StatusError,
    call,
    echo,
    service_context,
    status_text,
    timed_for,
)
from publisher.network.outbound._commitment import Commitment
from publisher.network.outbound._found import Wanted
from publisher.network.outbound._retrieval import Retrieval
from publisher.network.outbound._routes import UNDER_WAY, Kind, Route, Routes, RouteState
from publisher.settings._model import Settings
from publisher.settings._peers import PeerSettings
from publisher.settings._table import find_name

# PS3.7 Annex C.
_TAKEN = (0x0000, 0x0001, 0x0107, 0x0116)
_DUPLICATE, _RESOURCE_LIMITATION = 0x0111, 0x0213
_ACTIVE = (RouteState.ACTIVE,)


class Courier:
    """`pause` is true when the route is to step aside; it goes on later where it left off."""

    def __init__(
        self,
        settings: Settings,
        routes: Routes,
        commitment: Commitment,
        route: Route,
        pause: Callable[[], bool],
    ) -> None:
        self._settings = settings
        self._routes = routes
        self._commitment = commitment
        self._route = route
        self._pause = pause

    def deliver(self) -> None:
        routes, route, peers = self._routes, self._route, self._settings.peers
        try:
            peer = peers[find_name(route.peer, peers, "peer")]
        except UsageError as error:
            routes.fail(route.id, str(error))
            return
        with routes.database.write():
            if routes.get(route.id) != route:
                return  # A report or a person came first.
            if route.state == RouteState.COMMITTING:
                reason = f"No commitment report came in {peer.commitment_timeout:g} s."
                routes.setback(route.id, peer, f"{reason} Check that the peer can call us.")
                return
            routes.change(route.id, RouteState.ACTIVE, attempts=route.attempts + 1)
        work = {Kind.SEND: self._send, Kind.FETCH: self._fetch, Kind.MESSAGE: self._message}
        try:
            work[route.kind](peer)
        except CancelledError:
            routes.change(route.id, RouteState.PENDING, only_from=_ACTIVE)
        except UsageError as error:
            routes.fail(route.id, str(error))
        except StatusError as error:
            routes.setback(route.id, peer, str(error))
        except DiscpubError as error:
            routes.postpone(route.id, peer, str(error))

    def _cancelled(self) -> bool:
        return self._pause() or self._routes.get(self._route.id).state not in UNDER_WAY

    def _finish(self, reason: str) -> None:
        self._routes.change(self._route.id, RouteState.DONE, reason, only_from=_ACTIVE)

    def _send(self, peer: PeerSettings) -> None:
        routes, route = self._routes, self._route
        if routes.items(route.id, stored=False):
            if peer.echo_first:
                echo(self._settings, peer, self._cancelled)
            failures = self._store(peer)
            if self._cancelled():
                raise CancelledError("The route was interrupted.")
            if unsent := len(routes.items(route.id, stored=False)):
                cause = next((each for each in failures if each.transient), None)
                problem = cause or next(iter(failures), None)
                reason = f"{unsent} of {route.total} instances were not sent. "
                reason += problem.problem if problem else "They are no longer in the archive."
                raise PeerError(reason) if cause else StatusError(reason)
        if peer.commitment:
            self._commitment.request(route, peer, self._cancelled)
        else:
            self._finish("Sent.")

    def _store(self, peer: PeerSettings) -> list[Sent]:
        routes, route, archive = self._routes, self._route, self._routes.archive
        unsent = routes.items(route.id, stored=False)
        # An instance that has been corrected since must not be overwritten by its old version.
        versions = {i.sop_uid: i for i in (*archive.pinned(route.owner), *archive.find(unsent))}
        instances = [each for uid, each in versions.items() if uid in unsent]
        failures: list[Sent] = []
        audited = False
        settings = timed_for(self._settings, peer)
        results = send_to_peer(settings, peer, archive, instances, cancelled=self._cancelled)
        with contextlib.closing(results):
            for sent in results:
                if not sent.stored:
                    failures.append(sent)
                    continue
                if not audited:  # At once, so that no crash leaves a disclosure unrecorded.
                    routes.audit(route, route.actor, "sent", f"up to {len(instances)} instances")
                    audited = True
                routes.mark(route.id, [sent.instance.sop_uid], stored=True)
        return failures

    def _fetch(self, peer: PeerSettings) -> None:
        routes, route, to = self._routes, self._route, self._route.terms["to"]
        wanted = Wanted(route.peer, *route.subjects[0], tuple(route.terms["series"]))
        progress = partial(routes.set_progress, route.id)
        retrieval = Retrieval(self._settings, routes.archive, wanted, progress, self._cancelled, to)
        retrieval.run()
        if retrieval.count:
            progress(retrieval.count, max(retrieval.count, routes.get(route.id).total))
        if retrieval.count or not retrieval.trouble:
            routes.audit(route, route.actor, "moved" if to else "retrieved", to and f"to {to}")
        if gaps := retrieval.outcome()[1]:
            reason = " ".join(filter(None, (retrieval.trouble, gaps[0])))
            raise PeerError(reason) if retrieval.interrupted else StatusError(reason)
        self._finish(f"Moved to {to}." if to else "Retrieved.")

    def _message(self, peer: PeerSettings) -> None:
        route = self._route
        operation, sop_class = route.terms["operation"], route.terms["class"]
        dataset = read_dataset(BytesIO(base64.b64decode(route.terms["data"])), False, True)
        with call(self._settings, peer, [service_context(sop_class)], self._cancelled) as line:
            line.require(sop_class)
            send = line.link.send_n_create if operation == "N-CREATE" else line.link.send_n_set
            status = line.status_of(lambda: send(dataset, sop_class, route.topic))
            # An earlier attempt may have got through without our hearing of it.
            repeated = status == _DUPLICATE and operation == "N-CREATE" and route.attempts
            if status in _TAKEN or status >> 12 == 0xB or repeated:
                with self._routes.database.write():
                    self._routes.audit(route, route.actor, "sent", operation)
                    self._finish(f"{operation} delivered.")
                return
        reason = f"{peer.ae_title} refused the {operation} with {status_text(status)}."
        if status == _RESOURCE_LIMITATION:
            raise PeerError(reason)
        self._routes.fail(route.id, reason)
