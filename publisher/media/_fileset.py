"""The File-set Creator: gives instances their order, their File IDs and their DICOMDIR."""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from typing import TypeVar

from publisher._errors import UsageError
from publisher.dicom._instance import Instance, Patient, PatientKey, Series, Study
from publisher.dicom._meta import file_header
from publisher.media import _records as table
from publisher.media._dicomdir import DIRECTORY_CLASS, Directory, Record, encode_directory, walk
from publisher.media._disc import DiscInstance, Entry, FileSet
from publisher.media._existing import ExistingFileSet, read_file_set, same_data_set
from publisher.media._layout import check_volume_id
from publisher.media._profiles import KEPT_SYNTAXES
from publisher.media._record_types import record_type
from publisher.media._record_writer import make_record
from publisher.media._values import TEXT_LIMITS, valid_text

__all__ = ["ExistingFileSet", "build_file_set", "read_file_set"]

_EXPLICIT_LITTLE = "1.2.840.10008.1.2.1"
_LAST = 2**31
_K = TypeVar("_K")


def build_file_set(
    items: Sequence[DiscInstance],
    file_set_id: str,
    file_set_uid: str,
    *,
    source_ae: str,
    application_profile: str = "STD-GEN-CD",
    existing: ExistingFileSet | None = None,
) -> FileSet:
    """With `existing`, its records and its File-set UID stay (PS3.10 8.1) and the rest is added."""
    check_volume_id(file_set_id)
    if application_profile not in KEPT_SYNTAXES:
        raise UsageError(
            f"{application_profile!r} is no known profile. Use one of {', '.join(KEPT_SYNTAXES)}."
        )
    if not items and not existing:
        raise UsageError("A File-set needs at least one instance.")
    # The profiles that allow compression are those that want more keys.
    builder = _Builder(more_keys=len(KEPT_SYNTAXES[application_profile]) > 1)
    directory = Directory(file_set_id, file_set_uid, builder.roots)
    if existing:
        items = builder.take_over(existing, items)
        uid, descriptor = existing.uid or file_set_uid, existing.directory.descriptor
        directory = replace(directory, uid=uid, descriptor=descriptor)
    builder.add(items)
    header = file_header(DIRECTORY_CLASS, directory.uid, _EXPLICIT_LITTLE, source_ae)
    listed = [record.file_id for record, _ in walk(builder.roots) if record.file_id]
    old, stays = existing.entries if existing else (), set(listed)
    return FileSet(
        file_set_id,
        encode_directory(directory, header),
        [Entry(name, builder.files[name]) for name in listed if name in builder.files],
        kept=[entry for entry in old if entry.file_id in stays],
        replaced=[entry for entry in old if entry.file_id not in stays],
        kept_checksums=existing.checksums if existing else {},
    )


