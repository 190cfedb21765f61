"""The health check, the problems behind it, and the metrics."""

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse

from publisher.console import _bodies
from publisher.console._bodies import answers
from publisher.console._gate import METRICS
from publisher.console._section import Section, Site
from publisher.upkeep._health import METRICS_TYPE

pages, api = APIRouter(), APIRouter()
SECTION = Section("monitoring", pages, api)


@api.get("/health", openapi_extra={"security": [{}]}, **answers(_bodies.Health, 200, 503))
def health(site: Site) -> Response:
    """200 when all is well, else 503. Needs no token."""
    # Only a count: a problem's words can name a folder or a server, or quote a file.
    count = len(site.current_problems())
    answer = {"status": "failing" if count else "ok", "problems": count}
    return JSONResponse(answer, 503 if count else 200)


@api.get("/problems")
def list_problems(site: Site) -> list[str]:
    """Why the health check fails."""
    return site.current_problems()


@pages.get(METRICS)
def metrics(site: Site) -> Response:
    return Response(site.metrics(), media_type=METRICS_TYPE)
