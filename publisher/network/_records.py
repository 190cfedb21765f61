"""Data sets as plain text by tag, for matching and answering queries.

A pydicom data set for each of thousands of answers would cost many times what the search does.
"""

import functools
import re
import struct
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from io import BytesIO
from typing import TypeAlias

from pydicom import charset
from pydicom.datadict import keyword_dict
from pydicom.dataelem import DataElement, RawDataElement
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset
from pydicom.multival import MultiValue

from publisher._errors import UnreadableError
from publisher.dicom._dictionary import MAX_SHORT_LENGTH, SHORT_VRS, dictionary_vr
from publisher.dicom._keys import SPECIFIC_CHARACTER_SET, raw_keys
from publisher.dicom._syntaxes import EXPLICIT_BIG, EXPLICIT_LITTLE, IMPLICIT_LITTLE
from publisher.dicom._text import decode_text

#: Decoded text with backslashes between values, numbers in decimal, or a sequence's items.
Value: TypeAlias = "str | Sequence[Record]"
Record: TypeAlias = Mapping[int, Value]

_NUMBERS = {"US": "H", "SS": "h", "UL": "I", "SL": "i", "UV": "Q", "SV": "q", "FL": "f", "FD": "d"}
_BINARY = frozenset({"AT", "OB", "OD", "OF", "OL", "OV", "OW", "UN"})
_LATIN_1, _UTF_8 = "ISO_IR 100", "ISO_IR 192"
_DELIMITERS = re.compile(r"([\\^=])")
_MAX_DEPTH = 16
_HEADER = struct.Struct("<HH2sH")


@functools.lru_cache(maxsize=4096)
def vr_of(tag: int) -> str:
    vr = dictionary_vr(tag)
    return vr if len(vr) == 2 and vr.isupper() else "UN"


def tags_of(keywords: str) -> frozenset[int]:
    """For keywords of PS3.6 with spaces between them."""
    return frozenset(map(tag_of, keywords.split()))


def tag_of(keyword: str) -> int:
    return keyword_dict[keyword]


def read_record(data: bytes, syntax: str) -> dict[int, Value]:
    """An encoded data set. Raises UnreadableError."""
    try:
        if syntax != EXPLICIT_BIG and (flat := _read_flat(data, syntax == IMPLICIT_LITTLE)):
            return flat
        return record_of(
            read_dataset(BytesIO(data), syntax == IMPLICIT_LITTLE, syntax != EXPLICIT_BIG)
        )
    except Exception as error:  # pydicom raises what it happens to meet.
        raise UnreadableError("The data set cannot be parsed") from error


def _read_flat(data: bytes, implicit: bool) -> dict[int, Value] | None:
    """The usual identifier: short, standard elements in order. None leaves it to pydicom."""
    record: dict[int, Value] = {}
    end, previous, character_set = 0, 0xFFFF, b""
    while end + _HEADER.size <= len(data):
        group, element, middle, last = _HEADER.unpack_from(data, end)
        tag, start = group << 16 | element, end + _HEADER.size
        vr = vr_of(tag)
        plain = last == 0 if implicit else middle == vr.encode()
        if not (plain and element and tag > previous and vr in SHORT_VRS and vr not in _BINARY):
            return None
        end, previous = start + (int.from_bytes(middle, "little") if implicit else last), tag
        record[tag] = text = _text_of(data[start:end], vr, character_set) if end > start else ""
        if tag == SPECIFIC_CHARACTER_SET:
            character_set = text.encode()
    return record if end == len(data) else None


def record_of(dataset: Dataset, character_set: bytes = b"", depth: int = 0) -> dict[int, Value]:
    """Private and bulk elements come out empty."""
    if depth > _MAX_DEPTH:
        raise UnreadableError("The sequences are nested too deeply")
    record: dict[int, Value] = {}
    for tag in sorted(map(int, dataset.keys())):
        if tag & 0xFFFF and vr_of(tag) == "SQ":
            items = dataset[tag].value or ()
            record[tag] = [record_of(item, character_set, depth + 1) for item in items]
        elif tag & 0xFFFF:
            element = dataset.get_item(tag, keep_deferred=True)
            record[tag] = text = _text(element, vr_of(tag), character_set)
            if tag == SPECIFIC_CHARACTER_SET:
                character_set = text.encode()
    return record


def _text(element: DataElement | RawDataElement, vr: str, character_set: bytes) -> str:
    value = element.value
    if isinstance(element, RawDataElement) and len(value or b"") != element.length:
        raise UnreadableError("An element runs past the end of the data set")
    if value is None or vr in _BINARY:
        return ""
    if isinstance(value, bytes):
        return _text_of(value, vr, character_set, getattr(element, "is_little_endian", True))
    return "\\".join(map(str, value)) if isinstance(value, MultiValue | list) else str(value)


def _text_of(value: bytes, vr: str, character_set: bytes, little: bool = True) -> str:
    if code := _NUMBERS.get(vr):
        count = len(value) // struct.calcsize(f"<{code}")
        numbers = struct.unpack_from(f"{'<' if little else '>'}{count}{code}", value)
        return "\\".join(map(str, numbers))
    return decode_text(value, character_set)


