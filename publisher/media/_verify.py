"""Checks a disc, ours or anyone's, as the hospital that receives it would."""

import hashlib
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import NotDicomError, StorageError, UnreadableError
from publisher._progress import Progress, unwatched
from publisher.dicom._instance import Instance
from publisher.dicom._keys import key_text
from publisher.dicom._meta import has_prefix
from publisher.dicom._scan import read_instance
from publisher.media._checksums import CHECKSUM_FILE, MAX_LIST_BYTES, parse_checksums
from publisher.media._dicomdir import MAX_DICOMDIR_BYTES, Record, parse_directory, walk
from publisher.media._values import valid_text
from publisher.media._volume import (
    FolderVolume,
    ImageVolume,
    Volume,
    folded,
    open_volume,
    printable,
)

#: For each UID that a record or one above it may state: its name, and its tag in the file.
_PLACES = {
    "StudyInstanceUID": ("Study Instance UID", 0x0020000D),
    "SeriesInstanceUID": ("Series Instance UID", 0x0020000E),
}
_UID = re.compile(r"[0-9A-Za-z._-]+")
#: What operating systems leave on a medium, and often let nobody read.
_SYSTEM_FOLDERS = {"LOST+FOUND", "SYSTEM VOLUME INFORMATION", ".TRASHES", ".SPOTLIGHT-V100"}


@dataclass(frozen=True)
class Verification:
    volume_id: str
    patients: int
    studies: int
    instances: int
    #: How many files were compared with the checksum list.
    checksummed: int
    #: Empty for a sound disc. Files are named, patients never.
    faults: tuple[str, ...]
    notes: tuple[str, ...]


def verify_disc(path: Path, progress: Progress = unwatched) -> Verification:
    """Check an image, a drive or a folder. Raises only if it is no disc, or cannot be opened."""
    try:
        with open_volume(path) as volume, tempfile.TemporaryDirectory(prefix="discpub-") as scratch:
            return _Check(volume, Path(scratch) / "instance", progress).run()
    except OSError as error:
        raise StorageError(
            f"Checking needs room for one file in the temporary folder: {error.strerror}. "
            "Make room there, or set TMPDIR."
        ) from error


