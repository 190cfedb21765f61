"""Encodes one directory record from an instance's keys. What is mended is mended here only."""

import functools
import io
import re
import struct
from collections.abc import Iterator, Mapping, Sequence

from publisher._errors import UnreadableError
from publisher.dicom._dataset import open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._keys import SPECIFIC_CHARACTER_SET, raw_keys
from publisher.dicom._text import decode_text
from publisher.dicom._writer import Writer
from publisher.media import _records as table
from publisher.media._charsets import Text, choose_character_set
from publisher.media._dicomdir import Record, element, item
from publisher.media._records import Key, Need
from publisher.media._values import TEXT_LIMITS, fitted, valid_code, valid_text

#: Defines our PRIVATE records: they reference a file and have no keys (PS3.3 F.6.1).
PRIVATE_RECORD_UID = "2.25.151870403118652297350617432958213640977"

_WIDTHS = {"US": 2, "UL": 4, "UV": 8}
_STRING_VRS = {*TEXT_LIMITS, "AE", "AS", "CS", "DA", "DS", "DT", "IS", "TM", "UI", "UN", "UR"}
_MAX_SHORT_VALUE = 0xFFFE
_CONTROL_BYTES = re.compile(rb"[\x00-\x1a\x1c-\x1f\x7f]")

_Elements = dict[int, tuple[str, bytes]]
#: Encoded already, or waiting for the record's character set, or the items of a sequence.
_Value = bytes | Text | list["_Fields"]
_Fields = list[tuple[Key, _Value]]


def make_record(
    kind: str,
    instance: Instance,
    *,
    more_keys: bool,
    file_id: str = "",
    given: Mapping[Key, str] | None = None,
    defaults: Mapping[int, str] | None = None,
) -> Record:
    """`given` values take the place of the instance's; `defaults`, by tag, fill its gaps."""
    found = raw_keys(instance.keys)
    declared = found.get(SPECIFIC_CHARACTER_SET, ("", b""))[1]
    if more_keys and table.SHARED_GROUPS in found:
        found = _shared_keys(found) | found
    if kind in ("SR DOCUMENT", "KEY OBJECT DOC"):
        _note_verification(found)
    if kind == "PRESENTATION" and not _settle_references(found, instance):
        kind = "PRIVATE"
    fields = _fields(_keys_of(kind, more_keys), found, declared, defaults or {})
    if kind == "ENCAP DOC" and instance.sop_class != table.CDA_CLASS:
        fields = [field for field in fields if field[0] is not table.HL7_IDENTIFIER]
    if given:
        fields = [(key, _own(given[key], key) if key in given else was) for key, was in fields]
    parts = [element(0x00041430, "CS", kind.encode())]
    if kind == "PRIVATE":
        parts.append(element(0x00041432, "UI", PRIVATE_RECORD_UID.encode()))
    if file_id:
        parts += (
            element(0x00041500, "CS", file_id.replace("/", "\\").encode()),
            element(0x00041510, "UI", instance.sop_class.encode()),
            element(0x00041511, "UI", instance.sop_uid.encode()),
            element(0x00041512, "UI", instance.transfer_syntax.encode()),
        )
        if related := found.get(table.RELATED_CLASS, ("", b""))[1].strip(b" \0"):
            parts.append(element(0x0004151A, "UI", related[:_MAX_SHORT_VALUE]))
    encoded = {}
    if texts := list(_texts(fields)):
        term, encode = choose_character_set(texts, declared)
        parts.append(element(SPECIFIC_CHARACTER_SET, "CS", term))
        encoded = {text: encode(text) for text in texts}
    parts.append(_encode(fields, encoded))
    return Record(kind, b"".join(parts), file_id)


@functools.cache
def _keys_of(kind: str, more_keys: bool) -> tuple[Key, ...]:
    more = table.COMPRESSION_PROFILE_KEYS.get(kind, ()) if more_keys else ()
    by_tag = {key.tag: key for key in (*table.RECORD_KEYS[kind], *more)}
    return tuple(by_tag[tag] for tag in sorted(by_tag))


