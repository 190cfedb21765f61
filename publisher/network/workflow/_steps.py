"""What a procedure step means for its study, its jobs and its orders."""

import logging

from jobprofiles._profile import Profile
from publisher._errors import NotFoundError
from publisher.archive._arrivals import Arrival
from publisher.archive._audit import audit
from publisher.archive._files import id_of
from publisher.archive._withheld import OWNER, SUSPECT, WrongEntry
from publisher.dicom._meta import read_meta
from publisher.jobs._cautions import UNFINISHED, with_suspects
from publisher.jobs._completion import Advice, Adviser, Batch
from publisher.jobs._job import APPLIANCE, Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import ENDED, State
from publisher.network.outbound._routes import UNDER_WAY, Kind, Routes
from publisher.network.workflow._order import OrderStatus
from publisher.network.workflow._order_store import OrderStore
from publisher.network.workflow._recall import (
    MAYBE_WRONG_IMAGES,
    WRONG_IMAGES,
    has_started,
    recall,
    replace,
)
from publisher.network.workflow._reports import Reports
from publisher.network.workflow._step_store import Step, StepStatus, StepStore
from publisher.network.workflow._studies import is_arriving
from publisher.settings._home import Home

log = logging.getLogger(__name__)

MISSING = "is listed by the modality's procedure step, but has not arrived"
_LACKS = "The modality has since listed instances that have not arrived, and are not on this job."
#: The first that any of an order's steps has decides the order's status.
_ORDER_STATUS = {
    StepStatus.IN_PROGRESS: OrderStatus.IN_PROGRESS,
    StepStatus.COMPLETED: OrderStatus.COMPLETED,
    StepStatus.DISCONTINUED: OrderStatus.DISCONTINUED,
}
_STOPPABLE = (State.QUEUED, State.MASTERING, State.WAITING, State.HELD)


