"""The templates of README.TXT and the pages, and how text from outside is shown in them."""

import functools
import re

import jinja2

from publisher._wording import counted

# What XML 1.0 forbids (section 2.2), other controls, and the bidirectional overrides, with which
# one value could reverse the text that follows it.
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def plain(text: str) -> str:
    """On one line."""
    return " ".join(printable(text).split())


def lines(text: str) -> list[str]:
    return [plain(line) for line in text.strip().splitlines()]


def long_date(date: str) -> str:
    """YYYYMMDD as "29 Feb 2024", which no country reads the wrong way round."""
    if re.fullmatch("[0-9]{4}(0[1-9]|1[0-2])[0-9]{2}", date):
        return f"{int(date[6:])} {_MONTHS[int(date[4:6]) - 1]} {date[:4]}"
    return date


def clock_time(time: str) -> str:
    return f"{time[:2]}:{time[2:4]}" if re.match("[0-9]{4}", time) else time


def render(template: str, /, **values: object) -> str:
    return _environment().get_template(template).render(values)


def _finalize(value: object) -> object:
    if isinstance(value, str) and not value.isprintable():
        # Of the same type, so that markup stays markup and text is still escaped.
        return type(value)(printable(value))
    return value


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("publisher.content"),
        autoescape=lambda name: not (name or "").endswith(".txt.j2"),
        undefined=jinja2.StrictUndefined,
        finalize=_finalize,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )
    for function in (plain, lines, long_date, clock_time, counted):
        environment.filters[function.__name__] = function
    return environment
