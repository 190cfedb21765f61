"""What the catalog knows against a job's contents, whoever orders it and from whichever process."""

from collections.abc import Iterator, Sequence

from publisher.archive._archive import Archive
from publisher.archive._refusals import still_missing
from publisher.dicom._instance import Instance
from publisher.jobs._decisions import Decisions
from publisher.jobs._job import Job

UNFINISHED = "The modality had not finished its procedure step, so images may be missing."
RECEIVING = "A study was still being received when this was ordered, so images may be missing."
HURRIED = "A person declared a study complete just after its last image, so more may have followed."
NO_FINAL_REPORT = "The final report had not come when this disc was made."
UNUSED_REPORT = (
    "A preliminary report came after the final one, and is not on this job. "
    "`discpub reports` lists it as unused."
)

_IN_PROGRESS = (
    "SELECT 1 FROM step_studies CROSS JOIN steps ON uid = step"
    " WHERE study_uid = :study AND status = 'IN PROGRESS'"
)
_ARRIVING = "SELECT 1 FROM arrivals WHERE study_uid = :study AND sent AND changed AND NOT hurried"
_CUT_SHORT = (
    "SELECT 1 FROM studies s CROSS JOIN audit a ON a.study_uid = s.uid WHERE s.uid = :study"
    " AND s.received_at > :quiet_since AND a.action = 'declared complete'"
    " AND a.at * 1e9 >= (SELECT max(id) FROM instances INDEXED BY instances_by_study"
    " WHERE live AND study = s.id)"
)
_UNUSED = "SELECT 1 FROM reports WHERE study_uid = :study AND state = 'unused'"


def cautioned(archive: Archive, job: Job, instances: Sequence[Instance], now: float) -> Decisions:
    """The decisions of a job that has just been frozen with these instances."""
    chosen = not (job.automatic or job.awaiting)
    update = {
        "doubts": tuple(
            each for each in _doubts(archive, job, now) if each not in job.decisions.gaps
        ),
        "selection": job.decisions.selection or (chosen and _is_part(archive, instances)),
    }
    return with_suspects(archive, job).model_copy(update=update)


def with_suspects(archive: Archive, job: Job) -> Decisions:
    """A person's check counts only against the steps that were known when it was made."""
    suspects, earlier = archive.withheld.suspects(job.study_uids), job.decisions
    checked = earlier.identity_checked and set(suspects) <= set(earlier.suspects)
    return earlier.model_copy(update={"suspects": tuple(suspects), "identity_checked": checked})


def has_unused_report(archive: Archive, job: Job) -> bool:
    return not job.profile.deidentify and _any_study(archive, job, _UNUSED)


def _doubts(archive: Archive, job: Job, now: float) -> Iterator[str]:
    if _any_study(archive, job, _IN_PROGRESS):
        yield UNFINISHED
    # A quiet period has ended for an automatic job, a retrieval is counted, and a peer that asks
    # for a disc names every instance.
    vouched_for = job.automatic or job.awaiting or job.peer_ordered
    if not vouched_for and _any_study(archive, job, _ARRIVING):
        yield RECEIVING
    if _any_study(archive, job, _CUT_SHORT, quiet_since=now - job.profile.quiet_seconds):
        yield HURRIED
    for study_uid in job.study_uids:
        for sop_uid in still_missing(archive.database, study_uid):
            yield f"The sender began to send instance {sop_uid}, but it was refused or cut off."


def _any_study(archive: Archive, job: Job, query: str, **terms: float) -> bool:
    with archive.database.read() as db:
        return any(db.execute(query, {"study": uid, **terms}).fetchone() for uid in job.study_uids)


def _is_part(archive: Archive, instances: Sequence[Instance]) -> bool:
    summaries = archive.studies({each.study.uid for each in instances})
    return sum(each.instances for each in summaries) > len(instances)
