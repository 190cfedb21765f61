"""The queue, each job, and what people do to them."""

import secrets
from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from publisher._errors import UsageError
from publisher.console import _bodies
from publisher.console._bodies import answers
from publisher.console._context import Context, Recent
from publisher.console._downloads import has_image
from publisher.console._orders import once
from publisher.console._pages import page
from publisher.console._record import IdempotencyKey
from publisher.console._recorders import trays
from publisher.console._section import Body, Link, Offset, Section, Site, Who
from publisher.console._status import is_prompt
from publisher.console._studies import instance_view
from publisher.console._study_views import live_views
from publisher.content.privacy._risks import Risk, risks
from publisher.jobs._job import Job
from publisher.jobs._states import ENDED, OPEN, State
from publisher.jobs._views import Json, job_view, timestamp
from publisher.network.workflow._recall import is_recalled
from publisher.settings._table import find_name

pages, api = APIRouter(), APIRouter()
SECTION = Section("queue", pages, api, navigation=Link("Queue", "/queue"))

_FINISHED_A_PAGE = 10
_MOST_OPEN = 100
_RISKS_A_PAGE = 48
_MOVABLE = (State.QUEUED, State.MASTERING, State.WAITING)

#: Finding them reads every file, and a held job's page asks every second.
_risks: Recent[list[Risk]] = Recent(4)


class Resolution(Body):
    choice: str = Field(description="One of the job's `choices`.")


class Retry(Body):
    recorder: str | None = None


class Move(Body):
    """Give one of the two."""

    before: int | None = Field(default=None, description="The job to go ahead of.")
    priority: int | None = Field(default=None, description="-100 to 100; higher goes first.")


@pages.get("/queue")
def queue_page(request: Request, site: Site, older: Offset = 0) -> Response:
    queue = site.queue
    waiting = queue.jobs.in_states(OPEN)
    movable = [job.id for job in waiting if job.state in _MOVABLE]
    # Enough of the newest to hold a page of finished ones, however many are open.
    newest = queue.jobs.all(len(waiting) + _FINISHED_A_PAGE + 1, older)
    finished = [(n, job) for n, job in enumerate(newest, older) if job.state in ENDED]
    recalled = queue.jobs.open_recalls()
    stuck_first = sorted(waiting, key=lambda job: job.state not in (State.HELD, State.FAILED))
    arriving = site.archive.studies({each.study_uid for each in site.archive.arrivals.pending()})
    return page(
        request,
        "queue.html",
        cards=[_card(site, job) for job in (*recalled, *stuck_first[:_MOST_OPEN])],
        unlisted=max(len(waiting) - _MOST_OPEN, 0),
        ahead=dict(zip(movable[1:], movable, strict=False)),
        finished=[job for _, job in finished[:_FINISHED_A_PAGE]],
        older=finished[_FINISHED_A_PAGE][0] if len(finished) > _FINISHED_A_PAGE else None,
        arriving=live_views(site, arriving[:_MOST_OPEN]),
        trays=trays(site),
        problems=site.current_problems(),
    )


@pages.get("/jobs/{job_id}")
def job_page(
    request: Request, site: Site, job_id: int, number: Annotated[int, Query(alias="page", ge=1)] = 1
) -> Response:
    job = site.queue.jobs.get(job_id)
    card, risky = _card(site, job), _risks_of(site, job)
    return page(
        request,
        "job.html",
        card=card,
        job=job,
        events=site.queue.jobs.events(job_id)[::-1],
        downloadable={c.disc.id for c in card["copies"] if has_image(site, c.disc)},
        recalled=is_recalled(card["job"]),
        keep_minutes=site.home.settings.jobs.keep_images_minutes,
        risks=risky[(number - 1) * _RISKS_A_PAGE : number * _RISKS_A_PAGE],
        total=len(risky),
        number=number,
        size=_RISKS_A_PAGE,
        stocks=site.core.runner.board.stocks(),
        key=secrets.token_urlsafe(16),
    )


@api.get("/jobs", **answers(list[_bodies.Job]))
def list_jobs(
    site: Site,
    state: Annotated[Sequence[State], Query(description="Only these, in queue order.")] = (),
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    offset: Offset = 0,
) -> list[Json]:
    """The newest first, as `discpub jobs --json` shows them."""
    store = site.queue.jobs
    jobs = store.in_states(state)[offset : offset + limit] if state else store.all(limit, offset)
    return [job_view(site.queue, job) for job in jobs]


