"""Instances that were made under the wrong worklist entry, and so name the wrong patient.

They are never live, which keeps them out of every selection, query and route.
"""

import dataclasses
import json
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from publisher.archive import _catalog, _journal
from publisher.archive._database import Database
from publisher.archive._files import Files, id_of
from publisher.dicom._instance import Instance, Patient, Study

#: With a step's UID, the owner of the pins that keep withheld files.
OWNER = "withheld:"
#: With a study's UID, it stands for the instances of a step that lists none. They stay live.
_SOME_OF = "study:"

WITHHELD = "the modality says that they were made under the wrong worklist entry"
SUSPECT = (
    "These may be another patient's images: the modality says that a step was performed under "
    "the wrong worklist entry, but not which images it made."
)


@dataclass(frozen=True, slots=True)
class WrongEntry:
    """The worklist entry that a procedure step should not have been performed under."""

    step: str
    patient_id: str
    study_uids: tuple[str, ...]
    accessions: tuple[str, ...]
    #: False deletes the files.
    keep: bool

    def covers(self, patient: Patient, study: Study) -> bool:
        """False only for what has plainly been corrected: another patient, or another order."""
        ours, theirs = self.patient_id.strip().lower(), patient.id.strip().lower()
        if ours and theirs and ours != theirs:
            return False
        other_order = bool(self.accessions) and study.accession not in ("", *self.accessions)
        return study.uid in self.study_uids or not other_order


def wrong_entry_of(db: sqlite3.Connection, instance: Instance) -> WrongEntry | None:
    """Asked of every instance on its way in."""
    rows = db.execute(
        "SELECT * FROM withheld WHERE uid IN (?, ?)", (instance.sop_uid, instance.series.uid)
    ).fetchall()
    for row in rows:
        studies, accessions = (tuple(json.loads(row[k])) for k in ("study_uids", "accessions"))
        entry = WrongEntry(row["step"], row["patient_id"], studies, accessions, bool(row["keep"]))
        if entry.covers(instance.patient, instance.study):
            return entry
    return None


def set_aside(db: sqlite3.Connection, file_id: int, patient: Patient, entry: WrongEntry) -> None:
    _catalog.retire(db, file_id)
    db.execute("DELETE FROM pins WHERE instance = ?", (file_id,))
    if entry.keep:
        db.execute("INSERT INTO pins VALUES (?, ?)", (OWNER + entry.step, file_id))
    if not entry.patient_id:  # The step named nobody, so its first instance shows who was wrong.
        db.execute("UPDATE withheld SET patient_id = ? WHERE step = ?", (patient.id, entry.step))


