"""Lists the files of a UDF volume (ECMA-167) that was written in one go.

pycdlib reads UDF only beside ISO 9660, but PS3.12 P allows a DVD with UDF alone.
"""

import struct
from collections.abc import Iterator

from publisher._errors import UnreadableError
from publisher.media._disc import SECTOR
from publisher.media._extents import MAX_DEPTH, MAX_FILES, Device, Extent, Tree

_ANCHOR, _PARTITION, _LOGICAL_VOLUME, _TERMINATOR = 2, 5, 6, 8
_FILE_SET, _IDENTIFIER, _MORE_EXTENTS, _ENTRY, _EXTENDED_ENTRY = 256, 257, 258, 261, 266
_FOLDER, _DELETED, _PARENT = 0x02, 0x04, 0x08
_ORDINARY_FILE = 5
_SHORT, _LONG, _EMBEDDED = 0, 1, 3


def has_udf(device: Device) -> bool:
    if device.size < 257 * SECTOR:
        return False
    recognition = device.read(16 * SECTOR, 16 * SECTOR)
    return any(recognition[at + 1 : at + 5] == b"NSR0" for at in range(0, 16 * SECTOR, SECTOR))


def read_udf(device: Device) -> tuple[str, Tree]:
    """The volume identifier and the files."""
    try:
        volume = _Volume(device)
        return volume.id, volume.files()
    except (struct.error, LookupError) as error:
        raise UnreadableError("its UDF structures are damaged") from error


class _Volume:
    def __init__(self, device: Device) -> None:
        self._device = device
        length, first = struct.unpack_from("<II", self._descriptor(256 * SECTOR, _ANCHOR), 16)
        starts, logical = {}, b""
        for sector in range(first, first + min(length // SECTOR, 256)):
            data = device.read(sector * SECTOR, SECTOR)
            (kind,) = struct.unpack_from("<H", data)
            if kind == _PARTITION:
                number, start = struct.unpack_from("<H164xI", data, 22)
                starts[number] = start * SECTOR
            elif kind == _LOGICAL_VOLUME:
                logical = data
            elif kind == _TERMINATOR:
                break
        self.id = _text(logical[84 : 84 + logical[211]])
        self._file_set = struct.unpack_from("<IH", logical, 252)
        self._partitions: list[int] = []
        at = 440
        for _ in range(struct.unpack_from("<I", logical, 268)[0]):
            if logical[at] != 1:
                raise UnreadableError(
                    "it uses packet-written or Blu-ray UDF: mount it and give the folder instead"
                )
            self._partitions.append(starts[struct.unpack_from("<H", logical, at + 4)[0]])
            at += 6

    def files(self) -> Tree:
        tree: Tree = {}
        file_set = self._descriptor(self._offset(*self._file_set), _FILE_SET)
        folders = [("", struct.unpack_from("<IH", file_set, 404))]
        seen: set[tuple[int, ...]] = set()
        while folders:
            prefix, place = folders.pop()
            if place in seen or prefix.count("/") > MAX_DEPTH or len(tree) + len(seen) > MAX_FILES:
                raise UnreadableError("its folders loop, or hold too many files")
            seen.add(place)
            for name, flags, entry in self._members(self._entry(*place)[1]):
                if flags & _FOLDER:
                    folders.append((f"{prefix}{name}/", entry))
                    continue
                kind, extents = self._entry(*entry)
                if kind == _ORDINARY_FILE:
                    tree[prefix + name] = extents
        return tree

    def _offset(self, block: int, partition: int) -> int:
        return self._partitions[partition] + block * SECTOR

    def _descriptor(self, offset: int, *kinds: int) -> bytes:
        data = self._device.read(offset, SECTOR)
        checksum = (sum(data[:16]) - data[4]) % 256
        if struct.unpack_from("<H", data)[0] not in kinds or checksum != data[4]:
            raise UnreadableError(f"the UDF descriptor in sector {offset // SECTOR} is damaged")
        return data

    def _members(self, extents: list[Extent]) -> Iterator[tuple[str, int, tuple[int, int]]]:
        data = b"".join(self._device.read(at, size) for at, size in extents if at is not None)
        at = 0
        while at < len(data):
            kind, flags, length, block, partition, skipped = struct.unpack_from(
                "<H16xBB4xIH6xH", data, at
            )
            if kind != _IDENTIFIER:
                raise UnreadableError("a UDF directory is damaged")
            start = at + 38 + skipped
            at = (start + length + 3) & ~3
            if not flags & (_DELETED | _PARENT):
                yield _text(data[start : start + length]), flags, (block, partition)

    def _entry(self, block: int, partition: int) -> tuple[int, list[Extent]]:
        """The type of a file, and where its bytes are (ECMA-167 4/14.9 and 4/14.17)."""
        offset = self._offset(block, partition)
        data = self._descriptor(offset, _ENTRY, _EXTENDED_ENTRY)
        kind, form, left = data[27], data[34] & 7, struct.unpack_from("<Q", data, 56)[0]
        fixed = 176 if struct.unpack_from("<H", data)[0] == _ENTRY else 216
        attributes, length = struct.unpack_from("<II", data, fixed - 8)
        start = fixed + attributes
        if form == _EMBEDDED:
            return kind, [(offset + start, min(left, length))]
        table, step = data[start : start + length], {_SHORT: 8, _LONG: 16}[form]
        extents: list[Extent] = []
        while left:
            word, block = struct.unpack_from("<II", table)
            home = struct.unpack_from("<H", table, 8)[0] if form == _LONG else partition
            state, size, table = word >> 30, min(word & 0x3FFFFFFF, left), table[step:]
            if not size or len(extents) > MAX_FILES:
                raise UnreadableError("a UDF file entry is damaged")
            if state == 3:
                more = self._descriptor(self._offset(block, home), _MORE_EXTENTS)
                table = more[24 : 24 + struct.unpack_from("<I", more, 20)[0]]
                size = 0
            extents.append((None if state else self._offset(block, home), size))
            left -= size
        return kind, extents


def _text(field: bytes) -> str:
    """OSTA Compressed Unicode: the first byte is the number of bits a character."""
    return field[1:].decode("utf-16-be" if field[:1] == b"\x10" else "latin-1", "replace")
