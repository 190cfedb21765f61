"""Writes a parsed data set as Explicit VR Little Endian. Values keep their bytes: text is never
decoded, and binary values change only in byte order."""

import array
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO

from publisher._errors import UnreadableError
from publisher.dicom._dataset import DataSet
from publisher.dicom._dictionary import (
    MAX_SHORT_LENGTH,
    OB_OR_OW,
    SHORT_VRS,
    SPACE_PADDED_VRS,
    US_OR_SS,
    WORD_SIZE,
    dictionary_vr,
    tag_name,
)
from publisher.dicom._parser import FRAGMENTS, ITEM, PIXEL_DATA, SEQUENCE_END, UNDEFINED
from publisher.dicom._pixels import BITS_ALLOCATED, PIXEL_REPRESENTATION
from publisher.dicom._source import CHUNK

_WAVEFORM_BITS_ALLOCATED, _WAVEFORM_DATA = 0x54001004, 0x54001010
_TRAILING_PADDING = 0xFFFCFFFC
_ARRAY_CODES = {2: "H", 4: "I", 8: "Q"}
_short_header = struct.Struct("<HH2sH").pack
_long_header = struct.Struct("<HH2s2xI").pack
_item_header = struct.Struct("<HHI").pack

#: Tags to set to a VR and value, or with None to leave out.
Changes = Mapping[int, tuple[str, bytes] | None]


def element_header(tag: int, vr: str, length: int) -> bytes:
    pack = _short_header if vr in SHORT_VRS else _long_header
    return pack(tag >> 16, tag & 0xFFFF, vr.encode(), length)


class Writer:
    """Sequences and items get defined lengths; group lengths, being retired, are left out."""

    def __init__(self, out: BinaryIO) -> None:
        self.out = out
        #: What the operator should know of the result.
        self.warnings: dict[str, None] = {}

    def data_set(self, data: DataSet, changes: Changes | None = None) -> None:
        changes = changes or {}
        for tag in sorted(data.elements.keys() | changes.keys()):
            if tag in changes:
                if change := changes[tag]:
                    self.value(tag, *change)
            elif tag & 0xFFFF and tag != _TRAILING_PADDING and (data.parent or tag >= 0x00030000):
                self.element(data, tag)

    def element(self, data: DataSet, tag: int) -> None:
        vr, at, length, encoding, _ = data.elements[tag]
        if vr == "SQ":
            self.sequence(tag, data.items(tag))
            return
        if vr == FRAGMENTS:
            self.fragments(data, tag)
            return
        if vr in (US_OR_SS, OB_OR_OW):
            vr = _settle(vr, data, tag)
        word = self._word_size(data, tag, vr) if encoding.big else 1
        if length > MAX_SHORT_LENGTH:
            vr = "UN" if vr in SHORT_VRS else vr
            if vr == "UN" and dictionary_vr(tag) != "UN":
                self.warnings[
                    f"{tag_name(tag)} is too long for its VR in an explicit syntax and is written "
                    "as UN (PS3.5 6.2.2), which some planning systems cannot read"
                ] = None
        source = data.parser.source
        if length <= CHUNK:
            self.value(tag, vr, _swapped(source.read(at, length), word))
            return
        self.out.write(element_header(tag, vr, length + (length & 1)))
        for chunk in source.chunks(at, length):
            self.out.write(_swapped(chunk, word))
        self.out.write(_padding(vr) * (length & 1))

    def value(self, tag: int, vr: str, value: bytes) -> None:
        if len(value) & 1:
            value += _padding(vr)
        self.out.write(element_header(tag, vr, len(value)) + value)

    def sequence(self, tag: int, items: Iterable[DataSet]) -> None:
        with self._measured(element_header(tag, "SQ", 0)):
            for item in items:
                with self._measured(_item_header(ITEM >> 16, ITEM & 0xFFFF, 0)):
                    self.data_set(item)

    def fragments(self, data: DataSet, tag: int) -> None:
        """Encapsulated data, copied as it is."""
        _, at, length, _, _ = data.elements[tag]
        self.out.write(element_header(tag, "OB", UNDEFINED))
        for start, size in data.parser.fragments(at, at + length):
            self.out.write(_item_header(ITEM >> 16, ITEM & 0xFFFF, size))
            self.out.writelines(data.parser.source.chunks(start, size))
        self.out.write(_item_header(SEQUENCE_END >> 16, SEQUENCE_END & 0xFFFF, 0))

    @contextmanager
    def _measured(self, header: bytes) -> Iterator[None]:
        """Write a header that ends in a length, and fill that in afterwards."""
        self.out.write(header)
        start = self.out.tell()
        yield
        end = self.out.tell()
        if end - start >= UNDEFINED:
            raise UnreadableError("a sequence is longer than the limit of 4 GiB")
        self.out.seek(start - 4)
        self.out.write(struct.pack("<I", end - start))
        self.out.seek(end)

    def _word_size(self, data: DataSet, tag: int, vr: str) -> int:
        if tag == PIXEL_DATA and vr in ("OW", "OB"):
            bits = data.integer(BITS_ALLOCATED) or 0
            if bits in (32, 64):
                self.warnings[
                    f"{bits}-bit big endian pixels were swapped as whole cells; some writers mean "
                    "16-bit words, so check the values against the sender's"
                ] = None
            if bits in (16, 32, 64):
                return bits // 8
        return WORD_SIZE.get(vr, 1)


def _settle(vr: str, data: DataSet, tag: int) -> str:
    """The VR of an element for which the dictionary allows two (PS3.5 8.2, 8.3, A.1)."""
    if vr == US_OR_SS:
        return "SS" if data.inherited(PIXEL_REPRESENTATION) == 1 else "US"
    in_waveform = tag >> 16 == _WAVEFORM_DATA >> 16
    return "OB" if in_waveform and data.inherited(_WAVEFORM_BITS_ALLOCATED) == 8 else "OW"


def _padding(vr: str) -> bytes:
    return b" " if vr in SPACE_PADDED_VRS else b"\0"


def _swapped(value: bytes, word: int) -> bytes:
    if word == 1:
        return value
    whole = len(value) - len(value) % word
    words = array.array(_ARRAY_CODES[word], value[:whole])
    words.byteswap()
    return words.tobytes() + value[whole:]
