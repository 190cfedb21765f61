"""A File-set that is on a medium already, as a File-set Updater finds it (PS3.10 8.3)."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import UnreadableError
from publisher.dicom._scan import read_instance
from publisher.media._checksums import CHECKSUM_FILE, MAX_LIST_BYTES, parse_checksums
from publisher.media._dicomdir import MAX_DICOMDIR_BYTES, Directory, parse_directory, walk
from publisher.media._disc import DiscInstance, Entry
from publisher.media._volume import FolderVolume, folded


@dataclass(frozen=True)
class ExistingFileSet:
    id: str
    uid: str
    #: The listed files that can be read as instances.
    entries: Sequence[Entry]
    directory: Directory
    #: The upper-case path of every file on the medium, listed or not.
    taken: frozenset[str]
    #: SHA-256 by path: of the entries, and of whatever else the medium's own list covers.
    checksums: Mapping[str, str]
    #: Listed files that are absent or cannot be read. Their records are kept as they are.
    problems: Sequence[str] = ()


def read_file_set(folder: Path) -> ExistingFileSet | None:
    """None if the folder has no DICOMDIR; UnreadableError if an update could lose part of it."""
    volume = FolderVolume(folder)
    if not (name := volume.find("DICOMDIR")):
        return None
    try:
        directory = parse_directory(volume.read(name, MAX_DICOMDIR_BYTES))
        if directory.orphans:
            raise UnreadableError("DICOMDIR is damaged: it has records that no offset leads to.")
    except UnreadableError as error:
        raise UnreadableError(
            f"The File-set in {folder} cannot be added to, and was left as it is. "
            f"{str(error).rstrip('.')}. Use an empty medium."
        ) from error
    entries, problems, checksums = [], [], {}
    for file_id in dict.fromkeys(record.file_id for record, _ in walk(directory.roots)):
        if not file_id:
            continue
        if not (name := volume.find(file_id)):
            problems.append(f"{file_id}: listed in DICOMDIR but absent")
            continue
        try:
            item = _as_it_is(folder / name)
        except UnreadableError as error:
            problems.append(f"{file_id}: {error}")
            continue
        entries.append(Entry(file_id, item))
        checksums[name] = item.instance.sha256
    taken = frozenset(map(folded, (*volume.sizes, *(name for name, _ in volume.problems))))
    # The medium's own list wins, so that damage since it was written stays visible.
    checksums |= _listed_checksums(volume)
    return ExistingFileSet(
        directory.id, directory.uid, entries, directory, taken, checksums, problems
    )


def same_data_set(old: DiscInstance, new: DiscInstance) -> bool:
    """Whether the two differ at most in their File Meta Information."""
    one, other = old.instance, new.instance
    if one.sha256 == other.sha256:
        return True
    if one.size - one.data_offset != other.size - other.data_offset:
        return False
    try:
        with open(other.path, "rb") as file:
            file.seek(other.data_offset)
            digest = hashlib.file_digest(file, lambda: hashlib.sha256(old.header))
    except OSError:
        return False  # Writing it will say what is wrong with the file.
    return digest.hexdigest() == one.sha256


def _as_it_is(path: Path) -> DiscInstance:
    instance = read_instance(path)
    try:
        with open(path, "rb") as file:
            return DiscInstance(instance, file.read(instance.data_offset))
    except OSError as error:
        raise UnreadableError(f"the file cannot be read: {error.strerror}") from error


def _listed_checksums(volume: FolderVolume) -> dict[str, str]:
    if not (name := volume.find(CHECKSUM_FILE)):
        return {}
    listed, _ = parse_checksums(volume.read(name, MAX_LIST_BYTES))
    return {found: digest for path, digest in listed.items() if (found := volume.find(path))}
