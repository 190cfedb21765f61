"""Append-only files for facts that must outlive the catalog, and that no stored file shows."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from publisher._errors import StorageError
from publisher.archive._files import sync_folder


def append(ledger: Path, entry: object) -> None:
    try:
        with ledger.open("a", encoding="ascii") as file:
            # The line break goes first, so that a torn line spoils no other.
            file.write("\n" + json.dumps(entry))
            file.flush()
            os.fsync(file.fileno())
        sync_folder(ledger.parent)
    except OSError as error:
        raise StorageError(f"{ledger} cannot be written: {error.strerror}.") from error


def entries(ledger: Path) -> Iterator[Any]:
    if ledger.exists():
        with ledger.open(encoding="ascii", errors="replace") as file:
            for line in file:
                try:
                    yield json.loads(line)
                except ValueError:
                    continue
