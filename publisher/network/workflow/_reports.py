"""Keeps each study's report instances in line with the reports that have come."""

import logging
import os
from collections.abc import Sequence

from jobprofiles._profile import Profile
from publisher._errors import DiscpubError, StorageError, UnreadableError
from publisher.archive._arrivals import Arrival
from publisher.archive._audit import audit
from publisher.dicom._instance import Instance
from publisher.dicom._scan import read_instance
from publisher.jobs._cautions import NO_FINAL_REPORT, UNUSED_REPORT
from publisher.jobs._completion import Advice, Adviser, Batch
from publisher.jobs._job import APPLIANCE, Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import State
from publisher.network._identity import disagreement
from publisher.network.workflow._recall import WITHDRAWN_REPORT, recall
from publisher.network.workflow._report import (
    Content,
    Heading,
    Report,
    ReportState,
    ReportStatus,
    Standing,
    standing_of,
)
from publisher.network.workflow._report_dicom import files_of, series_uids, sop_uid
from publisher.network.workflow._report_store import ReportStore
from publisher.network.workflow._studies import accession_of, first_arrived_at, studies_numbered

log = logging.getLogger(__name__)

NOT_STORED = "A report has come, but could not be added to this disc."
LATE = "A report arrived or changed after this job was ordered; that version is not on it."
UNATTACHED = "The study's report was attached only after this job was ordered, and is not on it."
_RETRY_SECONDS = 30


