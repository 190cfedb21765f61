"""Reads the files that a person names, for burning or importing."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from publisher._errors import NotDicomError, UnreadableError
from publisher._progress import Progress, unwatched
from publisher.dicom._instance import Instance
from publisher.dicom._scan import read_instance
from publisher.media._sources import MAX_UNPACKED_BYTES, SourceFile, find_files

_BATCH = 32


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
    return gathered


def _read(file: SourceFile) -> Instance | str | None:
    """The instance, or why it cannot be read, or None for a file that is not DICOM."""
    if file.problem:
        return file.problem
    try:
        return read_instance(file.path)
    except NotDicomError:
        return None
    except UnreadableError as error:
        return str(error)
    except OSError as error:
        return f"cannot be read: {error.strerror}."
