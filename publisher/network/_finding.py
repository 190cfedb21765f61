"""Answers a C-FIND request (PS3.4 C.4.1 and K.4.1) from any source of records."""

import logging
from collections.abc import Callable, Iterable, Iterator
from io import BytesIO

from pydicom.dataset import Dataset
from pynetdicom.events import Event

from publisher._errors import DiscpubError, UnreadableError
from publisher.network._association import link_of
from publisher.network._commands import RESPONSE
from publisher.network._matching import Query, QueryError
from publisher.network._records import Record, encode_record, read_record

log = logging.getLogger(__name__)

# PS3.4 Table C.4-1.
PENDING, PENDING_WITHOUT_SOME_KEYS, CANCELLED = 0xFF00, 0xFF01, 0xFE00
OUT_OF_RESOURCES, BAD_IDENTIFIER, UNABLE_TO_PROCESS = 0xA700, 0xA900, 0xC000
_C_FIND_RSP = 0x0020 | RESPONSE

#: From an identifier to its query and the records that may match. May raise QueryError.
Search = Callable[[Record], tuple[Query, Iterable[Record]]]


def answer_find(
    event: Event,
    search: Search,
    limit: int | None = None,
    on_match: Callable[[Record], None] = lambda record: None,
) -> Iterator[tuple[Dataset, None]]:
    """What an EVT_C_FIND handler returns. `on_match` sees each record that is sent.

    Matches go straight to the association; pynetdicom sends only the final status.
    """
    link, syntax = link_of(event), str(event.context.transfer_syntax)
    request = event.request
    try:
        query, records = search(read_record(request.Identifier.getvalue(), syntax))  # type: ignore[union-attr]
        pending = {
            "CommandField": _C_FIND_RSP,
            "MessageIDBeingRespondedTo": request.MessageID,
            "AffectedSOPClassUID": str(event.context.abstract_syntax),
            "Status": PENDING_WITHOUT_SOME_KEYS if query.partial else PENDING,
        }
        for count, record in enumerate(filter(query.matches, records)):
            if event.is_cancelled or not link.is_established:
                yield status(CANCELLED), None
                return
            if count == limit:
                yield status(OUT_OF_RESOURCES, f"Over {limit} matches: narrow the query"), None
                return
            on_match(record)
            data = encode_record(query.response(record), syntax, query.character_set)
            link.send(event.context.context_id, pending, BytesIO(data))
    except QueryError as error:
        log.warning("Refused a query from %s: %s.", link.caller, error)
        refusal = status(BAD_IDENTIFIER, str(error))
        refusal.OffendingElement = [error.tag]
        yield refusal, None
    except DiscpubError as error:
        log.warning("A query from %s failed: %s", link.caller, error)
        comment = str(error) if isinstance(error, UnreadableError) else "See the provider's log"
        yield status(UNABLE_TO_PROCESS, comment), None


def status(code: int, comment: str = "") -> Dataset:
    """A status as pynetdicom's handlers return it."""
    dataset = Dataset()
    dataset.Status = code
    if comment:
        dataset.ErrorComment = comment.encode("ascii", "replace").decode().replace("\\", "/")[:64]
    return dataset
