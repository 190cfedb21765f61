"""Sending a selection to a peer, and the routes that carry it."""

import secrets
from collections import Counter
from collections.abc import Sequence
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from publisher.archive._withheld import SUSPECT
from publisher.console import _bodies
from publisher.console._bodies import answers
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._orders import ForPatient, check_patient_id, is_repeat
from publisher.console._pages import page
from publisher.console._record import IdempotencyKey
from publisher.console._section import Link, Offset, PageNumber, Section, Site, Who
from publisher.console._selection import Chosen, Named, Selection, resolve, still_receiving
from publisher.jobs._grouping import mixed_studies
from publisher.jobs._views import Json
from publisher.network.outbound._routes import UNDER_WAY, RouteState
from publisher.network.outbound._views import route_view

pages, api = APIRouter(), APIRouter()
SECTION = Section("routes", pages, api, actions=(Link("Send", "/send", lambda s: s.peers),))

_A_PAGE = 20


class Sending(Selection, ForPatient):
    """A selection, and where it goes. It is sent as it was received, never de-identified."""

    peer: Named
    mix_patients: bool = Field(
        default=False, description="Send a study whose instances name several patients."
    )
    accept_receiving: bool = Field(
        default=False, description="Send what has come of a study that is still being received."
    )


@pages.get("/send")
def send_page(request: Request, site: Site, who: Who, selection: Chosen) -> Response:
    instances = resolve(site.archive, selection)
    counts = Counter(each.study.uid for each in instances)
    site.note_view(who, {(each.patient, each.study.uid) for each in instances})
    return page(
        request,
        "send.html",
        section="studies",
        selection=selection.model_dump(mode="json", exclude_defaults=True),
        patients=list({each.patient_key: each.patient for each in instances}.values()),
        studies=site.archive.studies(counts),
        counts=counts,
        mixed=mixed_studies(instances),
        suspect=SUSPECT if site.archive.withheld.suspects(counts) else "",
        size=sum(each.size for each in instances),
        receiving=still_receiving(site.archive, instances),
        peers=site.home.settings.peers,
        key=secrets.token_urlsafe(16),
    )


@pages.get("/routes")
def routes_page(request: Request, site: Site, number: PageNumber = 1) -> Response:
    groups = ([RouteState.FAILED], UNDER_WAY, [RouteState.DONE, RouteState.CANCELLED])
    ids = [each for states in groups for each in site.desk.routes.ids(states)]
    return page(
        request,
        "routes.html",
        section="pacs",
        routes=_views(site, ids[(number - 1) * _A_PAGE : number * _A_PAGE]),
        number=number,
        size=_A_PAGE,
        total=len(ids),
    )


@api.post("/routes", status_code=201, **answers(list[_bodies.Route], 200, 201))
def send_to_peer(
    response: Response,
    site: Site,
    who: Who,
    sending: Sending,
    idempotency_key: IdempotencyKey = None,
) -> list[Json]:
    """A route for each study. Answers 201, or 200 with the routes that this key made."""
    key = f"account {who.id} sends: {idempotency_key}" if idempotency_key else None
    with site.database.write():
        repeated = key and is_repeat(site, key, sending.model_dump_json(exclude_defaults=True))
        instances = resolve(site.archive, sending)
        check_patient_id(sending, (each.patient for each in instances))
        if not (repeated or sending.accept_receiving) and still_receiving(site.archive, instances):
            message = "A study is still being received. Wait, or accept sending what has come."
            raise RefusedError(409, "receiving", message)
        mixing = bool(repeated or sending.mix_patients)
        if not mixing and mixed_studies(instances):
            message = "A study names several patients. Have it corrected, or confirm that it goes."
            raise RefusedError(409, "several_patients", message)
        routes = site.desk.send(
            sending.peer, instances, who.actor, request_key=key, mix_patients=mixing
        )
    response.status_code = 200 if repeated else 201
    return [route_view(each) for each in routes]


@api.get("/routes", **answers(list[_bodies.Route]))
def list_routes(
    site: Site,
    state: Annotated[Sequence[RouteState], Query(description="Only these.")] = (),
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    offset: Offset = 0,
) -> list[Json]:
    """The newest first."""
    return _views(site, site.desk.routes.ids(state or list(RouteState))[offset : offset + limit])


@api.get("/routes/{route_id}", **answers(_bodies.Route))
def get_route(site: Site, route_id: int) -> Json:
    return route_view(site.desk.routes.get(route_id))


@api.post("/routes/{route_id}/retry", **answers(_bodies.Route))
def retry_route(site: Site, who: Who, route_id: int) -> Json:
    """Try a failed route again, or a pausing one now."""
    return route_view(site.desk.routes.retry(route_id, who.actor))


@api.post("/routes/{route_id}/cancel", **answers(_bodies.Route))
def cancel_route(site: Site, who: Who, route_id: int) -> Json:
    """What the peer has already stays there."""
    return route_view(site.desk.routes.cancel(route_id, who.actor))


def _views(site: Context, ids: Sequence[int]) -> list[Json]:
    return [route_view(site.desk.routes.get(each)) for each in ids]
