"""Finding studies, and looking into one."""

from dataclasses import replace
from datetime import date
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import BeforeValidator

from publisher._errors import NotFoundError
from publisher.archive._finding import Search, find_studies
from publisher.archive._studies import SeriesSummary, StudySummary
from publisher.console import _bodies
from publisher.console._accounts import Account
from publisher.console._bodies import answers
from publisher.console._context import Context
from publisher.console._offers import peer_searches
from publisher.console._pages import page
from publisher.console._section import Administrator, Link, Offset, PageNumber, Section, Site, Who
from publisher.console._study_views import live_views
from publisher.dicom._dictionary import uid_name
from publisher.dicom._instance import Instance
from publisher.jobs._views import Json, patient_view

pages, api = APIRouter(), APIRouter()
SECTION = Section("studies", pages, api, navigation=Link("Studies", "/"))

STUDIES_A_PAGE, _IMAGES_A_PAGE = 20, 48

#: A form sends an empty date box as "".
Day = Annotated[date | None, BeforeValidator(lambda value: value or None)]


def _search(
    q: Annotated[str, Query(description="Name, ID, accession, date, modality, description.")] = "",
    modality: str = "",
    since: Day = None,
    until: Day = None,
    accession: Annotated[str, Query(description="The whole accession number.")] = "",
    patient_of: Annotated[str, Query(description="A study UID: that patient's studies.")] = "",
) -> Search:
    first, last = (day.isoformat().replace("-", "") if day else "" for day in (since, until))
    return Search(q, modality.strip(), first, last, accession.strip(), patient_of)


_Searched = Annotated[Search, Depends(_search)]


@pages.get("/")
def studies_page(
    request: Request, site: Site, search: _Searched, number: PageNumber = 1
) -> Response:
    offset = (number - 1) * STUDIES_A_PAGE
    found = find_studies(site.database, search, STUDIES_A_PAGE, offset)
    return page(
        request,
        "studies.html",
        studies=live_views(site, found.studies),
        total=found.total,
        number=number,
        size=STUDIES_A_PAGE,
        query={k: v for k, v in request.query_params.items() if k != "page"},
        searching=replace(search, text=search.text.strip()) != Search(),
        offers=peer_searches(search) if _has_pacs(site) else [],
        dicom_port=site.dicom_port,
    )


@pages.get("/study")
def study_page(request: Request, site: Site, who: Who, uid: str) -> Response:
    summary = _opened(site, who, uid)
    return page(
        request,
        "study.html",
        study=_study_view(site, summary),
        patients=list({i.patient_key: i.patient for i in site.archive.instances(uid)}.values())
        if summary.mixed_patients
        else [summary.patient],
        siblings=find_studies(site.database, Search(patient_of=uid), 1).total,
        series=site.archive.series(uid),
        jobs=site.queue.jobs.for_studies([uid])[::-1],
    )


@pages.get("/series")
def series_page(
    request: Request, site: Site, who: Who, study: str, uid: str, number: PageNumber = 1
) -> Response:
    summary, instances = _opened(site, who, study), _instances(site, study, uid)
    return page(
        request,
        "series.html",
        study=_study_view(site, summary),
        series=instances[0].series,
        instances=instances[(number - 1) * _IMAGES_A_PAGE : number * _IMAGES_A_PAGE],
        total=len(instances),
        number=number,
        size=_IMAGES_A_PAGE,
        uid_name=uid_name,
    )


@api.get("/studies", **answers(_bodies.Studies))
def list_studies(
    site: Site,
    search: _Searched,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    offset: Offset = 0,
) -> Json:
    """`studies`, latest arrival first, and their `total`. Letter case and accents do not count."""
    found = find_studies(site.database, search, limit, offset)
    views = live_views(site, found.studies)
    return {"total": found.total, "studies": views}


# A sender's UID may hold anything, even a slash: hence ":path", and the longer routes first.
@api.get("/studies/{study_uid:path}/series", **answers(list[_bodies.Series]))
def list_series(site: Site, who: Who, study_uid: str) -> list[Json]:
    _opened(site, who, study_uid)
    return [_series_view(each) for each in site.archive.series(study_uid)]


@api.get("/studies/{study_uid:path}/instances", **answers(list[_bodies.Instance]))
def list_instances(site: Site, who: Who, study_uid: str, series_uid: str = "") -> list[Json]:
    _opened(site, who, study_uid)
    return [instance_view(each) for each in _instances(site, study_uid, series_uid)]


@api.post("/studies/{study_uid:path}/complete", status_code=204)
def complete_study(site: Site, who: Who, study_uid: str) -> None:
    """End a study's quiet period now."""
    site.queue.complete_now(study_uid, who.actor)


@api.get("/studies/{study_uid:path}", **answers(_bodies.Study))
def get_study(site: Site, who: Who, study_uid: str) -> Json:
    return _study_view(site, _opened(site, who, study_uid))


@api.delete("/studies/{study_uid:path}", status_code=204)
def delete_study(site: Site, who: Administrator, study_uid: str) -> None:
    """For administrators. Its entries in the audit record stay."""
    site.queue.delete_study(study_uid, who.actor)


def instance_view(instance: Instance) -> Json:
    return {
        "sop_uid": instance.sop_uid,
        "sop_class": instance.sop_class,
        "series_uid": instance.series.uid,
        "number": instance.number,
        "frames": instance.frames,
        "size": instance.size,
        "defect": instance.defect,
        **patient_view(instance.patient),
    }


def _has_pacs(site: Context) -> bool:
    return any(peer.search for peer in site.home.settings.peers.values())


def _opened(site: Context, who: Account, study_uid: str) -> StudySummary:
    for summary in site.archive.studies([study_uid]):
        site.note_view(who, [(summary.patient, study_uid)])
        return summary
    raise NotFoundError("The archive has no such study. It may have been deleted.")


def _study_view(site: Context, summary: StudySummary) -> Json:
    return live_views(site, [summary])[0]


def _series_view(summary: SeriesSummary) -> Json:
    series = summary.series
    return {
        "series_uid": series.uid,
        "number": series.number,
        "modality": series.modality,
        "description": series.description,
        "instances": summary.instances,
        "size": summary.size,
    }


def _instances(site: Context, study_uid: str, series_uid: str) -> list[Instance]:
    found = [i for i in site.archive.instances(study_uid) if series_uid in ("", i.series.uid)]
    if not found:
        raise NotFoundError("The study has no such series.")
    return sorted(found, key=lambda i: (i.series.number or 0, i.series.uid, i.number or 0))
