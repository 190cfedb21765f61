"""Finds the elements of a data set (PS3.5 7) without reading their values.

It forgives the faults of real writers wherever only one reading is possible, and notes that the
bytes then cannot be copied as they are. It never guesses its way past missing data.
"""

import struct
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from publisher._errors import UnreadableError
from publisher.dicom._dictionary import LONG_VRS, SHORT_VRS, dictionary_vr, fitting_vr, tag_name
from publisher.dicom._source import Source

MAX_NESTING = 64
MAX_ELEMENTS_IN_DATA_SET = 100_000
#: Items and fragments count too. Deflate can pack hundreds of millions into a small file.
MAX_ELEMENTS_IN_FILE = 10_000_000
#: Past this many elements, items are parsed again when wanted, so memory stays bounded.
_RETAINED_ELEMENTS = 100_000
#: Before the pixel data, more unreadable bytes than this are lost content rather than junk.
_MAX_EARLY_JUNK = 256
#: Inside an item, more zero bytes than this are lost content rather than padding.
_MAX_ITEM_PADDING = 16

ITEM, ITEM_END, SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
UNDEFINED = 0xFFFFFFFF
PIXEL_DATA = 0x7FE00010
#: Stands in for the VR of encapsulated pixel data.
FRAGMENTS = "fragments"

_SHORT = {vr.encode(): vr for vr in SHORT_VRS}
_LONG = {vr.encode(): vr for vr in LONG_VRS}
_EXPLICIT = (struct.Struct("<HH2sH").unpack_from, struct.Struct(">HH2sH").unpack_from)
_IMPLICIT = (struct.Struct("<HHI").unpack_from, struct.Struct(">HHI").unpack_from)
_LENGTH = (struct.Struct("<I").unpack_from, struct.Struct(">I").unpack_from)


class Encoding(NamedTuple):
    explicit: bool
    big: bool


IMPLICIT = Encoding(explicit=False, big=False)

#: VR, position of the value, its length with any delimiter, the value's encoding, and a sequence's
#: items if they were retained. A plain tuple, because one is made for every element of every file.
Element = tuple[str, int, int, Encoding, "list[Elements] | None"]
Elements = dict[int, Element]


def has_vr(header: bytes) -> bool:
    """Whether the element that starts with these bytes looks explicit."""
    return header[4:6] in _SHORT or header[4:6] in _LONG


class Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        #: False once something was met that a strict reader would stumble over.
        self.regular = True
        #: What was passed over, for the operator.
        self.warnings: dict[str, None] = {}
        #: Bytes that explicit VRs will add to the elements that came without.
        self.growth = 0
        #: Some pixel data, perhaps only an icon's, is encapsulated.
        self.met_encapsulated = False
        self._count = 0
        self._walked = False

    def data_set(self, start: int, encoding: Encoding) -> Elements:
        """The top-level elements, after walking everything to the end of the source."""
        found, _ = self._elements(start, self.source.size, encoding, 0, delimited=False)
        self._walked = True
        return found

    def items(self, sequence: Element) -> Iterable[Elements]:
        _, at, length, encoding, retained = sequence
        if retained is not None:
            return retained
        return self._items(at, at + length, encoding, 1, delimited=False)

    def fragments(self, at: int, end: int) -> Iterator[tuple[int, int]]:
        """Position and length of each item of encapsulated pixel data (PS3.5 A.4)."""
        while at < end:
            if at + 8 > end:
                raise self._cut_short(PIXEL_DATA, end)
            group, element, length = _IMPLICIT[0](self.source.read(at, 8))
            tag, at = group << 16 | element, at + 8
            if tag == SEQUENCE_END:
                return
            self._tally(1)
            if tag == ITEM_END:
                self.regular = False
                continue
            if tag != ITEM or length == UNDEFINED:
                raise UnreadableError(f"the compressed pixel data is damaged at byte {at - 8:,}")
            if at + length > end:
                raise self._cut_short(PIXEL_DATA, end)
            if length & 1:
                self.regular = False
            yield at, length
            at += length

    def _elements(
        self, at: int, end: int, encoding: Encoding, depth: int, delimited: bool
    ) -> tuple[Elements, int]:
        """One data set, and the position after it."""
        found: Elements = {}
        explicit, big = encoding
        unpack_explicit, unpack_implicit, short_vr = _EXPLICIT[big], _IMPLICIT[big], _SHORT.get
        window, base, window_end = b"", 0, 0
        last, extra = -1, 0
        group_lengths = []
        while at < end:
            if at + 12 > window_end:
                window, base = self.source.window(at, 12)
                window_end = base + len(window)
                if len(found) + extra > MAX_ELEMENTS_IN_DATA_SET:
                    raise UnreadableError(
                        f"a data set has more than the limit of {MAX_ELEMENTS_IN_DATA_SET:,} "
                        "elements"
                    )
            if at + 8 > end:
                if depth or not self._is_junk(at, last, could_be_element=True):
                    raise self._cut_short(last, end)
                break
            if explicit:
                group, number, code, length = unpack_explicit(window, at - base)
                vr = short_vr(code)
            else:
                group, number, length = unpack_implicit(window, at - base)
                vr = None
            tag = group << 16 | number
            # Nearly every element of an explicit data set is this plain.
            if vr and last < tag < ITEM and number and not length & 1 and at + 8 + length <= end:
                at += 8
                found[tag] = (vr, at, length, encoding, None)
                at += length
                last = tag
                continue

            if tag in (ITEM, ITEM_END, SEQUENCE_END):
                if delimited and tag == ITEM_END:
                    at, delimited = at + 8, False
                    break
                self.regular = False
                if delimited:  # The item lacks its own delimiter.
                    delimited = False
                    break
                at, extra = self._past_stray(tag, at, end, big), extra + 1
                continue
            if tag == 0 and not any(window[at - base : at - base + 8]):
                self.regular = False
                after = self._past_zeros(at, end)
                if depth and after - at > _MAX_ITEM_PADDING:
                    raise UnreadableError(f"a sequence is damaged at byte {at:,}: it is blank")
                at, extra = after, extra + 1
                continue
            try:
                element = self._element(tag, at, end, encoding, depth)
            except UnreadableError:
                header = window[at - base : at - base + 8]
                known = has_vr(header) if explicit else _could_follow(tag, last)
                if depth or not self._is_junk(at, last, could_be_element=known):
                    raise
                break
            if tag <= last:
                self.regular, extra = False, extra + (tag in found)
                if tag in found and not self._same(found[tag], element):
                    self.warnings[f"{tag_name(tag)} came twice; the later value was kept"] = None
            else:
                last = tag
            if not number:
                group_lengths.append(tag)
            found[tag] = element
            at = element[1] + element[2]
        if delimited:
            self.regular = False
        if group_lengths and self.regular:
            self.regular = self._group_lengths_hold(found, group_lengths)
        self._tally(len(found) + extra + 1)
        return found, at

    def _tally(self, count: int) -> None:
        self._count += count
        if self._count > MAX_ELEMENTS_IN_FILE and not self._walked:
            raise UnreadableError(
                f"it has more than the limit of {MAX_ELEMENTS_IN_FILE:,} elements"
            )

    def _element(self, tag: int, at: int, end: int, encoding: Encoding, depth: int) -> Element:
        window, base = self.source.window(at, 12)
        vr = None
        if not encoding.explicit:
            length, at = _LENGTH[encoding.big](window, at - base + 4)[0], at + 8
        else:
            _, _, code, length = _EXPLICIT[encoding.big](window, at - base)
            if vr := _SHORT.get(code):
                at += 8
            elif vr := _LONG.get(code):
                if at + 12 > end:
                    raise self._cut_short(tag, end)
                length, at = _LENGTH[encoding.big](window, at - base + 8)[0], at + 12
            else:
                self.regular = False
                length, at = self._length_without_vr(tag, at, end, encoding.big)
        if length != UNDEFINED and at + length > end:
            raise self._cut_short(tag, end)

        labelled = vr
        if vr == "UN":
            encoding = IMPLICIT  # Whatever the transfer syntax (PS3.5 6.2.2).
        if vr is None or (vr == "UN" and not tag & 0x10000):
            vr = fitting_vr(tag, 0 if length == UNDEFINED else length)
            if labelled and vr != "UN":
                self.regular = False
            if not labelled and vr not in SHORT_VRS:
                self.growth += 4

        if length == UNDEFINED:
            if tag == PIXEL_DATA or (labelled in ("OB", "OW") and dictionary_vr(tag) != "SQ"):
                self.regular &= labelled == "OB"
                self.met_encapsulated |= tag == PIXEL_DATA
                return FRAGMENTS, at, self._fragments_end(at, end) - at, encoding, None
            self.regular &= labelled in (None, "SQ", "UN")
            return self._sequence(at, end, encoding, depth, delimited=True)
        if vr == "SQ":
            try:
                return self._sequence(at, at + length, encoding, depth, delimited=False)
            except UnreadableError:
                if labelled != "UN":
                    raise
                vr = "UN"
        if length & 1:
            self.regular = False
        return vr, at, length, encoding, None

    def _sequence(
        self, at: int, end: int, encoding: Encoding, depth: int, delimited: bool
    ) -> Element:
        if depth >= MAX_NESTING:
            raise UnreadableError(f"sequences are nested deeper than the limit of {MAX_NESTING}")
        retained: list[Elements] | None = []
        items = self._items(at, end, encoding, depth + 1, delimited)
        while True:
            try:
                item = next(items)
            except StopIteration as finished:
                return "SQ", at, finished.value - at, encoding, retained
            if retained is not None and self._count < _RETAINED_ELEMENTS:
                retained.append(item)
            else:
                retained = None

    def _items(
        self, at: int, end: int, encoding: Encoding, depth: int, delimited: bool
    ) -> Generator[Elements, None, int]:
        """Each item of a sequence; returns the position after the sequence."""
        while at < end or delimited:
            if at + 8 > end:
                raise self._cut_short(None, end)
            header = self.source.read(at, 16)
            if header[:2] == (b"\xfe\xff" if encoding.big else b"\xff\xfe"):
                self.regular = False
                encoding = Encoding(encoding.explicit, not encoding.big)
            group, number, length = _IMPLICIT[encoding.big](header)
            tag, at = group << 16 | number, at + 8
            if tag == SEQUENCE_END and delimited:
                break
            if tag in (SEQUENCE_END, ITEM_END):
                self.regular = False
                self._tally(1)
                continue
            if tag != ITEM:
                raise UnreadableError(f"a sequence is damaged at byte {at - 8:,}: no item is there")
            item_end = end if length == UNDEFINED else at + length
            if item_end > end:
                if delimited:
                    raise self._cut_short(None, end)
                self.regular, item_end = False, end
            inner = encoding
            if not encoding.explicit and _explicit_after_all(header[8:], item_end - at):
                self.regular, inner = False, Encoding(True, encoding.big)
            item, at = self._elements(at, item_end, inner, depth, length == UNDEFINED)
            yield item
        return at

    def _fragments_end(self, at: int, end: int) -> int:
        for start, length in self.fragments(at, end):
            at = start + length
        while at + 8 <= end:
            at += 8
            if self.source.read(at - 8, 4) == b"\xfe\xff\xdd\xe0":
                return at
        raise self._cut_short(PIXEL_DATA, end)

    def _length_without_vr(self, tag: int, at: int, end: int, big: bool) -> tuple[int, int]:
        """Length and position of the value where an explicit data set has no known VR.

        It is an implicit element, a blank VR, or a VR newer than we are: whichever leads to a
        next element.
        """
        header = self.source.read(at, 12).ljust(12, b"\xff")
        implicit, short = _LENGTH[big](header, 4)[0], _EXPLICIT[big](header)[3]
        if implicit == UNDEFINED:
            return implicit, at + 8
        readings = [(implicit, at + 8), (short, at + 8)]
        if not short and header[4:6].isalpha():
            readings.insert(0, (_LENGTH[big](header, 8)[0], at + 12))
        for length, start in readings:
            if start + length == end:
                return length, start
            if start + length + 8 <= end:
                group, number, _ = _IMPLICIT[big](self.source.read(start + length, 8))
                if _could_follow(group << 16 | number, tag):
                    return length, start
        raise UnreadableError(f"the data set is damaged at byte {at:,}: no element is there")

    def _past_stray(self, tag: int, at: int, end: int, big: bool) -> int:
        length: int = _IMPLICIT[big](self.source.read(at, 8))[2]
        if tag != ITEM or length in (0, UNDEFINED):
            return at + 8
        if at + 8 + length > end:
            raise self._cut_short(tag, end)
        self.warnings[f"an item of {length:,} bytes outside any sequence was left out"] = None
        return at + 8 + length

    def _past_zeros(self, at: int, end: int) -> int:
        zeros = 0
        for start in range(at, end, 4096):
            block = self.source.read(start, min(4096, end - start))
            rest = len(block.lstrip(b"\0"))
            zeros += len(block) - rest
            if rest:
                return at + zeros // 8 * 8
        return end

    def _is_junk(self, at: int, last: int, could_be_element: bool) -> bool:
        """Whether the unreadable rest of the file is no part of the data set."""
        length = self.source.size - at
        padding = length < 8 and self.source.read(at, length) in (bytes(length), b"\n", b"\r\n")
        if not padding:
            if last < PIXEL_DATA and (could_be_element or length > _MAX_EARLY_JUNK or last < 0):
                return False
            if could_be_element and length >= 8:
                return False
            self.warnings[f"{length:,} stray bytes after the data set were left out"] = None
        self.regular = False
        return True

    def _same(self, one: Element, other: Element) -> bool:
        ours, theirs = self.source.chunks(*one[1:3]), self.source.chunks(*other[1:3])
        return one[2] == other[2] and all(a == b for a, b in zip(ours, theirs, strict=True))

    def _group_lengths_hold(self, found: Elements, tags: list[int]) -> bool:
        ends = {tag >> 16: element[1] + element[2] for tag, element in found.items()}
        for tag in tags:
            _, at, length, encoding, _ = found[tag]
            if length != 4:
                return False
            if _LENGTH[encoding.big](self.source.read(at, 4))[0] != ends[tag >> 16] - at - 4:
                return False
        return True

    def _cut_short(self, tag: int | None, end: int) -> UnreadableError:
        where = "in a sequence" if tag is None else f"at {tag_name(max(tag, 0))}"
        if tag == PIXEL_DATA:
            where = "in its pixel data"
        if end == self.source.size:
            return UnreadableError(f"the data set is cut short {where}")
        return UnreadableError(f"the data set is damaged {where}: a value overruns its item")


def _could_follow(tag: int, last: int) -> bool:
    """Whether a tag is likely to be the next element's rather than four arbitrary bytes."""
    if tag in (ITEM, ITEM_END, SEQUENCE_END):
        return True
    if tag <= last:
        return False
    if tag & 0x10000:
        return tag >> 16 == last >> 16 or tag & 0xFFFF <= 0xFF
    return tag >> 16 == last >> 16 or dictionary_vr(tag) != "UN"


def _explicit_after_all(header: bytes, room: int) -> bool:
    """Some writers leave a sequence explicit when they label it UN or go to implicit VR."""
    if len(header) < 8 or room < 8 or not has_vr(header):
        return False
    group, number, length = _IMPLICIT[0](header)
    return bool(length > room or dictionary_vr(group << 16 | number).encode() == header[4:6])
