"""Reads the files that a person names, for burning or importing."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from publisher._errors import NotDicomError, UnreadableError
from publisher._progress import Progress, unwatched
from publisher.content._readme import Readme, read_readme
from publisher.dicom._instance import Instance, PatientKey
from publisher.dicom._scan import read_instance
from publisher.jobs._usb import EARLIER_NOTE
from publisher.media._checksums import CHECKSUM_FILE
from publisher.media._sources import MAX_UNPACKED_BYTES, SourceFile, find_files

_BATCH = 32
_DICOM_ENDINGS = (".dcm", ".dicom")
#: A sector: more than the preamble, which is zeros in a sound file too.
_ZEROED_BYTES = 512
_SOURCE_NOTE = "The source disc says: "
#: A UID would lead back to the patient, and these notes may go on any disc of the run.
_UID = re.compile(r" ?\b[0-9]+(?:\.[\w+-]+){2,}|(?<=instance) \S+(?=:)")


@dataclass
class Gathered:
    #: One for each SOP Instance UID.
    instances: list[Instance] = field(default_factory=list)
    #: What to call each file in messages.
    names: dict[Path, str] = field(default_factory=dict)
    not_dicom: int = 0
    #: Files that are byte for byte another's.
    duplicates: int = 0
    #: A line for each DICOM file that cannot be read, with the cause.
    unreadable: list[str] = field(default_factory=list)
    #: Files that differ from a newer one with the same SOP Instance UID, each with that one.
    displaced: list[tuple[Instance, Instance]] = field(default_factory=list)
    #: What those of the sources that are our own discs tell their reader. It names no patient,
    #: and holds no UID.
    source_notes: list[str] = field(default_factory=list)

    def name(self, instance: Instance) -> str:
        return self.names[instance.path]


def gather(
    paths: Sequence[Path],
    scratch: Path,
    progress: Progress = unwatched,
    max_unpacked: int = MAX_UNPACKED_BYTES,
) -> Gathered:
    files = list(find_files(paths, scratch, max_bytes=max_unpacked))
    gathered = Gathered()
    versions: dict[str, list[Instance]] = {}
    batches = [files[start : start + _BATCH] for start in range(0, len(files), _BATCH)]
    # Hashing, which is most of the work, runs outside the interpreter's lock.
    pool = ThreadPoolExecutor(2)
    try:
        results = (
            each for batch in pool.map(lambda b: [*map(_read, b)], batches) for each in batch
        )
        for done, (file, result) in enumerate(zip(files, results, strict=True), 1):
            if result is None:
                gathered.not_dicom += 1
            elif isinstance(result, str):
                gathered.unreadable.append(f"{file.name}: {result}")
            else:
                gathered.names[result.path] = file.name
                versions.setdefault(result.sop_uid, []).append(result)
            progress(done, len(files))
    finally:
        pool.shutdown(cancel_futures=True)
    for same_uid in versions.values():
        distinct = list({each.sha256: each for each in same_uid}.values())
        gathered.duplicates += len(same_uid) - len(distinct)
        if len(distinct) > 1:
            # As when an instance is resent, the newest counts; but never a damaged one.
            distinct.sort(key=lambda each: (not each.defect, each.path.stat().st_mtime_ns))
        *older, newest = distinct
        gathered.instances.append(newest)
        gathered.displaced += [(each, newest) for each in older]
    gathered.source_notes = _source_notes(files, versions, gathered.names)
    return gathered


def _read(file: SourceFile) -> Instance | str | None:
    """The instance, or why it cannot be read, or None for a file that is not DICOM."""
    if file.problem:
        return file.problem
    try:
        return _checked(file)
    except UnreadableError as error:
        return str(error)
    except OSError as error:
        return f"cannot be read: {error.strerror}."


def _checked(file: SourceFile) -> Instance | str | None:
    try:
        instance = read_instance(file.path)
    except NotDicomError:
        return _lost(file)
    if file.sha256 and file.sha256 != instance.sha256:
        return f"it is damaged or was changed: it differs from its checksum in {CHECKSUM_FILE}"
    return instance


def _lost(file: SourceFile) -> str | None:
    """Why a file that is not DICOM is a lost image; None if nothing says that it was one."""
    name = file.name.rpartition("/")[2].lower()
    # macOS keeps a file's attributes in another whose name starts with "._".
    if not (file.listed or (name.endswith(_DICOM_ENDINGS) and not name.startswith("._"))):
        return None
    with open(file.path, "rb") as opened:
        start = opened.read(_ZEROED_BYTES)
    if not any(start):
        return "its data has been replaced by zeros" if start else "the file is empty"
    return "DICOMDIR lists it, but it is not a DICOM instance" if file.listed else None


def _source_notes(
    files: Sequence[SourceFile],
    versions: Mapping[str, Sequence[Instance]],
    names: Mapping[Path, str],
) -> list[str]:
    notes: list[str] = []
    sets: dict[tuple[str, int], list[tuple[Readme, frozenset[PatientKey]]]] = defaultdict(list)
    for file in files:
        if not (readme := file.readme and read_readme(file.path)):
            continue
        for note in readme.notes:
            bare = EARLIER_NOTE.sub("", note).replace(_SOURCE_NOTE, "")
            notes.append(_SOURCE_NOTE + _UID.sub("", bare))
        if readme.total > 1:
            root = "".join(file.name.rpartition("/")[:2])
            held = (i for same in versions.values() for i in same if names[i.path].startswith(root))
            patients = frozenset(each.patient_key for each in held)
            sets[readme.created, readme.total].append((readme, patients))
    partial = [note for discs in sets.values() for note in _partial_sets(discs)]
    return list(dict.fromkeys([*partial, *notes]))


def _partial_sets(discs: Sequence[tuple[Readme, frozenset[PatientKey]]]) -> Iterator[str]:
    """Of discs that were made in the same minute, as sets of the same size."""
    total = discs[0][0].total
    # Unless patients share these discs, each patient's are a set of their own.
    shared = any(len(patients) > 1 for _, patients in discs)
    numbers: dict[frozenset[PatientKey], set[int]] = defaultdict(set)
    for readme, patients in discs:
        numbers[frozenset() if shared else patients].add(readme.number)
    for present in numbers.values():
        if len(present) < total:
            which = f"disc{'s' * (len(present) > 1)} {', '.join(map(str, sorted(present)))}"
            yield f"The source is {which} of {total}. The rest of that set is missing."
