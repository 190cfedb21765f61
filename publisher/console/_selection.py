"""What a person has ticked or a program has named, and the instances that this means."""

import secrets
from collections.abc import Iterable
from typing import Annotated

from fastapi import Depends
from pydantic import Field, StringConstraints

from publisher._errors import NotFoundError, UsageError
from publisher.archive._archive import Archive
from publisher.archive._finding import Search, find_studies
from publisher.console._context import Recent, Value
from publisher.console._section import Body
from publisher.dicom._instance import Instance

#: Never empty, since a search for nothing finds every study.
Named = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
_MOST = 1000


class SeriesReference(Body):
    study_uid: Named
    series_uid: Named


class Selection(Body):
    """Everything that any of these names."""

    accessions: tuple[Named, ...] = Field(default=(), max_length=_MOST)
    study_uids: tuple[Named, ...] = Field(default=(), max_length=_MOST)
    patients_of: tuple[Named, ...] = Field(
        default=(), max_length=_MOST, description="Study UIDs: all studies of those patients."
    )
    series: tuple[SeriesReference, ...] = Field(default=(), max_length=_MOST)
    sop_uids: tuple[Named, ...] = Field(default=(), max_length=50_000)


#: A selection can be too long for an address, so pages pass on a key to it.
_kept: Recent[Selection] = Recent(100)


def keep(selection: Selection) -> str:
    key = secrets.token_urlsafe(12)
    _kept.put(key, selection)
    return key


def _chosen(selection: str = "", study: str = "", patient_of: str = "") -> Selection:
    if study.strip():
        return Selection(study_uids=(study[:2000],))
    if patient_of.strip():
        return Selection(patients_of=(patient_of[:2000],))
    if kept := _kept.get(selection):
        return kept
    raise NotFoundError("This selection is no longer known. Select the studies again.")


#: The selection that a page was opened for.
Chosen = Annotated[Selection, Depends(_chosen)]


def resolve(archive: Archive, selection: Selection) -> list[Instance]:
    """Raises NotFoundError if anything named is absent: part of an order is not the order."""
    study_uids = list(selection.study_uids)
    searches = [(f"accession number {a!r}", Search(accession=a)) for a in selection.accessions]
    searches += [(f"UID {uid!r}", Search(patient_of=uid)) for uid in selection.patients_of]
    for what, search in searches:
        found = _present(find_studies(archive.database, search).studies, f"study with {what}")
        study_uids += [each.study.uid for each in found]
    needed = {*study_uids, *(each.study_uid for each in selection.series)}
    studies = {uid: _present(archive.instances(uid), f"study {uid!r}") for uid in needed}
    instances = [each for uid in study_uids for each in studies[uid]]
    for series in selection.series:
        members = (i for i in studies[series.study_uid] if i.series.uid == series.series_uid)
        instances += _present(members, f"series {series.series_uid!r}")
    singles = archive.find(selection.sop_uids)
    if absent := set(selection.sop_uids) - {each.sop_uid for each in singles}:
        _present([], f"instance {min(absent)!r}")
    if not instances and not singles:
        raise UsageError("Nothing is selected. Name an accession number, a study or part of one.")
    return list({each.sop_uid: each for each in (*instances, *singles)}.values())


def still_receiving(archive: Archive, instances: Iterable[Instance]) -> list[str]:
    """The UIDs of their studies that are not complete yet."""
    arriving = {each.study_uid for each in archive.arrivals.pending()}
    return sorted(arriving & {each.study.uid for each in instances})


def _present(found: Iterable[Value], what: str) -> list[Value]:
    if listed := list(found):
        return listed
    raise NotFoundError(f"The archive has no {what}. Have it sent, or select again.")
