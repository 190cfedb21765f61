"""Reads TOML as people and their editors really save it."""

import codecs
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jobprofiles._errors import ConfigError

MAX_BYTES = 256 * 1024

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NON_LATIN_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949"]
_DECLARED = re.compile(rb"\A[ \t]*#[^\r\n]*coding[:=][ \t]*([-\w.]+)")
_ASSIGNMENT = re.compile(r"([^=#]+=\s*)(.*?)(\s+#.*|\s*)")
_CURLY = "“”„‘’"


@dataclass(frozen=True)
class Document:
    #: With plain line ends, and valid TOML.
    text: str
    values: dict[str, Any]
    #: Set when the encoding had to be guessed.
    notice: str = ""


def read_toml(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}.") from error
    if len(data) > MAX_BYTES:
        raise ConfigError(f"{path}: larger than {MAX_BYTES // 1024} KiB; is it the right file?")
    try:
        text, guess = _decode(data)
    except (UnicodeError, LookupError) as error:
        raise ConfigError(f"{path}: not readable as text ({error}). Save it as UTF-8.") from error
    notice = guess and (
        f"{path} is not UTF-8 and was read as {guess}. If letters look wrong, save it as UTF-8 "
        "or make its first line `# coding: NAME`."
    )
    return Document(*_parse(text, path), notice)


def _decode(data: bytes) -> tuple[str, str]:
    """The text, and the code page if it was a guess."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding), ""
    if data.count(0) > len(data) // 8:
        little = data[1::2].count(0) > data[0::2].count(0)
        return data.decode("utf-16-le" if little else "utf-16-be"), ""
    try:
        return data.decode("utf-8"), ""
    except UnicodeDecodeError:
        pass
    if declared := _DECLARED.match(data):
        return data.decode(declared[1].decode()), ""
    lenient = data.decode("utf-8", "surrogateescape")
    strays = re.findall("[\udc80-\udcff]", lenient)
    if len(re.findall("[\x80-\udc7f]", lenient)) > 2 * len(strays):
        # UTF-8, with a letter pasted in from another file.
        return re.sub("[\udc80-\udcff]", _from_cp1252, lenient), "UTF-8 with some cp1252"
    page = _guess_code_page(data)
    return data.decode(page), page


def _from_cp1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252")


def _guess_code_page(data: bytes) -> str:
    # Latin text has accented letters here and there; other scripts have them in runs.
    words = re.findall(rb"[^\r\n\"']*[\x80-\xff]{4}[^\r\n\"']*", data)
    if words:
        from charset_normalizer import from_bytes

        if best := from_bytes(b" ".join(words), cp_isolation=_NON_LATIN_PAGES).best():
            return best.encoding
    return "cp1250" if re.search(rb"[\x8d\x8f\x9d]", data) else "cp1252"


def _parse(text: str, path: Path) -> tuple[str, dict[str, Any]]:
    lines = re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a\0"))
    while True:
        text = "\n".join(lines)
        try:
            return text, tomllib.loads(text)
        except RecursionError:
            raise ConfigError(f"{path}: brackets are nested too deeply.") from None
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            index = int(place[1]) - 1 if place else len(lines) - 1
            mended = _mend(lines[index])
            if mended == lines[index]:
                raise ConfigError(_explain(path, index + 1, lines[index], error)) from error
            lines[index] = mended


def _mend(line: str) -> str:
    """A line that TOML refuses, put right where only one thing can have been meant."""
    line = re.sub("[\xa0\u202f\u3000]", " ", line).replace("\u200b", "")
    if not (match := _ASSIGNMENT.fullmatch(line)):
        return line
    key, value, comment = match.groups()
    if value.lower() in ("true", "false"):
        value = value.lower()
    elif len(value) > 1 and value[0] in _CURLY and value[-1] in _CURLY:
        value = f'"{value[1:-1]}"'
    elif re.fullmatch(r"[A-Za-z][\w-]*", value):
        value = f'"{value}"'
    return key + value + comment


def _explain(path: Path, number: int, line: str, error: Exception) -> str:
    cause = re.sub(r" \(at .*\)", "", str(error))
    if "\\" in line:
        advice = "Put text with backslashes in single quotes: 'C:\\Jobs'."
    elif "overwrite" in cause or "twice" in cause:
        advice = "Give each key and each [section] once."
    else:
        advice = 'Write one `key = value` a line, with text in quotes: media = "cd".'
    # The value is left out: it may be a password, and this message is logged.
    return f"{path}, line {number} ({line.split('=')[0].strip()[:60]}): {cause}. {advice}"
