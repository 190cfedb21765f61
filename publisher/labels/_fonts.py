"""Which font prints which script.

Fonts are found by file name and mapped into memory on first use, so a label costs only the glyphs
on it, and a script never lands in whatever face or weight a general fallback happens to meet.
"""

import functools
import os
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import uharfbuzz as hb  # type: ignore[import-untyped, unused-ignore]
from PIL import ImageFont

_CORE, _CJK = "fonts-noto-core", "fonts-noto-cjk"


@dataclass(frozen=True, slots=True)
class _Family:
    #: File names without suffix.
    regular: str
    bold: str
    #: Within a collection, the face whose name ends so.
    region: str = ""


@dataclass(frozen=True, slots=True)
class _Script:
    name: str
    sample: str
    package: str
    families: tuple[_Family, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Font:
    shaper: Any
    units_per_em: int
    #: None for the font of last resort.
    path: Path | None

    def has(self, text: str) -> bool:
        return all(self.shaper.get_nominal_glyph(ord(each)) for each in text)


def _noto(name: str) -> _Family:
    return _Family(f"Noto{name}-Regular", f"Noto{name}-Bold")


def _cjk(region: str) -> tuple[_Family, ...]:
    return (
        _Family("NotoSansCJK-Regular", "NotoSansCJK-Bold", region),
        _Family("DroidSansFallbackFull", ""),
    )


_GENERAL = (
    _noto("Sans"),
    _Family("DejaVuSans", "DejaVuSans-Bold"),
    _Family("LiberationSans-Regular", "LiberationSans-Bold"),
    _Family("Arial", "Arial Bold"),
)
_SYMBOLS = (_noto("SansSymbols"), _noto("SansSymbols2"), _noto("SansMath"), *_cjk("JP"))

#: The scripts of the character sets in PS3.3 C.12.1.1.2.
_SCRIPTS = {
    script.name: script
    for script in (
        _Script("Latin", "AéŁĦŗğœ", _CORE, ()),
        _Script("Cyrillic", "Жђ", _CORE, ()),
        _Script("Greek", "Ωά", _CORE, ()),
        _Script("Arabic", "قب", _CORE, (_noto("SansArabic"), _noto("NaskhArabic"))),
        _Script("Hebrew", "שר", _CORE, (_noto("SansHebrew"),)),
        _Script("Thai", "กี", _CORE, (_noto("LoopedThai"), _noto("SansThai"))),
        _Script("Japanese", "やヤﾔ山", _CJK, _cjk("JP")),
        _Script("Korean", "홍洪", _CJK, _cjk("KR")),
        _Script("Chinese", "东東", _CJK, _cjk("SC")),
    )
}

#: Words in a character's Unicode name. Han has no script of its own here: see `script_of`.
_EAST_ASIAN = {
    "HIRAGANA": "Japanese",
    "KATAKANA": "Japanese",
    "HANGUL": "Korean",
    "BOPOMOFO": "Chinese",
    "CJK": "",
    "IDEOGRAPHIC": "",
    "FULLWIDTH": "",
}
EAST_ASIAN = ("Japanese", "Korean", "Chinese")


def script_of(character: str, han: str = "Chinese") -> str:
    """Empty for what scripts share. `han` is the language whose forms ideographs take."""
    words = unicodedata.name(character, "").replace("-", " ").split()
    for word in words[:2]:
        if word in _EAST_ASIAN:
            return _EAST_ASIAN[word] or han
    first = words[0].title() if words else ""
    is_letter = unicodedata.category(character) in ("Lu", "Ll", "Lo")
    return first if is_letter or first in _SCRIPTS else ""


def font_for(cluster: str, script: str, bold: bool) -> Font | None:
    """The best font that has a letter together with its marks."""
    composed = unicodedata.normalize("NFC", cluster)
    return next((f for f in _candidates(script, bold) if f.has(cluster) or f.has(composed)), None)


def general_family() -> str:
    """The name of the font that Latin text is set in."""
    face = next(_candidates("Latin", False)).shaper.face
    return str(face.get_name(hb.OTNameIdPredefined.FONT_FAMILY))


def advice(script: str) -> str:
    """What to tell the administrator of a script that no font has."""
    if script in _SCRIPTS:
        package = _SCRIPTS[script].package
        return f"No installed font has all of the {script} script: install the package {package}."
    what = f"all of the {script} script" if script else "one of the symbols or special characters"
    return f"No installed font has {what}: the packages {_CORE} and {_CJK} hold the most."


def missing_fonts() -> list[str]:
    """A sentence, with the package to install, for each DICOM script that would not print."""
    forget_fonts()
    return [
        advice(name)
        for name, script in _SCRIPTS.items()
        if not all((font := font_for(c, name, False)) and font.path for c in script.sample)
    ]


def forget_fonts() -> None:
    """Look afresh next time, so that installing a font needs no restart."""
    _files.cache_clear()
    _load.cache_clear()


def font_folders() -> tuple[Path, ...]:
    own = (os.path.expanduser(each) for each in ("~/.local/share/fonts", "~/Library/Fonts"))
    shared = ("/usr/share/fonts", "/usr/local/share/fonts", "/Library/Fonts")
    return tuple(map(Path, (*shared, *own, "/System/Library/Fonts")))


def _candidates(script: str, bold: bool) -> Iterator[Font]:
    # UTF-8 data sets can hold any script, and Noto names its files after them.
    own = _SCRIPTS[script].families if script in _SCRIPTS else (_noto(f"Sans{script}"),)
    for family in (*own, *_GENERAL):
        if font := _load(family, bold):
            yield font
    yield _last_resort()
    yield from filter(None, (_load(family, bold) for family in _SYMBOLS))


@functools.cache
def _files() -> dict[str, Path]:
    found: dict[str, Path] = {}
    for top in font_folders():
        for folder, _, names in os.walk(top):
            for name in names:
                if name.lower().endswith((".ttf", ".otf", ".ttc")):
                    found.setdefault(name[:-4].lower(), Path(folder, name))
    return found


@functools.cache
def _load(family: _Family, bold: bool) -> Font | None:
    path = _files().get((family.bold if bold else family.regular).lower())
    if path and os.access(path, os.R_OK) and path.stat().st_size:
        blob = hb.Blob.from_file_path(str(path))
        for index in range(hb.Face(blob).count):
            face = hb.Face(blob, index)
            if (face.get_name(hb.OTNameIdPredefined.FONT_FAMILY) or "").endswith(family.region):
                return Font(hb.Font(face), face.upem, path)
    return _load(family, False) if bold else None


@functools.cache
def _last_resort() -> Font:
    """The small ASCII font inside Pillow: on a machine without fonts, a label still reads."""
    face = hb.Face(hb.Blob(getattr(ImageFont.load_default(10), "font_bytes", b"")))
    return Font(hb.Font(face), face.upem, None)
