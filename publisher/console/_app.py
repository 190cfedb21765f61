"""Joins the sections into one application, and turns errors into answers."""

from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from hardware._errors import HardwareError
from jobprofiles._errors import ConfigError
from publisher import __version__
from publisher._errors import DiscpubError, NotFoundError, StorageError, UsageError
from publisher.console._bodies import Error
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._gate import API, Gate, error_json
from publisher.console._pages import page
from publisher.console._section import Section, require
from publisher.console._sections import SECTIONS
from publisher.network._errors import PeerError

#: The first that fits counts.
_STATUSES: Sequence[tuple[type[Exception], int, str]] = (
    (NotFoundError, 404, "not_found"),
    (UsageError, 400, "invalid"),
    (ConfigError, 400, "invalid"),
    (UnicodeError, 400, "invalid"),
    (ClientDisconnect, 400, "invalid"),
    (StorageError, 507, "storage"),
    (PeerError, 502, "peer"),
    (DiscpubError, 409, "conflict"),
    (HardwareError, 409, "hardware"),
)
_HTTP_CODES = {404: "not_found", 405: "method_not_allowed", 413: "too_large"}


def build_app(context: Context, sections: Sequence[Section] = SECTIONS) -> Gate:
    app = FastAPI(
        title="discpub",
        version=__version__,
        description="Everything that the console does. Send a token from `discpub token add`. "
        'An error is `{"error": {"code": ..., "message": ...}}`.',
        openapi_url=f"{API}/openapi.json",
        docs_url=None,
        redoc_url=None,
        # Addresses and errors can name patients, so no environment variable may export them.
        telemetry={"auto_configure": False, "tracing": False, "metrics": False, "logs": False},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.context, app.state.sections = context, sections
    # Only for the description: the gate has checked the token already.
    token = Depends(HTTPBearer(auto_error=False))
    for section in sections:
        entering = Depends(_entering(section))
        app.include_router(section.pages, dependencies=[entering], include_in_schema=False)
        app.include_router(
            section.api,
            prefix=API,
            tags=[section.name],
            dependencies=[entering, token],
            responses={"4XX": {"model": Error}},
        )
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    for kind in (*(row[0] for row in _STATUSES), HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _answer)
    return Gate(app, context)


def _entering(section: Section) -> Callable[[Request], Awaitable[None]]:
    async def enter(request: Request) -> None:
        require(request.state.account, section.role)
        request.state.section = section.name

    return enter


def _answer(request: Request, error: Exception) -> Response:
    status, code, message = _explain(error)
    if request.scope["path"].startswith(API) or "x-requested-with" in request.headers:
        return error_json(status, code, message)
    return page(request, "error.html", status=status, message=message)


def _explain(error: Exception) -> tuple[int, str, str]:
    if isinstance(error, RefusedError):
        return error.status, error.code, str(error)
    if isinstance(error, HTTPException):
        detail = "There is nothing at this address." if error.status_code == 404 else error.detail
        return error.status_code, _HTTP_CODES.get(error.status_code, "invalid"), detail
    if isinstance(error, RequestValidationError):
        # Without the values, of which one may be a password.
        faults = (
            f"{'.'.join(map(str, each['loc'][1:] or each['loc']))}: {each['msg']}."
            for each in error.errors()[:10]
        )
        return 422, "invalid", "\n".join(faults)
    for kind, status, code in _STATUSES:
        if isinstance(error, kind):
            return status, code, str(error)
    return 500, "fault", f"A fault in discpub ({type(error).__name__}). The log has the details."