class _Builder:
    def __init__(self, *, more_keys: bool) -> None:
        self.roots: list[Record] = []
        #: The new files, by File ID.
        self.files: dict[str, DiscInstance] = {}
        self._more_keys = more_keys
        self._patients: dict[PatientKey, Record] = {}
        self._patient_ids: set[str] = set()
        self._folders = _free_folders(frozenset())

    def take_over(
        self, existing: ExistingFileSet, items: Sequence[DiscInstance]
    ) -> list[DiscInstance]:
        """Start from the medium's own records, and return the items that it does not have."""
        on_medium = _grouped((entry.item for entry in existing.entries), lambda i: i.sop_uid)
        new = [
            item
            for item in items
            if not any(same_data_set(old, item) for old in on_medium.get(item.instance.sop_uid, ()))
        ]
        self.roots += _without(existing.directory.roots, {item.instance.sop_uid for item in new})
        keys = {entry.file_id: entry.item.instance.patient_key for entry in existing.entries}
        for patient in (root for root in self.roots if root.kind == "PATIENT"):
            self._patient_ids.add(patient.says.get("PatientID", "").lower())
            found = {keys[each.file_id] for each, _ in walk(patient.below) if each.file_id in keys}
            # Nothing joins a record under which its writer has mixed two people.
            if len({key[:-1] for key in found}) == 1:
                self._patients |= dict.fromkeys(found, patient)
        listed = (record.file_id.upper() for record, _ in walk(existing.directory.roots))
        self._folders = _free_folders(existing.taken.union(listed))
        return new

    def add(self, items: Sequence[DiscInstance]) -> None:
        groups = _grouped(items, lambda i: record_type(i) in table.ROOT_RECORDS)
        patients = _grouped(groups.get(False, ()), lambda i: i.patient_key)
        for key in sorted(patients, key=lambda key: (key[2], key)):
            self._add_patient(key, patients[key])
        if unattached := groups.get(True):
            self._add_instances(self.roots, unattached, next(self._folders))

    def _add_patient(self, key: PatientKey, items: Sequence[DiscInstance]) -> None:
        if key not in self._patients:
            first = _fullest(items, lambda i: i.patient)
            given = {table.PATIENT_ID: self._patient_id(first)}
            record = make_record("PATIENT", first, more_keys=self._more_keys, given=given)
            self._patients[key] = record
            self.roots.append(record)
        patient = self._patients[key]
        there = {each.says.get("StudyInstanceUID"): each for each in patient.below}
        studies = _grouped(items, lambda i: i.study.uid)
        firsts = [_fullest(study, lambda i: i.study) for study in studies.values()]
        for first in sorted(firsts, key=lambda i: (i.study.date or "~", i.study.time, i.study.uid)):
            if not (study := there.get(first.study.uid)):
                study = make_record(
                    "STUDY",
                    first,
                    more_keys=self._more_keys,
                    given={table.STUDY_UID: first.study.uid},
                    defaults={table.STUDY_ID.tag: str(len(patient.below) + 1)},
                )
                patient.below.append(study)
            self._add_series(study, studies[first.study.uid])

    def _patient_id(self, instance: Instance) -> str:
        """Unique in the File-set (PS3.11 D.3.3), and unlike any real ID if it is made up.

        It is derived from the identity, so that it is the same on every disc of a set.
        """
        own = valid_text(instance.patient.id, "LO", 1)
        digest = hashlib.sha256(repr(instance.patient_key).encode()).hexdigest()[:8].upper()
        stem = f"{own.encode()[:48].decode(errors='ignore') or 'NO_ID'}~{digest}"
        # An ID that was cut short could be someone else's.
        whole = len(instance.patient.id.encode()) <= TEXT_LIMITS["LO"]
        wanted = own if whole else ""
        others = itertools.chain([stem], (f"{stem}~{n}" for n in itertools.count(2)))
        while not wanted or wanted.lower() in self._patient_ids:
            wanted = next(others)
        self._patient_ids.add(wanted.lower())
        return wanted

    def _add_series(self, study: Record, items: Sequence[DiscInstance]) -> None:
        there = {each.says.get("SeriesInstanceUID"): each for each in study.below}
        groups = _grouped(items, lambda i: i.series.uid)
        firsts = [_fullest(series, lambda i: i.series) for series in groups.values()]
        firsts.sort(key=lambda i: (_rank(i.series.number), i.series.uid))
        folder = next(self._folders)
        spare = _spare_numbers(first.series.number for first in firsts)
        for place, first in enumerate(firsts, 1):
            if not (series := there.get(first.series.uid)):
                series = make_record(
                    "SERIES",
                    first,
                    more_keys=self._more_keys,
                    given={table.SERIES_UID: first.series.uid},
                    defaults={table.SERIES_NUMBER.tag: spare(first.series.number)},
                )
                study.below.append(series)
            self._add_instances(series.below, groups[first.series.uid], f"{folder}/SE{place:06}")

    def _add_instances(
        self, level: list[Record], items: Sequence[DiscInstance], folder: str
    ) -> None:
        ordered = sorted(items, key=lambda i: (_rank(i.instance.number), _uid_order(i.instance)))
        spare = _spare_numbers(item.instance.number for item in ordered)
        for place, item in enumerate(ordered, 1):
            file_id = f"{folder}/IM{place:06}"
            self.files[file_id] = item
            level.append(
                make_record(
                    record_type(item.instance),
                    item.instance,
                    more_keys=self._more_keys,
                    file_id=file_id,
                    defaults={table.INSTANCE_NUMBER.tag: spare(item.instance.number)},
                )
            )


def _grouped(
    items: Iterable[DiscInstance], key: Callable[[Instance], _K]
) -> dict[_K, list[DiscInstance]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item.instance)].append(item)
    return dict(groups)


def _fullest(
    items: Sequence[DiscInstance], part: Callable[[Instance], Patient | Study | Series]
) -> Instance:
    """The instance that says the most of its patient, study or series."""
    variants = {part(item.instance): item.instance for item in reversed(items)}
    return variants[max(variants, key=lambda each: sum(v not in ("", None) for v in astuple(each)))]


def _rank(number: int | None) -> int:
    return _LAST if number is None else number


def _uid_order(instance: Instance) -> tuple[int, str]:
    """Writers count up in the last component, where 9 comes before 10."""
    return len(instance.sop_uid), instance.sop_uid


def _spare_numbers(numbers: Iterable[int | None]) -> Callable[[int | None], str]:
    """A function that gives a number itself, or for none the next that is free."""
    used = {number for number in numbers if number is not None and abs(number) < _LAST}
    free = (n for n in itertools.count(1) if n not in used)
    return lambda number: str(number if number in used else next(free))


def _free_folders(taken: frozenset[str]) -> Iterator[str]:
    """A folder for each study, in which the medium has nothing."""
    roots = itertools.chain(["DICOM"], (f"DICOM{n}" for n in itertools.count(1)))
    root = next(name for name in roots if name not in taken)
    used = {"/".join(path.split("/")[:2]) for path in taken}
    return (name for n in itertools.count(1) if (name := f"{root}/ST{n:06}") not in used)


def _without(records: Iterable[Record], sop_uids: set[str]) -> list[Record]:
    """A copy of the tree without those instances, and without the records that this empties."""
    copies = []
    for record in records:
        below = _without(record.below, sop_uids)
        if record.says.get("ReferencedSOPInstanceUIDInFile") in sop_uids:
            copies += below
        elif below or record.file_id or not record.below:
            copies.append(replace(record, below=below))
    return copies
