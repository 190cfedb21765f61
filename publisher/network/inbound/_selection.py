"""The instances that a C-MOVE or C-GET identifier asks for (PS3.4 C.4.2.2.1)."""

import itertools
from collections.abc import Iterable, Sequence

from publisher.archive._archive import Archive
from publisher.archive._search import Condition, Level, search
from publisher.dicom._instance import Instance, Patient, patient_key
from publisher.network._identity import disagreement, same_id
from publisher.network._matching import Query, QueryError
from publisher.network._records import Record, tag_of, text_at
from publisher.network.inbound import _models
from publisher.network.inbound._access import RefusedError

#: Sub-operations are counted in 16 bits.
MAX_INSTANCES = 0xFFFF
TOO_MANY_MATCHES = 0xA701  # PS3.4 Table C.4-2

#: In the order of Patient's fields.
_IDENTITY = _ID, _ISSUER, _NAME, _BIRTH_DATE = tuple(
    map(tag_of, ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"))
)
_STUDY, _INSTANCE = _models.UNIQUE_KEYS[Level.STUDY], _models.UNIQUE_KEYS[Level.IMAGE]
#: By what tells two patients apart: the Error Comment, and the key that would choose.
_AMBIGUITIES = {
    "patient ID": ("The study names several patients: give Patient ID", _ID),
    "issuer of the patient ID": ("Several issuers use that Patient ID: name one", _ISSUER),
    "name": ("Several patients have that ID: give Patient's Name", _NAME),
    "birth date": ("Several patients have that ID: give Patient's Birth Date", _BIRTH_DATE),
}


def select(archive: Archive, identifier: Record, sop_class: str) -> list[Instance]:
    """By unique keys and the patient's. Those of the levels above may be left out."""
    levels = _models.levels_to(identifier, sop_class)
    by_level = {level: _values(identifier, _models.UNIQUE_KEYS[level]) for level in levels}
    if not by_level[levels[-1]]:
        message = f"The {levels[-1].name} level needs its unique key"
        raise QueryError(message, _models.UNIQUE_KEYS[levels[-1]])
    # No key of Study Root, but a study's instances may name several patients.
    if Level.PATIENT not in levels and not {"*", "?"} & set(text_at(identifier, _ID)):
        by_level[Level.PATIENT] = _values(identifier, _ID)
    ids = by_level.pop(Level.PATIENT, [])
    conditions = [Condition.among(_models.UNIQUE_KEYS[k], v) for k, v in by_level.items() if v]
    whose = [Condition.among(_ID, ids)] if ids else []
    if (ids or Level.PATIENT in levels) and (issuer := text_at(identifier, _ISSUER)):
        whose.append(Condition.among(_ISSUER, [issuer]))
    rows = search(archive.database, Level.IMAGE, [_INSTANCE], [*conditions, *whose])
    uids = [row[_INSTANCE] for row, _ in rows]
    if len(uids) > MAX_INSTANCES:
        raise RefusedError(TOO_MANY_MATCHES, f"Over {MAX_INSTANCES} instances: ask for less")
    instances = archive.find(uids)
    if levels[-1] == Level.PATIENT:
        meant = _meant({each.patient for each in instances}, ids, identifier)
        return [each for each in instances if each.patient in meant]
    by_study = {
        uid: _meant(patients, ids, identifier)
        for uid, patients in _patients_by_study(archive, instances, whose).items()
    }
    return [each for each in instances if each.patient in by_study[each.study.uid]]


def _values(identifier: Record, tag: int) -> list[str]:
    values = (each.strip(" \0") for each in text_at(identifier, tag).split("\\"))
    return [each for each in values if each.strip("*")]


def _patients_by_study(
    archive: Archive, instances: Sequence[Instance], whose: Sequence[Condition]
) -> dict[str, set[Patient]]:
    """Of the whole studies: a peer that found one under a patient takes any series for theirs."""
    patients: dict[str, set[Patient]] = {}
    for each in instances:
        patients.setdefault(each.study.uid, set()).add(each.patient)
    conditions = [Condition.among(_STUDY, patients), *whose]
    for row, _ in search(archive.database, Level.STUDY, [_STUDY, *_IDENTITY], conditions):
        patients[row[_STUDY]].add(Patient(*(row[tag] for tag in _IDENTITY)))
    return patients


def _meant(patients: set[Patient], ids: Sequence[str], identifier: Record) -> set[Patient]:
    """One person, or one for each ID that is given. Raises QueryError if that is in doubt."""
    if ids:  # An instance may have been resent as another's since it was found.
        patients = {each for each in patients if any(same_id(each.id, given) for given in ids)}
    if _difference(patients, ids):
        query = Query(identifier, (_ISSUER, _NAME, _BIRTH_DATE))
        patients = {
            each
            for each in patients
            if query.matches({_ISSUER: each.issuer, _NAME: each.name, _BIRTH_DATE: each.birth_date})
        }
        if difference := _difference(patients, ids):
            raise QueryError(*_AMBIGUITIES[difference])
    return patients


def _difference(patients: Iterable[Patient], ids: Sequence[str]) -> str:
    distinct = {patient_key(each, ""): each for each in patients}
    for one, other in itertools.combinations((distinct[key] for key in sorted(distinct)), 2):
        both_asked_for = bool(ids) and not same_id(one.id, other.id)
        if not both_asked_for and (difference := disagreement(one, other)):
            return difference
    return ""
