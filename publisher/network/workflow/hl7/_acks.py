"""Acknowledgements, in original and enhanced mode (HL7 2.5.1 2.9)."""

import os
import re
from datetime import datetime

from publisher.network.workflow.hl7._message import INTERNAL, Hl7Error, Message

#: HL7 Table 0357.
_CONDITIONS = {
    100: "Segment sequence error",
    101: "Required field missing",
    102: "Data type error",
    103: "Table value not found",
    200: "Unsupported message type",
    201: "Unsupported event code",
    203: "Unsupported version id",
    204: "Unknown key identifier",
    207: "Application internal error",
}
#: HL7 Table 0155: always, never, on error, on success.
_CONDITIONAL = ("AL", "NE", "ER", "SU")
_ESCAPES = str.maketrans({c: f"\\{name}\\" for c, name in zip("|^~\\&", "FSRET", strict=True)})
_UNREADABLE = b"MSH|^~\\&|"


def acknowledgements(data: bytes, error: Hl7Error | None) -> list[bytes]:
    """The answers that the message which begins with `data` asks for."""
    message = _header_of(data)
    accept, application = (message.header.get(n).upper() for n in (15, 16))
    outcome = "A" if error is None else "R" if error.reject else "E"
    if accept not in _CONDITIONAL and application not in _CONDITIONAL:
        return [_ack(message, "A" + outcome, error)]
    wanted = ("AL", "ER") if error else ("AL", "SU")
    codes = []
    if accept in wanted or (accept not in _CONDITIONAL and application not in wanted):
        codes.append("CE" if error and error.code == INTERNAL else "C" + outcome)
    # A message that was not committed never reaches the application.
    if application in wanted and not (error and codes):
        codes.append("A" + outcome)
    return [_ack(message, code, error) for code in codes]


def _header_of(data: bytes) -> Message:
    """Also of a message that cannot be read as a whole. Its bytes are echoed as they came."""
    first = re.split(rb"[\r\n]", data[:8192].removeprefix(b"\xef\xbb\xbf").lstrip(), maxsplit=1)[0]
    bar = first[3:4] or b"|"
    try:
        return Message(bar.join(first.split(bar)[:17]), "latin_1")
    except Hl7Error:
        return Message(_UNREADABLE)


def _ack(message: Message, code: str, error: Hl7Error | None) -> bytes:
    header = message.header

    def echo(field: int, component: int = 1) -> str:
        return header.get(field, component)[:200].translate(_ESCAPES)

    def party(field: int) -> str:
        return "^".join(echo(field, component) for component in (1, 2, 3)).rstrip("^")

    version = echo(12) or "2.5.1"
    kind = f"ACK^{echo(9, 2)}" + "^ACK" * (version >= "2.3.1")
    now = f"{datetime.now().astimezone():%Y%m%d%H%M%S%z}"
    parties = (party(5) or "DISCPUB", party(6), party(3), party(4))
    segments = [
        ["MSH", "^~\\&", *parties, now, "", kind, os.urandom(8).hex(), echo(11) or "P", version],
        ["MSA", code, echo(10)],
    ]
    if error:
        text = str(error).encode("ascii", "replace").decode()
        condition = (str(error.code), _CONDITIONS[error.code], "HL70357")
        segments[1].append(text[:80].translate(_ESCAPES))
        if version >= "2.5":
            segments.append(["ERR", "", "", "^".join(condition), "E", "", "", ""])
            segments[2].append(text[:250].translate(_ESCAPES))
        else:
            segments.append(["ERR", "^^^" + "&".join(condition)])
    return "".join("|".join(each) + "\r" for each in segments).encode("latin-1", "replace")
