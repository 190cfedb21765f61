"""The reports that have come by HL7."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response

from publisher._errors import NotFoundError
from publisher.console._accounts import Account
from publisher.console._context import Context
from publisher.console._department_lists import (
    A_PAGE,
    NAME,
    OR_ANY,
    Limit,
    list_page,
)
from publisher.console._downloads import attachment
from publisher.console._pages import page
from publisher.console._section import Offset, PageNumber, Section, Site, Who
from publisher.jobs._views import Json, patient_view
from publisher.network.workflow._report import Content, Report, ReportState, ReportStatus
from publisher.network.workflow._report_store import ReportStore
from publisher.network.workflow._views import report_view

pages, api = APIRouter(), APIRouter()
SECTION = Section("reports", pages, api)


@dataclass(frozen=True)
class _Search:
    q: Annotated[str, Query(description="Name, ID, accession number or title.")] = ""
    state: Annotated[ReportState | None, OR_ANY] = None
    status: Annotated[ReportStatus | None, OR_ANY] = None

    def run(self, site: Context, limit: int, offset: int) -> tuple[list[Json], int]:
        store = ReportStore(site.archive)
        found, total = store.find(self.q, self.state, self.status, limit, offset)
        return [report_view(site.archive, each) for each in found], total


_Searched = Annotated[_Search, Depends()]


@pages.get("/reports")
def reports_page(
    request: Request, site: Site, search: _Searched, number: PageNumber = 1
) -> Response:
    reports, total = search.run(site, A_PAGE, (number - 1) * A_PAGE)
    return list_page(
        *(request, "department_reports.html", number, total),
        reports=reports,
        states=ReportState,
        statuses=ReportStatus,
        listening=site.started_with.hl7.enabled,
    )


@pages.get("/reports/{report_id}")
def report_page(request: Request, site: Site, who: Who, report_id: int) -> Response:
    report = get_report(site, who, report_id)
    studies = site.archive.studies([report["study_uid"]])
    owner = patient_view(studies[0].patient) if studies else None
    return page(request, "department_report.html", section=NAME, report=report, owner=owner)


@api.get("/reports")
def list_reports(
    site: Site, search: _Searched, limit: Limit = 100, offset: Offset = 0
) -> list[Json]:
    """Every version, the newest first."""
    return search.run(site, limit, offset)[0]


@api.get("/reports/{report_id}")
def get_report(site: Site, who: Who, report_id: int) -> Json:
    """With its text, and the number of its PDFs."""
    report, content = _opened(site, who, report_id)
    return report_view(site.archive, report) | {
        "author": report.heading.author,
        "sections": [{"name": name, "text": text} for name, text in content.sections],
        "documents": len(content.pdfs),
    }


@api.get("/reports/{report_id}/documents/{number}", response_class=Response)
def get_report_document(site: Site, who: Who, report_id: int, number: int) -> Response:
    """One of its PDFs, from 1."""
    pdfs = _opened(site, who, report_id)[1].pdfs
    if not 1 <= number <= len(pdfs):
        raise NotFoundError(f"Report {report_id} has no document {number}.")
    headers = attachment(f"report-{report_id}-{number}.pdf")
    return Response(pdfs[number - 1], media_type="application/pdf", headers=headers)


def _opened(site: Context, who: Account, report_id: int) -> tuple[Report, Content]:
    store = ReportStore(site.archive)
    report, content = store.get(report_id), store.content(report_id)
    # An unmatched report's study is somebody else's.
    study_uid = "" if report.state == ReportState.UNMATCHED else report.study_uid
    site.note_view(who, [(report.heading.patient, study_uid)])
    return report, content
