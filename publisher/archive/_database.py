"""The one SQLite file: connections, transactions and numbered migrations."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path

from publisher._errors import DiscpubError, StorageError

#: Follows a column. Its parameter is a JSON array, since SQLite takes only so many parameters.
AMONG = "IN (SELECT value FROM json_each(?))"

_MIGRATIONS = Path(__file__).with_name("migrations")
_IDLE_READERS = 4
_DISK_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class DamagedCatalogError(DiscpubError):
    """The file is no SQLite database, or a corrupt one."""


class Database:
    """Safe to share between threads, and to open from several processes."""

    def __init__(self, path: Path, migrations: Path = _MIGRATIONS) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._writing_thread: int | None = None
        self._readers: list[sqlite3.Connection] = []
        self._synchronous = ""
        with self._explained():
            self._writer = self._connect()
            try:
                self._writer.execute("PRAGMA journal_mode = WAL")
                self._migrate(sorted(migrations.glob("*.sql")))
            except BaseException:
                self._writer.close()
                raise

    @contextlib.contextmanager
    def write(self, *, durable: bool = True) -> Iterator[sqlite3.Connection]:
        """A transaction; inside another on the same thread, a part of that one.

        A transaction that is not durable may be lost with the power, but never half of it.
        """
        with self._lock:
            if self._writing_thread is not None:
                yield self._writer
                return
            with self._explained():
                synchronous = "FULL" if durable else "NORMAL"
                if synchronous != self._synchronous:
                    self._writer.execute(f"PRAGMA synchronous = {synchronous}")
                    self._synchronous = synchronous
                self._writer.execute("BEGIN IMMEDIATE")
                self._writing_thread = threading.get_ident()
                try:
                    yield self._writer
                    self._writer.commit()
                except BaseException:
                    self._writer.rollback()
                    raise
                finally:
                    self._writing_thread = None

    @contextlib.contextmanager
    def read(self) -> Iterator[sqlite3.Connection]:
        """One consistent view, which includes this thread's open transaction."""
        if self._writing_thread == threading.get_ident():
            yield self._writer
            return
        with self._explained():
            try:
                connection = self._readers.pop()
            except IndexError:
                connection = self._connect()
            try:
                connection.execute("BEGIN")
                yield connection
            finally:
                connection.rollback()
                if len(self._readers) < _IDLE_READERS:
                    self._readers.append(connection)
                else:
                    connection.close()

    def close(self) -> None:
        with self._lock:
            while self._readers:
                self._readers.pop().close()
            self._writer.close()

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self.path, timeout=60, isolation_level=None, check_same_thread=False
        )
        connection.row_factory = sqlite3.Row
        return connection

    def _migrate(self, scripts: list[Path]) -> None:
        def version() -> int:
            return int(self._writer.execute("PRAGMA user_version").fetchone()[0])

        numbered = {int(script.name.split("_")[0]): script for script in scripts}
        if version() > max(numbered):
            raise DiscpubError(
                f"{self.path} is from a newer discpub (format {version()}). Upgrade this one."
            )
        for number, script in numbered.items():
            if number > version():
                with self.write() as connection:
                    if number > version():  # or another process was quicker
                        for statement in _statements(script.read_text("utf-8")):
                            connection.execute(statement)
                        connection.execute(f"PRAGMA user_version = {number}")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in (*_DISK_FAULTS, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_BUSY):
                raise StorageError(
                    f"The catalog cannot be written: {error}. Check the disk of {self.path}."
                ) from error
            if code in _DAMAGE:
                raise DamagedCatalogError(
                    f"{self.path} is damaged: {error}. Start `discpub serve` with that file "
                    "moved away, and it is rebuilt from the stored instances."
                ) from error
            raise


def _statements(script: str) -> Iterator[str]:
    # executescript() would commit, and a migration must be one transaction.
    statement = ""
    for line in script.splitlines(keepends=True):
        statement += line
        if sqlite3.complete_statement(statement):
            yield statement
            statement = ""
