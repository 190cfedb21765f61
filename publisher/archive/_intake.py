"""Takes instances in, as a stream, and keeps them safe before anyone is told so."""

import contextlib
import dataclasses
import errno
import hashlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator

from publisher._errors import StorageError, UnreadableError
from publisher.archive import _arrivals, _catalog, _withheld
from publisher.archive._database import Database
from publisher.archive._files import Files
from publisher.archive._refusals import Refusals
from publisher.dicom._instance import Instance
from publisher.dicom._meta import file_header
from publisher.dicom._scan import read_instance

_BUFFER = 1 << 18


class Intake:
    """What all deliveries share."""

    def __init__(
        self, database: Database, files: Files, source_ae: str, clock: Callable[[], float]
    ) -> None:
        self.database = database
        self.files = files
        self.source_ae = source_ae
        self.clock = clock
        #: Called before each instance; raises StorageError to refuse it.
        self.admit: Callable[[], None] = lambda: None
        #: Called when an association that stored something has ended.
        self.on_delivered: Callable[[], None] = lambda: None
        self._lock = threading.Lock()
        self._open: set[Delivery] = set()

    def open(self, calling_ae: str, called_ae: str) -> "Delivery":
        delivery = Delivery(self, calling_ae, called_ae)
        with self._lock:
            self._open.add(delivery)
        return delivery

    def close(self, delivery: "Delivery") -> None:
        with self._lock:
            self._open.discard(delivery)
        self.on_delivered()

    def sending(self, idle_seconds: float) -> set[str]:
        """The studies of associations that are open and have stored within `idle_seconds`."""
        with self._lock:
            deliveries = list(self._open)
        recent = time.monotonic() - idle_seconds
        return {
            uid for each in deliveries if each.active_at > recent for uid in each.studies.copy()
        }


class Delivery:
    """What one association, or one import, brings. No called title means no automatic disc."""

    def __init__(self, intake: Intake, calling_ae: str, called_ae: str) -> None:
        self.intake = intake
        self.calling_ae = calling_ae
        self.called_ae = called_ae
        self.studies: set[str] = set()
        self.refusals = Refusals()
        self.active_at = time.monotonic()

    def begin(self, sop_class: str, sop_uid: str, transfer_syntax: str) -> "Incoming":
        self.active_at = time.monotonic()
        header = file_header(
            sop_class,
            sop_uid,
            transfer_syntax,
            self.intake.source_ae,
            sending_ae=self.calling_ae,
            receiving_ae=self.called_ae,
        )
        try:
            self.intake.admit()
            return Incoming(self, sop_uid, header)
        except StorageError:
            self.refusals.refused(sop_uid)
            raise

    def copy(self, source: Instance) -> Instance:
        """Store the data set of a file that has been read already."""
        with source.path.open("rb") as file:
            file.seek(source.data_offset)
            incoming = self.begin(source.sop_class, source.sop_uid, source.transfer_syntax)
            try:
                while chunk := file.read(4 * _BUFFER):
                    incoming.write(chunk)
            except BaseException:
                incoming.discard()
                raise
        return incoming.finish()

    def close(self) -> None:
        try:
            self.refusals.save(self.intake.database)
        finally:
            self.intake.close(self)


class Incoming:
    """One instance on its way in. After any error, nothing of it is left."""

    def __init__(self, delivery: Delivery, sop_uid: str, header: bytes) -> None:
        self._sop_uid = sop_uid
        self._delivery = delivery
        self._intake = delivery.intake
        self._hash = hashlib.sha256()
        self._path = self._intake.files.incoming / os.urandom(12).hex()
        self._ended = False
        try:
            self._file = open(self._path, "xb", buffering=_BUFFER)  # noqa: SIM115
        except OSError as error:
            raise _storage_error(error) from error
        self.write(header)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._delivery.active_at = time.monotonic()
        try:
            self._file.write(data)
        except OSError as error:
            self.discard()
            raise _storage_error(error) from error
        self._hash.update(data)

    def finish(self, check: Callable[[Instance], None] | None = None) -> Instance:
        """Returns once the instance would survive power loss."""
        intake, delivery = self._intake, self._delivery
        with self._discarded_on_error():
            self._file.flush()
            # Starts writing to disk, so that the disk works while the file is parsed.
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            instance = read_instance(self._path, self._hash.hexdigest())
            if check:
                check(instance)
            if instance.defect:
                _refuse_in_place_of_whole(intake.database, instance)
            delivery.studies.add(instance.study.uid)
            os.fdatasync(self._file.fileno())
            self._file.close()
            file_id = intake.files.new_id()
            temporary, self._path = self._path, intake.files.path(file_id)
            try:
                intake.files.keep(temporary, file_id)
            except OSError:
                temporary.unlink(missing_ok=True)
                raise
            instance = dataclasses.replace(instance, path=self._path)
            # The catalog need not be synced: start-up repairs it from the files.
            with intake.database.write(durable=False) as db:
                enter(
                    db, file_id, instance, delivery.calling_ae, delivery.called_ae, intake.clock()
                )
        self._ended = True
        delivery.refusals.stored(instance.sop_uid, instance.study.uid)
        return instance

    def discard(self) -> None:
        if not self._ended:
            self._ended = True
            with contextlib.suppress(OSError):
                self._file.close()
            self._delivery.refusals.refused(self._sop_uid, self._path)
            with contextlib.suppress(OSError):
                self._path.unlink()

    @contextlib.contextmanager
    def _discarded_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.discard()
            if isinstance(error, OSError):
                raise _storage_error(error) from error
            raise


def enter(
    db: sqlite3.Connection,
    file_id: int,
    instance: Instance,
    calling: str,
    called: str,
    at: float,
    published: bool = False,
) -> None:
    wrong = _withheld.wrong_entry_of(db, instance)
    changed = _catalog.add(db, file_id, instance, calling, called, at, withheld=bool(wrong))
    if wrong:
        _withheld.set_aside(db, file_id, instance.patient, wrong)
    elif called and not published:
        _arrivals.note(db, instance.study.uid, called, file_id, at, changed)


def _refuse_in_place_of_whole(database: Database, damaged: Instance) -> None:
    with database.read() as db:
        if _catalog.has_whole(db, damaged.sop_uid):
            raise UnreadableError(f"{damaged.defect}, so the archive's whole copy is kept")


def _storage_error(error: OSError) -> StorageError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return StorageError("The archive's disk is full. Free some space.")
    return StorageError(f"The archive cannot be written: {error.strerror}.")
