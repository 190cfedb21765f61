"""The files of a medium, whether it is a folder, a disc image or a drive."""

import fcntl
import os
import stat
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from publisher._errors import NotFoundError, UnreadableError
from publisher.media._extents import Device, Tree
from publisher.media._iso9660 import descriptors, list_files
from publisher.media._udf import has_udf, read_udf

#: From linux/cdrom.h: where a disc's last session starts, as a logical block address.
_CDROMMULTISESSION, _CDROM_LBA = 0x5310, 1


def folded(path: str) -> str:
    """A path as File IDs are compared: systems change the case, and add or drop ".;1"."""
    return path.removesuffix(";1").removesuffix(".").upper()


def printable(text: str) -> str:
    """Names on a medium may hold anything, such as a terminal's control sequences."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


class Volume(ABC):
    def __init__(self, volume_id: str, sizes: dict[str, int], problems: list[tuple[str, str]]):
        self.id = volume_id
        #: Of each file, by its path from the root with "/", in the best order for reading.
        self.sizes = sizes
        #: (path, what is wrong) of whatever could not be listed; "" is the volume itself.
        self.problems = problems
        self._by_folded = {folded(name): name for name in sizes}

    def find(self, path: str) -> str | None:
        """The name under which the medium has this file."""
        return path if path in self.sizes else self._by_folded.get(folded(path))

    @abstractmethod
    def chunks(self, name: str) -> Iterator[bytes]:
        """The file's bytes, or UnreadableError."""

    def read(self, name: str, limit: int) -> bytes:
        if self.sizes[name] > limit:
            raise UnreadableError(f"it is larger than {limit >> 20} MiB, the most that is read")
        return b"".join(self.chunks(name))


class FolderVolume(Volume):
    def __init__(self, root: Path) -> None:
        self.root = root
        sizes, problems = {}, []
        for name, size, problem in walk_folder(root):
            if problem:
                problems.append((name, problem))
            else:
                sizes[name] = size
        super().__init__("", sizes, problems)

    def chunks(self, name: str) -> Iterator[bytes]:
        try:
            with open(self.root / name, "rb") as file:
                while data := file.read(1 << 20):
                    yield data
        except OSError as error:
            raise UnreadableError(f"reading failed: {error.strerror}") from error


class ImageVolume(Volume):
    def __init__(
        self, device: Device, volume_id: str, trees: dict[str, Tree], problems: list[str]
    ) -> None:
        self._device = device
        #: Each file system on the disc, by its name.
        self.trees = trees
        # The first has the best names. But some UDF discs have a mere stub for older systems.
        self.tree = max(trees.values(), key=lambda tree: (_has_directory(tree), len(tree)))
        in_order = sorted(self.tree.items(), key=lambda pair: (pair[1] and pair[1][0][0]) or 0)
        sizes = {name: sum(length for _, length in extents) for name, extents in in_order}
        super().__init__(volume_id, sizes, [("", problem) for problem in problems])

    def chunks(self, name: str) -> Iterator[bytes]:
        return self._device.chunks(self.tree[name])


def walk_folder(root: Path) -> Iterator[tuple[str, int, str]]:
    """(path below `root`, size, problem) of each file, and of whatever cannot be looked into.

    Links are followed, but no folder is entered twice, so that loops end.
    """
    seen = set()
    pending = [""]
    linked: list[str] = []
    # Links come last, so that a folder is known by its own name.
    while pending or linked:
        prefix = (pending or linked).pop()
        try:
            status = os.stat(root / prefix)
            if (status.st_dev, status.st_ino) in seen:
                continue
            seen.add((status.st_dev, status.st_ino))
            with os.scandir(root / prefix) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            yield prefix.rstrip("/"), 0, f"the folder cannot be read: {error.strerror}"
            continue
        folders: list[str] = []
        for entry in entries:
            name = prefix + entry.name
            try:
                status = entry.stat()
            except OSError as error:
                yield name, 0, f"it cannot be read: {error.strerror}"
                continue
            if stat.S_ISDIR(status.st_mode):
                (linked if entry.is_symlink() else folders).append(f"{name}/")
            elif stat.S_ISREG(status.st_mode):
                yield name, status.st_size, ""
            else:
                yield name, 0, "it is not an ordinary file"
        pending += reversed(folders)


@contextmanager
def open_volume(path: Path) -> Iterator[Volume]:
    if os.path.isdir(path):
        yield FolderVolume(path)
        return
    try:
        mode = os.stat(path).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
            raise UnreadableError(f"{path} is no disc image, drive or folder.")
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError as error:
        raise NotFoundError(
            f"{path} does not exist. Name a disc image, drive or folder."
        ) from error
    except OSError as error:
        raise UnreadableError(
            f"{path} cannot be opened: {error.strerror}. Check its permissions, and that a drive "
            "has a disc in it."
        ) from error
    try:
        device = Device(descriptor, os.lseek(descriptor, 0, os.SEEK_END))
        try:
            volume = _image_volume(device, _last_session(descriptor) if stat.S_ISBLK(mode) else 0)
        except UnreadableError as error:
            raise UnreadableError(f"{path} cannot be read as a disc: {error}.") from error
        yield volume
    finally:
        os.close(descriptor)


def _image_volume(device: Device, session: int) -> ImageVolume:
    if not device.size:
        raise UnreadableError("it is blank (a drive shows a disc just written only once reloaded)")
    trees, problems = {}, []
    volumes = descriptors(device, session)
    volume_id = volumes[0].volume_id if volumes else ""
    if volumes and volumes[0].volume_size > device.size:
        problems.append(f"it ends after {device.size:,} of its {volumes[0].volume_size:,} bytes")
    for volume in sorted(volumes, key=lambda each: not each.joliet):
        system = "Joliet" if volume.joliet else "ISO 9660"
        try:
            trees[system] = list_files(device, volume)
        except UnreadableError as error:
            problems.append(f"{system}: {error}")
    if not session and has_udf(device):
        try:
            udf_id, trees["UDF"] = read_udf(device)
            volume_id = volume_id or udf_id
        except UnreadableError as error:
            problems.append(f"UDF: {error}")
    if not trees:
        raise UnreadableError("; ".join(problems) or "it has no ISO 9660 or UDF file system")
    return ImageVolume(device, volume_id, trees, problems)


def _has_directory(names: Iterable[str]) -> bool:
    return any(folded(name) == "DICOMDIR" for name in names)


def _last_session(descriptor: int) -> int:
    """Only the last session lists all the files of a disc that was added to."""
    request = struct.pack("iBB2x", 0, 0, _CDROM_LBA)
    try:
        sector, valid = struct.unpack("iB3x", fcntl.ioctl(descriptor, _CDROMMULTISESSION, request))
    except OSError:
        return 0  # Not an optical drive.
    return int(sector) if valid else 0
