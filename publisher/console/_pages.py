"""Renders pages, and words values as people read them."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from hardware._orders import MEDIUM_NAMES
from publisher import __version__
from publisher._wording import counted
from publisher.console._accounts import MIN_PASSWORD, Role
from publisher.console._gate import API, csrf_token
from publisher.console._section import Section
from publisher.console._status import status_line
from publisher.dicom._text import display_name
from publisher.jobs._decisions import CHOICES
from publisher.jobs._job import RECALLED
from publisher.settings._model import Settings

#: Signs that would turn the text after them round, or hide in it.
_UNSEEN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def page(request: Request, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    context, account = request.app.state.context, request.state.account
    allowed = [each for each in request.app.state.sections if account and account.may(each.role)]
    settings = context.home.settings
    frame = {
        "account": account,
        "is_administrator": bool(account and account.may(Role.ADMINISTRATOR)),
        "csrf": csrf_token(request.state.cookie),
        "sections": [_configured(each, settings) for each in allowed],
        "section": getattr(request.state, "section", ""),
        "facility": settings.facility.name,
        "status_line": status_line(context) if account and status < 500 else None,
        "status": status,
    }
    return HTMLResponse(_templates.get_template(template).render(frame | values), status)


def _configured(section: Section, settings: Settings) -> Section:
    link = section.navigation
    actions = tuple(each for each in section.actions if each.when(settings))
    return replace(
        section, navigation=link if link and link.when(settings) else None, actions=actions
    )


def address(path: str, /, **query: object) -> str:
    given = {key: value for key, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


def _api(*parts: object) -> str:
    return "/".join([API, *(quote(str(part), safe="") for part in parts)])


def _day(value: str) -> str:
    """A DICOM date spelled out, so that no order of day and month can mislead."""
    try:
        day = date.fromisoformat(value)
    except ValueError:
        return value
    return f"{day.day} {day:%b} {day.year}"


def _moment(value: float | str) -> str:
    at = datetime.fromisoformat(value) if isinstance(value, str) else datetime.fromtimestamp(value)
    return f"{'today' if at.date() == date.today() else _day(at.date().isoformat())}, {at:%H:%M}"


def _size(size: int) -> str:
    if size >= 1e9:
        return f"{size / 1e9:.1f} GB"
    if size >= 1e6:
        return f"{size / 1e6:.{int(size < 1e7)}f} MB"
    return f"{max(size / 1e3, 1):.0f} kB"


def _name(name: str) -> str:
    return display_name(name) or "No name"


def _names(patients: Iterable[Any]) -> str:
    return "; ".join(f"{_name(each.name)} ({each.id or 'no ID'})" for each in patients)


def _with_code(text: str) -> Markup:
    """A description, with what it has in backticks set as code."""
    parts = enumerate(_UNSEEN.sub("\ufffd", text).split("`"))
    return Markup().join(Markup("<code>%s</code>") % p if n % 2 else escape(p) for n, p in parts)


def _visible(value: object) -> object:
    return _UNSEEN.sub("\ufffd", value) if type(value) is str else value


_templates = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
    finalize=_visible,
)
_templates.filters.update(
    day=_day,
    moment=_moment,
    size=_size,
    counted=counted,
    name=_name,
    names=_names,
    with_code=_with_code,
    medium=MEDIUM_NAMES.get,
)
_templates.globals.update(
    address=address,
    api=_api,
    version=__version__,
    CHOICES=CHOICES,
    RECALLED=RECALLED,
    MIN_PASSWORD=MIN_PASSWORD,
)