class _Check:
    def __init__(self, volume: Volume, copy: Path, progress: Progress) -> None:
        self._volume, self._copy, self._progress = volume, copy, progress
        self._faults: list[str] = []
        self._notes: list[str] = []
        self._done, self._total = 0, sum(volume.sizes.values())
        self._checksummed = 0

    def run(self) -> Verification:
        for name, problem in self._volume.problems:
            harmless = name.upper() in _SYSTEM_FOLDERS
            (self._notes if harmless else self._faults).append(f"{name or 'The disc'}: {problem}")
        checksums = self._checksums()
        directory_id, roots = self._directory(checksums)
        records = list(walk(roots or ()))
        listed: dict[str, list[tuple[Record, ...]]] = {}
        for record, above in records:
            if found := self._volume.find(record.file_id):
                listed.setdefault(found, []).append((*above, record))
            elif record.file_id:
                self._faults.append(f"{record.file_id}: listed in DICOMDIR but absent")
        uids = {record.says.get("ReferencedSOPInstanceUIDInFile") for record, _ in records}
        for name in self._volume.sizes:
            try:
                instance = self._read(name, checksums.get(name), listed.get(name, ()))
            except UnreadableError as error:
                self._faults.append(f"{name}: {error}")
                continue
            if instance and name in listed:
                self._compare(name, instance, listed[name])
            elif instance and instance.sop_uid in uids:
                self._notes.append(f"{name}: an unlisted version of an instance that is listed")
            elif instance and roots is not None:
                self._faults.append(f"{name}: a DICOM file that DICOMDIR does not list")
        self._note_uncovered(checksums)
        if isinstance(self._volume, ImageVolume):
            self._compare_file_systems(self._volume, list(listed))
        kinds = [record.kind for record, _ in records]
        return Verification(
            printable(self._volume.id or directory_id),
            kinds.count("PATIENT"),
            kinds.count("STUDY"),
            sum(bool(record.file_id) for record, _ in records),
            self._checksummed,
            tuple(map(printable, dict.fromkeys(self._faults))),
            tuple(map(printable, self._notes)),
        )

    def _checksums(self) -> dict[str, str]:
        """By the names that the files have on this medium."""
        if not (name := self._volume.find(CHECKSUM_FILE)):
            self._notes.append(
                f"There is no checksum list ({CHECKSUM_FILE}), so a changed pixel would not show."
            )
            return {}
        try:
            listed, damaged = parse_checksums(self._volume.read(name, MAX_LIST_BYTES))
        except UnreadableError as error:
            self._faults.append(f"{name}: {error}")
            return {}
        if damaged or not listed:
            self._faults.append(f"{name}: damaged at line {min(damaged, default=1)}")
        checksums = {}
        for path, digest in listed.items():
            if found := self._volume.find(path):
                checksums[found] = digest
            else:
                self._faults.append(f"{path}: listed in {name} but absent")
        return checksums

    def _directory(self, checksums: dict[str, str]) -> tuple[str, Sequence[Record] | None]:
        if not (name := self._volume.find("DICOMDIR")):
            names = set(map(folded, checksums)) - {"README.TXT"}
            if names and all(each.endswith(".ZIP") for each in names):
                self._notes.append(
                    "This is an encrypted disc: its checksums were checked, but the images inside "
                    "the ZIP archive cannot be without the password."
                )
            else:
                self._faults.append("There is no DICOMDIR in the root folder.")
            return "", None
        try:
            directory = parse_directory(self._volume.read(name, MAX_DICOMDIR_BYTES))
        except UnreadableError as error:
            self._faults.append(f"{name}: {str(error).removeprefix('DICOMDIR is ')}")
            return "", None
        if directory.orphans:
            self._faults.append(f"{name}: {directory.orphans} records that no offset leads to")
        if not any(record.file_id for record, _ in walk(directory.roots)):
            self._faults.append(f"{name}: lists no file")
        return directory.id, directory.roots

    def _read(
        self, name: str, checksum: str | None, listings: Sequence[tuple[Record, ...]]
    ) -> Instance | None:
        """Read the file to its end, and parse it if it should be or seems to be an instance."""
        # A PRIVATE record may reference a file of any kind.
        wanted = any("ReferencedSOPInstanceUIDInFile" in branch[-1].says for branch in listings)
        path = self._volume.root / name if isinstance(self._volume, FolderVolume) else self._copy
        digest, parse = hashlib.sha256(), wanted
        # A new file each time: ext4 flushes one that is emptied and written again.
        self._copy.unlink(missing_ok=True)
        with open(self._copy, "wb") as copy:
            for number, chunk in enumerate(self._volume.chunks(name)):
                parse = parse or (number == 0 and has_prefix(chunk))
                if parse and path == self._copy:
                    copy.write(chunk)
                digest.update(chunk)
                self._done += len(chunk)
                self._progress(self._done, self._total)
        if checksum:
            self._checksummed += 1
            if digest.hexdigest() != checksum:
                self._faults.append(f"{name}: differs from its checksum")
        if not parse or folded(name) == "DICOMDIR":
            return None
        try:
            return read_instance(path, digest.hexdigest())
        except NotDicomError:
            if wanted:
                raise
            return None

    def _compare(self, name: str, instance: Instance, listings: list[tuple[Record, ...]]) -> None:
        if instance.defect:
            self._faults.append(f"{name}: {instance.defect}")
        actual = {
            "ReferencedSOPClassUIDInFile": ("SOP Class UID", instance.sop_class),
            "ReferencedSOPInstanceUIDInFile": ("SOP Instance UID", instance.sop_uid),
            "ReferencedTransferSyntaxUIDInFile": ("transfer syntax", instance.transfer_syntax),
        } | {key: (words, key_text(instance, tag)) for key, (words, tag) in _PLACES.items()}
        for branch in listings:
            said = {key: value for record in branch for key, value in record.says.items()}
            for key, (words, value) in actual.items():
                # A record can only approximate a UID that has characters which none may have.
                if _UID.fullmatch(value) and said.get(key) and said[key] != value:
                    self._faults.append(f"{name}: its {words} is not the one in DICOMDIR")
            if not _same_patient_id(said.get("PatientID", ""), instance.patient.id):
                self._faults.append(f"{name}: DICOMDIR lists it under another Patient ID")

    def _note_uncovered(self, checksums: dict[str, str]) -> None:
        others = self._volume.sizes.keys() - {*checksums, self._volume.find(CHECKSUM_FILE)}
        if checksums and others:
            self._notes.append(
                f"Files not in {CHECKSUM_FILE}: {len(others)}, such as {min(others)}"
            )

    def _compare_file_systems(self, volume: ImageVolume, listed: Sequence[str]) -> None:
        """Which file system an importer sees depends on its operating system."""
        for system, tree in volume.trees.items():
            extents = {folded(name): found for name, found in tree.items()}
            if tree is volume.tree or not (directory := volume.find("DICOMDIR")):
                continue
            if "DICOMDIR" not in extents:
                self._notes.append(f"The disc's {system} file system has no DICOMDIR.")
                continue
            for name in (directory, *listed):
                if _span(extents.get(folded(name))) != _span(volume.tree[name]):
                    self._faults.append(f"{name}: absent or different in the {system} file system")


def _same_patient_id(in_record: str, in_file: str) -> bool:
    """A record may supply an ID, shorten one, or add "~" and more to tell two people apart."""
    said, real = (valid_text(each, "LO", 1).lower() for each in (in_record, in_file))
    if not (said and real) or said == real:
        return True
    return "~" in said and real.startswith(said.partition("~")[0])


def _span(extents: Sequence[tuple[int | None, int]] | None) -> tuple[int | None, int] | None:
    """Start and size: file systems cut a large file into extents differently."""
    filled = [extent for extent in extents or () if extent[1]]
    return (filled[0][0], sum(size for _, size in filled)) if filled else None
