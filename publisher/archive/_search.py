"""The catalog by attribute tag, for answering queries.

Conditions only narrow the search, mostly by index; the caller decides what really matches.
A study or series whose instances name several patients is one entity under each of them.
"""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from publisher.archive._database import AMONG, Database


class Level(IntEnum):
    PATIENT = 0
    STUDY = 1
    SERIES = 2
    IMAGE = 3


_ITS = "study = s.id AND patient = p.id"


def _distinct(column: str, rows: str) -> str:
    return (
        "(SELECT group_concat(value, '\\') FROM"
        f" (SELECT DISTINCT {column} AS value FROM {rows} AND {column} != '' ORDER BY 1))"
    )


def _of_patient(whole_study: str, shares: str) -> str:
    return (
        f"CAST((SELECT total({whole_study}) FROM studies w WHERE patient = p.id AND NOT once_mixed)"
        f" + (SELECT {shares} FROM shares WHERE patient = p.id) AS INTEGER)"
    )


#: The attributes that the catalog has columns for, or can count. The rest are in `keys`.
COLUMNS: dict[int, tuple[Level, str]] = {
    0x00100010: (Level.PATIENT, "p.name"),
    0x00100020: (Level.PATIENT, "p.patient_id"),
    0x00100021: (Level.PATIENT, "p.issuer"),
    0x00100030: (Level.PATIENT, "p.birth_date"),
    0x00100040: (Level.PATIENT, "p.sex"),
    0x00201200: (Level.PATIENT, _of_patient("1", "count(DISTINCT study)")),
    0x00201202: (
        Level.PATIENT,
        _of_patient("(SELECT count(*) FROM series WHERE study = w.id)", "count(*)"),
    ),
    0x00201204: (Level.PATIENT, _of_patient("instances", "total(instances)")),
    0x00080020: (Level.STUDY, "s.date"),
    0x00080030: (Level.STUDY, "s.time"),
    0x00080050: (Level.STUDY, "s.accession"),
    0x00080061: (Level.STUDY, _distinct("modality", "{its_series}")),
    0x00080062: (Level.STUDY, _distinct("sop_class", f"instances WHERE live AND {_ITS}")),
    0x00081030: (Level.STUDY, "s.description"),
    0x0020000D: (Level.STUDY, "s.uid"),
    0x00200010: (Level.STUDY, "s.study_id"),
    0x00201206: (Level.STUDY, "(SELECT count(*) FROM {its_series})"),
    0x00201208: (Level.STUDY, "s.instances"),
    0x00080060: (Level.SERIES, "e.modality"),
    0x0008103E: (Level.SERIES, "e.description"),
    0x0020000E: (Level.SERIES, "e.uid"),
    0x00200011: (Level.SERIES, "e.number"),
    0x00201209: (Level.SERIES, "e.instances"),
    0x00080016: (Level.IMAGE, "i.sop_class"),
    0x00080018: (Level.IMAGE, "i.sop_uid"),
    0x00083002: (Level.IMAGE, "i.transfer_syntax"),
    0x00200013: (Level.IMAGE, "i.number"),
}


def _shown(entity: int, *columns: str) -> str:
    """From `context`, whose first value is the UID: the newest instance's, else the oldest's."""
    values = (
        f"json_extract({{0}}.context, '$[{entity}][{n}]')" for n in range(1, len(columns) + 1)
    )
    return ", ".join(
        f"coalesce(nullif({value.format('newest')}, ''), {value.format('oldest')}) AS {column}"
        for value, column in zip(values, columns, strict=True)
    )


_ENDS = (
    "CROSS JOIN instances oldest ON oldest.id = x.first"
    " CROSS JOIN instances newest ON newest.id = x.last"
)
#: Each patient's share of the studies that have named several, shaped like `studies` and `series`.
_SHARES = f"""
WITH shares AS MATERIALIZED (
    SELECT study, i.patient, series, count(*) AS instances, min(i.id) AS first, max(i.id) AS last
    FROM studies s INDEXED BY studies_once_mixed
    CROSS JOIN instances i INDEXED BY instances_by_study ON study = s.id
    WHERE once_mixed AND live GROUP BY 1, 2, 3
), study_shares AS MATERIALIZED (
    SELECT s.id, s.uid, x.patient, x.instances,
        {_shown(1, "date", "time", "study_id", "accession", "description")}
    FROM (
        SELECT study, patient, sum(instances) AS instances, min(first) AS first, max(last) AS last
        FROM shares GROUP BY 1, 2
    ) x CROSS JOIN studies s ON s.id = x.study {_ENDS}
), series_shares AS MATERIALIZED (
    SELECT e.id, e.uid, x.study, x.patient, x.instances,
        {_shown(2, "number", "modality", "description")}
    FROM shares x CROSS JOIN series e ON e.id = x.series {_ENDS}
)
"""
#: What the names in braces stand for: for ordinary studies, and for those shares.
_WHOLE = {
    "studies": "studies",
    "series": "series e ON e.study = s.id",
    "its_series": "series WHERE study = s.id",
    "fitting": "NOT s.once_mixed",
}
_SHARED = {
    "studies": "study_shares",
    "series": "series_shares e ON e.study = s.id AND e.patient = s.patient",
    "its_series": f"series_shares WHERE {_ITS}",
    "fitting": "1",
}

