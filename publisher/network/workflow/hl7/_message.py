"""Reads an HL7 version 2 message as it is really sent (HL7 2.5.1 chapter 2).

python-hl7 does the parsing. Escapes are read here, because its own reader logs the field,
takes hexadecimal data for Latin-1 and repeats a line break as often as a sender says.
"""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import hl7  # type: ignore[import-untyped]

from publisher._errors import DiscpubError

#: Delimiters in one message. Each costs the parser an object.
MAX_PIECES = 200_000
#: What a sender writes to clear a value.
NULL = '""'

# HL7 Table 0357. The codes from 200 to 203 reject a message without looking further.
SEGMENT, REQUIRED, DATA_TYPE, TABLE_VALUE = 100, 101, 102, 103
MESSAGE_TYPE, EVENT, VERSION, UNKNOWN_KEY, INTERNAL = 200, 201, 203, 204, 207

#: HL7 Table 0211 and what senders write in its place, as letters and digits only.
_CODECS = {
    **{f"{iso}8859{n}": f"iso8859_{n}" for iso in ("", "ISO") for n in (*range(2, 10), 15)},
    **dict.fromkeys(("88591", "ISO88591", "ISOIR100", "LATIN1"), "cp1252"),
    **dict.fromkeys(("UNICODEUTF8", "UTF8", "UNICODE", "ISOIR192"), "utf_8"),
    **dict.fromkeys(("ISOIR87", "ISOIR159", "JISX02081990", "ISO2022JP"), "iso2022_jp_ext"),
    **dict.fromkeys(("GB180302000", "GB18030", "GBK", "GB2312"), "gb18030"),
    **dict.fromkeys(("KSX1001", "EUCKR"), "cp949"),
    **dict.fromkeys(("ISOIR14", "SHIFTJIS"), "cp932"),
    **{f"{name}{n}": f"cp{n}" for name in ("CP", "WINDOWS") for n in range(1250, 1259)},
    "BIG5": "cp950",
}
_PLAIN = ("", "ASCII", "USASCII", "ISOIR6")
_HEADER = re.compile(rb"MSH([!-/:-@\[-`{-~])([!-/:-@\[-`{-~]{2,5}?)\1")
_MOMENT = re.compile(r"(\d{8})((?:\d\d){0,3})(?:\.\d*)?([+-]\d{4})?", re.ASCII)
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufeff]")


class Hl7Error(DiscpubError):
    """Why a message is not taken. The text goes to the sender and the log."""

    def __init__(self, code: int, message: str, *, reject: bool = False) -> None:
        super().__init__(message)
        self.code = code
        #: The fault is not in what the message says of the order or the report.
        self.reject = reject or (code >= MESSAGE_TYPE and code != UNKNOWN_KEY)


class Segment:
    """Fields, repetitions and components count from 1. What is not there is empty."""

    def __init__(self, fields: Any, message: "Message") -> None:
        self._fields = fields
        self._message = message
        self.name = str(fields[0]) if fields else ""

    def repeats(self, field: int) -> range:
        return range(1, 1 + (len(self._fields[field]) if field < len(self._fields) else 0))

    def is_null(self, field: int) -> bool:
        return field < len(self._fields) and str(self._fields[field]) == NULL

    def get(self, field: int, component: int = 1, sub: int = 1, *, repeat: int = 1) -> str:
        """One line of text."""
        node = self._fields
        for index in (field, repeat - 1, component - 1, sub - 1):
            node = [node] if isinstance(node, str) else node
            if index >= len(node):
                return ""
            node = list.__getitem__(node, index)
        return "" if node == NULL else " ".join(self._message.unescape(node).split())

    def text(self, field: int) -> str:
        """Free text: repetitions are lines, and other delimiters were meant as they stand."""
        if self.is_null(field) or not self.repeats(field):
            return ""
        return "\n".join(self._message.unescape(str(each)) for each in self._fields[field])


