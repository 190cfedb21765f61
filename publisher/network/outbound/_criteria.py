"""What someone searches for: how a peer is asked for it, and whether an answer really fits."""

import datetime
import fnmatch
import re
import unicodedata
from dataclasses import astuple, dataclass

from publisher._errors import UsageError
from publisher.network.outbound._found import FoundStudy

_LONGEST, _MOST_WORDS = 64, 5


@dataclass(frozen=True, slots=True)
class Criteria:
    """All that are given must fit. Raises UsageError if none is, or one cannot be asked for."""

    #: The beginnings of the name's words, in any case and order; or a pattern with * and ?.
    name: str = ""
    #: These two are exact, unless they have * or ?.
    patient_id: str = ""
    accession: str = ""
    #: YYYYMMDD or YYYY-MM-DD; both days count.
    date_from: str = ""
    date_to: str = ""
    modality: str = ""
    study_uid: str = ""

    def __post_init__(self) -> None:
        for field in self.__slots__:
            text = unicodedata.normalize("NFC", getattr(self, field).strip())
            if len(text) > _LONGEST or "\\" in text or not " ".join(text.split()).isprintable():
                raise UsageError(
                    f"A search key is one line of up to {_LONGEST} characters, with no backslash."
                )
            object.__setattr__(self, field, _day(text) if field.startswith("date") else text)
        if not any(text.strip("*^, ") for text in astuple(self)):
            raise UsageError("Give a name, an ID, an accession number, a date or a modality.")
        if self.date_from and self.date_to and self.date_from > self.date_to:
            raise UsageError("The first date is after the last. Swap them.")
        if len(self._words) > _MOST_WORDS:
            raise UsageError(f"Give at most {_MOST_WORDS} words of the name.")
        if not re.fullmatch(r"[\w.-]*", self.study_uid, re.ASCII):
            raise UsageError("A study UID consists of digits and dots.")
        if not re.fullmatch(r"\w{0,16}", self.modality, re.ASCII):
            raise UsageError("Give one modality, such as CT.")

    @property
    def dates(self) -> str:
        """PS3.4 C.2.2.2.5."""
        if self.date_from == self.date_to:
            return self.date_from
        return f"{self.date_from}-{self.date_to}"

    @property
    def _words(self) -> list[str]:
        return re.findall(r"[^\s,^=]+", self.name)

    @property
    def _is_pattern(self) -> bool:
        return "*" in self.name or "?" in self.name

    def name_patterns(self, *, anywhere: bool) -> list[str]:
        """Each word may be where the name begins. A peer finds that in its index, unlike words
        that are `anywhere`, so those are asked for only when nothing else was found."""
        words = self._words
        if self._is_pattern or not words:
            return [] if anywhere else [self.name if words else ""]
        turns = ([*words[n:], *words[:n]] for n in range(len(words)))
        return list(dict.fromkeys("*" * anywhere + "*".join(turn) + "*" for turn in turns))

    def fits_patient(self, patient_id: str, name: str) -> bool:
        return _fits(self.patient_id, patient_id) and self._fits_name(name)

    def fits(self, found: FoundStudy) -> bool:
        """A peer may ignore any key (PS3.4 C.2.2.1.3), and would then offer other patients."""
        date, modalities = found.study.date, found.modalities
        dated = bool(date) and self.date_from <= date <= (self.date_to or date)
        return (
            self.fits_patient(found.patient.id, found.patient.name)
            and _fits(self.accession, found.study.accession)
            and self.study_uid in ("", found.study.uid)
            and (dated or not self.dates)
            and (not self.modality or not modalities or self.modality.upper() in modalities)
        )

    def _fits_name(self, name: str) -> bool:
        if self._is_pattern:
            groups = (name, *name.split("="))
            return any(_fits(unaccented(self.name), unaccented(each)) for each in groups)
        # A peer may match a name that it cannot spell in the character set of its answers.
        unspelt = "?" in name or not name.strip("^= ")
        return all(
            unaccented(word) in unaccented(name) or (unspelt and not word.isascii())
            for word in self._words
        )


def unaccented(text: str) -> str:
    """In lower case too."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(char for char in letters if not unicodedata.combining(char))


def spelt_like(pattern: str, value: str) -> bool:
    """Wild card matching (PS3.4 C.2.2.2.4), in which letter case counts."""
    return fnmatch.fnmatchcase(value, pattern.replace("[", "[[]"))


def _fits(pattern: str, value: str) -> bool:
    return not pattern or spelt_like(pattern.casefold(), value.casefold())


def _day(text: str) -> str:
    try:
        return text and datetime.date.fromisoformat(text).isoformat().replace("-", "")
    except ValueError as error:
        raise UsageError(f"{text!r} is no date. Write it like 2024-02-29.") from error