def _items(found: _Elements, tag: int) -> Iterator[_Elements]:
    vr, value = found.get(tag, ("", b""))
    at = 0
    while vr == "SQ" and at < len(value):
        (length,) = struct.unpack_from("<I", value, at + 4)
        yield raw_keys(value[at + 8 : at + 8 + length])
        at += 8 + length


def _shared_keys(found: _Elements) -> _Elements:
    shared: _Elements = {}
    for groups in _items(found, table.SHARED_GROUPS):
        shared |= groups
        for tag in groups.keys() - table.SHARED_TAGS:
            shared |= next(_items(groups, tag), {})
    return {tag: shared[tag] for tag in table.SHARED_TAGS & shared.keys()}


def _note_verification(found: _Elements) -> None:
    """A verified report's record says when it was last verified (PS3.3 F.5.25)."""
    key = table.VERIFICATION_TIME
    if _value(table.VERIFICATION_FLAG, found, table.VERIFICATION_FLAG.tag, b"") == b"VERIFIED":
        observers = _items(found, table.VERIFYING_OBSERVERS)
        times = [_value(key, observer, key.tag, b"") for observer in observers]
        valid = (time for time in times if time and isinstance(time, bytes))
        found[key.tag] = (key.vr, max(valid, default=table.NO_DATE.encode()))


def _settle_references(found: _Elements, instance: Instance) -> bool:
    """Leaves the one sequence that says what a state applies to (PS3.3 F.5.23), if it has any."""
    series, blending = table.SHOWN_SERIES, table.BLENDING
    if len(_items_valid(blending, found)) == 2:
        found.pop(series.tag, None)
        return True
    blended = list(_items(found, blending.tag))
    found.pop(blending.tag, None)
    if not _items_valid(series, found):
        studies = [*blended, *_other_studies(instance)]
        lists = (each.get(series.tag, ("", b"")) for each in studies)
        found[series.tag] = ("SQ", b"".join(value for vr, value in lists if vr == "SQ"))
    return bool(_items_valid(series, found))


def _items_valid(key: Key, found: _Elements) -> list[_Fields]:
    value = _value(key, found, key.tag, b"")
    return value if isinstance(value, list) else []


def _other_studies(instance: Instance) -> list[_Elements]:
    """Read from the file, since the rare state that shows only other studies alone needs it."""
    out = io.BytesIO()
    try:
        with open_source(instance.path) as source:
            root = parse_file(source).root
            if table.OTHER_STUDIES in root.elements:
                Writer(out).element(root, table.OTHER_STUDIES)
    except (OSError, UnreadableError):
        return []  # Writing it will say what is wrong with the file.
    return list(_items(raw_keys(out.getvalue()), table.OTHER_STUDIES))


def _fields(
    keys: Sequence[Key], found: _Elements, declared: bytes, defaults: Mapping[int, str]
) -> _Fields:
    fields = []
    for key in keys:
        value = _value(key, found, key.tag, declared)
        for tag in key.instead:
            value = value or _value(key, found, tag, declared)
        if not value and key.need is Need.VALUE:
            value = _supplied(key, defaults)
        if (
            value
            or key.need in (Need.VALUE, Need.ALWAYS)
            or (key.need is Need.IF_PRESENT and key.tag in found)
        ):
            fields.append((key, value))
    return fields


def _supplied(key: Key, defaults: Mapping[int, str]) -> _Value:
    if key.vr == "SQ":
        made_up = _fields(key.members, {}, b"", {})
        return [made_up] if _whole(made_up) else []
    if key.vr in _WIDTHS:
        return int(key.default).to_bytes(_WIDTHS[key.vr], "little")
    return _own(defaults.get(key.tag, key.default), key)


def _own(text: str, key: Key) -> bytes | Text:
    if key.vr in TEXT_LIMITS:
        text = valid_text(text, key.vr, key.count)
    elif key.vr == "UI":
        text = text.replace("\\", "?").encode("ascii", "replace").decode()
    return text.encode() if text.isascii() else Text(text, key.vr, None)


