"""What people and other systems can do to orders. Works with or without a running appliance."""

import secrets
import uuid
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from jobprofiles._errors import ConfigError
from publisher._errors import UsageError
from publisher.archive._audit import audit
from publisher.jobs._queue import Queue
from publisher.jobs._site import site_profiles
from publisher.network._identity import same_id
from publisher.network.workflow._order import (
    ON_WORKLIST,
    Order,
    OrderDetails,
    OrderStatus,
    order_details,
)
from publisher.network.workflow._order_store import OrderStore
from publisher.network.workflow._ordered_discs import OrderedDiscs
from publisher.settings._home import Home
from publisher.settings._table import find_name


class Orders:
    """`values` are fields of OrderDetails. Every fault in them is a UsageError."""

    def __init__(self, home: Home, queue: Queue) -> None:
        self._home = home
        self._database = queue.database
        self._clock = queue.archive.intake.clock
        self._discs = OrderedDiscs(queue)
        self.store = OrderStore(queue.archive)

    def all(self, limit: int = -1, offset: int = 0) -> list[Order]:
        return self.store.all(limit, offset)

    def get(self, order_id: int) -> Order:
        return self.store.get(order_id)

    def create(self, values: Mapping[str, Any], actor: str) -> Order:
        with self._database.write():
            details = self._filled(self._checked(order_details(values), None))
            order = self.store.get(self.store.add(details))
            self._follow(order, None, actor, "created order")
            return self.store.get(order.id)

    def update(self, order_id: int, values: Mapping[str, Any], actor: str) -> Order:
        """Fields that are not given stay as they are."""
        with self._database.write():
            before = self.store.get(order_id)
            old = before.details
            if before.status == OrderStatus.CANCELLED:
                raise UsageError(f"Order {order_id} is cancelled. Place a new one.")
            details = self._checked(order_details(old.model_dump() | dict(values)), old)
            if not same_id(details.patient_id, old.patient_id):
                raise UsageError(
                    f"Order {order_id} is for another patient ID. Cancel it and place a new one."
                )
            # A modality may have taken these already, so an empty one is not made up afresh.
            kept = {k: getattr(details, k) or getattr(old, k) for k in ("accession", "study_uid")}
            details = self._filled(details.model_copy(update=kept))
            if details != old:
                self.store.set_details(order_id, details)
                self._follow(self.store.get(order_id), before, actor, "changed order")
            return self.store.get(order_id)

    def cancel(self, order_id: int, actor: str) -> Order:
        """A job that it has led to already is not touched."""
        return self.set_status(order_id, OrderStatus.CANCELLED, actor)

    def set_status(self, order_id: int, status: OrderStatus, actor: str) -> Order:
        with self._database.write():
            before = self.store.get(order_id)
            if status != before.status:
                self.store.set(order_id, status=status)
                action = "cancelled order" if status == OrderStatus.CANCELLED else "changed order"
                self._follow(self.store.get(order_id), before, actor, action)
            return self.store.get(order_id)

    def _checked(self, details: OrderDetails, old: OrderDetails | None) -> OrderDetails:
        """With profiles and peers spelt as the site spells them."""
        names = {}
        if details.disc_profile not in ("", old and old.disc_profile):
            try:
                names["disc_profile"] = site_profiles(self._home).named(details.disc_profile)[0]
            except ConfigError as error:
                raise UsageError(str(error)) from error
        for key in ("prefetch_from", "prefetch_to"):
            if (peer := getattr(details, key)) not in ("", old and getattr(old, key)):
                names[key] = find_name(peer, self._home.settings.peers, "peer")
        if details.prefetch_to and not details.prefetch_from:
            raise UsageError("The order has prefetch_to, and so needs prefetch_from.")
        return details.model_copy(update=names)

    def _filled(self, details: OrderDetails) -> OrderDetails:
        now = datetime.fromtimestamp(self._clock())
        accession = details.accession or "D" + secrets.token_hex(6).upper()
        procedure = (details.patient_id, details.requested_procedure_id, details.procedure_code)
        # The steps of one requested procedure make one study.
        shared = (
            other.study_uid
            for other in (each.details for each in self.store.numbered("", "", accession))
            if procedure == (other.patient_id, other.requested_procedure_id, other.procedure_code)
        )
        study_uid = details.study_uid or next(shared, f"2.25.{uuid.uuid4().int}")
        for order in self.store.for_study(study_uid, ""):
            if order.status in ON_WORKLIST and not same_id(
                order.details.patient_id, details.patient_id
            ):
                raise UsageError(f"Order {order.id}, for another patient, has that study UID.")
        filled = {"accession": accession, "study_uid": study_uid}
        if not details.date:
            filled |= {"date": f"{now:%Y%m%d}", "time": details.time or f"{now:%H%M%S}"}
        return details.model_copy(update=filled)

    def _follow(self, order: Order, before: Order | None, actor: str, action: str) -> None:
        details = order.details
        subjects = [(details.patient, details.study_uid)]
        audit(self._database, actor, action, subjects, detail=f"order {order.id}, {order.status}")
        if _terms(order, *_DISC) != _terms(before, *_DISC):
            self._discs.order_changed(order, before)
        if (wanted := _terms(order, *_PREFETCH)) != _terms(before, *_PREFETCH):
            self.store.set(order.id, prefetch_at=wanted and self._clock(), prefetch_note="")


_DISC = ("disc_profile", "accession", "study_uid", "patient")
_PREFETCH = ("prefetch_from", "prefetch_to", "prefetch_studies", "patient")


def _terms(order: Order | None, switch: str, *fields: str) -> list[object] | None:
    """What decides on a disc or a prefetch; None when the order asks for none."""
    if not order or order.status == OrderStatus.CANCELLED or not getattr(order.details, switch):
        return None
    return [getattr(order.details, each) for each in (switch, *fields)]