def record_of_keys(
    keys: bytes, tags: Collection[int] | None = None, character_set: bytes = b""
) -> dict[int, Value]:
    """From an instance's `keys`; only these tags, if any are given."""
    raw = raw_keys(keys)
    character_set = raw.get(SPECIFIC_CHARACTER_SET, ("", character_set))[1]
    record: dict[int, Value] = {}
    for tag in raw.keys() & tags if tags is not None else raw.keys() - {SPECIFIC_CHARACTER_SET}:
        vr, value = raw[tag]
        if vr == vr_of(tag) == "SQ":
            record[tag] = [record_of_keys(item, None, character_set) for item in _items(value)]
        elif "SQ" not in (vr, vr_of(tag)) and vr_of(tag) not in _BINARY:
            record[tag] = _text_of(value, vr_of(tag) if vr == "UN" else vr, character_set)
    return record


def _items(sequence: bytes) -> Iterator[bytes]:
    end = 0
    while end < len(sequence):
        start = end + 8
        end = start + int.from_bytes(sequence[start - 4 : start], "little")
        yield sequence[start:end]


def text_at(record: Record, tag: int) -> str:
    value = record.get(tag, "")
    return value if isinstance(value, str) else ""


def items_at(record: Record, tag: int) -> Sequence[Record]:
    value = record.get(tag, "")
    return () if isinstance(value, str) else value


def encode_record(record: Record, syntax: str, preferred_set: str = "") -> bytes:
    """In the preferred character set if that can hold the text, else in one that can."""
    text = "".join(_texts(record))
    if text.isascii():
        name, encode = "", _encoder(_UTF_8)
    else:
        name = next(n for n in (preferred_set or _LATIN_1, _UTF_8) if _holds(n, text))
        encode = _encoder(name)
    if name or SPECIFIC_CHARACTER_SET in record:
        record = {**record, SPECIFIC_CHARACTER_SET: name}
    return _encode(record, syntax, encode)


def dataset_of(record: Record) -> Dataset:
    """For pynetdicom to send."""
    return read_dataset(BytesIO(encode_record(record, EXPLICIT_LITTLE)), False, True)


def _texts(record: Record) -> Iterator[str]:
    for value in record.values():
        if isinstance(value, str):
            yield value
        else:
            for item in value:
                yield from _texts(item)


def _holds(name: str, text: str) -> bool:
    return name == _UTF_8 or all(_has(name, char) for char in set(text) if not char.isascii())


@functools.lru_cache(maxsize=8192)
def _has(name: str, char: str) -> bool:
    terms = name.split("\\")
    if not all(term in charset.python_encoding for term in terms):
        return False
    for term in terms:
        codec = charset.python_encoding[term]
        try:
            if codec in charset.custom_encoders:
                charset.custom_encoders[codec](char)
            else:
                char.encode("ascii" if codec == charset.default_encoding else codec)
        except UnicodeError:
            continue
        # pydicom takes the default repertoire for Latin-1, and omits the escape for GB 2312.
        plain = len(terms) == 1 and "2022" not in name and codec != "shift_jis"
        return plain or (len(terms) > 1 and char > "\xff" and term != "ISO 2022 IR 58")
    return False


@functools.lru_cache(maxsize=64)
def _encoder(name: str) -> Callable[[str], bytes]:
    codecs = [charset.python_encoding[term] for term in name.split("\\")]
    if len(codecs) == 1:
        return lambda text: text.encode(codecs[0], "replace")
    # Code extensions start afresh after each delimiter (PS3.5 6.1.2.5.3).
    return lambda text: b"".join(
        part.encode() if part.isascii() else charset.encode_string(part, codecs)
        for part in _DELIMITERS.split(text)
    )


def _encode(record: Record, syntax: str, encode: Callable[[str], bytes]) -> bytes:
    order = ">" if syntax == EXPLICIT_BIG else "<"
    parts: list[bytes] = []
    for tag in sorted(record):
        value, vr = record[tag], vr_of(tag)
        if vr in _BINARY:
            continue
        if not isinstance(value, str):
            items = (_encode(item, syntax, encode) for item in value)
            data = b"".join(struct.pack(order + "HHI", 0xFFFE, 0xE000, len(i)) + i for i in items)
        elif vr in _NUMBERS:
            data = _packed(value, vr, order)
        else:
            data = encode(value)
            if len(data) & 1:
                data += b"\0" if vr == "UI" else b" "
        group, number, size = tag >> 16, tag & 0xFFFF, len(data)
        if syntax == IMPLICIT_LITTLE:
            header = struct.pack("<HHI", group, number, size)
        elif vr in SHORT_VRS and size <= MAX_SHORT_LENGTH:
            header = struct.pack(order + "HH2sH", group, number, vr.encode(), size)
        else:
            vr = "UN" if vr in SHORT_VRS else vr  # PS3.5 6.2.2
            header = struct.pack(order + "HH2s2xI", group, number, vr.encode(), size)
        parts += (header, data)
    return b"".join(parts)


def _packed(text: str, vr: str, order: str) -> bytes:
    try:
        numbers = [(float if vr[0] == "F" else int)(each) for each in text.split("\\")]
        return struct.pack(f"{order}{len(numbers)}{_NUMBERS[vr]}", *numbers)
    except (ValueError, OverflowError, struct.error):  # Empty, or stored under a wrong VR.
        return b""
