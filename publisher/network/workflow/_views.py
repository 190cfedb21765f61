"""Orders, reports and procedure steps as JSON, for the command line and the API."""

from collections.abc import Iterable

from publisher.archive._archive import Archive
from publisher.archive._withheld import OWNER
from publisher.jobs._job import Job
from publisher.jobs._queue import Queue
from publisher.jobs._views import Json, patient_view, timestamp
from publisher.network._identity import disagreement, same_id
from publisher.network.workflow._expiry import kept_until
from publisher.network.workflow._order import Order
from publisher.network.workflow._report import Report, ReportState
from publisher.network.workflow._report_store import ReportStore
from publisher.network.workflow._step_store import Step, StepStore
from publisher.network.workflow._studies import studies_numbered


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


def jobs_of_order(queue: Queue, order: Order) -> list[Job]:
    """The jobs that hold its study under its patient ID, the newest first."""
    details = order.details
    found = studies_numbered(queue.archive, details.accession)
    study_uids = {details.study_uid, *(each.study.uid for each in found)}
    return [
        job
        for job in reversed(queue.jobs.for_studies(study_uids))
        if any(s.uid in study_uids and same_id(p.id, details.patient_id) for p, s in job.subjects)
    ]


def report_view(archive: Archive, report: Report) -> Json:
    return {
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


def report_views(archive: Archive) -> list[Json]:
    """The newest first."""
    return [report_view(archive, each) for each in ReportStore(archive).find()[0]]


def step_views(archive: Archive, steps: Iterable[Step] | None = None) -> list[Json]:
    """These, or all with the newest first.

    `withheld` counts the files that are kept, and is null unless the step's images are barred.
    `suspect` says that it had the wrong entry, lists nothing, and may have images in the archive.
    """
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
            "withheld": len(archive.pinned(OWNER + step.uid))
            if step.uid in barred and (step.series_uids or store.listed(step.uid))
            else None,
            "suspect": step.uid in dict(archive.withheld.suspects(step.study_uids)),
            "kept_until": (until := kept_until(archive, step.uid)) and timestamp(until),
            "created_at": timestamp(step.created_at),
            "updated_at": timestamp(step.updated_at),
        }
        for step in (store.find()[0] if steps is None else steps)
    ]


def _why_unmatched(archive: Archive, report: Report) -> str:
    if report.state != ReportState.UNMATCHED:
        return ""
    for summary in archive.studies([report.study_uid]):
        if fault := disagreement(report.heading.patient, summary.patient):
            return f"The study with this accession number has another {fault}."
    return "The study with this accession number names another patient."
