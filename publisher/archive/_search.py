"""The catalog by attribute tag, for answering queries.

Conditions only narrow the search, mostly by index; the caller decides what really matches.
"""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from publisher.archive._database import Database


class Level(IntEnum):
    PATIENT = 0
    STUDY = 1
    SERIES = 2
    IMAGE = 3


def _distinct(column: str, rows: str) -> str:
    return (
        "(SELECT group_concat(value, '\\') FROM"
        f" (SELECT DISTINCT {column} AS value FROM {rows} AND {column} != '' ORDER BY 1))"
    )


#: The attributes that the catalog has columns for, or can count. The rest are in `keys`.
COLUMNS: dict[int, tuple[Level, str]] = {
    0x00100010: (Level.PATIENT, "p.name"),
    0x00100020: (Level.PATIENT, "p.patient_id"),
    0x00100021: (Level.PATIENT, "p.issuer"),
    0x00100030: (Level.PATIENT, "p.birth_date"),
    0x00100040: (Level.PATIENT, "p.sex"),
    0x00201200: (Level.PATIENT, "(SELECT count(*) FROM studies WHERE patient = p.id)"),
    0x00201202: (
        Level.PATIENT,
        "(SELECT count(*) FROM series"
        " WHERE study IN (SELECT id FROM studies WHERE patient = p.id))",
    ),
    0x00201204: (Level.PATIENT, "(SELECT sum(instances) FROM studies WHERE patient = p.id)"),
    0x00080020: (Level.STUDY, "s.date"),
    0x00080030: (Level.STUDY, "s.time"),
    0x00080050: (Level.STUDY, "s.accession"),
    0x00080061: (Level.STUDY, _distinct("modality", "series WHERE study = s.id")),
    0x00080062: (Level.STUDY, _distinct("sop_class", "instances WHERE study = s.id AND live")),
    0x00081030: (Level.STUDY, "s.description"),
    0x0020000D: (Level.STUDY, "s.uid"),
    0x00200010: (Level.STUDY, "s.study_id"),
    0x00201206: (Level.STUDY, "(SELECT count(*) FROM series WHERE study = s.id)"),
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

_STUDIES = "studies s JOIN patients p ON p.id = s.patient"
_FIRST_KEYS = "(SELECT keys FROM instances WHERE live AND {} ORDER BY patient, series, id LIMIT 1)"
#: For each level: its rows, and the keys of the instance that speaks for a row.
_SOURCES = {
    Level.PATIENT: (
        "patients p WHERE EXISTS (SELECT 1 FROM studies WHERE patient = p.id)",
        _FIRST_KEYS.format(
            "study = (SELECT max(id) FROM studies WHERE patient = p.id) AND patient = p.id"
        ),
    ),
    Level.STUDY: (f"{_STUDIES} WHERE 1", _FIRST_KEYS.format("study = s.id AND patient = p.id")),
    Level.SERIES: (
        f"{_STUDIES} JOIN series e ON e.study = s.id WHERE 1",
        _FIRST_KEYS.format("study = s.id AND patient = p.id AND series = e.id"),
    ),
    # An instance is found under the patient that it names, even in a study of another.
    Level.IMAGE: (
        "studies s JOIN instances i ON i.study = s.id JOIN series e ON e.id = i.series"
        " JOIN patients p ON p.id = i.patient WHERE i.live",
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
        return cls(f"{column} IN (SELECT value FROM json_each(?))", (json.dumps(list(values)),))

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
    with database.read() as db:
        rows = db.execute(
            f"SELECT {columns}{keys if with_keys else 'NULL'} FROM {source}{where}",
            [value for each in conditions for value in each.values],
        )
        try:
            for row in rows:
                yield dict(zip(tags, row, strict=False)), row[-1] or b""
        finally:
            rows.close()
