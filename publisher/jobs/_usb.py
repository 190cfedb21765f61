"""What adding to a USB folder means for the files that are there (File Set Updater)."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from publisher._errors import HeldError, UnreadableError
from publisher.content._readme import read_readme
from publisher.dicom._instance import Instance
from publisher.dicom._meta import has_prefix
from publisher.dicom._scan import read_instance
from publisher.jobs._grouping import by_patient
from publisher.media._dicomdir import walk
from publisher.media._disc import DiscFile
from publisher.media._existing import ExistingFileSet
from publisher.media._sources import packed_content
from publisher.media._volume import FolderVolume, folded

#: How a note starts that was carried forward.
EARLIER_NOTE = re.compile(r"Recording of [-0-9]{10} [0-9:]{5}: ")

_EARLIER = "EARLIER"
#: Written by the image writer itself, so not among a disc's other files.
_INDEXES = ("DICOMDIR", "SHA256.TXT")
#: What operating systems put on an empty stick.
_SYSTEM_FILE = re.compile(
    r"(\.SPOTLIGHT-V100|\.FSEVENTSD|SYSTEM VOLUME INFORMATION)/.*|(.*/)?(\.[^/]*|DESKTOP\.INI)"
)


@dataclass
class Present:
    """What is on a stick before a recording."""

    listed: list[Instance] = field(default_factory=list)
    #: Instances that no DICOMDIR in the root lists.
    loose: list[Instance] = field(default_factory=list)
    #: There are images or pages whose patient cannot be told: encrypted, packed or damaged.
    unknown: bool = False
    #: There are files of any kind, beside an operating system's own.
    files: bool = False

    @property
    def images(self) -> bool:
        return bool(self.listed or self.loose or self.unknown)


def survey(folder: Path, existing: ExistingFileSet | None) -> Present:
    present = Present([entry.item.instance for entry in existing.entries] if existing else [])
    # A DICOMDIR whose files can be read speaks for its damaged ones too.
    records = walk(existing.directory.roots) if existing and present.listed else ()
    accounted = {folded(record.file_id) for record, _ in records}
    names = FolderVolume(folder).sizes
    remains = bool(existing and existing.problems)
    for name in names:
        path = folded(name)
        present.files |= not _SYSTEM_FILE.fullmatch(path)
        remains |= path.startswith("IHE_PDI/")
        if path not in accounted and path.rpartition("/")[2] != "DICOMDIR":
            _look_at(folder / name, present)
    # Pages and records name a patient even when the images have been deleted.
    present.unknown |= remains and not (present.listed or present.loose)
    return present


def _look_at(path: Path, present: Present) -> None:
    try:
        # Only the patient matters here, so the file is not hashed.
        present.loose.append(read_instance(path, sha256="unknown"))
    except UnreadableError:
        try:
            with open(path, "rb") as file:
                marked = has_prefix(file.read(132))
            present.unknown |= marked or bool(packed_content(path))
        except OSError:
            present.unknown = True


def check_patients(present: Present, added: Sequence[Instance], deidentified: bool) -> None:
    """Holds unless the recording brings together nobody whom the DICOMDIR does not already."""
    everybody = len(by_patient([*present.listed, *present.loose, *added]))
    if deidentified and (present.files or present.images):
        found = "files that may identify a patient, and this recording is de-identified"
    elif present.images and everybody > max(1, len(by_patient(present.listed))):
        found = "another patient's images"
    elif present.unknown:
        found = "encrypted, packed or damaged files that may be another patient's images"
    else:
        return
    raise HeldError(
        f"The USB stick holds {found}. Plug in another stick and try again.", ("retry", "mix")
    )


def earlier_notes(folder: Path) -> tuple[str, ...]:
    """What the README.TXT that is about to be replaced warns of, each note with its date."""
    if not (readme := (path := _find(folder, "README.TXT")) and read_readme(path)):
        return ()
    notes = list(readme.notes)
    if readme.total > 1:
        notes.insert(0, f"It was disc {readme.number} of {readme.total}.")
    return tuple(
        note if EARLIER_NOTE.match(note) else f"Recording of {readme.created}: {note}"
        for note in notes
    )


def replaced_files(folder: Path, extras: Sequence[DiscFile]) -> dict[str, str]:
    """The files in the folder that these would overwrite, each with its present hash."""
    hashes = {}
    for name in (*_INDEXES, *(each.path for each in extras)):
        if path := _find(folder, name):
            with path.open("rb") as file:
                hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def set_aside(folder: Path, extras: Sequence[DiscFile], ours: bool) -> list[DiscFile]:
    """Copies, under EARLIER, of what would be overwritten and cannot be made again.

    Our own pages are written anew for old and new instances alike, but only the old README.TXT
    says who made an earlier recording, and under which disc ID.
    """
    names = ["README.TXT"] if ours else ["SHA256.TXT", *(each.path for each in extras)]
    found = [(name, path) for name in names if (path := _find(folder, name))]
    number = next(n for n in count(1) if not (folder / _EARLIER / str(n)).exists())
    return [DiscFile(f"{_EARLIER}/{number}/{name}", path) for name, path in found]


def _find(folder: Path, name: str) -> Path | None:
    return next((p for p in (folder / name, folder / name.lower()) if p.is_file()), None)
