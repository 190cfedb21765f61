"""C-FIND over the archive (PS3.4 C.4.1)."""

import re
from collections.abc import Iterator

from pynetdicom import evt
from pynetdicom.presentation import PresentationContext

from publisher.archive._archive import Archive
from publisher.archive._audit import Subject, audit
from publisher.archive._search import COLUMNS, Condition, Level, search
from publisher.dicom._instance import Patient
from publisher.dicom._keys import SPECIFIC_CHARACTER_SET
from publisher.network._association import Link
from publisher.network._commands import Command, response
from publisher.network._finding import serve_find
from publisher.network._matching import Query, fold_name
from publisher.network._ranges import date_bounds
from publisher.network._records import Record, record_of_keys, tag_of, tags_of, text_at, vr_of
from publisher.network._service import Direct, Handlers
from publisher.network.inbound import _models
from publisher.network.inbound._access import PeerService, RefusedError, actor
from publisher.settings._home import Home

#: A query with more answers than this is audited by their number alone.
AUDITED_MATCHES = 100

_NAME, _ID, _STUDY = map(tag_of, ("PatientName", "PatientID", "StudyInstanceUID"))
_DATE, _TIME = tag_of("StudyDate"), tag_of("StudyTime")
#: Columns of single values that are stored as they are matched.
_NARROWING = tags_of(
    "PatientName PatientID AccessionNumber StudyID StudyDescription StudyInstanceUID Modality"
    " SeriesInstanceUID SOPClassUID SOPInstanceUID"
)


class QueryService(PeerService):
    def __init__(self, home: Home, archive: Archive) -> None:
        super().__init__(home, lambda settings: settings.query_retrieve.enabled)
        self._database, self._withheld = archive.database, archive.withheld

    @property
    def sop_classes(self) -> tuple[str, ...]:
        return _models.FIND_CLASSES

    @property
    def handlers(self) -> Handlers:
        return {evt.EVT_C_FIND: Direct(self._find)}

    def _find(
        self, link: Link, context: PresentationContext, request: Command, data: bytes
    ) -> None:
        try:
            name = self.peer_name(link.caller)
        except RefusedError as error:
            link.send(context.context_id or 0, response(request, error.code, str(error)))
            return
        shown: list[Subject] = []

        def candidates(identifier: Record) -> tuple[Query, Iterator[Record]]:
            level = _models.levels_to(identifier, str(context.abstract_syntax))[-1]
            given = {
                _models.LEVEL: level.name,
                _models.RETRIEVE_TITLE: self.own_title(link.caller),
            }
            # These two are always returned. Dates and times are combined only after an
            # extended negotiation (C.2.2.2.5), which is not offered.
            asked = {**identifier, _models.LEVEL: "", _models.RETRIEVE_TITLE: ""}
            if _TIME in asked:  # The catalog has it to the second.
                asked[_TIME] = re.sub(r"\.[0-9]+", "", text_at(asked, _TIME))
            query = Query(asked, _models.KEYS[level], combined=False)
            link.after_response(lambda: self._audit(name, level, shown))
            return query, self._records(level, query, given)

        def note(record: Record) -> None:
            patient = Patient(id=text_at(record, _ID), name=text_at(record, _NAME))
            shown.append((patient, text_at(record, _STUDY)))

        limit = self.home.settings.query_retrieve.max_results
        serve_find(link, context, request, data, candidates, limit, note)

    def _records(self, level: Level, query: Query, given: Record) -> Iterator[Record]:
        wanted = (query.keys.keys() | {_NAME, _ID, _STUDY}) & _models.KEYS[level]
        columns = sorted(wanted & COLUMNS.keys())
        others = wanted - COLUMNS.keys() - {*given, _models.AVAILABILITY, SPECIFIC_CHARACTER_SET}
        conditions = list(_conditions(query))
        suspects = self._withheld.suspect_studies() if _models.AVAILABILITY in wanted else set()
        for values, keys in search(self._database, level, columns, conditions, bool(others)):
            # PS3.3 C.4.23.1.1
            barred = values.get(_STUDY) in suspects
            values[_models.AVAILABILITY] = "UNAVAILABLE" if barred else "ONLINE"
            yield {**given, **values, **(record_of_keys(keys, others) if others else {})}

    def _audit(self, name: str, level: Level, shown: list[Subject]) -> None:
        subjects = set(shown)
        with self._database.write(durable=False):
            audit(
                self._database,
                actor(name),
                "queried",
                shown if len(subjects) <= AUDITED_MATCHES else (),
                detail=f"{level.name} level, {len(shown)} matches",
            )


def _conditions(query: Query) -> Iterator[Condition]:
    """Never narrower than the query itself."""
    if dates := [date_bounds(each) for each in query.values(_DATE)]:
        yield Condition.between(_DATE, min(dates)[0], max(last for _, last in dates))
    for tag in _NARROWING:
        if not (values := query.values(tag)):
            continue
        # Other text has several Unicode forms, which the catalog does not equate.
        vr, plain = vr_of(tag), all(each.isascii() for each in values)
        if vr == "UI" or (vr != "PN" and plain and not re.search(r"[*?]", "".join(values))):
            yield Condition.among(tag, values)
        elif len(values) == 1 and vr == "PN":
            yield Condition.containing(tag, re.findall(r"[^*?^= ]+", fold_name(values[0])))
        elif len(values) == 1 and plain:
            prefix, *pieces = re.split(r"[*?]+", values[0])
            yield Condition.starting(tag, prefix) if prefix else Condition.containing(tag, pieces)