class Withheld:
    def __init__(self, database: Database, files: Files, ledger: Path) -> None:
        self._database = database
        self._files = files
        self._ledger = ledger

    def add(self, entry: WrongEntry, uids: list[str]) -> list[Instance]:
        """Withhold these instances and series, now and when they come. Returns what was here."""
        with self._database.write():
            _journal.append(self._ledger, dataclasses.asdict(entry) | {"uids": uids})
            return self._apply(entry, uids)

    def suspect(self, entry: WrongEntry) -> None:
        """For a step that does not say which instances of its studies it made."""
        self.add(entry, [_SOME_OF + uid for uid in entry.study_uids])

    def suspects(self, study_uids: Iterable[str]) -> list[tuple[str, str]]:
        """Such steps, each with a study that has images of its patient that no step lists."""
        with self._database.read() as db:
            rows = db.execute(
                "SELECT w.step, s.uid FROM json_each(?) CROSS JOIN withheld w ON w.uid = ? || value"
                " CROSS JOIN studies s ON s.uid = value WHERE EXISTS (SELECT 1 FROM instances i"
                " JOIN series e ON e.id = i.series JOIN patients p ON p.id = i.patient"
                " WHERE live AND i.study = s.id AND modality NOT IN ('SR', 'DOC')"
                " AND (w.patient_id = '' OR lower(trim(p.patient_id))"
                " IN ('', lower(trim(w.patient_id))))"
                " AND NOT EXISTS (SELECT 1 FROM step_instances WHERE sop_uid = i.sop_uid))",
                (json.dumps(list(study_uids)), _SOME_OF),
            )
            return sorted({(row[0], row[1]) for row in rows})

    def suspect_studies(self) -> set[str]:
        """The UIDs of all the studies that `suspects` would name."""
        with self._database.read() as db:
            rows = db.execute(f"SELECT uid FROM withheld WHERE uid GLOB '{_SOME_OF}*'")
            named = [row[0].removeprefix(_SOME_OF) for row in rows]
        return {uid for _, uid in self.suspects(named)} if named else set()

    def bars(self, instance: Instance) -> bool:
        with self._database.read() as db:
            return wrong_entry_of(db, instance) is not None

    def has_any(self, sop_uids: Iterable[str]) -> bool:
        with self._database.read() as db:
            row = db.execute(
                "SELECT 1 FROM json_each(?) WHERE value IN (SELECT uid FROM withheld UNION"
                " SELECT sop_uid FROM pins JOIN instances ON id = instance WHERE owner GLOB ?)",
                (json.dumps(list(sop_uids)), OWNER + "*"),
            ).fetchone()
        return row is not None

    def came_since(self, study_uid: str, file_id: int) -> list[Instance]:
        """What was withheld of a study, of the files after this one that are not purged yet."""
        with self._database.read() as db:
            found = _catalog.select(db, self._files, "NOT live AND id > ?", [file_id])
            return [i for i in found if i.study.uid == study_uid and wrong_entry_of(db, i)]

    def lift(self, step: str) -> bool:
        """Let a step's instances in from now on. False if they were not being withheld."""
        with self._database.write() as db:
            lifted = db.execute("DELETE FROM withheld WHERE step = ?", (step,)).rowcount > 0
            if lifted:
                _journal.append(self._ledger, {"step": step})
            return lifted

    def steps(self) -> set[str]:
        with self._database.read() as db:
            return {row[0] for row in db.execute("SELECT DISTINCT step FROM withheld")}

    def restore(self) -> None:
        """Before a repair: a rebuilt catalog must not let these files back in."""
        newest = {each["step"]: each for each in _journal.entries(self._ledger)}
        for step in newest.keys() - self.steps():
            if uids := newest[step].pop("uids", None):
                self._apply(WrongEntry(**newest[step]), uids)

    def _apply(self, entry: WrongEntry, uids: list[str]) -> list[Instance]:
        terms = (json.dumps(entry.study_uids), json.dumps(entry.accessions), entry.keep)
        among = "IN (SELECT uid FROM withheld WHERE step = ?1)"
        places = (
            f"live AND sop_uid {among}",
            f"live AND study IN (SELECT study FROM series WHERE uid {among})",
            # A job or a route may still hold an earlier version.
            "NOT live AND id IN (SELECT instance FROM pins WHERE owner != ?1)",
        )
        with self._database.write() as db:
            db.executemany(
                "REPLACE INTO withheld VALUES (?, ?, ?, ?, ?, ?)",
                [(uid, entry.step, entry.patient_id, *terms) for uid in uids],
            )
            # A study does not lack what never belonged to it.
            db.execute(
                f"DELETE FROM departures WHERE sop_uid {among}"
                " AND study_uid IN (SELECT value FROM json_each(?2))",
                (entry.step, terms[0]),
            )
            near = {
                id_of(each.path): each
                for where in places
                for each in _catalog.select(db, self._files, where, [entry.step])
            }
            found = []
            for file_id, instance in sorted(near.items()):
                if (wrong := wrong_entry_of(db, instance)) and wrong.step == entry.step:
                    set_aside(db, file_id, instance.patient, wrong)
                    found.append(instance)
        return found
