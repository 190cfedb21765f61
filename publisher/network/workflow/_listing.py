"""Searching the lists of orders, reports and steps, as the list of studies is searched."""

from collections.abc import Sequence
from typing import NamedTuple

from publisher.archive._database import Database
from publisher.archive._words import terms_of


class Filter(NamedTuple):
    """A condition on one table."""

    where: str
    values: tuple[object, ...]

    def total(self, database: Database, table: str) -> int:
        with database.read() as db:
            query = f"SELECT count(*) FROM {table} WHERE {self.where}"
            return int(db.execute(query, self.values).fetchone()[0])


def matching(text: str, tests: Sequence[tuple[str, object]]) -> Filter:
    """Rows whose `words` have this text, and that pass each test that has a value."""
    given = [(sql, value) for sql, value in tests if value]
    terms = terms_of(text)
    spellings = (" OR ".join(["instr(words, ?)"] * len(term)) for term in terms)
    clauses = ["1", *(sql for sql, _ in given), *spellings]
    values = (*(value for _, value in given), *(each for term in terms for each in term))
    return Filter(" AND ".join(f"({each})" for each in clauses), values)
