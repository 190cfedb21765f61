"""Keeps the ledger of published studies from growing for ever."""

import json
import os

from publisher.archive._archive import Archive
from publisher.archive._files import sync_folder


def compact_ledger(archive: Archive) -> None:
    """Keep one mark for each study that still has files, which is all that a rebuild asks about."""
    ledger = archive.folder / "published.jsonl"
    # Marks are appended inside a transaction, so this keeps every process's out meanwhile.
    with archive.database.write() as db:
        if not ledger.exists():
            return
        rows = db.execute(
            "SELECT uid FROM studies"
            " UNION SELECT json_extract(context, '$[1][0]') FROM instances WHERE NOT live"
        )
        stored = {row[0] for row in rows}
        marks = {uid: mark for uid, mark in archive.arrivals.published().items() if uid in stored}
        fresh = ledger.with_suffix(".new")
        with fresh.open("w", encoding="ascii") as file:
            json.dump(marks, file)
            file.flush()
            os.fsync(file.fileno())
        fresh.replace(ledger)
        sync_folder(archive.folder)
