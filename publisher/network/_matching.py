"""Attribute matching (PS3.4 C.2.2.2) for every C-FIND information model.

An entity without a value matches only a universal key. C.2.2.1.2 would let it match anything,
but then a search for one accession number would offer other patients' studies.
"""

import re
import unicodedata
from collections.abc import Callable, Collection

from publisher._errors import UsageError
from publisher.dicom._keys import SPECIFIC_CHARACTER_SET
from publisher.network import _ranges
from publisher.network._records import Record, Value, items_at, text_at, vr_of

#: Values in one key, other than a list of UIDs, and characters in one such value.
MAX_VALUES, MAX_LENGTH = 256, 10240

#: They say how to read the other keys (PS3.4 C.4.1.1.3.1).
_NEVER_MATCHED = frozenset({SPECIFIC_CHARACTER_SET, 0x00080201})
_SINGLE_VALUED = frozenset({"LT", "ST", "UT", "UR"})
_NUMERIC = frozenset({"IS", "DS", "US", "SS", "UL", "SL", "UV", "SV", "FL", "FD"})
#: Dates with their times: study, series, acquisition, content, birth, and procedure steps.
_TIME_OF = {
    **{0x00080020 + n: 0x00080030 + n for n in range(4)},
    0x00100030: 0x00100032,
    0x00400002: 0x00400003,
    0x00400004: 0x00400005,
    0x00400244: 0x00400245,
}

_Test = Callable[[str], object]


class QueryError(UsageError):
    """A key that cannot be matched. The message fits Error Comment and quotes no value."""

    def __init__(self, message: str, tag: int) -> None:
        super().__init__(message)
        self.tag = tag


class Query:
    """The keys of an identifier. Raises QueryError.

    Keys that are not among `supported` are neither matched nor returned. With `combined`, a date
    range and its time range are one span, as a worklist needs (PS3.4 Table K.6-1).
    """

    def __init__(
        self, identifier: Record, supported: Collection[int] | None = None, combined: bool = True
    ) -> None:
        self.keys = {
            tag: value
            for tag, value in identifier.items()
            if tag == SPECIFIC_CHARACTER_SET
            or (vr_of(tag) != "UN" and (supported is None or tag in supported))
        }
        #: The identifier has keys that are not supported.
        self.partial = len(self.keys) < len(identifier)
        self.character_set = text_at(identifier, SPECIFIC_CHARACTER_SET)
        self._items: dict[int, Query] = {}
        self._tests: dict[int, Callable[[Record], bool]] = {}
        for tag, value in self.keys.items():
            try:
                self._add(tag, value, combined)
            except ValueError as error:
                raise QueryError(f"({tag >> 16:04X},{tag & 0xFFFF:04X}) {error}", tag) from error
        for date, time in _TIME_OF.items() if combined else ():
            self._combine(date, time)

    def values(self, tag: int) -> list[str]:
        """The alternatives that a key asks for; none if it matches everything."""
        if not self.keys.get(tag):
            return []
        values = [each for each in _split(text_at(self.keys, tag), vr_of(tag)) if each]
        return values if all(each.strip("*") for each in values) else []

    def matches(self, record: Record) -> bool:
        return all(test(record) for test in self._tests.values())

    def response(self, record: Record) -> dict[int, Value]:
        """The keys that were asked for, with the record's values or empty."""
        response = {tag: record.get(tag, "") for tag in self.keys}
        for tag, query in self._items.items():
            response[tag] = [query.response(i) for i in items_at(record, tag) if query.matches(i)]
        return response

    def _add(self, tag: int, value: Value, combined: bool) -> None:
        if not isinstance(value, str):
            if len(value) > 1:
                raise ValueError("may have only one item")
            if value and value[0]:
                self._items[tag] = query = Query(value[0], combined=combined)
                if query._tests:
                    self._tests[tag] = lambda r: any(map(query.matches, items_at(r, tag)))
        elif tag not in _NEVER_MATCHED and (values := self.values(tag)):
            vr = vr_of(tag)
            tests = _tests(values, vr)
            self._tests[tag] = lambda record: any(
                test(each) for each in _split(text_at(record, tag), vr) for test in tests
            )

    def _combine(self, date: int, time: int) -> None:
        dates, times = self.values(date), self.values(time)
        if len(dates) == len(times) == 1 and "-" in dates[0] and "-" in times[0]:
            test = _ranges.combined_test(dates[0], times[0])
            self._tests[date] = lambda record: test(text_at(record, date), text_at(record, time))
            del self._tests[time]


def _split(text: str, vr: str) -> list[str]:
    return [each.strip(" \0") for each in ([text] if vr in _SINGLE_VALUED else text.split("\\"))]


def _tests(values: list[str], vr: str) -> list[_Test]:
    if vr == "UI":
        return [frozenset(values).__contains__]
    if len(values) > MAX_VALUES or max(map(len, values)) > MAX_LENGTH:
        raise ValueError("has too many values, or too long a one")
    if vr in _ranges.VRS:
        return [_ranges.range_test(each, vr) for each in values]
    if vr in _NUMERIC:
        numbers = set(map(_number, values))
        if None in numbers:
            raise ValueError("is no number")
        return [lambda value: _number(value) in numbers]
    return [(_name_test if vr == "PN" else _text_test)(each) for each in values]


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _text_test(pattern: str) -> _Test:
    matches = re.compile(_expression(unicodedata.normalize("NFC", pattern)), re.DOTALL).fullmatch
    return lambda value: matches(unicodedata.normalize("NFC", value))


def _expression(pattern: str) -> str:
    first, *rest = (".".join(map(re.escape, part.split("?"))) for part in pattern.split("*"))
    if not rest:
        return first
    # Atomic groups: however many asterisks there are, no choice is tried twice.
    return first + "".join(f"(?>.*?{part})" for part in rest[:-1] if part) + f".*{rest[-1]}"


def _name_test(pattern: str) -> _Test:
    """One group matches any of a name's; several match the name's groups in their order."""
    tests = [_group_test(group) for group in fold_name(pattern).rstrip("=").split("=")]

    def test(name: str) -> bool:
        groups = [group.rstrip("^ ") for group in fold_name(name).split("=")]
        if len(tests) == 1:
            return any(map(tests[0], groups))
        groups += [""] * len(tests)
        return all(each(group) for each, group in zip(tests, groups, strict=False))

    return test


def _group_test(pattern: str) -> _Test:
    """Trailing delimiters mean nothing (PS3.5 6.2), so "DOE^*" finds "DOE" too."""
    components = pattern.rstrip("^ ").split("^")
    given = len(components)
    while components and not components[-1].strip("* "):
        components.pop()
    if not components:
        return lambda group: True
    rest = r"(?:\^.*)?" if len(components) < given else ""
    return re.compile(_expression("^".join(components)) + rest, re.DOTALL).fullmatch


def fold_name(text: str) -> str:
    """Without letter case or width, and a character for a character so that "?" still fits."""
    if text.isascii():
        return text.lower()
    return "".join(
        char.upper().lower()[0] if len(char.upper()) == 1 else char
        for char in unicodedata.normalize("NFKC", text)
    )
