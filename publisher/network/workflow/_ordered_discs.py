"""Makes the disc that an order asks for, whichever title its study was sent to."""

import logging
from collections.abc import Sequence

from publisher.dicom._instance import Instance, patient_key
from publisher.jobs._completion import Adviser, Batch
from publisher.jobs._job import Job
from publisher.jobs._queue import Queue
from publisher.jobs._states import State
from publisher.network._identity import disagreement
from publisher.network.workflow._order import Order, OrderStatus
from publisher.network.workflow._order_store import OrderStore
from publisher.network.workflow._studies import accession_of, is_arriving, studies_numbered

log = logging.getLogger(__name__)


class OrderedDiscs(Adviser):
    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._archive = queue.archive
        self._store = OrderStore(queue.archive)

    def prepare(self, batch: Batch) -> None:
        """The study may have been resent under another name while the request waited."""
        for uid in (each.study_uid for each in batch.arrivals if each.requested):
            orders = [o for o in self._asking(uid) if o.details.disc_profile == batch.name]
            instances = self._archive.instances(uid) if orders else []
            refuted = orders and not any(self._fits(each, instances) for each in orders)
            if refuted and not self._jobs(instances, batch.name):
                self._archive.arrivals.withdraw_request(uid, batch.name)

    def completed(self, batch: Batch) -> None:
        for uid in dict.fromkeys(each.study_uid for each in batch.arrivals):
            self._request(uid, self._asking(uid))

    def order_changed(self, order: Order, before: Order | None) -> None:
        """An order may come after its study is complete, or be cancelled before the disc."""
        self._store.set(order.id, problem="")
        if before and (name := before.details.disc_profile):
            for uid in self._studies(before):
                if all(each.details.disc_profile != name for each in self._asking(uid)):
                    self._archive.arrivals.withdraw_request(uid, name)
        for uid in self._studies(order):
            if not is_arriving(self._archive, [uid]):
                self._request(uid, [each for each in self._asking(uid) if each.id == order.id])

    def _studies(self, order: Order) -> set[str]:
        found = studies_numbered(self._archive, order.details.accession, order.details.study_uid)
        return {each.study.uid for each in found}

    def _asking(self, study_uid: str) -> list[Order]:
        return [
            order
            for order in self._store.for_study(study_uid, accession_of(self._archive, study_uid))
            if order.details.disc_profile and order.status != OrderStatus.CANCELLED
        ]

    def _request(self, study_uid: str, orders: Sequence[Order]) -> None:
        instances = self._archive.instances(study_uid) if orders else []
        sop_uids = {each.sop_uid for each in instances}
        for order in orders:
            name = order.details.disc_profile
            if self._fits(order, instances) and not any(
                sop_uids <= set(self._queue.jobs.sop_uids(job.id))
                for job in self._jobs(instances, name)
            ):
                newest = self._archive.newest_file([study_uid])
                self._archive.arrivals.request(study_uid, name, newest)

    def _fits(self, order: Order, instances: Sequence[Instance]) -> bool:
        patients = dict.fromkeys(each.patient for each in instances)
        faults = (disagreement(order.details.patient, each) for each in patients)
        problem = ""
        if fault := next(filter(None, faults), ""):
            problem = (
                f"No disc was made of study {instances[0].study.uid}: its {fault} is not the "
                "order's. Correct the one that is wrong."
            )
        if problem != order.problem:
            self._store.set(order.id, problem=problem)
            if problem:
                log.warning("Order %d: %s", order.id, problem)
        return bool(instances) and not problem

    def _jobs(self, instances: Sequence[Instance], profile_name: str) -> list[Job]:
        """The standing automatic jobs of this study, under its present patient."""
        first = instances[0]
        return [
            job
            for job in self._queue.jobs.for_studies([first.study.uid])
            if job.automatic
            and job.profile_name == profile_name
            and job.state != State.CANCELLED
            and first.patient_key in (patient_key(p, study.uid) for p, study in job.subjects)
        ]
