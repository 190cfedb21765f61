"""Writes a data set with the rules applied at every depth. What is kept, is kept bit for bit."""

import re
from collections.abc import Iterable
from typing import BinaryIO

from pydicom.datadict import dictionary_VR
from pydicom.tag import Tag

from publisher._errors import UnreadableError
from publisher.content.privacy import _rules as rules
from publisher.content.privacy._identifiers import Identifiers
from publisher.content.privacy._pseudonyms import Pseudonyms
from publisher.content.privacy._rules import Action, standard_entry
from publisher.content.privacy._streams import clean_fragments
from publisher.dicom._dataset import DataSet
from publisher.dicom._dictionary import MAX_SHORT_LENGTH, tag_name
from publisher.dicom._instance import Instance
from publisher.dicom._keys import SPECIFIC_CHARACTER_SET
from publisher.dicom._meta import ascii_value
from publisher.dicom._parser import FRAGMENTS, PIXEL_DATA, UNDEFINED
from publisher.dicom._text import decode_text
from publisher.dicom._writer import Changes, Writer, element_header

#: VR and value by tag.
Values = dict[int, tuple[str, bytes]]

#: Dummies that say nothing. Other text becomes a token, so that different labels stay different
#: and those that refer to each other still match.
_DUMMIES = {
    "AS": b"000Y",
    "DA": b"19000101",
    "DT": b"19000101000000",
    "TM": b"000000",
    "PN": b"REMOVED^",
    "UR": b"about:blank",
    **dict.fromkeys(("LT", "ST", "UT"), b"REMOVED"),
    **dict.fromkeys(rules.BULK_VRS, bytes(8)),
}
_NOT_IN_NUMBERS = re.compile(rb"[^-+0-9.,eE\\ \0]")
_SEQUENCE_END = b"\xfe\xff\xdd\xe0\0\0\0\0"
_CODE_VALUES = (0x00080100, 0x00080119, 0x00080120)
_SCHEME, _CODE_MEANING = 0x00080102, 0x00080104
#: The Code Sequence Macro (PS3.3 8.8).
_CODE_TAGS = range(0x00080100, 0x00080123)
_SPECIES = {0x00102201, 0x00102202}


def text_values(**values: str) -> Values:
    return {int(Tag(name)): (dictionary_VR(name), text.encode()) for name, text in values.items()}


def _character_set(data: DataSet) -> bytes:
    while SPECIFIC_CHARACTER_SET not in data.elements and data.parent:
        data = data.parent
    return data.value(SPECIFIC_CHARACTER_SET)