class Steps(Adviser):
    def __init__(self, home: Home, queue: Queue) -> None:
        self._home = home
        self._queue = queue
        self._archive = queue.archive
        self._orders = OrderStore(queue.archive)
        self._reports = Reports(queue)
        self._settings = home.settings.mpps
        self.store = StepStore(queue.archive)

    def changed(self, step: Step) -> None:
        """Inside the transaction that stored an N-CREATE or N-SET."""
        for order_id in self.store.orders(step.uid):
            known = {each.status for each in self.store.of_order(order_id) if not each.wrong_entry}
            status = next((v for k, v in _ORDER_STATUS.items() if k in known), None)
            if self._orders.get(order_id).status != OrderStatus.CANCELLED:
                self._orders.set(order_id, status=status or OrderStatus.SCHEDULED)
        if step.wrong_entry:
            self._withhold(step)
        elif step.status == StepStatus.COMPLETED:
            here = {each.study.uid for each in self._archive.find(self.store.listed(step.uid))}
            self.store.link(step.uid, here)
            for study_uid in {*step.study_uids, *here}:
                if missing := self._expect(study_uid):
                    gaps = [f"Instance {uid} of study {study_uid} {MISSING}." for uid in missing]
                    self._hold_jobs(study_uid, gaps, _LACKS)

    def release(self, step_uid: str, actor: str) -> int:
        """A person says that the entry was right after all. Returns how many instances return."""
        owner = OWNER + step_uid
        with self._archive.database.write():
            if not self._archive.withheld.lift(step_uid):
                raise NotFoundError(f"Nothing is withheld for step {step_uid!r}.")
            newest = {each.sop_uid: each for each in self._archive.pinned(owner)}
            for corrected in self._archive.find(newest):
                del newest[corrected.sop_uid]
            for instance in newest.values():
                meta = read_meta(instance.path)
                delivery = self._archive.intake.open(meta.sending_ae, meta.receiving_ae)
                try:
                    delivery.copy(instance)
                finally:
                    delivery.close()
            self._archive.unpin(owner)
            subjects = [(each.patient, each.study.uid) for each in newest.values()]
            audit(self._archive.database, actor, "released", subjects, detail=f"step {step_uid}")
        return len(newest)

    def advise(self, arrival: Arrival, profile: Profile) -> Advice:
        steps = self.store.of_arrival(arrival) if self._settings.enabled else []
        return self._timing([each for each in steps if not each.wrong_entry])

    def _timing(self, steps: list[Step]) -> Advice:
        if running := [each for each in steps if each.status == StepStatus.IN_PROGRESS]:
            limit = max(each.updated_at for each in running) + self._settings.wait_minutes * 60
            return Advice(not_before=limit, caveats=(UNFINISHED,))
        vouching = [
            each for each in steps if each.status == StepStatus.COMPLETED and not each.spent
        ]
        return Advice(
            whole=bool(vouching)
            and not any(self.store.missing(each.uid, 1) for each in steps)
            # A step that lists nothing says nothing about what is on its way.
            and all(self.store.listed(each.uid) for each in vouching)
        )

    def tend(self) -> None:
        self._settings = self._home.settings.mpps
        for job in self._queue.jobs.in_states([State.HELD]) if self._settings.enabled else ():
            if not job.awaiting and any(MISSING in gap for gap in job.decisions.gaps):
                self._make_whole(job)

    def prepare(self, batch: Batch) -> None:
        for arrival in batch.arrivals:
            if steps := self._of(arrival):
                for step in steps:
                    self.store.link(step.uid, [arrival.study_uid])
                self._expect(arrival.study_uid)

    def completed(self, batch: Batch) -> None:
        for arrival in batch.arrivals:
            for step in self._of(arrival):
                done = step.status == StepStatus.COMPLETED and not self.store.missing(step.uid, 1)
                if done and not is_arriving(self._archive, step.study_uids):
                    self.store.set_spent(step.uid)

    def _of(self, arrival: Arrival) -> list[Step]:
        steps = self.store.of_arrival(arrival) if self._settings.enabled else []
        return [each for each in steps if not each.wrong_entry]

    def _completed(self, study_uid: str) -> list[Step]:
        return [s for s in self.store.of_study(study_uid) if s.status == StepStatus.COMPLETED]

    def _expect(self, study_uid: str) -> list[str]:
        missing = [
            uid for step in self._completed(study_uid) for uid in self.store.missing(step.uid)
        ]
        self._archive.expect(study_uid, missing, MISSING)
        return missing

    def _hold_jobs(self, study_uid: str, gaps: list[str], reason: str) -> None:
        """For jobs that were frozen before the modality said what belongs on them."""
        for job in self._queue.jobs.for_studies([study_uid]):
            if job.awaiting or job.superseded_by or job.state == State.CANCELLED:
                continue
            if set(gaps) <= set(job.decisions.gaps):
                continue
            if job.state in _STOPPABLE and not has_started(self._queue, job):
                known = (each for each in job.decisions.gaps if each != UNFINISHED)
                update = {"gaps": tuple(dict.fromkeys([*known, *gaps])), "gaps_accepted": False}
                decisions = job.decisions.model_copy(update=update)
                self._queue.jobs.set_terms(job.id, job.profile, decisions)
                self._queue.master_again(job.id, reason)
            else:
                self._queue.jobs.warn(job.id, [reason, *gaps])

    def _make_whole(self, job: Job) -> None:
        """For a technician's job, or when the rest came to another title or by import."""
        steps = [step for uid in job.study_uids for step in self._completed(uid)]
        if not steps or any(self.store.missing(step.uid, 1) for step in steps):
            return
        with self._archive.database.write():
            arriving = {each.study_uid for each in self._archive.arrivals.pending()}
            if self._queue.jobs.get(job.id) != job or arriving.intersection(job.study_uids):
                return
            instances = self._archive.find(self._queue.jobs.sop_uids(job.id))
            if len(instances) < job.instances:
                return
            for each in self._archive.find(u for s in steps for u in self.store.listed(s.uid)):
                if each.study.uid in job.study_uids and id_of(each.path) > job.newest_file:
                    instances.append(each)
            for study_uid in job.study_uids:
                self._expect(study_uid)
            gaps = tuple(each for each in job.decisions.gaps if MISSING not in each)
            decisions = job.decisions.model_copy(update={"gaps": gaps})
            replace(self._queue, job, instances, decisions, "the missing instances have arrived.")

    def _suspect(self, step: Step, entry: WrongEntry) -> None:
        """Stop what is under way. Later jobs and routes find the step in the catalog."""
        self._archive.withheld.suspect(entry)
        study_uids = {uid for _, uid in self._archive.withheld.suspects(step.study_uids)}
        for job in self._queue.jobs.for_studies(study_uids):
            if job.state == State.DONE or has_started(self._queue, job):
                recall(self._queue, job, set(), MAYBE_WRONG_IMAGES)
            elif job.state not in ENDED:
                self._queue.jobs.set_terms(job.id, job.profile, with_suspects(self._archive, job))
                if not job.awaiting:
                    self._queue.master_again(job.id, SUSPECT)
        routes = Routes(self._archive)
        for route in map(routes.get, routes.ids(UNDER_WAY) if study_uids else ()):
            if route.kind == Kind.SEND and route.topic in study_uids:
                routes.fail(route.id, f"Stopped. {SUSPECT} Once you have checked whose they are:")
        log.warning("Step %.64s had the wrong worklist entry, and lists no images.", step.uid)

    def _withhold(self, step: Step) -> None:
        listed = self.store.listed(step.uid)
        patient_id = step.patient.id
        for order_id in self.store.orders(step.uid):
            patient_id = patient_id or self._orders.get(order_id).details.patient_id
        keep = self._home.settings.mpps.wrong_entry == "keep"
        entry = WrongEntry(step.uid, patient_id, step.study_uids, step.accessions, keep)
        if not listed and not step.series_uids:
            self._suspect(step, entry)
            return
        found = self._archive.withheld.add(entry, [*listed, *step.series_uids])
        unwanted = {*listed, *(each.sop_uid for each in found)}
        study_uids = {*step.study_uids, *(each.study.uid for each in found)}
        for study_uid in study_uids:
            unwanted |= self._reports.try_review(study_uid)
        for job in self._queue.jobs.for_studies(study_uids):
            if any(entry.covers(*subject) for subject in job.subjects) and unwanted.intersection(
                self._queue.jobs.sop_uids(job.id)
            ):
                recall(self._queue, job, unwanted, WRONG_IMAGES)
        subjects = [(step.patient, uid) for uid in sorted(study_uids)]
        action = "withheld" if keep else "deleted"
        detail = f"wrong worklist entry, step {step.uid}, {len(found)} instances so far"
        audit(self._archive.database, APPLIANCE, action, subjects, detail=detail)
        log.warning("Step %.64s had the wrong worklist entry: its images are %s.", step.uid, action)
