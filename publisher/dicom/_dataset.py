"""A parsed data set whose values stay in the file until they are asked for."""

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import NotDicomError, UnreadableError
from publisher.dicom import _syntaxes
from publisher.dicom._dictionary import SPACE_PADDED_VRS, WORD_SIZE, dictionary_vr
from publisher.dicom._meta import ascii_value, meta_elements
from publisher.dicom._parser import (
    FRAGMENTS,
    PIXEL_DATA,
    Elements,
    Encoding,
    Parser,
    has_vr,
)
from publisher.dicom._source import InflatedSource, Source

_DIRECTORY_STORAGE = "1.2.840.10008.1.3.10"
_EXTENDED_OFFSET_TABLE = 0x7FE00001
#: How JPEG and JPEG 2000 codestreams begin.
JPEG_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51")
_MAX_SMALL_VALUE = 4096
_INTEGER = re.compile(rb"\s*([+-]?\d{1,12})(\.0*)?[\s\0]*(\\|\Z)")


@dataclass(slots=True)
class DataSet:
    parser: Parser
    elements: Elements
    parent: "DataSet | None" = None

    def value(self, tag: int) -> bytes:
        """The start of a value, which is all of any that describes something; empty if absent."""
        element = self.elements.get(tag)
        if element is None or element[0] == "SQ":
            return b""
        return self.parser.source.read(element[1], min(element[2], _MAX_SMALL_VALUE))

    def code(self, tag: int) -> str:
        return ascii_value(self.value(tag))

    def integer(self, tag: int) -> int | None:
        """The first value of an unsigned binary or a textual number."""
        value = self.value(tag)
        if not value:
            return None
        vr, _, _, encoding, _ = self.elements[tag]
        if vr in SPACE_PADDED_VRS:
            match = _INTEGER.match(value)
            return int(match[1]) if match else None
        return int.from_bytes(value[: WORD_SIZE.get(vr, 2)], "big" if encoding.big else "little")

    def inherited(self, tag: int) -> int | None:
        """The number in this data set, or else in the nearest one around it."""
        number = self.integer(tag)
        return self.parent.inherited(tag) if number is None and self.parent else number

    def items(self, tag: int) -> Iterator["DataSet"]:
        element = self.elements.get(tag)
        if element and element[0] == "SQ":
            for item in self.parser.items(element):
                yield DataSet(self.parser, item, self)

    @property
    def encapsulated(self) -> bool:
        return PIXEL_DATA in self.elements and self.elements[PIXEL_DATA][0] == FRAGMENTS


@dataclass(frozen=True, slots=True)
class DicomFile:
    #: The file's own bytes, which for a deflated one are not those that `root` reads.
    source: Source
    data_offset: int
    #: What the data set is encoded in, which File Meta Information may have got wrong.
    transfer_syntax: str
    root: DataSet


@contextlib.contextmanager
def open_source(path: Path) -> Iterator[Source]:
    # Without O_NONBLOCK a named pipe among the files would be waited on for ever.
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise NotDicomError("not a regular file")
        yield Source(descriptor)
    finally:
        os.close(descriptor)


def parse_file(source: Source) -> DicomFile:
    if not source.size:
        raise NotDicomError("the file is empty")
    meta, data_offset = meta_elements(source)
    if ascii_value(meta.get(0x0002, b"")) == _DIRECTORY_STORAGE:
        raise NotDicomError("a DICOMDIR is not an instance")
    declared = ascii_value(meta.get(0x0010, b""))
    data, start = source, data_offset
    if declared in _syntaxes.DEFLATED_SYNTAXES:
        try:
            data, start = InflatedSource(source, data_offset), 0
        except UnreadableError:
            if not _starts_like_an_instance(source.read(start, 8), source.size - start):
                raise
    first = data.read(start, 8)
    if not data_offset and not _starts_like_an_instance(first, data.size):
        raise NotDicomError("not a DICOM file")
    if len(first) < 8:
        raise UnreadableError("the file is cut short: no data set follows its header")

    encoding = _encoding(first, declared)
    parser = Parser(data)
    root = DataSet(parser, parser.data_set(start, encoding))
    if 0x00041220 in root.elements and 0x00080018 not in root.elements:
        raise NotDicomError("a DICOMDIR is not an instance")

    if data is not source:
        actual = declared
    elif encoding.big:
        actual = _syntaxes.EXPLICIT_BIG
    else:
        actual = _syntaxes.EXPLICIT_LITTLE if encoding.explicit else _syntaxes.IMPLICIT_LITTLE
    if declared and declared not in _syntaxes.NATIVE_SYNTAXES:
        if not _holds_native_pixels(root, declared):
            parser.regular &= encoding == Encoding(explicit=True, big=False)
            actual = declared
    elif parser.met_encapsulated or _EXTENDED_OFFSET_TABLE in root.elements:
        parser.regular = False
    if declared and actual != declared:
        parser.regular = False
    # Command and meta elements have no place in a stored data set (PS3.10 7.2).
    if root.elements and min(root.elements) < 0x00030000:
        parser.regular = False
    return DicomFile(source, data_offset, actual, root)


def _holds_native_pixels(root: DataSet, syntax: str) -> bool:
    """Under a compressed syntax: whether the pixel data was in fact left uncompressed."""
    if PIXEL_DATA not in root.elements or root.encapsulated:
        return False
    _, at, length, encoding, _ = root.elements[PIXEL_DATA]
    if syntax == _syntaxes.GE_BIG_ENDIAN_PIXELS:
        root.elements[PIXEL_DATA] = ("OW", at, length, Encoding(explicit=False, big=True), None)
        return False
    start = root.parser.source.read(at, min(length, 4))
    if start != b"\xfe\xff\x00\xe0":
        return syntax.startswith(_syntaxes.IMPLICIT_LITTLE) and not start.startswith(JPEG_STARTS)
    # Encapsulated after all, by a writer that gave the element a defined length.
    root.elements[PIXEL_DATA] = (FRAGMENTS, at, length, encoding, None)
    root.parser.regular = False
    return False


def _encoding(first: bytes, declared: str = "") -> Encoding:
    """Instances start with a low group, so the first element shows byte order and VR style."""
    if first[:4] == bytes(4):
        big = first[6:8] == b"\0\4"
    elif bool(first[0]) != bool(first[1]):
        big = bool(first[1])
    else:
        big = declared == _syntaxes.EXPLICIT_BIG
    return Encoding(has_vr(first), big)


def _starts_like_an_instance(first: bytes, size: int) -> bool:
    """For bytes that no DICM prefix vouches for."""
    if len(first) < 8:
        return False
    explicit, big = _encoding(first)
    group, number, length = (
        int.from_bytes(part, "big" if big else "little")
        for part in (first[:2], first[2:4], first[4:])
    )
    if group not in (0, 8) or (number > 0x18 and not explicit):
        return False
    vr = dictionary_vr(group << 16 | number)
    if explicit:
        return first[4:6] in (vr.encode(), b"UN")
    return length == 4 if vr == "UL" else bool(group) and vr != "UN" and length < min(size, 1024)
