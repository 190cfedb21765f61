"""Searching peers, recording from the results, and testing a peer."""

import secrets
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from publisher._errors import UsageError
from publisher.console import _bodies
from publisher.console._asking import ask, found_views, peer_names, person, search
from publisher.console._bodies import answers
from publisher.console._gate import API
from publisher.console._pages import page
from publisher.console._peer_orders import PeerOrder, place
from publisher.console._record import IdempotencyKey, choices
from publisher.console._section import Link, Section, Site, Who
from publisher.dicom._instance import Patient, Study
from publisher.jobs._views import Json, job_view
from publisher.network.outbound._criteria import Criteria
from publisher.network.outbound._found import FoundStudy
from publisher.network.outbound._search import DEFAULT_LIMIT, MAX_LIMIT, peers_to_search
from publisher.network.outbound._views import found_series_view, peer_view

pages, api = APIRouter(), APIRouter()
SECTION = Section("pacs", pages, api, navigation=Link("PACS", "/pacs", lambda s: s.peers))

_KEYS = ("name", "patient_id", "accession", "since", "until", "modality")
_Exact = Annotated[str, Query(description="The whole value, or a pattern with * and ?.")]
_Day = Annotated[str, Query(description="A study date, as YYYY-MM-DD.")]
_Peers = Annotated[tuple[str, ...], Query(description="Else all that have `search`.")]


def _criteria(
    name: Annotated[str, Query(description="The beginnings of its words.")] = "",
    patient_id: _Exact = "",
    accession: _Exact = "",
    since: _Day = "",
    until: _Day = "",
    modality: str = "",
    study_uid: str = "",
) -> Criteria:
    return Criteria(name, patient_id, accession, since, until, modality, study_uid)


_Searched = Annotated[Criteria, Depends(_criteria)]


@pages.get("/pacs")
def pacs_page(request: Request, site: Site, peer: _Peers = ()) -> Response:
    """Asks no peer: the page then fetches each one's results by itself."""
    query = {key: request.query_params.get(key, "").strip() for key in _KEYS}
    asked, problem = [], ""
    try:
        if any(query.values()):
            _criteria(**query)
            asked = peer_names(site, peer)
    except UsageError as error:
        problem = str(error)
    peers = site.home.settings.peers
    return page(
        request,
        "pacs.html",
        query=query,
        peers=list(peers),
        ticked=asked or peer or peers_to_search(site.home.settings, ()),
        asked=asked,
        problem=problem,
        key=secrets.token_urlsafe(16),
        **choices(site),
    )


@pages.get("/pacs/results")
async def results_part(request: Request, site: Site, criteria: _Searched, peer: str) -> Response:
    results = await search(request, criteria, [peer])

    def render() -> Response:
        views = found_views(site, results.studies)
        return page(
            request,
            "pacs_results.html",
            peer=peer,
            studies=[
                v | {"person": person(s)} for v, s in zip(views, results.studies, strict=True)
            ],
            error=" ".join(results.errors.values()),
            truncated=bool(results.truncated),
        )

    return await run_in_threadpool(render)


@pages.get("/pacs/series")
async def series_part(
    request: Request, site: Site, peer: str, study_uid: str, patient_id: str = ""
) -> Response:
    series = await list_peer_series(request, site, peer, study_uid, patient_id)
    return await run_in_threadpool(page, request, "pacs_series.html", series=series)


@api.get("/peers", **answers(list[_bodies.Peer]))
def list_peers(site: Site) -> list[Json]:
    return [peer_view(name, peer) for name, peer in site.home.settings.peers.items()]


@api.post("/peers/{name}/echo", **answers(_bodies.Echo))
async def echo_peer(request: Request, site: Site, name: str) -> Json:
    """Test a peer with C-ECHO. Answers 502 with the cause if that fails."""
    return {"seconds": round(await ask(request, name, partial(site.desk.echo, name)), 3)}


@api.get("/pacs/studies", **answers(_bodies.Found))
async def search_peers(
    request: Request,
    site: Site,
    criteria: _Searched,
    peer: _Peers = (),
    limit: Annotated[int, Query(ge=1, le=MAX_LIMIT, description="For each peer.")] = DEFAULT_LIMIT,
    wait: Annotated[
        float, Query(ge=0, le=3600, description="Seconds for the others, once one has answered.")
    ] = 5,
) -> Json:
    """The newest first. A peer that fails is in `errors`, beside the others' studies."""
    results = await search(request, criteria, peer, limit, wait)
    views = await run_in_threadpool(found_views, site, results.studies)
    return {"studies": views, "errors": results.errors, "truncated": results.truncated}


@api.get("/pacs/series", **answers(list[_bodies.FoundSeries]))
async def list_peer_series(
    request: Request, site: Site, peer: str, study_uid: str, patient_id: str = ""
) -> list[Json]:
    """The series of a search result. A Patient Root peer needs its `patient_id`."""
    keys = Criteria(study_uid=study_uid, patient_id=patient_id)
    if not keys.study_uid:
        raise UsageError("Give the study's UID.")
    found = FoundStudy(peer, Patient(keys.patient_id), Study(keys.study_uid))
    series = await ask(request, peer, partial(site.desk.series, found))
    return [found_series_view(each) for each in series]


@api.post("/pacs/jobs", status_code=201, **answers(_bodies.Job, 200, 201))
async def order_from_peers(
    request: Request,
    response: Response,
    site: Site,
    who: Who,
    order: PeerOrder,
    idempotency_key: IdempotencyKey = None,
) -> Json:
    """Retrieve and record. Answers 201 with the new job, or 200 with the one that this key made."""
    job, new = await place(request, site, who, order, idempotency_key)
    response.status_code = 201 if new else 200
    response.headers["Location"] = f"{API}/jobs/{job.id}"
    return await run_in_threadpool(job_view, site.queue, job)
