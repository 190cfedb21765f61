"""The orders table."""

import json
from collections.abc import Collection

from publisher._errors import NotFoundError
from publisher.archive._archive import Archive
from publisher.archive._database import AMONG
from publisher.archive._words import words_of
from publisher.network.workflow._listing import matching
from publisher.network.workflow._order import Order, OrderDetails, OrderStatus


class OrderStore:
    def __init__(self, archive: Archive) -> None:
        self._database = archive.database
        self._clock = archive.intake.clock

    def add(self, details: OrderDetails) -> int:
        with self._database.write() as db:
            (order_id,) = db.execute(
                "INSERT INTO orders (status, details, words, created_at, updated_at)"
                " VALUES (?1, ?2, ?3, ?4, ?4) RETURNING id",
                (OrderStatus.SCHEDULED, details.model_dump_json(), _words(details), self._clock()),
            ).fetchone()
        return int(order_id)

    def set_details(self, order_id: int, details: OrderDetails) -> None:
        self.set(order_id, details=details.model_dump_json(), words=_words(details))

    def set(self, order_id: int, **values: object) -> None:
        values["updated_at"] = self._clock()
        columns = ", ".join(f"{column} = ?" for column in values)
        with self._database.write() as db:
            db.execute(f"UPDATE orders SET {columns} WHERE id = ?", (*values.values(), order_id))

    def get(self, order_id: int) -> Order:
        for order in self._select("id = ?", order_id if abs(order_id) < 2**63 else 0):
            return order
        raise NotFoundError(f"There is no order {order_id}. `discpub orders` lists them.")

    def all(self, limit: int = -1, offset: int = 0) -> list[Order]:
        """The newest first."""
        return self._select("1 ORDER BY id DESC LIMIT ? OFFSET ?", limit, offset)

    def find(
        self, text: str, status: OrderStatus | None, first: str, last: str, limit: int, offset: int
    ) -> tuple[list[Order], int]:
        """A page of those scheduled within these days, the newest first, and how many match."""
        wanted = matching(text, [("status = ?", status), ("date >= ?", first), ("date <= ?", last)])
        where = f"{wanted.where} ORDER BY id DESC LIMIT ? OFFSET ?"
        found = self._select(where, *wanted.values, limit, offset)
        return found, wanted.total(self._database, "orders")

    def for_request(self, request_key: str) -> tuple[Order, str] | None:
        """The order that an idempotency key has placed, and the digest of that request."""
        with self._database.read() as db:
            query = "SELECT id, request_digest FROM orders WHERE request_key = ?"
            row = db.execute(query, (request_key,)).fetchone()
        return (self.get(row[0]), row[1]) if row else None

    def scheduled(self, statuses: Collection[OrderStatus], first: str, last: str) -> list[Order]:
        return self._select(
            f"status {AMONG} AND date BETWEEN ? AND ?"
            " ORDER BY date, json_extract(details, '$.time'), id",
            *(json.dumps([*statuses]), first, last),
        )

    def for_study(self, study_uid: str, accession: str) -> list[Order]:
        return self._select("study_uid = ? OR accession = ? ORDER BY id", study_uid, accession)

    def numbered(self, placer: str, filler: str, accession: str) -> list[Order]:
        """Those that have any of these numbers."""
        where = "placer_number = ? OR filler_number = ? OR accession = ? ORDER BY id"
        return self._select(where, placer or None, filler or None, accession or None)

    def to_prefetch(self) -> list[Order]:
        return self._select("prefetch_at <= ? ORDER BY prefetch_at", self._clock())

    def forget_before(self, moment: float, date: str) -> None:
        with self._database.write(durable=False) as db:
            db.execute("DELETE FROM orders WHERE updated_at < ? AND date < ?", (moment, date))

    def _select(self, where: str, *values: object) -> list[Order]:
        with self._database.read() as db:
            return [
                Order(
                    row["id"],
                    OrderStatus(row["status"]),
                    OrderDetails.model_validate_json(row["details"]),
                    *(row[k] for k in ("problem", "prefetch_note")),
                    *(row[k] for k in ("sent_at", "created_at", "updated_at")),
                )
                for row in db.execute(f"SELECT * FROM orders WHERE {where}", values)
            ]


def _words(details: OrderDetails) -> str:
    return words_of(
        *(details.patient_name, details.patient_id, details.birth_date, details.accession),
        *(details.placer_number, details.filler_number, details.description, details.modality),
        details.date,
    )
