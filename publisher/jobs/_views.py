"""Jobs, studies, profiles and recorders as JSON. These field names are public: only add to them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from hardware._recorder import Recorder, Status
from jobprofiles._library import ProfileEntry, ProfileLibrary
from publisher.archive._studies import StudySummary
from publisher.archive._withheld import SUSPECT
from publisher.dicom._instance import Patient
from publisher.jobs._job import Copy, Job
from publisher.jobs._queue import Queue

Json = dict[str, Any]


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")


def patient_view(patient: Patient) -> Json:
    return {
        "patient_name": patient.name,
        "patient_id": patient.id,
        "birth_date": patient.birth_date,
    }


def job_view(queue: Queue, job: Job) -> Json:
    return {
        "id": job.id,
        "state": job.state.value,
        "reason": job.reason,
        "choices": list(job.choices),
        "profile": job.profile_name,
        "priority": job.priority,
        "ordered_by": job.actor,
        "created_at": timestamp(job.created_at),
        "updated_at": timestamp(job.updated_at),
        "patients": [patient_view(each) for each in job.patients],
        "study_uids": list(job.study_uids),
        "instances": job.instances,
        "copies": len(job.profile.copy_recipients),
        "activity": job.activity,
        "progress": job.progress,
        "warnings": list(job.warnings),
        "superseded_by": job.superseded_by,
        "recall": job.recall.value or None,
        "discs": [copy_view(each) for each in queue.discs.of_job(job.id)],
    }


def copy_view(copy: Copy) -> Json:
    disc = copy.disc
    return {
        "disc_id": disc.id,
        "number": disc.number,
        "total": disc.total,
        "copy": copy.number,
        "recipient": copy.recipient,
        "medium": disc.medium.value,
        "application_profile": disc.application_profile,
        "size": disc.size,
        "sha256": disc.sha256,
        "state": copy.phase or copy.state.value,
        "progress": copy.progress,
        "recorder": copy.recorder,
        "simulated": copy.simulated,
        "verified": copy.verified,
        "place": copy.place,
    }


def study_views(
    queue: Queue, profiles: ProfileLibrary, summaries: Sequence[StudySummary]
) -> list[Json]:
    burned = queue.discs.burned_studies(each.study.uid for each in summaries)
    arriving = {each.study_uid: each.called_ae for each in queue.archive.arrivals.pending()}
    problems = {title: profiles.for_title(title).problem for title in set(arriving.values())}
    suspects = {uid for _, uid in queue.archive.withheld.suspects(s.study.uid for s in summaries)}
    views = []
    for summary in summaries:
        study = summary.study
        problem = problems[arriving[study.uid]] if study.uid in arriving else ""
        mixed = "Its instances name different patients." if summary.mixed_patients else ""
        views.append(
            {
                "study_uid": study.uid,
                **patient_view(summary.patient),
                "date": study.date,
                "accession": study.accession,
                "description": study.description,
                "modalities": list(summary.modalities),
                "series": summary.series,
                "instances": summary.instances,
                "size": summary.size,
                "state": "waiting"
                if problem
                else "receiving"
                if study.uid in arriving
                else "complete",
                "reason": " ".join(
                    filter(None, (SUSPECT * (study.uid in suspects), problem or mixed))
                ),
                "suspect": study.uid in suspects,
                "burned": study.uid in burned,
                "calling_ae": summary.calling_ae,
                "called_ae": summary.called_ae,
                "received_at": timestamp(summary.received_at),
            }
        )
    return views


def profile_view(entry: ProfileEntry, label_fault: str) -> Json:
    return {
        "name": entry.name,
        "file": entry.path and str(entry.path),
        "error": entry.problem or label_fault,
        **(entry.profile.model_dump(mode="json") if entry.profile else {}),
    }


def recorder_view(queue: Queue, recorder: Recorder, driver: str, status: Status) -> Json:
    """`latest` is the disc being burned, or else the last one, so that a tray has a name."""
    copy = queue.discs.latest_on(recorder.name)
    burning = bool(copy and not copy.outcome)
    return {
        "name": recorder.name,
        "driver": driver,
        "description": recorder.description,
        "simulated": recorder.simulated,
        "state": "busy" if burning else "ready" if status.blanks else "not ready",
        "reason": "" if burning or status.blanks else status.problem or "It has no blank.",
        "media": [each.value for each in status.media],
        "blanks": [each.medium.value for each in status.blanks],
        "holds_disc": status.holds_disc,
        "erasable": status.erasable,
        "supplies": [{"name": s.name, "amount": s.amount, "low": s.low} for s in status.supplies],
        "latest": copy
        and {
            "job": copy.disc.job,
            "disc_id": copy.disc.id,
            "outcome": copy.outcome,
            "patients": [patient_view(each) for each in queue.jobs.get(copy.disc.job).patients],
        },
    }
