"""DIMSE command sets (PS3.7 6.3 and E.1) as dictionaries by keyword.

A command is a few numbers and UIDs. Making a pydicom data set of each would cost more than
receiving a small image does.
"""

import struct
from typing import Any

from pydicom.datadict import DicomDictionary  # type: ignore[attr-defined]

from publisher.network._associate_pdus import plain_text
from publisher.network._errors import ProtocolError

Command = dict[str, Any]

RESPONSE = 0x8000
NO_DATA_SET = 0x0101
C_STORE_RQ = 0x0001
C_CANCEL_RQ = 0x0FFF
OPERATIONS = {
    C_STORE_RQ: "C-STORE",
    0x0010: "C-GET",
    0x0020: "C-FIND",
    0x0021: "C-MOVE",
    0x0030: "C-ECHO",
    0x0100: "N-EVENT-REPORT",
    0x0110: "N-GET",
    0x0120: "N-SET",
    0x0130: "N-ACTION",
    0x0140: "N-CREATE",
    0x0150: "N-DELETE",
    C_CANCEL_RQ: "C-CANCEL",
}

_ELEMENT = struct.Struct("<HHL")
_BY_TAG = {
    tag: (keyword, vr)
    for tag, (vr, _, _, retired, keyword) in DicomDictionary.items()
    if 0 < tag <= 0xFFFF and not retired
}
_BY_KEYWORD = {keyword: (tag, vr) for tag, (keyword, vr) in _BY_TAG.items()}


def name(command: Command) -> str:
    """Such as "C-STORE-RQ"."""
    field = command["CommandField"]
    return OPERATIONS[field & ~RESPONSE] + ("-RSP" if field & RESPONSE else "-RQ")


def sop_class(command: Command) -> str:
    return str(command.get("AffectedSOPClassUID") or command.get("RequestedSOPClassUID", ""))


def decode(data: bytes) -> Command:
    """A command with a known Command Field and the message ID that goes with it."""
    command: Command = {}
    offset = 0
    while offset + _ELEMENT.size <= len(data):
        group, element, length = _ELEMENT.unpack_from(data, offset)
        offset += _ELEMENT.size + length
        if offset > len(data):
            raise ProtocolError("an element runs past the end of a command")
        if group == 0 and length and element in _BY_TAG:
            keyword, vr = _BY_TAG[element]
            command[keyword] = _decode_value(data[offset - length : offset], vr)
    field = command.get("CommandField", 0)
    if field & ~RESPONSE not in OPERATIONS:
        raise ProtocolError(f"command {field:04X}H is no DIMSE command")
    answers = field & RESPONSE or field == C_CANCEL_RQ
    for keyword in ("CommandDataSetType", "MessageIDBeingRespondedTo" if answers else "MessageID"):
        if keyword not in command:
            raise ProtocolError(f"a {name(command)} has no {keyword}")
    return command


def encode(command: Command) -> bytes:
    parts = []
    for keyword in sorted(command, key=_BY_KEYWORD.__getitem__):
        tag, vr = _BY_KEYWORD[keyword]
        value = _encode_value(command[keyword], vr)
        parts += [_ELEMENT.pack(0, tag, len(value)), value]
    body = b"".join(parts)
    return _ELEMENT.pack(0, 0, 4) + len(body).to_bytes(4, "little") + body


def response(request: Command, status: int, comment: str = "") -> Command:
    """The final response to a request, without a data set."""
    command = {
        "CommandField": request["CommandField"] | RESPONSE,
        "MessageIDBeingRespondedTo": request["MessageID"],
        "Status": status,
    }
    optional = {
        "AffectedSOPClassUID": sop_class(request),
        "AffectedSOPInstanceUID": request.get("AffectedSOPInstanceUID"),
        "ErrorComment": comment,
    }
    return command | {keyword: value for keyword, value in optional.items() if value}


def _decode_value(value: bytes, vr: str) -> Any:
    if vr == "US":
        return int.from_bytes(value[:2], "little")
    if vr == "AT":
        tags = struct.iter_unpack("<HH", value[: len(value) // 4 * 4])
        return [group << 16 | element for group, element in tags]
    return plain_text(value)


def _encode_value(value: Any, vr: str) -> bytes:
    if vr == "US":
        return struct.pack("<H", value)
    if vr == "AT":
        tags = [value] if isinstance(value, int) else value
        return b"".join(struct.pack("<HH", tag >> 16, tag & 0xFFFF) for tag in tags)
    text = plain_text(str(value).encode("ascii", "replace")).encode()
    if vr == "UI":
        return text + b"\0" * (len(text) % 2)
    return text[:64] + b" " * (len(text[:64]) % 2)  # The longest LO, which Error Comment is.
