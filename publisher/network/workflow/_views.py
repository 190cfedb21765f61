"""Orders, reports and procedure steps as JSON, for the command line and the API."""

from typing import Any

from publisher.archive._archive import Archive
from publisher.archive._withheld import OWNER
from publisher.jobs._views import patient_view, timestamp
from publisher.network.workflow._identity import disagreement
from publisher.network.workflow._order import Order
from publisher.network.workflow._report import Report, ReportState
from publisher.network.workflow._report_store import ReportStore
from publisher.network.workflow._step_store import StepStore

Json = dict[str, Any]


def order_view(order: Order) -> Json:
    return {
        "id": order.id,
        "status": order.status.value,
        **order.details.model_dump(mode="json"),
        "problem": order.problem,
        "prefetch_note": order.prefetch_note,
        "created_at": timestamp(order.created_at),
        "updated_at": timestamp(order.updated_at),
    }


def report_views(
    archive: Archive, limit: int = -1, offset: int = 0, state: ReportState | None = None
) -> list[Json]:
    """The newest first."""
    return [
        {
            "id": report.id,
            "state": report.state.value,
            "reason": _why_unmatched(archive, report),
            "status": report.heading.status.value,
            **patient_view(report.heading.patient),
            "accession": report.heading.accession,
            "title": report.heading.title,
            "study_uid": report.study_uid,
            "received_at": timestamp(report.received_at),
        }
        for report in ReportStore(archive).all(limit, offset, state)
    ]


def step_views(archive: Archive, limit: int = -1, offset: int = 0) -> list[Json]:
    """The newest first. `withheld` counts the files that are kept, and is null if none can be."""
    store, barred = StepStore(archive), archive.withheld.steps()
    return [
        {
            "uid": step.uid,
            "status": step.status.lower(),
            "reason_code": step.reason,
            **patient_view(step.patient),
            "study_uids": list(step.study_uids),
            "accessions": list(step.accessions),
            "station": step.station,
            "modality": step.modality,
            "instances": len(store.listed(step.uid)),
            "missing": [] if step.uid in barred else store.missing(step.uid),
            "withheld": len(archive.pinned(OWNER + step.uid)) if step.uid in barred else None,
            "created_at": timestamp(step.created_at),
            "updated_at": timestamp(step.updated_at),
        }
        for step in store.all(limit, offset)
    ]


def _why_unmatched(archive: Archive, report: Report) -> str:
    if report.state != ReportState.UNMATCHED:
        return ""
    for summary in archive.studies([report.study_uid]):
        if fault := disagreement(report.heading.patient, summary.patient):
            return f"The study with this accession number has another {fault}."
    return "The study with this accession number names another patient."
