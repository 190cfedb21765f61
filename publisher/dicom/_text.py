"""Decoding text for display (PS3.5 6.1, PS3.3 C.12.1.1.2). Files keep their own bytes."""

import codecs
import functools
import re

#: Python's codec for each ISO-IR registration number that Specific Character Set can name.
_CODECS = {
    "100": "latin_1",
    "101": "iso8859_2",
    "109": "iso8859_3",
    "110": "iso8859_4",
    "126": "iso8859_7",
    "127": "iso8859_6",
    "138": "iso8859_8",
    "144": "iso8859_5",
    "148": "iso8859_9",
    "203": "iso8859_15",
    "166": "cp874",
    "13": "cp932",
    "149": "cp949",
    "58": "gb18030",
    "192": "utf_8",
}
#: Names that are not ISO-IR numbers, with only their letters and digits.
_OTHER_NAMES = {
    "GB18030": "gb18030",
    "GBK": "gb18030",
    "GB2312": "gb18030",
    "UTF8": "utf_8",
    "BIG5": "cp950",
    "EUCKR": "cp949",
    "SHIFTJIS": "cp932",
    "KOI8R": "koi8_r",
    **{f"ISO8859{part}": f"iso8859_{part}" for part in (2, 3, 4, 5, 6, 7, 8, 9, 15)},
    **{f"{name}{page}": f"cp{page}" for name in ("CP", "WINDOWS") for page in range(1250, 1259)},
}
#: Escape sequences that choose the set for bytes above 127 (G1).
_G1_ESCAPES = {
    b"-A": "100",
    b"-B": "101",
    b"-C": "109",
    b"-D": "110",
    b"-F": "126",
    b"-G": "127",
    b"-H": "138",
    b"-L": "144",
    b"-M": "148",
    b"-b": "203",
    b"-T": "166",
    b")I": "13",
    b"$)C": "149",
    b"$)A": "58",
}
#: Those that put two-byte characters, or katakana, in the place of ASCII (G0).
_G0_ESCAPES = {
    b"$B": "iso2022_jp_ext",
    b"$@": "iso2022_jp_ext",
    b"$(D": "iso2022_jp_ext",
    b"(I": "iso2022_jp_ext",
    b"$A": "iso2022_jp_2",
    b"$(C": "iso2022_jp_2",
}
_ESCAPE = re.compile(rb"\x1b([\x20-\x2f]{1,2}[\x30-\x7e])")
_C1 = re.compile("[\x80-\x9f]")
_BREAKS = re.compile("[\t\n\v\f\r\u2028\u2029]+")
#: Controls, the marks that reorder the text around them, and what XML forbids.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufeff\ufffe\uffff]")
_AS_HEX = "discpub.hex"


def _as_hex(error: UnicodeError) -> tuple[str, int]:
    """Not Python's own \\xNN: in DICOM a backslash would split the value in two."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "".join(f"%{byte:02X}" for byte in error.object[error.start : error.end]), error.end


codecs.register_error(_AS_HEX, _as_hex)


def decode_text(value: bytes, character_set: bytes = b"") -> str:
    """One line of printable text without padding, whatever the bytes and the declared set.

    A byte that fits no set is shown as %NN, so that different names stay different.
    """
    if b"\x1b" in value:
        text = _decode_escaped(value, _initial_codec(character_set))
    elif value.isascii():
        text = value.decode("ascii")
    else:
        text = _decode(value, _initial_codec(character_set))
    if not text.isprintable():
        text = _CONTROLS.sub("", _BREAKS.sub(" ", text))
    return text.strip(" ")


@functools.lru_cache(maxsize=256)
def _initial_codec(character_set: bytes) -> str:
    """The first declared set that has characters above 127, however it is spelt."""
    for term in character_set.decode("latin-1").upper().split("\\"):
        name = re.sub("[^A-Z0-9]", "", term)
        number = re.fullmatch(r"(?:ISO)?(?:2022)?(?:IR)?(\d+)", name)
        if codec := _OTHER_NAMES.get(name) or (number and _CODECS.get(number[1])):
            return codec
    return "latin_1"


def _decode(value: bytes, codec: str) -> str:
    # Latin-1 fits any bytes and is what careless senders declare, while text that is valid UTF-8
    # by chance is very rare.
    for candidate in ("utf_8", "cp1252") if codec == "latin_1" else (codec, "utf_8"):
        try:
            text = value.decode(candidate)
        except UnicodeDecodeError:
            continue
        if not _C1.search(text):
            return text
    return _decode_anyhow(value, "cp1252" if codec in ("latin_1", "utf_8") else codec)


def _decode_anyhow(value: bytes, codec: str) -> str:
    return _C1.sub(lambda control: f"%{ord(control[0]):02X}", value.decode(codec, _AS_HEX))


def _decode_escaped(value: bytes, codec: str) -> str:
    first, *rest = _ESCAPE.split(value)
    parts = [_decode(first, codec)]
    for escape, run in zip(rest[::2], rest[1::2], strict=True):
        if escape in _G0_ESCAPES:
            switched = b"\x1b" + escape + run.rstrip(b" \0")
            parts.append(switched.decode(_G0_ESCAPES[escape], _AS_HEX))
        elif escape in _G1_ESCAPES:
            codec = _CODECS[_G1_ESCAPES[escape]]
            parts.append(_decode_anyhow(run, codec))
        else:
            parts.append(_decode(run, codec))
    return "".join(parts)


def display_name(pn: str) -> str:
    """ "Family, Given Middle", then any ideographic and phonetic forms in brackets."""
    first, *others = [name for name in map(_display_group, pn.split("=")) if name] or [""]
    return f"{first} ({' / '.join(others)})" if others else first


def _display_group(group: str) -> str:
    family, given, middle, prefix, *suffixes = (
        part.strip() for part in [*group.split("^"), "", "", ""]
    )
    forenames = " ".join(filter(None, (prefix, given, middle)))
    parts = list(filter(None, (family, forenames, *suffixes)))
    # Chinese, Japanese and Korean names put the family first anyway, and take no comma.
    east_asian = all(char >= "\u2e80" or char == " " for part in parts for char in part)
    return (" " if east_asian else ", ").join(parts)
