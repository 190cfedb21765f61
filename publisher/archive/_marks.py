"""Where each kind of housekeeping has got to, kept across restarts."""

import json
from typing import Any

from publisher.archive._database import Database


class Mark:
    def __init__(self, database: Database, name: str) -> None:
        self._database, self._name = database, name

    def get(self) -> Any:
        """None until it has been set."""
        with self._database.read() as db:
            query = "SELECT value FROM upkeep_marks WHERE name = ?"
            row = db.execute(query, (self._name,)).fetchone()
        return json.loads(row[0]) if row else None

    def set(self, value: object, *, durable: bool = True) -> None:
        if value != self.get():
            with self._database.write(durable=durable) as db:
                db.execute(
                    "REPLACE INTO upkeep_marks VALUES (?, ?)", (self._name, json.dumps(value))
                )
