"""What adding to a USB folder means for the files that are there (File Set Updater)."""

import hashlib
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from publisher._errors import HeldError
from publisher.dicom._instance import Instance
from publisher.jobs._grouping import by_patient
from publisher.media._disc import DiscFile

_EARLIER = "EARLIER"
#: Written by the image writer itself, so not among a disc's other files.
_INDEXES = ("DICOMDIR", "SHA256.TXT")


def check_patients(present: Sequence[Instance], added: Sequence[Instance], mix: bool) -> None:
    if present and not mix and len(by_patient([*present, *added])) > len(by_patient(present)):
        raise HeldError(
            "The USB stick holds another patient's images. Plug in another stick and try again.",
            ("retry", "mix"),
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
    says what an earlier recording left out.
    """
    names = ["README.TXT"] if ours else ["SHA256.TXT", *(each.path for each in extras)]
    found = [(name, path) for name in names if (path := _find(folder, name))]
    number = next(n for n in count(1) if not (folder / _EARLIER / str(n)).exists())
    return [DiscFile(f"{_EARLIER}/{number}/{name}", path) for name, path in found]


def _find(folder: Path, name: str) -> Path | None:
    return next((p for p in (folder / name, folder / name.lower()) if p.is_file()), None)