_STUDIES = "{studies} s JOIN patients p ON p.id = s.patient"
_FIRST_KEYS = "(SELECT keys FROM instances WHERE live AND {} ORDER BY patient, series, id LIMIT 1)"
_LATEST_STUDY = (
    "coalesce((SELECT max(id) FROM studies WHERE patient = p.id),"
    " (SELECT max(study) FROM shares WHERE patient = p.id))"
)
#: For each level: its rows, and the keys of the instance that speaks for a row.
_SOURCES = {
    Level.PATIENT: (
        "patients p WHERE (EXISTS (SELECT 1 FROM studies WHERE patient = p.id)"
        " OR EXISTS (SELECT 1 FROM shares WHERE patient = p.id))",
        _FIRST_KEYS.format(f"study = {_LATEST_STUDY} AND patient = p.id"),
    ),
    Level.STUDY: (_STUDIES + " WHERE {fitting}", _FIRST_KEYS.format(_ITS)),
    Level.SERIES: (
        _STUDIES + " JOIN {series} WHERE {fitting}",
        _FIRST_KEYS.format(f"{_ITS} AND series = e.id"),
    ),
    Level.IMAGE: (
        _STUDIES + " JOIN {series} JOIN instances i ON i.study = s.id AND i.patient = s.patient"
        " AND i.series = e.id WHERE i.live AND {fitting}",
        "i.keys",
    ),
}


@dataclass(frozen=True, slots=True)
class Condition:
    sql: str
    values: tuple[str, ...]

    @classmethod
    def among(cls, tag: int, values: Collection[str]) -> Self:
        column = COLUMNS[tag][1]
        if len(values) == 1:
            return cls(f"{column} = ?", tuple(values))
        return cls(f"{column} {AMONG}", (json.dumps(list(values)),))

    @classmethod
    def between(cls, tag: int, first: str, last: str) -> Self:
        return cls(f"{COLUMNS[tag][1]} BETWEEN ? AND ?", (first, last))

    @classmethod
    def starting(cls, tag: int, prefix: str) -> Self:
        return cls.between(tag, prefix, prefix + "\U0010ffff")

    @classmethod
    def containing(cls, tag: int, pieces: Sequence[str]) -> Self:
        """In this order and any letter case. SQLite folds only ASCII, so other text passes."""
        column = COLUMNS[tag][1]
        pattern = "%".join(["", *(re.sub(r"[%_\\]", r"\\\g<0>", each) for each in pieces), ""])
        return cls(
            f"({column} LIKE ? ESCAPE '\\' OR length({column}) < length(CAST({column} AS BLOB)))",
            (pattern,),
        )


def search(
    database: Database,
    level: Level,
    tags: Sequence[int],
    conditions: Sequence[Condition],
    with_keys: bool = False,
) -> Iterator[tuple[dict[int, str], bytes]]:
    """Each entity's values for these tags of COLUMNS, and if asked an instance's `keys`."""
    source, keys = _SOURCES[level]
    columns = "".join(f"coalesce(CAST({COLUMNS[tag][1]} AS TEXT), ''), " for tag in tags)
    where = "".join(f" AND {each.sql}" for each in conditions)
    select = f"SELECT {columns}{keys if with_keys else 'NULL'} FROM {source}{where}"
    values = [value for each in conditions for value in each.values]
    with database.read() as db:
        mixed = db.execute("SELECT 1 FROM studies WHERE once_mixed").fetchone()
        for tables in (_WHOLE, _SHARED) if mixed and level != Level.PATIENT else (_WHOLE,):
            rows = db.execute(_SHARES + select.format_map(tables), values)
            try:
                for row in rows:
                    yield dict(zip(tags, row, strict=False)), row[-1] or b""
            finally:
                rows.close()
