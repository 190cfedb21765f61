"""Makes a value valid for its VR (PS3.5 6.2). A value past mending becomes empty."""

import math
import re
from collections.abc import Callable
from datetime import date

#: The longest value. The standard counts characters, but many readers count bytes.
TEXT_LIMITS = {"SH": 16, "LO": 64, "PN": 64, "ST": 1024, "LT": 10240, "UC": 10240, "UT": 10240}
_PARAGRAPHS = ("ST", "LT", "UT")
_TIME = r"(?:[01]\d|2[0-3])(?:[0-5]\d(?:[0-5]\d(?:\.\d{1,6})?)?)?"
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def valid_text(text: str, vr: str, count: int) -> str:
    """From one printable line. Backslashes separate values only if `count` is not 1."""
    if vr in _PARAGRAPHS:
        return _cut(text, TEXT_LIMITS[vr])
    values = [text.strip("\\ ").replace("\\", "/")] if count == 1 else text.split("\\")
    return "\\".join(_name(each) if vr == "PN" else _cut(each, TEXT_LIMITS[vr]) for each in values)


def fitted(text: str, vr: str, codec: str) -> bytes:
    """Valid text, encoded and cut to the VR's limit in bytes. A name loses whole groups first."""
    limit, values = TEXT_LIMITS[vr], []
    for value in [text] if vr in _PARAGRAPHS else text.split("\\"):
        while vr == "PN" and len(value.encode(codec)) > limit and "=" in value.strip("="):
            value = value.rstrip("=").rpartition("=")[0]
        values.append(value.encode(codec)[:limit].decode(codec, "ignore"))
    return "\\".join(values).encode(codec)


def valid_code(text: str, vr: str, count: int) -> str:
    """A date, time, number or code: `count` values, or any number of them if that is 0."""
    values = [_MENDERS[vr](each.strip(" \0")) for each in text.split("\\")][: count or None]
    return "\\".join(values) if all(values) and len(values) >= count else ""


def _cut(text: str, limit: int) -> str:
    return text[:limit].rstrip(" ")


def _name(text: str) -> str:
    """At most three groups of five components. What is past the fifth joins it."""
    groups = []
    for group in text.split("=")[:3]:
        parts = group.split("^")
        if len(parts) > 5:
            parts[4:] = [" ".join(filter(None, parts[4:]))]
        groups.append(_cut("^".join(parts), TEXT_LIMITS["PN"]))
    return "=".join(groups)


def _date(text: str) -> str:
    """ACR-NEMA wrote 1997.04.24, and some systems write 1997-04-24."""
    if not (match := re.fullmatch(r"([12]\d{3})[-./]?(\d\d)[-./]?(\d\d)", text)):
        return ""
    try:
        date(*map(int, match.groups()))
    except ValueError:
        return ""
    return "".join(match.groups())


def _time(text: str) -> str:
    text = re.sub(r"^(?=\d:)", "0", text).replace(":", "").rstrip(".")[:13]
    return text if re.fullmatch(_TIME, text) else ""


def _date_time(text: str) -> str:
    match = re.fullmatch(rf"(\d{{4}}|\d{{6}}|\d{{8}}(?:{_TIME})?)([+-][01]\d[0-5]\d)?", text)
    return text if match and _date((match[1] + "0101")[:8]) else _date(text[:8])


def _integer(text: str) -> str:
    if not _DECIMAL.fullmatch(text):
        return ""
    number = float(text)
    return str(int(number)) if number.is_integer() and abs(number) < 2**31 else ""


def _decimal(text: str) -> str:
    if not _DECIMAL.fullmatch(text) or not math.isfinite(float(text)):
        return ""
    return text if len(text) <= 16 else f"{float(text):.9g}"


def _code_string(text: str) -> str:
    text = re.sub(r"[^A-Z0-9 ]", "_", text.upper())[:16].strip()
    return text if text.strip("_ ") else ""


_MENDERS: dict[str, Callable[[str], str]] = {
    "DA": _date,
    "TM": _time,
    "DT": _date_time,
    "IS": _integer,
    "DS": _decimal,
    "CS": _code_string,
    # A UID that was mended would name another object.
    "UI": str,
    "UR": str,
}
