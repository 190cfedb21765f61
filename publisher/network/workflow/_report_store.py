"""The reports tables."""

import dataclasses
import hashlib
import json

from publisher._errors import NotFoundError
from publisher.archive._archive import Archive
from publisher.archive._words import words_of
from publisher.dicom._instance import Patient
from publisher.network.workflow._listing import matching
from publisher.network.workflow._report import Content, Heading, Report, ReportState, ReportStatus


class ReportStore:
    def __init__(self, archive: Archive) -> None:
        self._database = archive.database
        self._clock = archive.intake.clock

    def add(self, heading: Heading, content: Content) -> int:
        """A report that is sent again in a new message is still the one report."""
        sections = json.dumps(content.sections)
        withdrawn = heading.status == ReportStatus.WITHDRAWN
        timeless = heading if withdrawn else dataclasses.replace(heading, sent_at=0)
        digest = hashlib.sha256(json.dumps([dataclasses.asdict(timeless), sections]).encode())
        for pdf in content.pdfs:
            digest.update(hashlib.sha256(pdf).digest())
        with self._database.write() as db:
            for earlier in self._select("fingerprint = ?", digest.hexdigest()):
                if heading.sent_at > earlier.heading.sent_at:
                    db.execute(
                        "UPDATE reports SET heading = ? WHERE id = ?",
                        (json.dumps(dataclasses.asdict(heading)), earlier.id),
                    )
                return earlier.id
            (report_id,) = db.execute(
                "INSERT INTO reports (fingerprint, accession, state, received_at, heading,"
                " sections, words) VALUES (?, ?, ?, ?, ?, ?, ?) RETURNING id",
                (
                    *(digest.hexdigest(), heading.accession, ReportState.WAITING, self._clock()),
                    *(json.dumps(dataclasses.asdict(heading)), sections, _words(heading)),
                ),
            ).fetchone()
            db.executemany(
                "INSERT INTO report_documents VALUES (?, ?, ?)",
                [(report_id, number, pdf) for number, pdf in enumerate(content.pdfs)],
            )
        return int(report_id)

    def set_state(self, report_id: int, state: ReportState, study_uid: str) -> None:
        with self._database.write() as db:
            db.execute(
                "UPDATE reports SET state = ?, study_uid = ?, checked_at = ? WHERE id = ?",
                (state, study_uid, self._clock(), report_id),
            )

    def content(self, report_id: int) -> Content:
        with self._database.read() as db:
            row = db.execute("SELECT sections FROM reports WHERE id = ?", (report_id,)).fetchone()
            pdfs = db.execute(
                "SELECT pdf FROM report_documents WHERE report = ? ORDER BY number", (report_id,)
            )
            return Content(tuple(map(tuple, json.loads(row[0]))), tuple(each[0] for each in pdfs))

    def get(self, report_id: int) -> Report:
        for report in self._select("id = ?", report_id if abs(report_id) < 2**63 else 0):
            return report
        raise NotFoundError(f"There is no report {report_id}.")

    def find(
        self,
        text: str = "",
        state: ReportState | None = None,
        status: ReportStatus | None = None,
        limit: int = -1,
        offset: int = 0,
    ) -> tuple[list[Report], int]:
        """A page of them, the newest first, and how many match."""
        tests = [("state = ?", state), ("json_extract(heading, '$.status') = ?", status)]
        wanted = matching(text, tests)
        where = f"{wanted.where} ORDER BY id DESC LIMIT ? OFFSET ?"
        found = self._select(where, *wanted.values, limit, offset)
        return found, wanted.total(self._database, "reports")

    def numbered(self, accession: str) -> list[Report]:
        return self._select("accession = ? ORDER BY id", accession)

    def near(self, study_uid: str, accession: str) -> list[Report]:
        """Those with the study's accession number, or with one that it had before."""
        return self._select(
            "accession IN (SELECT ? UNION SELECT accession FROM reports WHERE study_uid = ?)"
            " ORDER BY id",
            *(accession, study_uid),
        )

    def studies_to_review(self, since: float) -> list[str]:
        """Those that have changed since a report was compared with them, and are in no batch."""
        with self._database.read() as db:
            rows = db.execute(
                "SELECT uid FROM studies s WHERE received_at >= ? AND EXISTS (SELECT 1 FROM"
                " reports r WHERE (r.accession = s.accession OR r.study_uid = s.uid)"
                " AND r.checked_at < s.received_at)"
                " AND uid NOT IN (SELECT study_uid FROM arrivals WHERE sent)",
                (since,),
            )
            return [row[0] for row in rows]

    def forget_before(self, moment: float) -> None:
        """All versions of a report go together, or an old one could count again."""
        with self._database.write(durable=False) as db:
            db.execute(
                "DELETE FROM reports WHERE accession IN"
                " (SELECT accession FROM reports GROUP BY accession HAVING max(received_at) < ?)",
                (moment,),
            )
            db.execute("DELETE FROM report_documents WHERE report NOT IN (SELECT id FROM reports)")

    def _select(self, where: str, *values: object) -> list[Report]:
        columns = "id, heading, state, study_uid, received_at, fingerprint"
        with self._database.read() as db:
            rows = db.execute(f"SELECT {columns} FROM reports WHERE {where}", values)
            return [Report(row[0], _heading(row[1]), ReportState(row[2]), *row[3:]) for row in rows]


def _words(heading: Heading) -> str:
    patient = heading.patient
    return words_of(patient.name, patient.id, patient.birth_date, heading.accession, heading.title)


def _heading(text: str) -> Heading:
    values = json.loads(text)
    typed = {"patient": Patient(**values["patient"]), "status": ReportStatus(values["status"])}
    return Heading(**values | typed)
