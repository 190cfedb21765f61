"""The archive: every instance as it was received, and the catalog of them."""

import json
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from publisher._errors import NotFoundError
from publisher.archive import _catalog
from publisher.archive._ageing import Ageing
from publisher.archive._arrivals import Arrivals
from publisher.archive._database import AMONG, Database
from publisher.archive._files import Files, id_of, sync_folder
from publisher.archive._intake import Delivery, Intake
from publisher.archive._repair import Repairs, repair
from publisher.archive._studies import SeriesSummary, StudySummary, select_series, select_studies
from publisher.archive._supplements import Supplements
from publisher.archive._withheld import OWNER, Withheld
from publisher.dicom._instance import Instance

CATALOG = "catalog.sqlite"


class Archive:
    def __init__(
        self,
        folder: Path,
        source_ae: str = "DISCPUB",
        clock: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.database = Database(folder / CATALOG)
        self._files = Files(folder, self.last_file())
        self.arrivals = Arrivals(self.database, folder / "published.jsonl")
        self.withheld = Withheld(self.database, self._files, folder / "withheld.jsonl")
        self.ageing = Ageing(self.database, clock, monotonic)
        self.supplements = Supplements(self.database)
        self.intake = Intake(self.database, self._files, source_ae, clock)

    def close(self) -> None:
        self.database.close()

    def repair(self) -> Repairs:
        self.withheld.restore()
        return repair(self.database, self._files, self.arrivals.published)

    def import_delivery(self, calling_ae: str = "") -> Delivery:
        """For instances that must not lead to an automatic disc."""
        return self.intake.open(calling_ae, "")

    def studies(self, uids: Collection[str] | None = None) -> list[StudySummary]:
        with self.database.read() as db:
            if uids is None:
                return select_studies(db)
            return select_studies(db, f"s.uid {AMONG}", [json.dumps(list(uids))])

    def study(self, uid: str) -> StudySummary:
        for summary in self.studies([uid]):
            return summary
        raise NotFoundError(f"The archive has no study {uid!r}. `discpub studies` lists them.")

    def series(self, study_uid: str) -> list[SeriesSummary]:
        with self.database.read() as db:
            return select_series(db, study_uid)

    def instances(self, study_uid: str) -> list[Instance]:
        return self._select("live AND study = (SELECT id FROM studies WHERE uid = ?)", study_uid)

    def find(self, sop_uids: Iterable[str]) -> list[Instance]:
        """Those of these instances that the archive has."""
        return self._select(f"live AND sop_uid {AMONG}", json.dumps(list(sop_uids)))

    def departures(self, study_uid: str) -> dict[str, str]:
        """The instances that a study has lost, by UID, each with the cause."""
        with self.database.read() as db:
            rows = db.execute(
                "SELECT sop_uid, cause FROM departures WHERE study_uid = ?", (study_uid,)
            )
            return {row["sop_uid"]: row["cause"] for row in rows}

    def expect(self, study_uid: str, sop_uids: Iterable[str], cause: str) -> None:
        """These, and no others, are what the study lacks for this cause."""
        with self.database.write() as db:
            db.execute(
                "DELETE FROM departures WHERE study_uid = ? AND cause = ?", (study_uid, cause)
            )
            db.executemany(
                "INSERT OR IGNORE INTO departures VALUES (?, ?, ?)",
                [(study_uid, sop_uid, cause) for sop_uid in sop_uids],
            )

    def supplement(self, source: Instance) -> Instance:
        """Add a file of our own to a study, which still shows who sent it, to whom and when."""
        with self.database.write() as db:
            before = self.study(source.study.uid)
            delivery = self.import_delivery()
            try:
                stored = delivery.copy(source)
            finally:
                delivery.close()
            self.supplements.add(stored)
            db.execute(
                "UPDATE studies SET received_at = ?, calling_ae = ?, called_ae = ? WHERE uid = ?",
                (before.received_at, before.calling_ae, before.called_ae, source.study.uid),
            )
        return stored

    def pin(self, owner: str, instances: Iterable[Instance]) -> None:
        """Keep these very files until `unpin`, whatever is resent or deleted meanwhile."""
        ids = {id_of(each.path) for each in instances}
        listed = json.dumps(list(ids))
        with self.database.write() as db:
            (found,) = db.execute(
                f"SELECT count(*) FROM instances WHERE id {AMONG}"
                " AND (live OR id IN (SELECT instance FROM pins WHERE owner NOT LIKE ?))",
                (listed, OWNER + "%"),
            ).fetchone()
            if found != len(ids):
                raise NotFoundError("The study has just been resent or deleted. Select it again.")
            db.execute(
                "INSERT OR IGNORE INTO pins SELECT ?, value FROM json_each(?)", (owner, listed)
            )

    def repin(self, owner: str, instances: Iterable[Instance]) -> None:
        """Pin these instead of whatever the owner had."""
        with self.database.write():
            self.unpin(owner)
            self.pin(owner, instances)

    def pinned(self, owner: str) -> list[Instance]:
        return self._select("id IN (SELECT instance FROM pins WHERE owner = ?)", owner)

    def last_file(self) -> int:
        """The greatest ID of any file, live or not."""
        with self.database.read() as db:
            return int(db.execute("SELECT coalesce(max(id), 0) FROM instances").fetchone()[0])

    def newest_file(self, study_uids: Iterable[str]) -> int:
        """Whatever comes for these studies from now on has a greater ID than this."""
        with self.database.read() as db:
            row = db.execute(
                "SELECT max(id) FROM instances INDEXED BY instances_by_study WHERE live"
                f" AND study IN (SELECT id FROM studies WHERE uid {AMONG})",
                (json.dumps(list(study_uids)),),
            ).fetchone()
        return row[0] or 0

    def unpin(self, owner: str) -> None:
        with self.database.write() as db:
            db.execute("DELETE FROM pins WHERE owner = ?", (owner,))

    def delete(self, instances: Iterable[Instance]) -> None:
        """Take instances out of the catalog. `purge` removes their files once nothing pins them."""
        with self.database.write() as db:
            for instance in instances:
                _catalog.retire(db, id_of(instance.path))

    def purge(self) -> list[str]:
        """Remove the replaced and deleted files that nothing needs; returns their hashes."""
        with self.database.read() as db:
            rows = db.execute(
                "SELECT id, sha256 FROM instances WHERE NOT live"
                " AND id NOT IN (SELECT instance FROM pins)"
            ).fetchall()
        if not rows:
            return []
        # Files first: one that outlived its row would come back at the next repair.
        paths = [self._files.path(row["id"]) for row in rows]
        for path in paths:
            path.unlink(missing_ok=True)
        for folder in {path.parent for path in paths if path.parent.is_dir()}:
            sync_folder(folder)
        with self.database.write(durable=False) as db:
            db.executemany("DELETE FROM instances WHERE id = ?", [(row["id"],) for row in rows])
            _catalog.drop_unused_patients(db)
        return [row["sha256"] for row in rows]

    def _select(self, where: str, *values: object) -> list[Instance]:
        with self.database.read() as db:
            return _catalog.select(db, self._files, where, values)
