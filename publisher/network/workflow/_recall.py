"""What becomes of a frozen job when its contents turn out to be wrong."""

from collections.abc import Sequence

from publisher.dicom._instance import Instance
from publisher.jobs._decisions import Decisions
from publisher.jobs._job import APPLIANCE, Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import ENDED, State

WRONG_IMAGES = (
    "it has images that the modality says were made under the wrong worklist entry, and so may "
    "be another patient's."
)
WITHDRAWN_REPORT = "it has a report that has been withdrawn."
MAYBE_WRONG_IMAGES = (
    "a step of its study was performed under the wrong worklist entry, so it may have another "
    "patient's images."
)


def is_recalled(job: Job) -> bool:
    """Whether its images hold something that must reach nobody, by download either."""
    stopped = job.state == State.CANCELLED and job.reason.endswith((WRONG_IMAGES, WITHDRAWN_REPORT))
    return stopped or bool(job.recall)


def has_started(queue: Queue, job: Job) -> bool:
    return any(copy.token for copy in queue.discs.of_job(job.id))


def recall(queue: Queue, job: Job, unwanted: set[str], cause: str) -> None:
    """Stop a job that has these instances. If no person chose its contents, the rest goes on."""
    if job.state == State.DONE or has_started(queue, job):
        queue.recall(job, cause)
    if job.state in ENDED:
        return
    found = queue.archive.find(set(queue.jobs.sop_uids(job.id)) - unwanted)
    rest = [each for each in found if each.study.uid in job.study_uids]
    if job.automatic and rest and not job.superseded_by:
        replace(queue, job, rest, job.decisions, cause)
    else:
        queue.cancel(job.id, APPLIANCE, f"Stopped: {cause}")


def replace(
    queue: Queue, job: Job, instances: Sequence[Instance], decisions: Decisions, cause: str
) -> None:
    heir = queue.submit(
        instances,
        job.profile_name,
        job.profile,
        job.actor,
        decisions=decisions,
        automatic=job.automatic,
        peer_ordered=job.peer_ordered,
    )
    queue.jobs.set_priority(heir.id, job.priority)
    queue.jobs.set_superseded(job.id, heir.id)
    queue.cancel(job.id, APPLIANCE, f"Superseded by job {heir.id}: {cause}")