def _whole(fields: _Fields) -> bool:
    """False for a reference that lacks a UID, which nobody can make up."""
    return all(value for key, value in fields if key.need is Need.VALUE)


def _value(key: Key, found: _Elements, tag: int, declared: bytes) -> _Value:
    """The valid form of an element's value; empty if it has none."""
    if tag not in found:
        return b""
    vr, raw = found[tag]
    if key.vr == "SQ":
        items = (_item(key, each, declared) for each in _items(found, tag))
        return [each for each in items if each and _whole(each)][: key.count or None]
    # Mending may make a value longer, and its length must still fit in 16 bits.
    raw = raw[: _MAX_SHORT_VALUE // 16 * 4]
    if width := _WIDTHS.get(key.vr):
        sound = vr not in _STRING_VRS - {"UN"} and len(raw) % width == 0
        return raw[: width * key.count or None] if sound else b""
    if vr not in _STRING_VRS:
        return b""
    if key.tag == table.IMAGE_TYPE.tag and raw.isascii():
        # Readers compare it with the file's, and its values may be empty.
        return raw.rstrip(b" \0")
    value = _string(raw, key.vr, key.count, declared)
    if key.choices and not (isinstance(value, bytes) and value.decode() in key.choices):
        return b""
    if key.sensible and isinstance(value, bytes) and value:
        return value if key.sensible([float(each) for each in value.split(b"\\")]) else b""
    return value


def _item(key: Key, found: _Elements, declared: bytes) -> _Fields:
    if key is table.TITLE_MODIFIERS and (
        _value(table.RELATIONSHIP, found, table.RELATIONSHIP.tag, b"") != b"HAS CONCEPT MOD"
    ):
        return []
    members = key.members
    if any(other.tag in found for other in table.OTHER_CODE_VALUES):
        members = tuple(member for member in members if member is not table.CODE_VALUE)
    own_set = found.get(SPECIFIC_CHARACTER_SET, ("", declared))[1]
    fields = _fields(sorted(members, key=lambda member: member.tag), found, own_set, {})
    return fields if own_set == declared else _without_originals(fields)


def _without_originals(fields: _Fields) -> _Fields:
    """Bytes in an item's own character set mean nothing under the record's."""

    def strip(value: _Value) -> _Value:
        if isinstance(value, list):
            return [_without_originals(each) for each in value]
        return Text(value.value, value.vr, None) if isinstance(value, Text) else value

    return [(key, strip(value)) for key, value in fields]


def _string(raw: bytes, vr: str, count: int, declared: bytes) -> bytes | Text:
    if vr not in TEXT_LIMITS:
        return _code(raw, vr, count)
    text = decode_text(raw, declared)
    valid = valid_text(text, vr, count)
    if valid.isascii():
        return fitted(valid, vr, "ascii")
    raw = raw.rstrip(b" \0")
    sound = valid == text and len(raw) <= TEXT_LIMITS[vr] and not _CONTROL_BYTES.search(raw)
    return Text(valid, vr, raw if sound else None)


@functools.lru_cache(maxsize=1024)
def _code(raw: bytes, vr: str, count: int) -> bytes:
    # Most values recur from one image of a series to the next.
    return valid_code(raw.decode("ascii", "replace"), vr, count).encode("ascii", "replace")


def _texts(fields: _Fields) -> Iterator[Text]:
    for _, value in fields:
        if isinstance(value, Text):
            yield value
        elif isinstance(value, list):
            for each in value:
                yield from _texts(each)


def _encode(fields: _Fields, texts: Mapping[Text, bytes]) -> bytes:
    parts = []
    for key, value in fields:
        if isinstance(value, Text):
            value = texts[value]
        elif isinstance(value, list):
            value = b"".join(item(_encode(each, texts)) for each in value)
        parts.append(element(key.tag, key.vr, value))
    return b"".join(parts)
