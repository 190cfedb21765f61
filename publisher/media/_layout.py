"""The file systems of a disc image, made by pycdlib: everything but the files' own bytes."""

import io
import os
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any

import pycdlib
from pycdlib.dates import DirectoryRecordDate
from pycdlib.udf import UDFTimestamp

from publisher._errors import HeldError, UsageError
from publisher.media._disc import SECTOR
from publisher.media._names import disc_names

#: ISO 9660 level 1 gives a file one extent, with a length of 32 bits. pycdlib starts a second
#: one within the last sector before 4 GiB.
MAX_FILE_BYTES = 2**32 - SECTOR
#: DVDs are written in blocks of 16 sectors, and UDF wants an anchor in the very last sector.
_DVD_BLOCK = 16
#: ECMA-119 8.4.26 and 8.4.27: where a volume descriptor says when it was created and modified.
_VOLUME_DATES = 813


def sectors_for(size: int) -> int:
    return -(-size // SECTOR)


def check_volume_id(volume_id: str) -> None:
    """The volume identifier is the File-set ID (PS3.10 8.5, PS3.12 F.1.1)."""
    if not re.fullmatch(r"[A-Z0-9_]{0,16}", volume_id):
        raise UsageError(f"{volume_id!r} is no File-set ID: use up to 16 of A-Z, 0-9 and _.")


def count_sectors(sizes: Mapping[str, int], *, udf: bool) -> int:
    """The size of an image that holds files of these paths and sizes."""
    with _volume(sizes, "", udf) as (iso, _):
        return int(iso.pvd.space_size)


def lay_out(
    sizes: Mapping[str, int], *, volume_id: str, created: datetime, udf: bool
) -> tuple[bytearray, bytes]:
    """What comes before and after the files, which lie in the order given, in whole sectors."""
    check_volume_id(volume_id)
    with _volume(sizes, volume_id, udf) as (iso, inodes):
        # pycdlib puts shallow files before deep ones; a drive should read in our order.
        filled = [inodes[path] for path, size in sizes.items() if size]
        first = sector = min(inode.extent_location() for inode in filled)
        partition = iso.udf_main_descs.partitions[0].part_start_location if udf else 0
        for inode in filled:
            sector = iso._set_inode(inode, sector, partition)
        _set_dates(iso, created)
        # With no inodes pycdlib writes the structures alone, and leaves the copying to us.
        iso.inodes = []
        frame = _Frame(first * SECTOR, sector * SECTOR, iso.pvd.space_size * SECTOR)
        iso.write_fp(frame)
    stamp = created.strftime("%Y%m%d%H%M%S00").encode() + struct.pack("b", _zone(created) // 15)
    for descriptor in (16, 17):
        at = descriptor * SECTOR + _VOLUME_DATES
        frame.head[at : at + 34] = stamp * 2
        frame.head[at + 51 : at + 68] = stamp
    return frame.head, bytes(frame.tail)


@contextmanager
def _volume(
    sizes: Mapping[str, int], volume_id: str, udf: bool
) -> Iterator[tuple[Any, dict[str, Any]]]:
    for path, size in sizes.items():
        if size > MAX_FILE_BYTES:
            raise HeldError(
                f"{path} would be {size:,} bytes, and a file on an ISO 9660 disc must be smaller "
                "than 4 GiB. Leave it out, or publish it in a compressed form."
            )
    names = disc_names(sizes)
    iso: Any = pycdlib.PyCdlib()
    # Joliet without Rock Ridge: Linux then shows names as they are and finds them in any case.
    # pycdlib's only UDF choice is called 2.60, but what it writes is UDF 1.02.
    iso.new(vol_ident=volume_id, app_ident_str="DISCPUB", joliet=3, udf="2.60" if udf else None)
    try:
        inodes, nothing = {}, io.BytesIO()
        for name in names:
            long = f"/{name.path}"
            paths = {"iso_path": name.short, "joliet_path": long, "udf_path": long if udf else None}
            if name.is_folder:
                iso.add_directory(**paths)
            else:
                iso.add_fp(nothing, sizes[name.path], **paths)
                inodes[name.path] = iso.inodes[-1]
        iso.force_consistency()
        if udf:
            _fill_last_block(iso)
        yield iso, inodes
    finally:
        # This also empties the class-wide caches that would keep the whole tree alive.
        iso.close()


def _fill_last_block(iso: Any) -> None:
    size = iso.pvd.space_size + -iso.pvd.space_size % _DVD_BLOCK
    iso.pvd.space_size = iso.joliet_vd.space_size = size
    sequences = (iso.udf_main_descs, iso.udf_reserve_descs)
    iso.udf_anchors[-1].set_extent_location(
        size - 1, *(sequence.pvds[0].extent_location() for sequence in sequences)
    )


def _zone(moment: datetime) -> int:
    """Minutes east of Greenwich."""
    return (moment.utcoffset() or timedelta()) // timedelta(minutes=1)


def _set_dates(iso: Any, created: datetime) -> None:
    """Date every file and folder as the disc is dated (PS3.12 F.1.3), not by the clock."""
    if created.tzinfo is None:
        created = created.replace(tzinfo=UTC)
    year, *rest = created.timetuple()[:6]
    date = DirectoryRecordDate()
    date.parse(struct.pack("6Bb", year - 1900, *rest, _zone(created) // 15))
    records = [iso.pvd.root_directory_record(), iso.joliet_vd.root_directory_record()]
    while records:
        record = records.pop()
        record.date = date
        records += record.children
    stamp = UDFTimestamp()
    stamp.parse(struct.pack("<HH5B3x", 0x1000 | _zone(created) & 0xFFF, year, *rest))
    entries = [iso.udf_root] if iso.udf_root else []
    while entries:
        entry = entries.pop()
        entry.access_time = entry.mod_time = entry.attr_time = stamp
        entries += (each.file_entry for each in entry.fi_descs.values() if not each.is_parent())


class _Frame:
    """Stands in for the image file, and keeps what pycdlib writes around the files' bytes."""

    def __init__(self, files_start: int, files_end: int, size: int) -> None:
        self.head = bytearray(files_start)
        self.tail = bytearray(size - files_end)
        self._files_end = files_end
        self._size = size
        self._at = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        self._at = offset + (0, self._at, self._size)[whence]

    def tell(self) -> int:
        return self._at

    def write(self, data: bytes) -> None:
        start, self._at = self._at, self._at + len(data)
        if self._at <= len(self.head):
            self.head[start : self._at] = data
        elif start >= self._files_end and self._at <= self._size:
            self.tail[start - self._files_end : self._at - self._files_end] = data
        else:
            raise RuntimeError(f"pycdlib wrote at byte {start}, where the files belong")
