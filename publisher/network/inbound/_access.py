"""Who may use the inbound services, and how a request is refused."""

import functools
import logging
from collections.abc import Callable
from typing import Any

from pydicom.dataset import Dataset
from pynetdicom.events import Event

from publisher._errors import DiscpubError, StorageError, UnreadableError
from publisher.network._association import link_of
from publisher.network._finding import status
from publisher.network._peers import registered_peer
from publisher.network._records import Record, items_at, read_record, tag_of, text_at
from publisher.network._service import Caller, Service
from publisher.settings._home import Home
from publisher.settings._model import Settings

log = logging.getLogger(__name__)

# PS3.7 Annex C. Some are Failure Reasons too (PS3.3 C.14.1.1 and C.22.1.4).
INVALID_VALUE, PROCESSING_FAILURE, DUPLICATE_INSTANCE = 0x0106, 0x0110, 0x0111
NO_SUCH_INSTANCE, INVALID_ARGUMENT, CLASS_CONFLICT = 0x0112, 0x0115, 0x0119
MISSING_ATTRIBUTE, NO_SUCH_ACTION, NOT_AUTHORIZED = 0x0120, 0x0123, 0x0124
RESOURCE_LIMITATION = 0x0213

REFERENCED_SOPS, FAILED_SOPS = tag_of("ReferencedSOPSequence"), tag_of("FailedSOPSequence")
_CLASS, _INSTANCE = tag_of("ReferencedSOPClassUID"), tag_of("ReferencedSOPInstanceUID")

#: A SOP Class UID and a SOP Instance UID.
Reference = tuple[str, str]
Answer = tuple[Dataset | int, Dataset | None]


class RefusedError(DiscpubError):
    """A request that gets a failure status. The message is its Error Comment."""

    def __init__(self, code: int, comment: str) -> None:
        super().__init__(comment)
        self.code = code


class PeerService(Service):
    """A service that exists only for registered peers, and only while it is enabled."""

    def __init__(self, home: Home, enabled: Callable[[Settings], bool]) -> None:
        self.home = home
        self._enabled = enabled

    def permits(self, caller: Caller) -> bool:
        settings = self.home.settings
        if not self._enabled(settings):
            return False
        if registered_peer(settings, caller) is None:
            log.info("%s may only store: no [peers] entry has that title and address.", caller)
            return False
        return True

    def peer_name(self, caller: Caller) -> str:
        """Asked for each request, since the settings may have changed during the association."""
        settings = self.home.settings
        if not self._enabled(settings) or not (found := registered_peer(settings, caller)):
            raise RefusedError(NOT_AUTHORIZED, "The caller may no longer use this service")
        return found[0]

    def own_title(self, caller: Caller) -> str:
        """The title under which the caller knows us."""
        usable = caller.called and "\\" not in caller.called
        return caller.called if usable else self.home.settings.dicom.ae_title


def actor(peer_name: str) -> str:
    return f"peer {peer_name}"


def refusing(handler: Callable[[Event], Answer]) -> Callable[[Event], Answer]:
    """A DIMSE-N handler whose errors become statuses."""

    @functools.wraps(handler)
    def answer(event: Event) -> Answer:
        try:
            return handler(event)
        except DiscpubError as error:
            log.warning("Refused a request from %s: %s.", link_of(event).caller, error)
            if isinstance(error, RefusedError):
                return status(error.code, str(error)), None
            if isinstance(error, StorageError):
                return status(RESOURCE_LIMITATION, "The request cannot be saved"), None
            comment = str(error) if isinstance(error, UnreadableError) else "See the provider's log"
            return status(PROCESSING_FAILURE, comment), None

    return answer


def data_of(event: Event, parameter: str) -> Record:
    """The data set that came with a request."""
    data: Any = getattr(event.request, parameter)
    return read_record(data.getvalue() if data else b"", str(event.context.transfer_syntax))


def requested_uid(event: Event) -> str:
    return str(getattr(event.request, "RequestedSOPInstanceUID", ""))


def references(record: Record, code: int) -> list[Reference]:
    """The Referenced SOP Sequence. Refuses with `code` if it is empty or incomplete."""
    found = [(text_at(i, _CLASS), text_at(i, _INSTANCE)) for i in items_at(record, REFERENCED_SOPS)]
    if not found or not all(is_uid(uid) for pair in found for uid in pair):
        raise RefusedError(code, "Referenced SOP Sequence needs class and instance UIDs")
    return found


def is_uid(text: str) -> bool:
    """Leniently, as whatever was stored under an odd UID must be open to reference."""
    return 0 < len(text) <= 128 and text.isascii() and "\\" not in text


def reference_item(reference: Reference, failure: int | None = None) -> Record:
    item = {_CLASS: reference[0], _INSTANCE: reference[1]}
    return item if failure is None else item | {tag_of("FailureReason"): str(failure)}
