"""A site's own folders, such as another viewer, copied to the root of a disc."""

import functools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from publisher._errors import UnreadableError, UsageError
from publisher.dicom._meta import has_prefix
from publisher.dicom._scan import read_instance
from publisher.media._disc import DiscFile
from publisher.media._sources import packed_content

#: Ours whether or not a given disc has them, so that a folder is good for every job or for none.
RESERVED = frozenset(
    {"DICOM", "DICOMDIR", "README.TXT", "SHA256.TXT", "INDEX.HTM", "IHE_PDI", "VIEWER", "REPORTS"}
)


def extra_files(folders: Sequence[Path], taken: Collection[str] = ()) -> list[DiscFile]:
    """Every file of each folder, under the folder's own name. `taken` are further root names."""
    used = {*RESERVED, *(name.upper() for name in taken)}
    files: list[DiscFile] = []
    for folder in folders:
        name = folder.resolve().name if folder.name in ("", "..") else folder.name
        if not name or not folder.is_dir():
            raise UsageError(
                f"The extra folder {folder} is not a folder that can go on a disc. "
                "Create it, or take it out of the profile."
            )
        if name.upper() in used:
            raise UsageError(
                f"The extra folder {folder} cannot go on the disc: the name {name.upper()} is "
                "already in use there. Rename the folder."
            )
        used.add(name.upper())
        try:
            files += _walk(folder, name, ())
        except OSError as error:
            raise UsageError(
                f"The extra folder {folder} cannot be read: {error}. Check its permissions."
            ) from error
    return files


@functools.lru_cache(maxsize=1 << 14)
def _holds_dicom(path: Path, _version: tuple[int, ...]) -> bool:
    """Remembered for each version of a file, since a disc is laid out many times."""
    with open(path, "rb") as file:
        if has_prefix(file.read(132)):
            return True
    try:
        read_instance(path)  # One without a preamble.
    except UnreadableError:
        return packed_content(path) == "dicom"
    return True


def _walk(folder: Path, on_disc: str, above: tuple[Path, ...]) -> Iterator[DiscFile]:
    if (real := folder.resolve()) in above:
        raise UsageError(f"{folder} is a link to a folder that holds it. Remove the link.")
    seen = set()
    for path in sorted(folder.iterdir()):
        if path.name.upper() in seen:
            raise UsageError(
                f"{path} differs from another name only in letter case, which Windows cannot "
                "tell apart. Rename one of them."
            )
        seen.add(path.name.upper())
        if path.is_dir():
            yield from _walk(path, f"{on_disc}/{path.name}", (*above, real))
        elif path.is_file():
            status = path.stat()
            if _holds_dicom(path, (status.st_ino, status.st_size, status.st_ctime_ns)):
                raise UsageError(
                    f"The extra folder {above[0] if above else folder} holds DICOM data, in "
                    f"{on_disc}/{path.name}. It would go on every disc, unlisted, and may be "
                    "another patient's. Take it out of the folder."
                )
            yield DiscFile(f"{on_disc}/{path.name}", path)
        else:
            raise UsageError(f"{path} is a broken link or not an ordinary file. Remove it.")
