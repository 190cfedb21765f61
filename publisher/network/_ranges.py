"""Matching dates and times by their meaning (PS3.4 C.2.2.2.1 and C.2.2.2.5).

Moments are strings of digits that sort. A key that leaves out the seconds, say, stands for the
whole minute. Each function raises ValueError for a key that it cannot read.
"""

import re
from collections.abc import Callable
from datetime import datetime

_FORMS = {
    "DA": r"\d{8}",
    "TM": r"\d{6}\.\d{1,6}|(?:\d\d){1,3}",
    "DT": r"(?:\d{14}\.\d{1,6}|(?:\d\d){2,7})(?:[+-](?:0\d|1[0-4])[0-5]\d)?",
}
VRS = frozenset(_FORMS)
_VALUES = {vr: re.compile(form, re.ASCII) for vr, form in _FORMS.items()}
_RANGES = {vr: re.compile(f"({form})? *- *({form})?", re.ASCII) for vr, form in _FORMS.items()}
_EARLIEST = {"DA": "00000000", "TM": "0" * 12, "DT": "00000101" + "0" * 12}
#: The separators of ACR-NEMA, which some devices still write.
_OLD_SEPARATOR = {"DA": ".", "TM": ":", "DT": ":"}


def date_bounds(key: str) -> tuple[str, str]:
    """The first and last YYYYMMDD that a key allows."""
    low, high = _ends(key, "DA")
    return _first(low, "DA"), _last(high, "DA")


def range_test(key: str, vr: str) -> Callable[[str], bool]:
    low, high = _ends(key, vr)
    first, last = _first(low, vr), _last(high, vr)

    def test(value: str) -> bool:
        value = value.replace(_OLD_SEPARATOR[vr], "")
        if not _VALUES[vr].fullmatch(value):
            return False
        after, before = first <= _seen_from(low, value, vr), _seen_from(high, value, vr) <= last
        over_midnight = vr == "TM" and first > last
        return (after or before) if over_midnight else (after and before)

    return test


def combined_test(dates: str, times: str) -> Callable[[str, str], bool]:
    """From the first time on the first date until the last time on the last."""
    (first, last), (low, high) = date_bounds(dates), _ends(times, "TM")
    first, last = first + _first(low, "TM"), last + _last(high, "TM")

    def test(date: str, time: str) -> bool:
        date, time = date.replace(".", ""), time.replace(":", "")
        if not _VALUES["DA"].fullmatch(date):
            return False
        if not _VALUES["TM"].fullmatch(time):  # Only a day that is wholly inside is sure to match.
            return first <= date + _EARLIEST["TM"] and date + "235959" <= last
        return first <= date + _first(time, "TM") <= last

    return test


def _ends(key: str, vr: str) -> tuple[str, str]:
    key = key.replace(_OLD_SEPARATOR[vr], "")
    if _VALUES[vr].fullmatch(key):
        return key, key
    if match := _RANGES[vr].fullmatch(key):
        return match[1] or "", match[2] or ""
    raise ValueError(f"is no {vr} value or range")


def _zoned(value: str) -> tuple[str, str]:
    digits, zone = (value[:-5], value[-5:]) if value[-5:-4] in ("+", "-") else (value, "")
    return digits.replace(".", ""), zone


def _first(value: str, vr: str) -> str:
    digits = _zoned(value)[0]
    return digits + _EARLIEST[vr][len(digits) :]


def _last(value: str, vr: str) -> str:
    return _zoned(value)[0].ljust(len(_EARLIEST[vr]), "9")


def _seen_from(end: str, value: str, vr: str) -> str:
    """The value's first moment, in the time zone of a range's end if both name theirs."""
    moment = _first(value, vr)
    if vr != "DT" or not (zone := _zoned(value)[1]) or not (wanted := _zoned(end)[1]):
        return moment
    try:
        there = datetime.strptime(moment + zone, "%Y%m%d%H%M%S%f%z")
        return f"{there.astimezone(datetime.strptime(wanted, '%z').tzinfo):%Y%m%d%H%M%S%f}"
    except (ValueError, OverflowError):
        return moment
