"""Finds the prior studies that orders ask for, and hands them to the outgoing queue."""

import logging
from collections.abc import Callable

from publisher._errors import DiscpubError, UsageError
from publisher.archive._archive import Archive
from publisher.network._identity import disagreement
from publisher.network.outbound._criteria import Criteria
from publisher.network.outbound._found import FoundStudy
from publisher.network.outbound._routes import LONGEST_PAUSE, Routes
from publisher.network.outbound._search import MAX_LIMIT, search
from publisher.network.workflow._order import Order, OrderDetails
from publisher.network.workflow._order_store import OrderStore
from publisher.settings._home import Home

log = logging.getLogger(__name__)


class Prefetcher:
    def __init__(self, home: Home, archive: Archive) -> None:
        self._home = home
        self._archive = archive
        self._store = OrderStore(archive)
        self._routes = Routes(archive)

    def step(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        """A peer that fails is not asked again for the other orders of this round."""
        faults: dict[str, str] = {}
        for order in self._store.to_prefetch():
            details, source = order.details, order.details.prefetch_from
            found: tuple[FoundStudy, ...] = ()
            try:
                if source not in faults:
                    criteria = Criteria(patient_id=details.patient_id)
                    results = search(self._home.settings, criteria, [source], MAX_LIMIT, cancelled)
                    found = results.studies
                    faults.update(results.errors)
            except UsageError as error:
                self._store.set(order.id, prefetch_at=None, prefetch_note=str(error))
                continue
            except DiscpubError as error:
                faults[source] = str(error)
            if cancelled():
                return
            with self._archive.database.write():
                if order not in self._store.to_prefetch():
                    continue  # It was changed or cancelled meanwhile.
                if source in faults:
                    self._postpone(order, faults[source])
                else:
                    self._fetch(order, [each for each in found if _is_prior(each, details)])

    def _postpone(self, order: Order, cause: str) -> None:
        now, peer = (
            self._archive.intake.clock(),
            self._home.settings.peers.get(order.details.prefetch_from),
        )
        waited, again = now - order.created_at, None
        if peer and waited < peer.retry_hours * 3600:
            again = now + min(max(waited, peer.retry_seconds), LONGEST_PAUSE)
        note = f"{cause} {'It is tried again.' if again else 'Given up.'}"
        if note != order.prefetch_note:
            log.warning("Order %d has no prior studies yet. %s", order.id, note)
        self._store.set(order.id, prefetch_at=again, prefetch_note=note)

    def _fetch(self, order: Order, priors: list[FoundStudy]) -> None:
        to, chosen = order.details.prefetch_to, priors[: order.details.prefetch_studies]
        here = {
            each.study.uid: each.instances
            for each in self._archive.studies([each.study.uid for each in chosen])
        }
        wanted = [
            each
            for each in chosen
            if to or not each.instances or here.get(each.study.uid, 0) < each.instances
        ]
        for each in wanted:
            key = f"prefetch {order.id} {each.peer} {to} {each.study.uid}"
            self._routes.enqueue_fetch(each.wanted(), f"order {order.id}", to=to, request_key=key)
        note = f"Prior studies: {len(priors)} found, {len(wanted)} asked for."
        self._store.set(order.id, prefetch_at=None, prefetch_note=note)


def _is_prior(found: FoundStudy, details: OrderDetails) -> bool:
    own = found.study.uid == details.study_uid or found.study.accession == details.accession
    return not own and not disagreement(details.patient, found.patient)
