"""Orders for examinations, which the modalities see as their worklist. Not orders for discs."""

import secrets
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Query, Request, Response

from publisher.console._context import Context
from publisher.console._department_form import form_groups
from publisher.console._department_lists import (
    A_PAGE,
    NAME,
    OR_ANY,
    Limit,
    RequestKey,
    list_page,
)
from publisher.console._department_services import workflow_is_on
from publisher.console._gate import API
from publisher.console._idempotency import key_reused, keyed
from publisher.console._pages import page
from publisher.console._section import Link, Offset, PageNumber, Section, Site, Who
from publisher.console._studies import Day
from publisher.jobs._views import Json
from publisher.network.workflow._order import Order, OrderDetails, OrderStatus
from publisher.network.workflow._orders import Orders
from publisher.network.workflow._recall import is_recalled
from publisher.network.workflow._step_store import StepStore
from publisher.network.workflow._views import jobs_of_order, order_view, step_views

pages, api = APIRouter(), APIRouter()
SECTION = Section(NAME, pages, api, navigation=Link("Worklist", "/worklist", when=workflow_is_on))


@dataclass(frozen=True)
class _Search:
    q: Annotated[str, Query(description="Name, ID, accession or order number, description.")] = ""
    status: Annotated[OrderStatus | None, OR_ANY] = None
    since: Day = None
    until: Day = None

    def run(self, site: Context, limit: int, offset: int) -> tuple[list[Json], int]:
        first, last = (
            d.isoformat().replace("-", "") if d else "" for d in (self.since, self.until)
        )
        found, total = _orders(site).store.find(self.q, self.status, first, last, limit, offset)
        return [_view(site, each) for each in found], total


_Searched = Annotated[_Search, Depends()]


@pages.get("/worklist")
def worklist_page(
    request: Request, site: Site, search: _Searched, number: PageNumber = 1
) -> Response:
    orders, total = search.run(site, A_PAGE, (number - 1) * A_PAGE)
    settings = site.home.settings
    values = {"orders": orders, "statuses": OrderStatus, "served": settings.worklist.enabled}
    return list_page(request, "department_orders.html", number, total, **values)


@pages.get("/worklist/new")
def new_worklist_order_page(request: Request, site: Site) -> Response:
    groups, key = form_groups(site, None), secrets.token_urlsafe(16)
    return page(request, "department_order.html", order=None, groups=groups, key=key)


@pages.get("/worklist/{order_id}")
def worklist_order_page(request: Request, site: Site, who: Who, order_id: int) -> Response:
    view = get_worklist_order(site, who, order_id)
    here = bool(site.archive.studies([view["study_uid"]]))
    groups = form_groups(site, view)
    return page(request, "department_order.html", order=view, groups=groups, has_study=here)


@api.get("/worklist-orders")
def list_worklist_orders(
    site: Site, search: _Searched, limit: Limit = 100, offset: Offset = 0
) -> list[Json]:
    """The newest first. `since` and `until` are of the day for which they are scheduled."""
    return search.run(site, limit, offset)[0]


@api.post("/worklist-orders", status_code=201)
def place_worklist_order(
    response: Response,
    site: Site,
    who: Who,
    details: OrderDetails,
    idempotency_key: RequestKey = None,
) -> Json:
    """Schedule an examination. Answers 201 with the order, or 200 with the one this key made."""
    orders, request = _orders(site), keyed(who, idempotency_key, details)
    with site.database.write():
        if request and (earlier := orders.store.for_request(request[0])):
            order, digest = earlier
            if digest != request[1]:
                raise key_reused(f"made order {order.id}, from another request")
            response.status_code = 200
        else:
            order = orders.create(details.model_dump(), who.actor)
            if request:
                orders.store.set(order.id, request_key=request[0], request_digest=request[1])
    response.headers["Location"] = f"{API}/worklist-orders/{order.id}"
    return _view(site, order)


@api.get("/worklist-orders/{order_id}")
def get_worklist_order(site: Site, who: Who, order_id: int) -> Json:
    order = _orders(site).get(order_id)
    site.note_view(who, [(order.details.patient, order.details.study_uid)])
    return _view(site, order)


@api.patch("/worklist-orders/{order_id}")
def change_worklist_order(
    site: Site, who: Who, order_id: int, values: Annotated[dict[str, Any], Body()]
) -> Json:
    """Set these fields of the order and no others. The patient ID cannot change."""
    return _view(site, _orders(site).update(order_id, values, who.actor))


@api.post("/worklist-orders/{order_id}/cancel")
def cancel_worklist_order(site: Site, who: Who, order_id: int) -> Json:
    """Take it off the worklist for good. A job that it has led to is not touched."""
    return _view(site, _orders(site).cancel(order_id, who.actor))


def _orders(site: Context) -> Orders:
    return Orders(site.home, site.queue)


def _view(site: Context, order: Order) -> Json:
    steps = sorted(StepStore(site.archive).of_order(order.id), key=lambda step: -step.created_at)
    jobs = jobs_of_order(site.queue, order)
    return order_view(order) | {
        "steps": step_views(site.archive, steps),
        "jobs": [
            {"id": job.id, "state": job.state.value, "recalled": is_recalled(job)} for job in jobs
        ],
    }
