"""From a selection to a job: the Record page and its preview."""

import base64
import secrets
from collections import Counter
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Header, Request, Response

from jobprofiles._library import DEFAULT
from jobprofiles._profile import Profile
from publisher.archive._finding import Search, find_studies
from publisher.archive._withheld import SUSPECT
from publisher.console import _bodies
from publisher.console._accounts import Account
from publisher.console._bodies import answers
from publisher.console._context import Context
from publisher.console._gate import API
from publisher.console._orders import Order, draft, place, preview_view
from publisher.console._pages import page
from publisher.console._section import Link, Section, Site, Who
from publisher.console._selection import Chosen, Selection, keep
from publisher.jobs._label_faults import profile_label_fault
from publisher.jobs._states import ENDED
from publisher.jobs._views import Json, job_view, profile_view

pages, api = APIRouter(), APIRouter()
SECTION = Section("record", pages, api, actions=(Link("Record", "/record"),))

IdempotencyKey = Annotated[
    str | None,
    Header(max_length=200, description="Sent again with the same request, it makes no new job."),
]


def choices(site: Context) -> dict[str, Any]:
    """What a form offers for an order's profile, medium and recorder."""
    profiles = [each for each in site.core.profiles.entries() if each.profile]
    return {
        "profiles": sorted(profiles, key=lambda each: each.name != DEFAULT),
        "media": [m for m in get_args(Profile.model_fields["media"].annotation) if m != "auto"],
        "stocks": site.core.runner.board.stocks(),
    }


@pages.post("/selections")
def keep_selection(selection: Selection) -> Json:
    return {"key": keep(selection)}


@pages.get("/record")
def record_page(request: Request, site: Site, who: Who, selection: Chosen) -> Response:
    offered = choices(site)
    profiles = offered["profiles"]
    order = Order(**selection.model_dump(), profile=profiles[0].name if profiles else DEFAULT)
    return page(
        request,
        "record.html",
        section="studies",
        selection=selection.model_dump(mode="json", exclude_defaults=True),
        key=secrets.token_urlsafe(16),
        **offered,
        **_preview(site, who, order, 1),
    )


@pages.post("/record")
def record_page_again(
    request: Request, site: Site, who: Who, order: Order, disc: int = 1
) -> Response:
    """The parts of the page that follow the choices."""
    return page(request, "record_preview.html", **_preview(site, who, order, disc))


@api.get("/profiles")
def list_profiles(site: Site) -> list[Json]:
    return [
        profile_view(each, profile_label_fault(site.home.labels, each.profile))
        for each in site.core.profiles.entries()
    ]


@api.post("/previews", **answers(_bodies.Preview))
def preview_order(site: Site, order: Order) -> Json:
    """What an order would make: patients, discs with estimated sizes, and a `fingerprint`."""
    drafted = draft(site, order)
    return preview_view(drafted, drafted.forecast(site))


@api.post("/previews/label", response_class=Response)
def preview_label(site: Site, order: Order, disc: int = 1) -> Response:
    """The label of one of an order's discs, as a small PNG."""
    drafted = draft(site, order)
    return Response(drafted.label(drafted.forecast(site).discs, disc).png, media_type="image/png")


@api.post("/jobs", status_code=201, **answers(_bodies.Job, 200, 201))
def order_discs(
    response: Response, site: Site, who: Who, order: Order, idempotency_key: IdempotencyKey = None
) -> Json:
    """Order discs. Answers 201 with the new job, or 200 with the one that this key made."""
    job, new = place(site, who, order, idempotency_key)
    response.status_code = 201 if new else 200
    response.headers["Location"] = f"{API}/jobs/{job.id}"
    return job_view(site.queue, job)


def _preview(site: Context, who: Account, order: Order, disc: int) -> dict[str, Any]:
    drafted = draft(site, order)
    expected = drafted.forecast(site)
    disc = min(max(disc, 1), len(expected.discs) or 1)
    label = drafted.label(expected.discs, disc)
    counts = Counter(each.study.uid for each in drafted.instances)
    site.note_view(who, {(each.patient, each.study.uid) for each in drafted.instances})
    first = drafted.instances[0].study.uid
    same_patient = find_studies(site.database, Search(patient_of=first)).studies
    return {
        "preview": preview_view(drafted, expected),
        "order": order,
        "profile": drafted.recipe.profile,
        "studies": site.archive.studies(counts),
        "counts": counts,
        "suspect": SUSPECT if site.archive.withheld.suspects(counts) else "",
        "burned": site.queue.discs.burned_studies(counts),
        "under_way": [
            job.id for job in site.queue.jobs.for_studies(counts) if job.state not in ENDED
        ],
        "other_studies": sum(each.study.uid not in counts for each in same_patient),
        "label": base64.b64encode(label.png).decode(),
        "label_warnings": label.warnings,
        "shown_disc": disc,
    }
