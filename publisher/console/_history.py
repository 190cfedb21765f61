"""The audit record, its export, and looking a disc up by the ID on its label."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from datetime import date, datetime, time
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse

from publisher._errors import NotFoundError
from publisher.archive._audit import audit
from publisher.archive._history import (
    AuditEntry,
    AuditFilter,
    read_audit,
    recent_actions,
    whole_audit,
)
from publisher.console import _bodies
from publisher.console._bodies import answers
from publisher.console._context import Context
from publisher.console._downloads import attachment
from publisher.console._pages import page
from publisher.console._section import Link, Section, Site, Who
from publisher.console._studies import Day
from publisher.jobs._views import Json, copy_view, timestamp
from publisher.upkeep._history import locate

pages, api = APIRouter(), APIRouter()
SECTION = Section("history", pages, api, navigation=Link("History", "/history"))

_A_PAGE = 50
#: A disc ID has no O, I or L, so whoever types one has misread a digit.
_MISREAD = str.maketrans("OIL", "011", " ")
#: Where a spreadsheet may begin a cell, followed by what begins a formula. Some split at ";".
_FORMULA = re.compile(r"(^|[;,\t])(?=[\s\"]*[=+\-@＝＋－＠])")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")

_Before = Annotated[int | None, Query(ge=0, lt=2**63, description="The last `id` seen.")]


def _filter(
    q: Annotated[str, Query(description="Patient name or ID, user, or disc ID.")] = "",
    action: str = "",
    study_uid: str = "",
    since: Day = None,
    until: Day = None,
) -> AuditFilter:
    return AuditFilter(q, action, study_uid, "", _at(since, time.min), _at(until, time.max))


def _at(day: date | None, clock: time) -> float | None:
    if day is None:
        return None
    # Local time cannot be worked out at the calendar's very ends.
    return datetime.combine(min(max(day, date(1971, 1, 1)), date(9000, 1, 1)), clock).timestamp()


_Filtered = Annotated[AuditFilter, Depends(_filter)]


@pages.get("/history")
def history_page(
    request: Request, site: Site, wanted: _Filtered, before: _Before = None
) -> Response:
    disc = _disc(site, wanted.text)
    if disc:
        wanted = replace(wanted, text=disc["disc_id"])
    holdings = [] if disc or before else locate(site.queue, wanted.study_uid or wanted.text)[::-1]
    entries = read_audit(site.database, wanted, _A_PAGE + 1, before)
    return page(
        request,
        "history.html",
        # The record has an entry for each study; the page shows a patient's deed once.
        entries=list({replace(e, id=0, study_uid=""): e for e in entries[:_A_PAGE]}.values()),
        older=entries[_A_PAGE - 1].id if len(entries) > _A_PAGE else None,
        actions=sorted({*recent_actions(site.database), wanted.action} - {""}),
        query={k: v for k, v in request.query_params.items() if k != "before"} | {"q": wanted.text},
        disc=disc,
        holdings=holdings[:_A_PAGE],
        more_holdings=len(holdings[_A_PAGE:]),
    )


@api.get("/audit")
def list_audit(
    site: Site,
    wanted: _Filtered,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    before: _Before = None,
) -> list[Json]:
    """The newest first."""
    return [_view(each) for each in read_audit(site.database, wanted, limit, before)]


@api.get("/audit.csv", response_class=StreamingResponse)
def export_audit(site: Site, who: Who, wanted: _Filtered) -> Response:
    """Every matching entry. An apostrophe is put before what a spreadsheet would calculate."""
    audit(site.database, who.actor, "exported", detail="the audit record")
    headers = attachment(f"discpub-history-{date.today()}.csv")
    return StreamingResponse(_csv(site, wanted), media_type="text/csv", headers=headers)


@api.get("/discs", **answers(list[_bodies.Holding]))
def locate_study(
    site: Site, study: Annotated[str, Query(description="Its UID, accession number or patient ID.")]
) -> list[Json]:
    """The finished discs that hold a study, even one that has since been deleted."""
    return locate(site.queue, study)


@api.get("/discs/{disc_id}")
def get_disc(site: Site, disc_id: str) -> Json:
    """Whose disc this is, and its history; also for discs of `discpub burn`."""
    if disc := _disc(site, disc_id):
        return disc
    raise NotFoundError("No disc with this ID was made here. Check it against the label.")


def _disc(site: Context, typed: str) -> Json | None:
    # A burn's token, which the label's PDF is named for, is the disc ID and "-copy".
    disc_id = typed.upper().translate(_MISREAD).split("-")[0]
    if not disc_id:
        return None
    copies = site.queue.discs.of_disc(disc_id)
    entries = read_audit(site.database, AuditFilter(disc_id=disc_id), 1000)
    if not copies and not entries:
        return None
    job = site.queue.jobs.get(copies[0].disc.job) if copies else None
    people = [(each.patient_name, each.patient_id) for each in entries]
    if job:
        on_disc = copies[0].disc.study_uids
        people = [(p.name, p.id) for p, study in job.subjects if study.uid in on_disc]
    return {
        "disc_id": disc_id,
        "job": job and job.id,
        "superseded_by": job and job.superseded_by,
        "recalled": bool(job and job.recall),
        "patients": [{"patient_name": n, "patient_id": i} for n, i in dict.fromkeys(people)],
        "copies": [copy_view(each) for each in copies],
        "history": [_view(each) for each in entries],
    }


def _view(entry: AuditEntry) -> Json:
    return asdict(entry) | {"at": timestamp(entry.at)}


def _csv(site: Context, wanted: AuditFilter) -> Iterator[str]:
    # Without the mark, Excel takes UTF-8 for the local code page.
    yield "\ufeff" + ",".join(each.name for each in fields(AuditEntry)) + "\r\n"
    for batch in whole_audit(site.database, wanted):
        out = io.StringIO()
        rows = (map(inert_cell, _view(each).values()) for each in batch)
        csv.writer(out, quoting=csv.QUOTE_ALL).writerows(rows)
        yield out.getvalue()


def inert_cell(value: object) -> str:
    return _FORMULA.sub(r"\1'", _CONTROL.sub(" ", "" if value is None else str(value)))
