"""Lists the files of an ISO 9660 volume (ECMA-119), with their Joliet or Rock Ridge names.

pycdlib refuses a whole disc for one irregular field; a reader of others' discs must not.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from publisher._errors import UnreadableError
from publisher.media._disc import SECTOR
from publisher.media._extents import MAX_DEPTH, MAX_FILES, Device, Tree

_JOLIET_ESCAPES = (b"%/@", b"%/C", b"%/E")
_FOLDER, _ASSOCIATED, _CONTINUES = 0x02, 0x04, 0x80


@dataclass(frozen=True)
class Descriptor:
    volume_id: str
    #: In bytes.
    volume_size: int
    joliet: bool
    block_size: int
    root: bytes


def descriptors(device: Device, session: int = 0) -> list[Descriptor]:
    """The primary and Joliet volume descriptors of the session that starts at that sector."""
    found = []
    for sector in range(session + 16, min(session + 64, device.size // SECTOR)):
        data = device.read(sector * SECTOR, SECTOR)
        if data[1:6] != b"CD001" or data[0] == 255:
            break
        joliet = data[0] == 2 and data[88:91] in _JOLIET_ESCAPES
        if joliet or data[0] == 1:
            blocks, block_size = struct.unpack_from("<I44xH", data, 80)
            name = data[40:72].decode("utf-16-be" if joliet else "latin-1", "replace").strip(" \0")
            found.append(Descriptor(name, blocks * block_size, joliet, block_size, data[156:190]))
    return found


def list_files(device: Device, volume: Descriptor) -> Tree:
    tree: Tree = {}
    folders = [("", volume.root)]
    seen: set[int] = set()
    while folders:
        prefix, folder = folders.pop()
        offset, length = _extent(folder, volume)
        if offset in seen or prefix.count("/") > MAX_DEPTH or len(tree) + len(seen) > MAX_FILES:
            raise UnreadableError("its folders loop, or hold too many files")
        seen.add(offset)
        continued = None
        for record in _records(device.read(offset, length)):
            identifier, flags = record[33 : 33 + record[32]], record[25]
            if identifier in (b"\0", b"\1") or flags & _ASSOCIATED:
                continue
            path = prefix + _name(record, identifier, volume.joliet)
            if flags & _FOLDER:
                folders.append((f"{path}/", record))
                continue
            # Of two files that bear one name, neither may be lost.
            while path in tree and path != continued:
                path += f";{len(tree)}"
            tree.setdefault(path, []).append(_extent(record, volume))
            continued = path if flags & _CONTINUES else None
    return tree


def _records(directory: bytes) -> Iterator[bytes]:
    at = 0
    while at < len(directory):
        length = directory[at]
        if not length:
            at += SECTOR - at % SECTOR
            continue
        record = directory[at : at + length]
        if len(record) < 34 or len(record) < 33 + record[32]:
            raise UnreadableError("a directory is damaged")
        yield record
        at += length


def _extent(record: bytes, volume: Descriptor) -> tuple[int, int]:
    attribute_blocks, block, length = struct.unpack_from("<BI4xI", record, 1)
    return (block + attribute_blocks) * volume.block_size, length


def _name(record: bytes, identifier: bytes, joliet: bool) -> str:
    if not joliet and (name := _rock_ridge_name(record[33 + (len(identifier) | 1) :])):
        return name
    text = identifier.decode("utf-16-be" if joliet else "latin-1", "replace")
    return text.partition(";")[0].removesuffix(".")


def _rock_ridge_name(system_use: bytes) -> str:
    name = b""
    while len(system_use) >= 4 and system_use[2] >= 4:
        entry, system_use = system_use[: system_use[2]], system_use[system_use[2] :]
        if entry[:2] == b"NM":
            name += entry[5:]
    return name.decode("utf-8", "replace")
