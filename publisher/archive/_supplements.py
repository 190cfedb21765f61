"""The instances that we made for a study ourselves, which are its reports."""

import json
from collections.abc import Iterable

from publisher.archive._database import AMONG, Database
from publisher.archive._files import id_of
from publisher.archive._studies import StudySummary
from publisher.dicom._instance import Instance


class Supplements:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, stored: Instance) -> None:
        with self._database.write() as db:
            values = (stored.study.uid, stored.sop_uid, id_of(stored.path))
            db.execute("REPLACE INTO supplements VALUES (?, ?, ?)", values)

    def of(self, study_uids: Iterable[str]) -> dict[str, int]:
        """The file of each, by SOP Instance UID. Those that have been replaced are among them."""
        with self._database.read() as db:
            rows = db.execute(
                f"SELECT sop_uid, file FROM supplements WHERE study_uid {AMONG}",
                (json.dumps(list(study_uids)),),
            )
            return {row[0]: row[1] for row in rows}

    def erase_sources(self, summary: StudySummary) -> None:
        """Erase the reports of a study that is being deleted, unless another study has them."""
        terms = (summary.study.uid, summary.study.accession, summary.patient.id)
        sibling = (
            "SELECT uid FROM studies WHERE accession = ?2 AND uid != ?1"
            " AND patient = (SELECT patient FROM studies WHERE uid = ?1)"
        )
        own = (
            "(study_uid = ?1 AND state != 'unmatched' OR state = 'waiting' AND accession = ?2"
            " AND lower(json_extract(heading, '$.patient.id')) = lower(?3))"
        )
        with self._database.write() as db:
            db.execute(
                f"UPDATE reports SET study_uid = ({sibling})"
                f" WHERE study_uid = ?1 AND EXISTS ({sibling})",
                terms[:2],
            )
            db.execute(f"DELETE FROM reports WHERE {own} AND NOT EXISTS ({sibling})", terms)
            db.execute("DELETE FROM report_documents WHERE report NOT IN (SELECT id FROM reports)")