@api.get("/jobs/{job_id}", **answers(_bodies.Job))
def get_job(site: Site, job_id: int) -> Json:
    return job_view(site.queue, site.queue.jobs.get(job_id))


@api.get("/jobs/{job_id}/events", **answers(list[_bodies.Event]))
def list_job_events(site: Site, job_id: int) -> list[Json]:
    events = site.queue.jobs.events(site.queue.jobs.get(job_id).id)
    return [
        {"at": timestamp(each.at), "state": each.state, "actor": each.actor, "text": each.text}
        for each in events
    ]


@api.get("/jobs/{job_id}/risks")
def list_job_risks(site: Site, job_id: int) -> list[Json]:
    """The objects for which a de-identified job is held, each with its `reason`."""
    risky = _risks_of(site, site.queue.jobs.get(job_id))
    return [instance_view(each.instance) | {"reason": each.reason} for each in risky]


@api.post("/jobs/{job_id}/cancel", **answers(_bodies.Job))
def cancel_job(site: Site, who: Who, job_id: int) -> Json:
    """Stops a burn that is under way."""
    return job_view(site.queue, site.queue.cancel(job_id, who.actor))


@api.post("/jobs/{job_id}/retry", **answers(_bodies.Job))
def retry_job(site: Site, who: Who, job_id: int, retry: Retry | None = None) -> Json:
    """Go on with a held, failed or cancelled job."""
    wanted = retry.recorder if retry else None
    recorder = wanted and find_name(wanted, [*site.home.settings.recorders, "any"], "recorder")
    return job_view(site.queue, site.queue.retry(job_id, who.actor, recorder))


@api.post("/jobs/{job_id}/resolve", **answers(list[_bodies.Job]))
def resolve_job(site: Site, who: Who, job_id: int, resolution: Resolution) -> list[Json]:
    """Take one of a held job's choices. Answers with the jobs that go on."""
    jobs = site.queue.resolve(job_id, resolution.choice, who.actor)
    return [job_view(site.queue, job) for job in jobs]


@api.post("/jobs/{job_id}/reprint", status_code=201, **answers(_bodies.Job, 200, 201))
def reprint_job(
    response: Response, site: Site, who: Who, job_id: int, idempotency_key: IdempotencyKey = None
) -> Json:
    """One more set of a finished job's discs, as a new job."""

    def reprint(request_key: str | None) -> Job:
        return site.queue.reprint(job_id, who.actor, request_key)

    job, new = once(site, who, idempotency_key, f"reprint {job_id}", reprint)
    response.status_code = 201 if new else 200
    return job_view(site.queue, job)


@api.post("/jobs/{job_id}/acknowledge", **answers(_bodies.Job))
def acknowledge_recall(site: Site, who: Who, job_id: int) -> Json:
    """Say that a recalled job's discs have been seen to."""
    return job_view(site.queue, site.queue.acknowledge(job_id, who.actor))


@api.post("/jobs/{job_id}/move", **answers(_bodies.Job))
def move_job(site: Site, who: Who, job_id: int, move: Move) -> Json:
    """Change a job's place in the queue."""
    queue = site.queue
    if move.before is not None and move.priority is None:
        job, detail = queue.move_before(job_id, move.before, who.actor), f"before job {move.before}"
    elif move.priority is not None and move.before is None:
        job = queue.set_priority(job_id, move.priority, who.actor)
        detail = f"priority {move.priority}"
    else:
        raise UsageError("Give either `before` or `priority`.")
    queue.audit(job, who.actor, "moved", detail=detail)
    return job_view(queue, job)


def _card(site: Context, job: Job) -> dict[str, Any]:
    return {"job": job, "copies": site.queue.discs.of_job(job.id), "prompt": is_prompt(job)}


def _risks_of(site: Context, job: Job) -> list[Risk]:
    if job.state != State.HELD or "include" not in job.choices:
        return []
    key = (site.home.path, job.id, job.updated_at)
    return _risks.get(key) or _risks.put(key, risks(site.archive.pinned(job.owner)))
