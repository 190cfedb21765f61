"""The character set of one directory record (PS3.3 C.12.1.1.2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from publisher.media._values import fitted

_SINGLE_BYTE = {
    b"100": "latin_1",
    b"101": "iso8859_2",
    b"109": "iso8859_3",
    b"110": "iso8859_4",
    b"126": "iso8859_7",
    b"127": "iso8859_6",
    b"138": "iso8859_8",
    b"144": "iso8859_5",
    b"148": "iso8859_9",
    b"166": "tis_620",
}
_CODECS = {
    **{b"ISO_IR " + number: codec for number, codec in _SINGLE_BYTE.items()},
    b"ISO_IR 192": "utf_8",
    b"GB18030": "gb18030",
}
#: The escape sequence of each set that readers of code extensions commonly know.
_ESCAPES = {
    b"": b"",
    b"ISO 2022 IR 6": b"",
    b"ISO 2022 IR 13": b"",
    b"ISO 2022 IR 87": b"\x1b$B",
    b"ISO 2022 IR 159": b"\x1b$(D",
    b"ISO 2022 IR 149": b"\x1b$)C",
}


@dataclass(frozen=True, slots=True)
class Text:
    """A value with characters beyond ASCII."""

    value: str
    vr: str
    #: The instance's own bytes; None if the value had to be mended.
    original: bytes | None


def choose_character_set(
    texts: Sequence[Text], declared: bytes
) -> tuple[bytes, Callable[[Text], bytes]]:
    """The instance's own set where it is sound, which is what its usual readers understand."""
    terms = [term.strip(b" \0") for term in declared.split(b"\\")]
    if _sound_extensions(texts, terms):
        return b"\\".join(terms), lambda text: text.original or b""
    term = b"\\".join(terms)
    if term not in _CODECS or not _holds(_CODECS[term], texts):
        term = b"ISO_IR 100" if _holds("latin_1", texts) else b"ISO_IR 192"
    return term, lambda text: fitted(text.value, text.vr, _CODECS[term])


def _sound_extensions(texts: Sequence[Text], terms: Sequence[bytes]) -> bool:
    if len(terms) < 2 or not all(terms[1:]) or not set(terms) <= _ESCAPES.keys():
        return False
    escapes = [_ESCAPES[term] for term in terms[1:] if _ESCAPES[term]]
    return not _ESCAPES[terms[0]] and all(
        any(escape in (text.original or b"") for escape in escapes) for text in texts
    )


def _holds(codec: str, texts: Sequence[Text]) -> bool:
    """Whether every value can be written whole."""
    try:
        return all(fitted(each.value, each.vr, codec).decode(codec) == each.value for each in texts)
    except UnicodeError:
        return False