class CleaningWriter(Writer):
    def __init__(self, out: BinaryIO, names: Pseudonyms, instance: Instance) -> None:
        super().__init__(out)
        self._names, self._syntax = names, instance.transfer_syntax
        #: The keywords of the sequences around the data set that is being written.
        self._parents = [""]
        self._identifiers = Identifiers(instance)

    def data_set(self, data: DataSet, changes: Changes | None = None) -> None:
        parent = self._parents[-1]
        cleaned: dict[int, tuple[str, bytes] | None] = {}
        for tag, (vr, *_) in data.elements.items():
            action = rules.action_for(tag, vr, parent)
            if action is Action.KEEP and self._misused(data, tag):
                action = Action.EMPTY if standard_entry(tag)[0] in ("DS", "IS") else Action.REPLACE
            if action is Action.REMOVE or (vr == FRAGMENTS and tag != PIXEL_DATA):
                cleaned[tag] = None
            elif action is Action.EMPTY:
                cleaned[tag] = standard_entry(tag)[0], b""
            elif action is Action.REPLACE and vr != "SQ":
                cleaned[tag] = self._dummy(data, tag)
            elif action is Action.KEEP and (codes := self._scrubbed_codes(data, tag)):
                cleaned[tag] = "CS", codes
        if self._is_local_code(data, parent):
            original = b"\\".join(data.value(tag).strip() for tag in (_SCHEME, *_CODE_VALUES))
            cleaned |= {tag: None for tag in data.elements if tag in _CODE_TAGS}
            cleaned |= text_values(
                CodeValue=self._names.text(original),
                CodingSchemeDesignator="99ANON",
                CodeMeaning="Removed",
            )
        if not parent and _SPECIES & data.elements.keys():
            cleaned |= text_values(**dict.fromkeys(rules.REQUIRED_FOR_ANIMALS, ""))
        super().data_set(data, {**cleaned, **(changes or {})})

    def sequence(self, tag: int, items: Iterable[DataSet]) -> None:
        self._parents.append(standard_entry(tag)[2])
        super().sequence(tag, items)
        self._parents.pop()

    def fragments(self, data: DataSet, tag: int) -> None:
        _, at, length, _, _ = data.elements[tag]
        spans = list(data.parser.fragments(at, at + length))
        self.out.write(element_header(tag, "OB", UNDEFINED))
        self.out.writelines(clean_fragments(data.parser.source, spans, self._syntax))
        self.out.write(_SEQUENCE_END)

    def _is_local_code(self, data: DataSet, parent: str) -> bool:
        if not parent or data.elements.keys().isdisjoint((_CODE_MEANING, *_CODE_VALUES)):
            return False
        return parent in rules.IDENTITY_CODES or data.code(_SCHEME) not in rules.PUBLIC_SCHEMES

    def _misused(self, data: DataSet, tag: int) -> bool:
        """Whether a value of a harmless kind holds something else."""
        known, _, keyword = standard_entry(tag)
        vr, at, length, _, _ = data.elements[tag]
        if known in ("DS", "IS") and vr in ("DS", "IS", "UN"):
            return any(map(_NOT_IN_NUMBERS.search, data.parser.source.chunks(at, length)))
        if keyword in rules.FIXED_TEXT or known not in rules.TEXT_VRS:
            return False
        character_set = _character_set(data)
        chunks = data.parser.source.chunks(at, length)
        return any(self._identifiers.in_text(decode_text(each, character_set)) for each in chunks)

    def _scrubbed_codes(self, data: DataSet, tag: int) -> bytes:
        """A code string with a token for each value that identifies; empty if none does."""
        known, _, keyword = standard_entry(tag)
        if known != "CS" or keyword in rules.FIXED_TEXT:
            return b""
        _, at, length, _, _ = data.elements[tag]
        values = data.parser.source.read(at, min(length, MAX_SHORT_LENGTH)).split(b"\\")
        # Only ASCII belongs here, but whatever was typed gets written.
        declared = _character_set(data)
        scrubbed = [
            self._one_dummy("CS", each)
            if self._identifiers.in_code_string(keyword, decode_text(each, declared))
            else each
            for each in values
        ]
        return b"" if scrubbed == values else b"\\".join(scrubbed).rstrip(b" \0")

    def _dummy(self, data: DataSet, tag: int) -> tuple[str, bytes]:
        vr, multiplicity, _ = standard_entry(tag)
        _, at, length, _, _ = data.elements[tag]
        if vr in rules.BULK_VRS:
            return vr, _DUMMIES[vr] * bool(length)
        if multiplicity == "1" and vr != "UI":
            return vr, self._one_dummy(vr, data.value(tag))
        values = data.parser.source.read(at, min(length, MAX_SHORT_LENGTH)).split(b"\\")
        dummies = b"\\".join(self._one_dummy(vr, each) for each in values)
        if max(length, len(dummies)) > MAX_SHORT_LENGTH:
            raise UnreadableError(f"{tag_name(tag)} has more values than can be replaced")
        return vr, dummies

    def _one_dummy(self, vr: str, value: bytes) -> bytes:
        if not (value := value.strip(b" \0")):
            return b""
        if vr == "UI":
            return self._names.uid(ascii_value(value)).encode()
        return _DUMMIES.get(vr) or self._names.text(value).encode()
