"""The threads that work with peers. Each peer has its own, so none waits for another."""

import logging
import threading
import time
from collections.abc import Callable, Sequence

from publisher._errors import CancelledError, StorageError
from publisher.jobs._core import Core
from publisher.network._part import Part
from publisher.network._service import Service
from publisher.network.outbound._commitment import Commitment
from publisher.network.outbound._courier import Courier
from publisher.network.outbound._forwarding import forward
from publisher.network.outbound._moves import Moves
from publisher.network.outbound._orders import Orders
from publisher.network.outbound._routes import Kind, Route, Routes

log = logging.getLogger(__name__)

#: Seconds between looks at the catalog, where other processes leave work.
_POLL, _POLL_WITHOUT_PEERS = 0.25, 2.0
_TIDY_EVERY, _STOP_PATIENCE = 3600.0, 3.0
_INTERNAL_ERROR = "An internal error stopped it; see the log."

#: Finds the next thing to do at a peer.
_Lane = Callable[[str], Callable[[], None] | None]


class Outbound(Part):
    """A peer has one lane for images and one for messages. The two may have to share a single
    association, so a send steps aside for a message."""

    def __init__(self, core: Core) -> None:
        self._home = core.home
        self.routes = routes = Routes(core.archive)
        self._moves = moves = Moves(core.archive)
        self._orders = Orders(core.queue, core.completer.advisers)
        self._commitment = Commitment(core.home, routes)
        self._stopping = threading.Event()
        self._dispatcher = threading.Thread(target=self._dispatch, name="peers", daemon=True)
        self._workers: dict[tuple[str, _Lane], threading.Thread] = {}
        moves.resume()
        routes.resume()
        core.completer.advisers.append(moves)
        core.completer.claims.append(moves.claims)
        core.completer.listeners.append(lambda b: forward(core.home.settings, routes, moves, b))

    @property
    def services(self) -> Sequence[Service]:
        return (self._commitment,)

    def start(self, dicom_port: int) -> None:
        self._dispatcher.start()

    def stop(self) -> None:
        self._stopping.set()
        self._dispatcher.join()
        # One that is still dialling a dead peer ends with the process.
        deadline = time.monotonic() + _STOP_PATIENCE
        for worker in self._workers.values():
            worker.join(max(0.0, deadline - time.monotonic()))

    def dead(self) -> list[str]:
        return [] if self._dispatcher.is_alive() else ["the work with peers"]

    def _dispatch(self) -> None:
        tidy_at = 0.0
        while not self._stopping.is_set():
            try:
                if time.monotonic() >= tidy_at:
                    tidy_at = time.monotonic() + _TIDY_EVERY
                    for table in (self.routes, self._moves, self._orders):
                        table.forget_old()
                self._start_workers()
            except StorageError as error:
                log.error("%s", error)
            self._stopping.wait(_POLL if self._home.settings.peers else _POLL_WITHOUT_PEERS)

    def _start_workers(self) -> None:
        self._workers = {key: each for key, each in self._workers.items() if each.is_alive()}
        for peer in {*self._orders.busy_peers(), *self.routes.busy_peers()}:
            for lane in (self._images, self._messages):
                if (peer.lower(), lane) not in self._workers and lane(peer):
                    worker = threading.Thread(
                        target=self._work, args=(lane, peer), name=f"peer {peer}", daemon=True
                    )
                    worker.start()
                    self._workers[peer.lower(), lane] = worker

    def _work(self, lane: _Lane, peer: str) -> None:
        try:
            while not self._stopping.is_set() and (task := lane(peer)):
                task()
        except Exception:  # Not even the failure could be written down, as on a full disk.
            if not self._stopping.is_set():
                log.exception("The work with %s pauses.", peer)
                self._stopping.wait(10)

    def _images(self, peer: str) -> Callable[[], None] | None:
        """A job goes first, and interrupts a route: someone is waiting for that disc."""
        if (job_id := self._orders.next_job(peer)) is not None:
            return lambda: self._retrieve(job_id)
        if (route := self.routes.next_transfer(peer)) and not self._outranked(route):
            return lambda: self._deliver(route, lambda: self._outranked(route))
        return None

    def _outranked(self, route: Route) -> bool:
        if self._orders.next_job(route.peer) is not None:
            return True
        # A send goes on where it left off, whereas a fetch would begin again.
        return route.kind == Kind.SEND and self.routes.next_message(route.peer) is not None

    def _messages(self, peer: str) -> Callable[[], None] | None:
        if route := self.routes.next_message(peer):
            return lambda: self._deliver(route, lambda: False)
        return None

    def _retrieve(self, job_id: int) -> None:
        try:
            self._orders.fulfil(self._home.settings, job_id, self._stopping.is_set)
        except CancelledError:
            pass
        except Exception:
            if not self._stopping.is_set():
                log.exception("Retrieving for job %d failed unexpectedly.", job_id)
                self._orders.give_up(job_id, _INTERNAL_ERROR)

    def _deliver(self, route: Route, outranked: Callable[[], bool]) -> None:
        def pause() -> bool:
            return self._stopping.is_set() or outranked()

        try:
            Courier(self._home.settings, self.routes, self._commitment, route, pause).deliver()
        except Exception:
            if not self._stopping.is_set():
                log.exception("Route %d failed unexpectedly.", route.id)
                self.routes.fail(route.id, _INTERNAL_ERROR)
