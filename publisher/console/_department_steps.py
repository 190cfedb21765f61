"""The procedure steps that modalities have reported by MPPS."""

from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import Field

from publisher.console._context import Context
from publisher.console._department_lists import (
    A_PAGE,
    OR_ANY,
    Limit,
    list_page,
)
from publisher.console._section import Administrator, Body, Offset, PageNumber, Section, Site
from publisher.jobs._views import Json
from publisher.network.workflow._step_store import Concern, StepStatus, StepStore
from publisher.network.workflow._steps import Steps
from publisher.network.workflow._views import step_views

pages, api = APIRouter(), APIRouter()
SECTION = Section("procedure steps", pages, api)


class Release(Body):
    confirm: Literal[True] = Field(description="The images do show the patient that they name.")


@dataclass(frozen=True)
class _Search:
    q: Annotated[str, Query(description="Name, ID, accession number, station or modality.")] = ""
    status: Annotated[Literal["in progress", "completed", "discontinued"] | None, OR_ANY] = None
    images: Annotated[Concern | None, OR_ANY] = None

    def run(self, site: Context, limit: int, offset: int) -> tuple[list[Json], int]:
        status = StepStatus(self.status.upper()) if self.status else None
        found, total = StepStore(site.archive).find(self.q, status, self.images, limit, offset)
        return step_views(site.archive, found), total


_Searched = Annotated[_Search, Depends()]


@pages.get("/steps")
def steps_page(request: Request, site: Site, search: _Searched, number: PageNumber = 1) -> Response:
    steps, total = search.run(site, A_PAGE, (number - 1) * A_PAGE)
    return list_page(
        *(request, "department_steps.html", number, total),
        steps=steps,
        statuses=[each.lower() for each in StepStatus],
        listening=site.home.settings.mpps.enabled,
    )


@api.get("/procedure-steps")
def list_procedure_steps(
    site: Site, search: _Searched, limit: Limit = 100, offset: Offset = 0
) -> list[Json]:
    """The newest first, each with the instances that it lists and that have not come."""
    return search.run(site, limit, offset)[0]


@api.post("/procedure-steps/{step_uid:path}/release")
def release_procedure_step(site: Site, who: Administrator, step_uid: str, body: Release) -> Json:
    """Let in the images of a step that was mistakenly said to have the wrong worklist entry."""
    return {"released": Steps(site.home, site.queue).release(step_uid, who.actor)}
