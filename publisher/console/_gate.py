"""Stands before every route: nothing gets past without a login unless it is listed here."""

import hashlib
import hmac
from urllib.parse import urlencode, urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from publisher.console._accounts import Account
from publisher.console._context import Context

API = "/api/v1"
METRICS = "/metrics"
PUBLIC = frozenset({"/login", "/setup", f"{API}/health", "/static/console.css", "/static/icon.svg"})

_PUBLIC_BODY_BYTES = 16 << 10
_BODY_BYTES = 8 << 20
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self' data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def cookie_name(context: Context) -> str:
    # Browsers share cookies between a host's ports, and a demo may run beside the real thing.
    return f"discpub_{context.port}"


def csrf_token(cookie: str) -> str:
    return hmac.new(cookie.encode(), b"csrf", hashlib.sha256).hexdigest()


def error_json(status: int, code: str, message: str) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"error": {"code": code, "message": message}}, status, headers)


def limit_body(request: Request, limit: int) -> None:
    """For a route that reads its own body, and takes more than the usual."""
    request.state.body_limit = limit


class Gate:
    def __init__(self, app: ASGIApp, context: Context) -> None:
        self._app, self._context = app, context

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        received = 0

        async def receive_limited() -> Message:
            nonlocal received
            limit, stated = request.state.body_limit, request.headers.get("content-length", "")
            if not (stated.isdecimal() and int(stated) > limit):
                message = await receive()
                received += len(message.get("body", b""))
                if received <= limit:
                    return message
            raise HTTPException(413, f"That is over the limit of {limit / 1e6:,.6g} MB. Send less.")

        async def send_protected(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        refusal = await run_in_threadpool(self._admit, request)
        await (refusal or self._app)(scope, receive_limited, send_protected)

    def _admit(self, request: Request) -> Response | None:
        path, state = request.scope["path"], request.state
        changes = request.method not in ("GET", "HEAD")
        state.account, state.cookie = None, ""
        state.body_limit = _PUBLIC_BODY_BYTES if path in PUBLIC else _BODY_BYTES
        if changes and _from_another_site(request):
            return error_json(403, "cross_site", "This request came from another site.")
        if path in PUBLIC:
            return None
        state.account = self._identify(request)
        if state.account is None:
            for_programs = path.startswith("/api/") or path == METRICS
            if changes or for_programs or "x-requested-with" in request.headers:
                return error_json(401, "unauthorized", "Log in, or send an API token.")
            query = request.scope["query_string"].decode("latin-1")
            back = path + (f"?{query}" if query else "")
            return RedirectResponse("/login" + f"?{urlencode({'next': back})}" * (back != "/"), 303)
        sent = request.headers.get("x-csrf-token", "").encode()
        expected = csrf_token(state.cookie).encode()
        if changes and state.cookie and not hmac.compare_digest(sent, expected):
            return error_json(403, "csrf", "This page is out of date. Load it again.")
        return None

    def _identify(self, request: Request) -> Account | None:
        context, headers = self._context, request.headers
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return context.accounts.by_token(token.strip())
        if not (cookie := request.cookies.get(cookie_name(context))):
            return None
        request.state.cookie = cookie
        by_itself = headers.get("x-requested-with") == "poll" or headers.get(
            "accept", ""
        ).startswith("image/")
        idle_seconds = context.home.settings.console.idle_minutes * 60
        return context.accounts.by_session(cookie, idle_seconds, active=not by_itself)


def _from_another_site(request: Request) -> bool:
    """By the browser's own word, which also covers the login form, where no session exists."""
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    try:
        return origin is not None and urlsplit(origin).netloc != request.headers.get("host")
    except ValueError:
        return True
