"""An instance's `keys`: the few elements that directory records and queries are made from."""

import io
import struct
from collections.abc import Iterator

from publisher._errors import UnreadableError
from publisher.dicom._dataset import DataSet
from publisher.dicom._dictionary import LONG_VRS, SHORT_VRS
from publisher.dicom._instance import Instance
from publisher.dicom._keytags import KEY_TAGS
from publisher.dicom._parser import FRAGMENTS
from publisher.dicom._text import decode_text
from publisher.dicom._writer import Writer

MAX_KEYS_SIZE = 8 * 2**20
SPECIFIC_CHARACTER_SET = 0x00080005

_CONTENT_SEQUENCE, _RELATIONSHIP_TYPE = 0x0040A730, 0x0040A010
_SHARED_GROUPS = 0x52009229
#: Referenced Image, Plane Position, Plane Orientation and Pixel Measures Sequences.
_SMALL_GROUPS = (0x00081140, 0x00209113, 0x00209116, 0x00289110)
_NUMBER_FORMATS = {"US": "H", "SS": "h", "UL": "I", "SL": "i", "FL": "f", "FD": "d"}
_unpack_header = struct.Struct("<HH2sH").unpack_from
_VRS = {vr.encode(): vr for vr in SHORT_VRS | LONG_VRS}


class _KeysWriter(Writer):
    def element(self, data: DataSet, tag: int) -> None:
        vr, _, length, _, _ = data.elements[tag]
        if vr == FRAGMENTS:
            return
        if self.out.tell() + (0 if vr == "SQ" else length) > MAX_KEYS_SIZE:
            raise UnreadableError(
                f"the directory keys take more than the limit of {MAX_KEYS_SIZE:,} bytes"
            )
        super().element(data, tag)


def encode_keys(root: DataSet) -> bytes:
    out = io.BytesIO()
    writer = _KeysWriter(out)
    elements, source = root.elements, root.parser.source
    window, base = source.window(0, 0)
    for tag in sorted(KEY_TAGS.intersection(elements)):
        vr, at, length, encoding, _ = elements[tag]
        # Most are in the wanted form already, header and all.
        ready = root.parser.regular and vr in SHORT_VRS and encoding == (True, False)
        if ready and base + 8 <= at <= base + len(window) - length:
            out.write(window[at - base - 8 : at - base + length])
        elif tag == _CONTENT_SEQUENCE:
            if modifiers := list(_concept_modifiers(root)):
                writer.sequence(tag, modifiers)
        elif tag == _SHARED_GROUPS:
            writer.sequence(tag, map(_small_groups, root.items(tag)))
        else:
            writer.element(root, tag)
    return out.getvalue()


def _concept_modifiers(root: DataSet) -> Iterator[DataSet]:
    """All of a document's content that its directory record may hold (PS3.3 F.5.25)."""
    for item in root.items(_CONTENT_SEQUENCE):
        if item.code(_RELATIONSHIP_TYPE) == "HAS CONCEPT MOD":
            yield item


def _small_groups(item: DataSet) -> DataSet:
    small = {tag: item.elements[tag] for tag in _SMALL_GROUPS if tag in item.elements}
    return DataSet(item.parser, small, item.parent)


def raw_keys(keys: bytes) -> dict[int, tuple[str, bytes]]:
    """VR and value by tag. The value of a sequence is its encoded items."""
    found = {}
    at, end = 0, len(keys)
    while at < end:
        group, number, code, length = _unpack_header(keys, at)
        vr = _VRS[code]
        at += 8
        if vr in LONG_VRS:
            length = int.from_bytes(keys[at : at + 4], "little")
            at += 4
        found[group << 16 | number] = (vr, keys[at : at + length])
        at += length
    return found


def key_text(instance: Instance, tag: int) -> str:
    """A key for display, with backslashes between its values; empty when it is absent."""
    keys = raw_keys(instance.keys)
    vr, value = keys.get(tag, ("SQ", b""))
    if vr == "SQ":
        return ""
    if code := _NUMBER_FORMATS.get(vr):
        count = len(value) // struct.calcsize(f"<{code}")
        return "\\".join(map(str, struct.unpack_from(f"<{count}{code}", value)))
    return decode_text(value, keys.get(SPECIFIC_CHARACTER_SET, ("", b""))[1])
