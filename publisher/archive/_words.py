"""Text as searches compare it: without letter case, accents or punctuation."""

import re
import unicodedata

#: Letters that Unicode does not take apart, and signs that join a name rather than divide it.
_PLAIN = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe", "þ": "th"}
    | dict.fromkeys("'’`´", "")
)
#: As these are written where only ASCII can be typed.
_SPELLED_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_BREAKS = re.compile(r"[\s,;^=]+")
_WITHIN_EAST_ASIAN_NAME = re.compile(r"(?<=[\u2e80-\uffff])\^")
_WORD = re.compile(r"[^\W_]+")
_DATE = re.compile(r"(\d{1,4})[-./](\d{1,2})[-./](\d{1,4})", re.ASCII)
_MAX_TERMS = 8


def fold(text: str) -> str:
    text = text.casefold().translate(_PLAIN)
    if text.isascii():
        return text
    letters = unicodedata.normalize("NFKD", text)
    return "".join(c for c in letters if unicodedata.category(c)[0] != "M").casefold()


def words_of(*values: str) -> str:
    """Each word after a space, and each hyphenated one whole as well."""
    text = " ".join(values)
    if not text.isascii():
        text += " " + unicodedata.normalize("NFC", text).lower().translate(_SPELLED_OUT)
        text += " " + _WITHIN_EAST_ASIAN_NAME.sub("", text)
    words: list[str] = []
    for chunk in _BREAKS.split(fold(text)):
        parts = _WORD.findall(chunk)
        words += [*parts, "".join(parts)]
    return "".join(f" {word}" for word in dict.fromkeys(words) if word)


def terms_of(query: str) -> list[tuple[str, ...]]:
    """What `words_of` must contain: one spelling of every term.

    Letters match the start of a word. Numbers, and scripts without spaces, match anywhere.
    """
    terms: list[tuple[str, ...]] = []
    for chunk in filter(None, _BREAKS.split(fold(query))):
        parts = _WORD.findall(chunk)
        whole = "".join(parts)
        if date := _DATE.fullmatch(chunk):
            a, b, c = (part.zfill(2) for part in date.groups())
            orders = [(a, b, c)] if len(a) == 4 else [(c, b, a), (c, a, b)]
            dates = (year + month + day for year, month, day in orders if month <= "12")
            terms.append(tuple(dict.fromkeys([whole, *dates])))
        elif any(letter.isdigit() or letter >= "\u0e00" for letter in whole):
            terms.append((whole,))
        else:
            terms += [(f" {part}",) for part in parts]
    if not terms and query.strip():
        return [("?",)]  # signs alone find nothing, rather than everything
    return list(dict.fromkeys(terms))[:_MAX_TERMS]
