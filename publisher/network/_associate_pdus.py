"""A caller's A-ASSOCIATE-RQ and our answer to it (PS3.8 9.3.2 to 9.3.4).

pynetdicom's decoder drops a caller for a blank or non-ASCII title or an unknown sub-item, and
builds several objects for each syntax on offer. This one passes over whatever it does not need.
"""

import enum
import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.dicom._meta import IMPLEMENTATION_VERSION_NAME
from publisher.network._errors import ProtocolError
from publisher.network._wire import Wire

APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"
#: Room for 128 contexts that each offer every transfer syntax, and a user identity.
ASSOCIATE_LENGTHS = range(68, (512 << 10) + 1)
PDU_HEADER = struct.Struct(">BxL")
#: From the service provider, with no reason given (PS3.8 9.3.8).
ABORT = PDU_HEADER.pack(7, 4) + bytes([0, 0, 2, 0])

_ITEM_HEADER = struct.Struct(">BxH")
_FIXED_LENGTH = ASSOCIATE_LENGTHS.start
_PRINTABLE = bytes(b if 32 <= b < 127 and b != ord("\\") else ord("?") for b in range(256))


class Rejection(enum.Enum):
    """Result, source and reason (PS3.8 Table 9-21)."""

    NO_REASON = (1, 1, 1)
    APPLICATION_CONTEXT = (1, 1, 2)
    CALLING_TITLE = (1, 1, 3)
    PROTOCOL_VERSION = (1, 2, 2)
    TRY_LATER = (2, 1, 1)
    CONGESTION = (2, 3, 1)
    LOCAL_LIMIT = (2, 3, 2)


class Result(enum.IntEnum):
    """PS3.8 Table 9-18."""

    ACCEPTED = 0
    USER_REJECTION = 1
    CLASS_NOT_SUPPORTED = 3
    SYNTAXES_NOT_SUPPORTED = 4


@dataclass(frozen=True, slots=True)
class Roles:
    """The roles of the requestor."""

    scu: bool = True
    scp: bool = False


@dataclass(frozen=True, slots=True)
class Proposal:
    id: int
    sop_class: str
    syntaxes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Answer:
    id: int
    sop_class: str
    result: Result
    syntax: str = "1.2.840.10008.1.2"
    #: None unless the requestor proposed roles for this class.
    roles: Roles | None = None


@dataclass(frozen=True, slots=True)
class Request:
    version: int
    called: str
    calling: str
    #: The titles and reserved bytes as they came, which the answer must repeat.
    echo: bytes
    application_context: str
    proposals: tuple[Proposal, ...]
    roles: Mapping[str, Roles]
    #: 0 means no limit.
    max_pdu: int
    implementation: str


def plain_text(value: bytes) -> str:
    """A title or UID without padding, and with "?" for each byte that it may not have."""
    return value.strip(b" \0").translate(_PRINTABLE).decode()


def read_request(wire: Wire) -> Request:
    kind = wire.read(1)
    if kind != b"\x01":
        raise ProtocolError("what it sent is no association request")
    _, length = PDU_HEADER.unpack(kind + wire.read(5))
    if length not in ASSOCIATE_LENGTHS:
        raise ProtocolError(f"its association request claims {length} bytes")
    return decode_request(wire.read(length))


def decode_request(body: bytes) -> Request:
    application_context = ""
    proposals: dict[int, Proposal] = {}
    user_items: list[tuple[int, bytes]] = []
    for kind, value in _items(body, _FIXED_LENGTH):
        if kind == 0x10:
            application_context = plain_text(value)
        elif kind == 0x20:
            proposal = _proposal(value)
            if proposals.setdefault(proposal.id, proposal) is not proposal:
                raise ProtocolError(f"presentation context {proposal.id} is proposed twice")
        elif kind == 0x50:
            user_items = list(_items(value, 0))
    if not proposals:
        raise ProtocolError("its association request has no presentation context")
    user = dict(user_items)
    return Request(
        version=int.from_bytes(body[:2]),
        # C programs end a title with NUL and leave anything behind it.
        called=plain_text(body[4:20].partition(b"\0")[0]),
        calling=plain_text(body[20:36].partition(b"\0")[0]),
        echo=body[4:_FIXED_LENGTH],
        application_context=application_context,
        proposals=tuple(proposals.values()),
        roles={
            plain_text(value[2:-2]): Roles(bool(value[-2]), bool(value[-1]))
            for kind, value in user_items
            if kind == 0x54 and len(value) > 4
        },
        max_pdu=int.from_bytes(user.get(0x51, b"")[:4]),
        implementation=plain_text(user.get(0x55, user.get(0x52, b""))[:64]),
    )


def encode_acceptance(request: Request, answers: Iterable[Answer], max_pdu: int) -> bytes:
    items = [_item(0x10, APPLICATION_CONTEXT.encode())]
    roles = {}
    for answer in answers:
        syntax = _item(0x40, answer.syntax.encode())
        items.append(_item(0x21, bytes([answer.id, 0, answer.result, 0]) + syntax))
        if answer.roles is not None:
            uid = answer.sop_class.encode()
            flags = bytes([answer.roles.scu, answer.roles.scp])
            roles[uid] = _item(0x54, len(uid).to_bytes(2) + uid + flags)
    user_items = (
        _item(0x51, max_pdu.to_bytes(4)),
        _item(0x52, IMPLEMENTATION_CLASS_UID.encode()),
        *roles.values(),
        _item(0x55, IMPLEMENTATION_VERSION_NAME.encode()),
    )
    body = b"".join([b"\0\1\0\0", request.echo, *items, _item(0x50, b"".join(user_items))])
    return PDU_HEADER.pack(2, len(body)) + body


def encode_rejection(rejection: Rejection) -> bytes:
    return PDU_HEADER.pack(3, 4) + bytes([0, *rejection.value])


def _proposal(value: bytes) -> Proposal:
    if len(value) < 4:
        raise ProtocolError("a presentation context is cut short")
    sop_class, syntaxes = "", []
    for kind, uid in _items(value, 4):
        if kind == 0x30:
            sop_class = plain_text(uid)
        elif kind == 0x40:
            syntaxes.append(plain_text(uid))
    return Proposal(value[0], sop_class, tuple(syntaxes))


def _items(data: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
    while offset + _ITEM_HEADER.size <= len(data):
        kind, length = _ITEM_HEADER.unpack_from(data, offset)
        offset += _ITEM_HEADER.size + length
        if offset > len(data):
            raise ProtocolError("an item runs past the end of the association request")
        yield kind, data[offset - length : offset]


def _item(kind: int, value: bytes) -> bytes:
    return _ITEM_HEADER.pack(kind, len(value)) + value
