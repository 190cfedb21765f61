"""Logging in and out, the first administrator, and one's own password."""

import hmac
import re
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse

from publisher._errors import NotFoundError, UsageError
from publisher.archive._audit import audit
from publisher.console._accounts import Account
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._gate import cookie_name
from publisher.console._pages import page
from publisher.console._section import Body, Section, Site, Who

pages, api = APIRouter(), APIRouter()
SECTION = Section("access", pages, api)

_Typed = Annotated[str, Form()]
#: Browsers read "//host" and "/\host" as another site.
_OWN_PAGE = re.compile(r"/(?![/\\])[!-~]*")


class PasswordChange(Body):
    current: str
    password: str


@pages.get("/login")
def login_page(request: Request, site: Site, next: str = "/", key: str = "") -> Response:
    for known, user in site.login_keys.items():
        if hmac.compare_digest(known.encode(), key.encode()):
            return _logged_in(request, site, site.accounts.get("user", user), next)
    return _login_form(request, site, next)


@pages.post("/login")
def log_in(
    request: Request, site: Site, name: _Typed = "", password: _Typed = "", next: _Typed = "/"
) -> Response:
    try:
        account = _check_password(request, site, name, password)
    except RefusedError as error:
        return _login_form(request, site, next, name, error)
    return _logged_in(request, site, account, next)


@pages.get("/setup")
def setup_page(request: Request, site: Site, key: str = "") -> Response:
    _check_setup_key(site, key)
    return page(request, "setup.html", key=key, name="", problem="")


@pages.post("/setup")
def set_up(
    request: Request,
    site: Site,
    key: _Typed = "",
    name: _Typed = "",
    password: _Typed = "",
    again: _Typed = "",
) -> Response:
    _check_setup_key(site, key)
    try:
        if password != again:
            raise UsageError("The two passwords differ. Type them again.")
        account = site.accounts.add_first_administrator(name, password)
    except UsageError as error:
        return page(request, "setup.html", 400, key=key, name=name, problem=str(error))
    return _logged_in(request, site, account, "/")


@pages.get("/account")
def account_page(request: Request) -> Response:
    return page(request, "account.html")


@pages.get("/status")
def status_page(request: Request) -> Response:
    """The frame alone, for pages whose content does not change by itself."""
    return page(request, "base.html")


@api.delete("/session", status_code=204)
def log_out(request: Request, response: Response, site: Site, who: Who) -> None:
    """End the browser's login."""
    if request.state.cookie:
        site.accounts.end_session(request.state.cookie, who.actor)
        response.delete_cookie(cookie_name(site))


@api.put("/session/password", status_code=204)
def change_own_password(request: Request, site: Site, who: Who, change: PasswordChange) -> None:
    """Change the password of whoever is logged in, and end their other logins."""
    if who.kind != "user":
        raise UsageError("A token has no password.")
    _check_password(request, site, who.name, change.current, status=403)
    site.accounts.set_password(who.name, change.password, who.actor, request.state.cookie)


def _check_password(
    request: Request, site: Context, name: str, password: str, status: int = 401
) -> Account:
    caller = request.client.host if request.client else ""
    site.throttle.attempt(caller, name)
    if account := site.accounts.by_password(name, password):
        site.throttle.succeeded(caller, name)
        return account
    try:
        actor = site.accounts.get("user", name).actor
    except NotFoundError:
        actor = "(unknown name)"  # it may be a password typed in the wrong box
    audit(site.database, actor, "failed to log in", detail=f"from {caller}")
    raise RefusedError(status, "wrong_password", "The name or the password is wrong.")


def _check_setup_key(site: Context, key: str) -> None:
    right = hmac.compare_digest(site.setup_key.encode(), key.encode())
    if not right or site.accounts.administrators():
        raise RefusedError(403, "forbidden", "This link is used up or out of date.")


def _login_form(
    request: Request, site: Context, back: str, name: str = "", error: RefusedError | None = None
) -> Response:
    status, nobody = error.status if error else 200, not site.accounts.all("user")
    problem = str(error or "")
    return page(request, "login.html", status, next=back, name=name, problem=problem, nobody=nobody)


def _logged_in(request: Request, site: Context, account: Account, back: str) -> Response:
    response = RedirectResponse(back if _OWN_PAGE.fullmatch(back) else "/", 303)
    response.set_cookie(
        cookie_name(site),
        site.accounts.start_session(account),
        httponly=True,
        samesite="lax",
        secure=request.scope["scheme"] == "https",
    )
    return response