class Reports(Adviser):
    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._archive = queue.archive
        #: When attaching last failed, by study.
        self._failed: dict[str, float] = {}
        self._since = 0.0
        self.store = ReportStore(queue.archive)

    def receive(self, heading: Heading, content: Content, actor: str) -> None:
        with self._archive.database.write():
            report_id = self.store.add(heading, content)
            detail = f"report {report_id}, {heading.status}"
            subjects = [(heading.patient, "")]
            audit(self._archive.database, actor, "sent report", subjects, detail=detail)
            for summary in studies_numbered(self._archive, heading.accession):
                removed = self.review(summary.study.uid)
                if heading.status == ReportStatus.WITHDRAWN:
                    self._recall(summary.study.uid, removed)

    def review(self, study_uid: str) -> set[str]:
        """Attach, replace and detach as the study now is. Returns the UIDs that it took out."""
        with self._archive.database.write():
            accession = accession_of(self._archive, study_uid)
            reports = self.store.near(study_uid, accession)
            if not reports:
                return set()
            own_series = {uid for each in reports for uid in series_uids(study_uid, each)}
            instances = self._archive.instances(study_uid)
            images = [each for each in instances if each.series.uid not in own_series]
            candidates = [
                each for each in reports if images and each.heading.accession == accession
            ]
            fitting = [each for each in candidates if _fits(each, images)]
            standings = _standings(fitting)
            current = [each for s in standings for each in (s.main, *s.addenda) if each]
            unused = [each for standing in standings for each in standing.unused]
            here = {each.sop_uid for each in instances}
            wanted = {uid for each in current for uid in self._attach(each, images[-1], here)}
            stale = [i for i in instances if i.series.uid in own_series and i.sop_uid not in wanted]
            self._archive.delete(stale)
            for report in reports:
                state = (
                    ReportState.ATTACHED
                    if report in current
                    else ReportState.UNUSED
                    if report in unused
                    else ReportState.REPLACED
                    if report in fitting
                    else ReportState.UNMATCHED
                    if report in candidates
                    else ReportState.WAITING
                )
                self._note(report, state, study_uid)
            if wanted - here or any(each.state != ReportState.ATTACHED for each in current):
                self._tell_jobs(study_uid, wanted, max(each.received_at for each in current))
            if any(each.state != ReportState.UNUSED for each in unused):
                for job in self._jobs_to_tell(study_uid):
                    self._queue.jobs.warn(job.id, [UNUSED_REPORT])
            return {each.sop_uid for each in stale}

    def advise(self, arrival: Arrival, profile: Profile) -> Advice:
        uid = arrival.study_uid
        caveats = (NOT_STORED,) if uid in self._failed else ()
        if not (profile.auto_record and profile.report_wait_minutes) or self._is_final(uid):
            return Advice(caveats=caveats)
        limit = first_arrived_at(self._archive, uid) + profile.report_wait_minutes * 60
        return Advice(not_before=limit, caveats=(*caveats, NO_FINAL_REPORT))

    def tend(self) -> None:
        """For studies that are imported or retrieved, and so are in no batch."""
        now = self._archive.intake.clock()
        # An instance is stamped a moment before others can see it.
        changed, self._since = self.store.studies_to_review(min(self._since, now) - 10), now
        for study_uid in {*changed, *self._failed}:
            if abs(now - self._failed.get(study_uid, 0)) > _RETRY_SECONDS:
                self.try_review(study_uid)

    def prepare(self, batch: Batch) -> None:
        for arrival in batch.arrivals:
            self.try_review(arrival.study_uid)

    def retrieved(self, study_uid: str) -> None:
        self.try_review(study_uid)

    def try_review(self, study_uid: str) -> set[str]:
        """For callers that must go on even if a report cannot be attached."""
        try:
            removed = self.review(study_uid)
        except DiscpubError as error:
            log.error("The report of study %.64r cannot be attached: %s", study_uid, error)
            self._failed[study_uid] = self._archive.intake.clock()
            return set()
        self._failed.pop(study_uid, None)
        return removed

    def _is_final(self, study_uid: str) -> bool:
        """Judged afresh, since a report that came first is attached only when the study is due."""
        reports = self.store.numbered(accession_of(self._archive, study_uid))
        for summary in self._archive.studies([study_uid]) if reports else ():
            fitting = [r for r in reports if not disagreement(r.heading.patient, summary.patient)]
            statuses = {each.main.heading.status for each in _standings(fitting) if each.main}
            return bool(statuses) and ReportStatus.PRELIMINARY not in statuses
        return False

    def _attach(self, report: Report, like: Instance, here: set[str]) -> list[str]:
        content = self.store.content(report.id)
        numbers = range(0 if content.sections else 1, len(content.pdfs) + 1)
        uids = [sop_uid(report, like, number) for number in numbers]
        for uid, data in files_of(report, content, like) if set(uids) - here else ():
            if uid not in here:
                self._keep(data, like)
        return uids

    def _keep(self, data: bytes, like: Instance) -> None:
        path = self._archive.intake.files.incoming / os.urandom(12).hex()
        try:
            path.write_bytes(data)
            made = read_instance(path)
            if (made.patient_key, made.study.uid) != (like.patient_key, like.study.uid):
                raise UnreadableError("The study's patient cannot be copied faithfully.")
            self._archive.supplement(made)
        except OSError as error:
            raise StorageError(f"The report cannot be stored: {error.strerror}.") from error
        finally:
            path.unlink(missing_ok=True)

    def _note(self, report: Report, state: ReportState, study_uid: str) -> None:
        elsewhere = report.study_uid not in ("", study_uid)
        if state == ReportState.WAITING and elsewhere:
            return
        if state == ReportState.UNMATCHED and elsewhere and report.state != state:
            return  # Two patients have this accession number, and the report has found its own.
        self.store.set_state(report.id, state, "" if state == ReportState.WAITING else study_uid)
        if state == ReportState.UNMATCHED != report.state:
            log.warning(
                "Report %d is not attached: study %.64r has its accession number, but another "
                "patient. `discpub reports` lists it.",
                *(report.id, study_uid),
            )
        elif state == ReportState.ATTACHED != report.state:
            subjects = [(report.heading.patient, study_uid)]
            detail = f"report {report.id}"
            audit(self._archive.database, APPLIANCE, "attached report", subjects, detail=detail)

    def _jobs_to_tell(self, study_uid: str) -> list[Job]:
        # A report would only hold a de-identified disc up, to be left off it.
        return [
            job
            for job in self._queue.jobs.for_studies([study_uid])
            if job.state != State.CANCELLED
            and not (job.superseded_by or job.awaiting or job.profile.deidentify)
        ]

    def _tell_jobs(self, study_uid: str, wanted: set[str], came_at: float) -> None:
        """As for any late instance: an automatic job is superseded, and a person's is warned."""
        for job in self._jobs_to_tell(study_uid):
            if wanted <= set(self._queue.jobs.sop_uids(job.id)):
                continue
            self._queue.jobs.warn(job.id, [UNATTACHED if came_at < job.created_at else LATE])
            if job.automatic:
                newest = self._archive.newest_file([study_uid])
                self._archive.arrivals.request(study_uid, job.profile_name, newest)

    def _recall(self, study_uid: str, removed: set[str]) -> None:
        for job in self._queue.jobs.for_studies([study_uid]):
            if removed.intersection(self._queue.jobs.sop_uids(job.id)):
                recall(self._queue, job, removed, WITHDRAWN_REPORT)


def _fits(report: Report, images: Sequence[Instance]) -> bool:
    patients = {each.patient for each in images}
    return not any(disagreement(report.heading.patient, each) for each in patients)


def _standings(reports: Sequence[Report]) -> list[Standing]:
    parts = dict.fromkeys(each.heading.part for each in reports)
    return [standing_of([each for each in reports if each.heading.part == part]) for part in parts]
