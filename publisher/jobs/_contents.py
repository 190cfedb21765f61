"""What the archive has for a job, and what it lacks."""

from collections.abc import Sequence

from publisher._errors import UsageError
from publisher._wording import counted
from publisher.archive._archive import Archive
from publisher.archive._withheld import WITHHELD
from publisher.dicom._instance import Instance
from publisher.jobs._grouping import by_patient
from publisher.jobs._job import Job


def known_gaps(archive: Archive, instances: Sequence[Instance]) -> list[str]:
    gaps = []
    for study_uid in dict.fromkeys(each.study.uid for each in instances):
        for sop_uid, cause in archive.departures(study_uid).items():
            gaps.append(f"Instance {sop_uid} of study {study_uid} {cause}.")
    return gaps


def with_reports(archive: Archive, instances: Sequence[Instance]) -> list[Instance]:
    subjects = {(each.patient_key, each.study.uid) for each in instances}
    reports = archive.find(archive.supplements.of({uid for _, uid in subjects}))
    fitting = [each for each in reports if (each.patient_key, each.study.uid) in subjects]
    return list({each.sop_uid: each for each in (*instances, *fitting)}.values())


def refuse_corrected(archive: Archive, job: Job) -> None:
    """A disc made from the frozen versions would show images under a patient known to be wrong."""
    frozen = {each.sop_uid: each.patient_key for each in archive.pinned(job.owner)}
    if corrected := sum(each.patient_key != frozen[each.sop_uid] for each in archive.find(frozen)):
        raise UsageError(
            f"The patient of {counted(corrected, 'instance')} of job {job.id} has been corrected "
            "since it was ordered. Cancel it; unless a new job replaces it, retry it then."
        )


def current_versions(archive: Archive, job: Job, sop_uids: Sequence[str]) -> list[Instance]:
    """A job's instances as the archive has them now. Raises UsageError if they will not do."""
    instances = archive.find(sop_uids)
    gone = set(sop_uids) - {each.sop_uid for each in instances}
    reports = archive.supplements.of(job.study_uids)
    if lost := gone - reports.keys():
        fate = (
            f"are withheld: {WITHHELD}. `discpub steps` lists the step."
            if archive.withheld.has_any(lost)
            else "are no longer in the archive. Send the study again."
        )
        raise UsageError(f"{len(lost)} of the {job.instances} instances of job {job.id} {fate}")
    if gone:
        instances = with_reports(archive, instances) or archive.find(reports)
    if not instances:
        raise UsageError(f"The report that job {job.id} had has been withdrawn.")
    if len(by_patient(instances)) > len(job.patients):
        raise UsageError(f"The patients of job {job.id} have changed. Select the study again.")
    return instances