class Message:
    """Raises Hl7Error."""

    def __init__(self, data: bytes, encoding: str = "") -> None:
        data = data.removeprefix(b"\xef\xbb\xbf").lstrip()
        found = _HEADER.match(data)
        if not found:
            problem = "The message does not begin with an MSH segment and its delimiters."
            raise Hl7Error(SEGMENT, problem, reject=True)
        bar, marks = found[1].decode(), found[2].decode()
        marks = marks[:4] + "^~\\&"[len(marks) :]
        if len({bar, *marks}) < 5:
            raise Hl7Error(SEGMENT, "MSH-1 and MSH-2 repeat a delimiter.", reject=True)
        if sum(data.count(each.encode()) for each in bar + marks) > MAX_PIECES:
            raise Hl7Error(SEGMENT, f"The message has over {MAX_PIECES} fields.", reject=True)
        text, self.codec = _decoded(data, bar, marks[1], encoding)
        self._delimiters = dict(zip("FSRET", bar + marks, strict=True))
        escape = re.escape(marks[2])
        self._escapes = re.compile(
            escape + r"([FSRETHN]|X(?:[0-9A-Fa-f]{2})+|\.[a-z]{2} ?[+-]?[0-9]{0,3}"
            r"|[CM][0-9A-Fa-f]{4,6}|Z\w{0,32})" + escape
        )
        # A line that is no segment is a line break that a sender left unescaped in its text.
        body = re.sub(r"\r\n?", "\n", text[found.end() :])
        lines = re.split(
            rf"\n(?=[A-Z][A-Z0-9]{{2}}{re.escape(bar)})", f"MSH{bar}{marks}{bar}{body}"
        )
        parsed = hl7.parse("\r".join(line.rstrip("\n") for line in lines))
        self.segments = [Segment(each, self) for each in parsed]
        self.header = self.segments[0]
        self.absent = Segment([], self)

    def all(self, name: str) -> Iterator[Segment]:
        return (each for each in self.segments if each.name == name)

    def first(self, name: str) -> Segment:
        return next(self.all(name), self.absent)

    def unescape(self, text: str) -> str:
        """What is no escape sequence stays, such as the backslashes of a path."""
        text = self._escapes.sub(lambda found: self._meaning(found[1]), text)
        return _CONTROLS.sub(" ", text.replace("\r\n", "\n").replace("\r", "\n"))

    def _meaning(self, code: str) -> str:
        if code in self._delimiters:
            return self._delimiters[code]
        if code[0] == "X":
            data = bytes.fromhex(code[1:])
            try:
                return data.decode(self.codec)
            except ValueError:
                return data.decode("cp1252", "replace")
        return {".br": "\n", ".sp": "\n\n", ".ce": "\n", ".sk": " "}.get(code[:3], "")


def _decoded(data: bytes, bar: str, repeat: str, encoding: str) -> tuple[str, str]:
    fields = re.split(rb"[\r\n]", data[:8192], maxsplit=1)[0].decode("latin-1").split(bar)
    declared = fields[17].upper().split(repeat) if len(fields) > 17 else []
    names = [re.sub("[^A-Z0-9]", "", each) for each in declared]
    name = next((each for each in reversed(names) if each not in _PLAIN), "")
    if name and name not in _CODECS:
        problem = f"The character set {name[:20]} in MSH-18 is not supported. Use UNICODE UTF-8."
        raise Hl7Error(TABLE_VALUE, problem, reject=True)
    codecs = [_CODECS[name]] if name else [encoding] if encoding else ["cp1252"]
    # Latin-1 is what careless senders declare, and text is seldom valid UTF-8 by chance.
    for codec in ["utf_8", *codecs] if codecs == ["cp1252"] else codecs:
        try:
            return data.decode(codec), codec
        except ValueError:
            continue
    problem = f"The text is not valid {codecs[0]}. Name its real character set in MSH-18."
    raise Hl7Error(DATA_TYPE, problem, reject=True)


def local_moment(text: str, field: str) -> tuple[datetime, bool]:
    """A time stamp in this machine's zone, and whether it has a time of day."""
    try:
        if found := _MOMENT.fullmatch(text):
            digits, zone = found[1] + found[2].ljust(6, "0"), found[3] if found[2] else None
            moment = datetime.strptime(digits + (zone or ""), "%Y%m%d%H%M%S" + "%z" * bool(zone))
            if 1900 < moment.year < 3000:
                return moment.astimezone(), bool(found[2])
    except ValueError:
        pass
    raise Hl7Error(DATA_TYPE, f"{field} is no date and time like 202402291430.")


def seconds(text: str) -> float:
    """For putting messages in order; 0 for a stamp that cannot be read."""
    try:
        return local_moment(text, "")[0].timestamp()
    except Hl7Error:
        return 0
