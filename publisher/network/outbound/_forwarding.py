"""Turns a completed study into routes to the peers that its profile names."""

import logging

from publisher.jobs._completion import Batch
from publisher.jobs._job import APPLIANCE
from publisher.network.outbound._moves import Moves, origins_of
from publisher.network.outbound._routes import Kind, Routes, RouteState
from publisher.settings._model import Settings

log = logging.getLogger(__name__)

#: Seconds within which an unchanged study is taken to have gone round by way of other systems.
_CIRCLE = 3600


def forward(settings: Settings, routes: Routes, moves: Moves, batch: Batch) -> None:
    """Inside the transaction that settles the batch, so that no restart comes between them."""
    named = {name.strip().lower() for name in batch.profile.forward_to}
    spelling = {name.lower(): name for name in settings.peers}
    for arrival in batch.arrivals if named else ():
        origins = origins_of(routes.archive, arrival)
        for name in sorted(spelling.get(each, each) for each in named):
            # Should the peer have just left the settings, its route fails and says so.
            title = settings.peers[name].ae_title.upper() if name in settings.peers else None
            fetched = moves.brought_from(title or "", arrival.study_uid, origins)
            instances = [o.instance for o in origins if o.calling != title and o.id not in fetched]
            if not instances:
                continue
            if not arrival.changed and _lately_forwarded(routes, arrival.study_uid, name):
                log.info("Study %r came again unchanged; %s had it.", arrival.study_uid, name)
                continue
            objections = _objections(routes, batch, arrival.study_uid)
            routes.enqueue_send(name, instances, APPLIANCE, objections=objections)


def _objections(routes: Routes, batch: Batch, study_uid: str) -> list[str]:
    found = []
    if routes.archive.study(study_uid).mixed_patients:
        found.append("The instances of this study name different patients.")
    if batch.profile.deidentify:
        found.append(
            f"Profile {batch.name} de-identifies its discs only, and this would name the patient."
        )
    return found


def _lately_forwarded(routes: Routes, study_uid: str, peer: str) -> bool:
    return any(
        (route.kind, route.actor) == (Kind.SEND, APPLIANCE)
        and route.state not in (RouteState.FAILED, RouteState.CANCELLED)
        and routes.clock() - route.updated_at < _CIRCLE
        for route in routes.about(study_uid, peer)
    )
