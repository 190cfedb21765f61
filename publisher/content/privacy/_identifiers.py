"""Finds an instance's own identifiers in the text and code strings that would be kept."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from publisher.content.privacy._rules import DEFINED_WORDS, OPEN_CODE_STRINGS
from publisher.dicom._instance import Instance
from publisher.dicom._keys import key_text

#: In bytes of UTF-8. Shorter words are too common in technical text to be taken for the patient's.
_SHORTEST_WORD = 3
#: From this length a word counts inside another one too.
_SHORTEST_PART = 5
#: The same for a name in an enumerated value, where a false match would break the object.
_SHORTEST_IN_ENUMERATED = 7
#: The number of an ID, which is often written without its prefix or leading zeros.
_NUMBER = re.compile(r"[1-9][0-9]{4,}")
_OTHER_IDS, _OTHER_NAMES = 0x00101000, 0x00101001
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ß": "ss", "ø": "oe", "å": "aa"})
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class Identifiers:
    def __init__(self, instance: Instance) -> None:
        patient = instance.patient
        names = set(_spellings(f"{patient.name}^{key_text(instance, _OTHER_NAMES)}"))
        ids = {patient.id, instance.study.accession, *key_text(instance, _OTHER_IDS).split("\\")}
        ids |= {number for each in ids for number in _NUMBER.findall(each)}
        words = {each.strip() for each in (*names, *ids, patient.birth_date)}
        dates = list(_dates(patient.birth_date))
        self._anywhere = _any_of([*_patterns(words), *dates])
        telling = (
            word
            for word in words
            if len(word) >= (_SHORTEST_IN_ENUMERATED if word.isalpha() else _SHORTEST_PART)
        )
        self._in_enumerated = _any_of([*_patterns(telling), *dates])

    def in_text(self, text: str) -> bool:
        return bool(self._anywhere.search(text))

    def in_code_string(self, keyword: str, value: str) -> bool:
        """The standard's own words are nobody's name: AXIAL stays for a patient called Axial."""
        pattern = self._anywhere if keyword in OPEN_CODE_STRINGS else self._in_enumerated
        if not pattern.search(value):
            return False
        rest = re.sub("[A-Z]+", lambda word: "*" if word[0] in DEFINED_WORDS else word[0], value)
        return bool(pattern.search(rest))


def _any_of(patterns: Iterable[str]) -> re.Pattern[str]:
    return re.compile("|".join(sorted(patterns)) or "(?!)", re.IGNORECASE)


def _patterns(words: Iterable[str]) -> Iterator[str]:
    for word in words:
        if (length := len(word.encode())) >= _SHORTEST_PART:
            yield re.escape(word)
        elif length >= _SHORTEST_WORD:
            # Not \b, which scripts without spaces do not have.
            edge = "[a-z]" if word.isalpha() else "[a-z0-9]"
            yield f"(?<!{edge}){re.escape(word)}(?!{edge})"


def _spellings(name: str) -> Iterator[str]:
    """Each part of a name, also as a device that has only ASCII would write it."""
    name = name.lower()
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name))
    for each in (name, name.translate(_UMLAUTS), unicodedata.normalize("NFC", bare)):
        yield from re.split(r"[\s^=,\\]+", each)
        yield from re.split(r"[\s^=,\\.'-]+", each)


def _dates(date: str) -> Iterator[str]:
    if not re.fullmatch("[0-9]{4}(0[1-9]|1[0-2])[0-9]{2}", date):
        return
    y, m, d = date[:4], date[4:6], date[6:]
    yield from (d + m + y, m + d + y)
    yield f"(?<![0-9])(?:{y[2:]}{m}{d}|{d}{m}{y[2:]}|{m}{d}{y[2:]})(?![0-9])"
    year, day, gap = f"(?:{y[:2]})?{y[2:]}", f"0?{int(d)}", "[-./_, 年月]"
    months = {f"0?{int(m)}": f"{gap}+", f"{_MONTHS[int(m) - 1]}[a-z]*": f"{gap}*"}
    for month, between in months.items():
        for order in ((year, month, day), (day, month, year), (month, day, year)):
            yield f"(?<![0-9]){between.join(order)}(?![0-9])"
