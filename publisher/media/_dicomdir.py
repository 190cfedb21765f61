"""The DICOMDIR file: a tree of records, linked by byte offsets (PS3.3 F.3)."""

import io
import itertools
import struct
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from publisher._errors import UnreadableError
from publisher.dicom._text import decode_text

DIRECTORY_CLASS = "1.2.840.10008.1.3.10"
#: Room for about half a million records.
MAX_DICOMDIR_BYTES = 256 << 20

_LONG_VRS = {"SQ", "UC", "UR", "UT", "UV"}
# Item tag and length; offset of the next record; in-use flag; offset of the first record below.
_LINKS = struct.Struct("<4sI8sI10s8sI")
_NEXT, _BELOW = b"\x04\x00\x00\x14UL\x04\x00", b"\x04\x00\x20\x14UL\x04\x00"
_IN_USE = b"\x04\x00\x10\x14US\x02\x00\xff\xff"
_ITEM = b"\xfe\xff\x00\xe0"
#: The standard's deepest branch has five levels.
_MAX_DEPTH = 32


@dataclass(eq=False, slots=True)
class Record:
    kind: str
    #: The record's elements from Directory Record Type on, in Explicit VR Little Endian.
    body: bytes
    #: With "/"; empty for a record that references no file.
    file_id: str = ""
    below: list["Record"] = field(default_factory=list)
    #: Of a record that was read: the values that its file must have, by keyword.
    says: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Directory:
    id: str
    uid: str
    roots: Sequence[Record]
    #: The elements that name a File-set Descriptor File, if there is one.
    descriptor: bytes = b""
    #: How many records that are in use no offset leads to.
    orphans: int = 0


def element(tag: int, vr: str, value: bytes) -> bytes:
    if len(value) & 1:
        value += b"\0" if vr == "UI" else b" "
    layout = "<HH2s2xI" if vr in _LONG_VRS else "<HH2sH"
    return struct.pack(layout, tag >> 16, tag & 0xFFFF, vr.encode(), len(value)) + value


def item(elements: bytes) -> bytes:
    return _ITEM + struct.pack("<I", len(elements)) + elements


def walk(
    records: Sequence[Record], above: tuple[Record, ...] = ()
) -> Iterator[tuple[Record, tuple[Record, ...]]]:
    """Each record, depth first, with those above it."""
    for record in records:
        yield record, above
        if record.below:
            yield from walk(record.below, (*above, record))


def encode_directory(directory: Directory, header: bytes) -> bytes:
    """The whole file. Offsets count from the start of `header`, the preamble included."""
    opening = element(0x00041130, "CS", directory.id.encode()) + directory.descriptor
    # Two offsets, the consistency flag and the head of the sequence come before the records.
    start = at = len(header) + len(opening) + 12 + 12 + 10 + 12
    offsets = {}
    for record, _ in walk(directory.roots):
        offsets[record] = at
        at += _LINKS.size + len(record.body)
    following = {
        record: offsets[after]
        for level in (directory.roots, *(each.below for each in offsets if each.below))
        for record, after in itertools.pairwise(level)
    }
    first, last = (offsets[directory.roots[n]] if offsets else 0 for n in (0, -1))
    parts = [
        header,
        opening,
        element(0x00041200, "UL", struct.pack("<I", first)),
        element(0x00041202, "UL", struct.pack("<I", last)),
        element(0x00041212, "US", b"\0\0"),
        struct.pack("<HH2s2xI", 0x0004, 0x1220, b"SQ", at - start),
    ]
    for record in offsets:
        length = _LINKS.size - 8 + len(record.body)
        below = offsets[record.below[0]] if record.below else 0
        parts.append(
            _LINKS.pack(_ITEM, length, _NEXT, following.get(record, 0), _IN_USE, _BELOW, below)
        )
        parts.append(record.body)
    return b"".join(parts)


def parse_directory(data: bytes) -> Directory:
    """Anyone's DICOMDIR, followed by its offsets as an importer follows it."""
    # Publishing reads no DICOMDIR, and starts sooner without pydicom.
    from pydicom import dcmread

    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = dcmread(io.BytesIO(data), force=True)
            unvisited = {each.seq_item_tell: each for each in dataset.DirectoryRecordSequence}
            first = dataset.OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity
            roots = _level(first, unvisited, 0)
            return Directory(
                _string(dataset, 0x00041130),
                _string(dataset.file_meta, 0x00020003),
                roots,
                _encode(dataset, 0x00041141, 0x00041142),
                sum(each.get("RecordInUseFlag") != 0 for each in unvisited.values()),
            )
    except UnreadableError:
        raise
    except Exception as error:  # pydicom raises many kinds on damaged input.
        # Its message may quote a value, and so a patient's name.
        raise UnreadableError("DICOMDIR is damaged: its records cannot be parsed.") from error


_SAID = {
    "ReferencedSOPClassUIDInFile": 0x00041510,
    "ReferencedSOPInstanceUIDInFile": 0x00041511,
    "ReferencedTransferSyntaxUIDInFile": 0x00041512,
    "StudyInstanceUID": 0x0020000D,
    "SeriesInstanceUID": 0x0020000E,
}


def _level(offset: int, unvisited: dict[int, Any], depth: int) -> list[Record]:
    records = []
    while offset:
        if offset not in unvisited or depth > _MAX_DEPTH:
            raise UnreadableError(f"DICOMDIR is damaged: offset {offset} leads to no new record.")
        found = unvisited.pop(offset)
        record = Record(
            _string(found, 0x00041430),
            b"",
            "/".join(part.strip() for part in _string(found, 0x00041500).split("\\")),
            _level(found.get("OffsetOfReferencedLowerLevelDirectoryEntity"), unvisited, depth + 1),
            {name: _string(found, tag) for name, tag in _SAID.items() if tag in found},
        )
        if record.kind == "PATIENT":
            patient_id, character_set = _string(found, 0x00100020), _string(found, 0x00080005)
            record.says["PatientID"] = decode_text(
                patient_id.encode("latin-1", "replace"), character_set.encode("latin-1")
            )
        if found.get("RecordInUseFlag") != 0:
            # Last, because pydicom may decode the elements to write them.
            record.body = _encode(found, 0x00041430, 0xFFFFFFFF)
            records.append(record)
        offset = found.get("OffsetOfTheNextDirectoryRecord")
    return records


def _string(dataset: Any, tag: int) -> str:
    value = dataset.get_item(tag).value if tag in dataset else ""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return (value if isinstance(value, str) else "\\".join(value or ())).strip(" \0")


def _encode(dataset: Any, first: int, last: int) -> bytes:
    """A range of elements, byte for byte unless they came in another transfer syntax."""
    from pydicom.filebase import DicomBytesIO
    from pydicom.filewriter import correct_ambiguous_vr_element, write_data_element

    out = DicomBytesIO()
    out.is_little_endian, out.is_implicit_VR = True, False
    same = dataset.original_encoding == (False, True)
    for tag in sorted(map(int, dataset.keys())):
        if first <= tag <= last and tag & 0xFFFF:
            found = dataset.get_item(tag)
            if not same:
                found = correct_ambiguous_vr_element(dataset[tag], dataset, True)
            text_was_decoded = not found.is_raw
            encodings = dataset.get("SpecificCharacterSet") if text_was_decoded else None
            write_data_element(out, found, encodings)
    return out.getvalue()
