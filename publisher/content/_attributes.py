"""Lenient, quick reading of attributes by keyword: a value that cannot be read is absent."""

import functools
import math
import struct

from pydicom.datadict import tag_for_keyword

from publisher.dicom._dataset import DataSet
from publisher.dicom._dictionary import OB_OR_OW, US_OR_SS
from publisher.dicom._parser import Element
from publisher.dicom._text import decode_text

#: More than any lookup table, and than any text that a person will read.
_MAX_VALUE = 4 * 2**20
#: Where the sign is in doubt the caller settles it, since writers get it wrong too.
_BINARY = {"SS": "h", "UL": "L", "SL": "l", "FL": "f", "FD": "d"} | dict.fromkeys(
    ("US", "OW", "OB", US_OR_SS, OB_OR_OW), "H"
)

#: The functional groups (PS3.3 C.7.6.16) whose attributes stand in for top-level ones.
_GROUPS = (
    "PixelMeasuresSequence",
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelValueTransformationSequence",
    "FrameVOILUTSequence",
    "FrameContentSequence",
    "FrameAnatomySequence",
    "FramePixelDataPropertiesSequence",
    "PatientOrientationInFrameSequence",
    "MREchoSequence",
    "MRDiffusionSequence",
    "MRImageFrameTypeSequence",
    "SegmentIdentificationSequence",
)


class Attributes:
    def __init__(self, data: DataSet, character_set: bytes = b"") -> None:
        self.data = data
        self._items: dict[str, list[Attributes]] = {}
        self._character_set = self.raw("SpecificCharacterSet") or character_set

    def element(self, key: str | int) -> Element | None:
        return self.data.elements.get(tag_of(key) if isinstance(key, str) else key)

    def raw(self, key: str | int) -> bytes:
        element = self.element(key)
        if element is None or element[0] == "SQ":
            return b""
        return self.data.parser.source.read(element[1], min(element[2], _MAX_VALUE))

    def texts(self, key: str | int) -> list[str]:
        text = self.line(key)
        return [part.strip() for part in text.split("\\")] if text else []

    def text(self, key: str | int) -> str:
        return next(iter(self.texts(key)), "")

    def line(self, key: str | int) -> str:
        """The whole value, backslashes included."""
        value = self.raw(key).rstrip(b" \0")
        return decode_text(value, self._character_set) if value else ""

    def lines(self, key: str) -> list[str]:
        lines = self.raw(key).strip(b" \0\r\n").splitlines()
        return [decode_text(line, self._character_set) for line in lines]

    def numbers(self, key: str | int) -> list[float]:
        if (element := self.element(key)) is None:
            return []
        value = self.raw(key)
        if code := _BINARY.get(element[0]):
            order = ">" if element[3].big else "<"
            count = len(value) // struct.calcsize(order + code)
            values = list(struct.unpack_from(f"{order}{count}{code}", value))
        else:
            try:
                values = [float(part) for part in value.strip(b" \0").split(b"\\")]
            except ValueError:
                return []
        return values if all(math.isfinite(each) and abs(each) < 1e100 for each in values) else []

    def number(self, key: str | int, default: float = 0) -> float:
        return next(iter(self.numbers(key)), default)

    def integer(self, key: str | int, default: int = 0) -> int:
        return int(self.number(key, default))

    def items(self, key: str) -> list["Attributes"]:
        if key not in self._items:
            items = self.data.items(tag_of(key))
            self._items[key] = [Attributes(item, self._character_set) for item in items]
        return self._items[key]

    def meaning(self, key: str) -> str:
        """The words of a code sequence."""
        codes = self.items(key)
        return codes[0].line("CodeMeaning") or codes[0].line("CodeValue") if codes else ""

    def frame(self, index: int) -> "Attributes":
        """With the shared and then the frame's own functional groups laid over the top level."""
        groups = [
            *self.items("SharedFunctionalGroupsSequence")[:1],
            *self.items("PerFrameFunctionalGroupsSequence")[index : index + 1],
        ]
        if not groups:
            return self
        elements = dict(self.data.elements)
        for group in groups:
            for key in _GROUPS:
                if item := next(group.data.items(tag_of(key)), None):
                    elements.update(item.elements)
        return Attributes(DataSet(self.data.parser, elements))


@functools.cache
def tag_of(keyword: str) -> int:
    if (tag := tag_for_keyword(keyword)) is None:
        raise KeyError(keyword)
    return tag
