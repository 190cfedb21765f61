"""Answers a C-FIND request (PS3.4 C.4.1 and K.4.1) from any source of records."""

import logging
from collections.abc import Callable, Iterable
from io import BytesIO

from pydicom.dataset import Dataset
from pynetdicom.presentation import PresentationContext

from publisher._errors import DiscpubError, UnreadableError
from publisher.network._association import Link
from publisher.network._commands import Command, response
from publisher.network._errors import ProtocolError
from publisher.network._matching import Query, QueryError
from publisher.network._records import Record, encode_record, read_record

log = logging.getLogger(__name__)

# PS3.4 Table C.4-1.
SUCCESS, PENDING, PENDING_WITHOUT_SOME_KEYS, CANCELLED = 0x0000, 0xFF00, 0xFF01, 0xFE00
OUT_OF_RESOURCES, BAD_IDENTIFIER, UNABLE_TO_PROCESS = 0xA700, 0xA900, 0xC000
_LOG = "See the provider's log"

#: From an identifier to its query and the records that may match. May raise QueryError.
Search = Callable[[Record], tuple[Query, Iterable[Record]]]


def serve_find(
    link: Link,
    context: PresentationContext,
    request: Command,
    identifier: bytes,
    search: Search,
    limit: int | None = None,
    on_match: Callable[[Record], None] = lambda record: None,
) -> None:
    """For a `Direct` handler. `on_match` sees each record that is sent."""
    if request.get("Priority", 0) not in (0, 1, 2):
        raise ProtocolError("a C-FIND-RQ has an invalid Priority")
    final = _send_matches(link, context, request, identifier, search, limit, on_match)
    if link.is_established:
        link.send(context.context_id or 0, final)


def _send_matches(
    link: Link,
    context: PresentationContext,
    request: Command,
    identifier: bytes,
    search: Search,
    limit: int | None,
    on_match: Callable[[Record], None],
) -> Command:
    """Returns the final response."""
    syntax = str(context.transfer_syntax[0])

    def ending(code: int, comment: str = "") -> Command:
        return response(request, code, comment.replace("\\", "/"))

    try:
        query, records = search(read_record(identifier, syntax))
        pending = response(request, PENDING_WITHOUT_SOME_KEYS if query.partial else PENDING)
        for count, record in enumerate(filter(query.matches, records)):
            if request["MessageID"] in link.exchange.cancelled or not link.is_established:
                return ending(CANCELLED)
            if count == limit:
                return ending(OUT_OF_RESOURCES, f"Over {limit} matches: narrow the query")
            on_match(record)
            data = encode_record(query.response(record), syntax, query.character_set)
            link.send(context.context_id or 0, pending, BytesIO(data))
    except QueryError as error:
        log.warning("Refused a query from %s: %s.", link.caller, error)
        return ending(BAD_IDENTIFIER, str(error)) | {"OffendingElement": [error.tag]}
    except DiscpubError as error:
        log.warning("A query from %s failed: %s", link.caller, error)
        return ending(UNABLE_TO_PROCESS, str(error) if isinstance(error, UnreadableError) else _LOG)
    except Exception:
        log.exception("A query from %s failed unexpectedly.", link.caller)
        return ending(UNABLE_TO_PROCESS, _LOG)
    return ending(SUCCESS)


def status(code: int, comment: str = "") -> Dataset:
    """A status as pynetdicom's handlers return it."""
    dataset = Dataset()
    dataset.Status = code
    if comment:
        dataset.ErrorComment = comment.encode("ascii", "replace").decode().replace("\\", "/")[:64]
    return dataset
