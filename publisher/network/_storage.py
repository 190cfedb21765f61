"""The Storage SCP (PS3.4 Annex B): a data set goes from the socket straight into the archive."""

import logging
from collections.abc import Callable

from publisher._errors import DiscpubError, StorageError, UnreadableError
from publisher.archive._archive import Archive
from publisher.archive._intake import Delivery, Incoming
from publisher.dicom._instance import Instance
from publisher.network import _commands
from publisher.network._commands import Command
from publisher.network._messages import Sink
from publisher.network._validation import (
    CANNOT_UNDERSTAND,
    DOES_NOT_MATCH,
    RefusedError,
    check_identity,
    check_strictly,
)

log = logging.getLogger(__name__)

SUCCESS, OUT_OF_RESOURCES, INTERNAL_ERROR = 0x0000, 0xA700, 0xC211
# Twice what PS3.5 allows: real devices overrun the limit a little.
_LONGEST_UID = 128


class Storage:
    """What one association stores. With no called title, that leads to no automatic disc."""

    def __init__(
        self,
        archive: Archive,
        calling: str,
        called: str,
        strict: bool = False,
        on_stored: Callable[[Instance], None] = lambda instance: None,
    ) -> None:
        self.calling = calling
        self.strict = strict
        self.on_stored = on_stored
        self.stored = 0
        self.refused = 0
        self._archive = archive
        self._called = called
        self._delivery: Delivery | None = None

    def receive(
        self, sop_class: str, syntax: str, request: Command, reply: Callable[[Command], None]
    ) -> Sink:
        """Where the data set of a C-STORE request goes. `sop_class` is its context's."""
        return _Arrival(self, sop_class, syntax, request, reply)

    def begin(self, sop_class: str, sop_uid: str, syntax: str) -> Incoming:
        if self._delivery is None:
            self._delivery = self._archive.intake.open(self.calling, self._called)
        return self._delivery.begin(sop_class, sop_uid, syntax)

    def close(self) -> None:
        delivery, self._delivery = self._delivery, None
        if delivery is not None:
            delivery.close()


class _Arrival:
    """One instance. After a failure the rest is read and dropped, so the association goes on."""

    def __init__(
        self,
        storage: Storage,
        sop_class: str,
        syntax: str,
        request: Command,
        reply: Callable[[Command], None],
    ) -> None:
        self._storage = storage
        self._sop_class = sop_class
        self._sop_uid: str = request.get("AffectedSOPInstanceUID", "")
        self._request = request
        self._reply = reply
        self._incoming: Incoming | None = None
        self._response = _commands.response(request, SUCCESS)
        try:
            if _commands.sop_class(request) != sop_class:
                raise RefusedError(DOES_NOT_MATCH, "SOP class is not the presentation context's")
            if not 0 < len(self._sop_uid) <= _LONGEST_UID:
                raise RefusedError(CANNOT_UNDERSTAND, "No usable Affected SOP Instance UID")
            self._incoming = storage.begin(sop_class, self._sop_uid, syntax)
        except Exception as error:  # noqa: BLE001 - every failure becomes a status
            self._fail(error)

    def write(self, piece: memoryview) -> None:
        if self._incoming is not None:
            try:
                self._incoming.write(piece)
            except Exception as error:  # noqa: BLE001
                self._fail(error)

    def finish(self) -> None:
        if self._incoming is not None:
            try:
                self._storage.on_stored(self._incoming.finish(self._check))
                self._storage.stored += 1
            except Exception as error:  # noqa: BLE001
                self._fail(error)
        self._reply(self._response)

    def discard(self) -> None:
        incoming, self._incoming = self._incoming, None
        if incoming is not None:
            incoming.discard()

    def _check(self, instance: Instance) -> None:
        check_identity(instance, self._sop_class, self._sop_uid)
        if self._storage.strict:
            check_strictly(instance)

    def _fail(self, error: Exception) -> None:
        self.discard()
        self._storage.refused += 1
        status, comment = _status(error)
        self._response = _commands.response(self._request, status, comment)
        if isinstance(error, RefusedError) and error.element is not None:
            self._response["OffendingElement"] = error.element
        log.warning(
            "Refused instance %.128s from %r with status %04X: %s",
            self._sop_uid,
            self._storage.calling,
            status,
            error,
            exc_info=None if isinstance(error, DiscpubError) else error,
        )


def _status(error: Exception) -> tuple[int, str]:
    """With the Error Comment, which has 64 characters and tells nothing of this machine."""
    if isinstance(error, RefusedError):
        return error.status, str(error)
    if isinstance(error, StorageError | OSError | MemoryError):
        return OUT_OF_RESOURCES, "Disk full or not writable; send again later"
    if isinstance(error, UnreadableError):
        return CANNOT_UNDERSTAND, "Data set cannot be read in the agreed transfer syntax"
    return INTERNAL_ERROR, "Internal error; see the publisher's log"
