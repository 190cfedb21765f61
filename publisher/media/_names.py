"""Which paths a disc can carry, and their short forms in the ISO 9660 level 1 tree."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from publisher._errors import UsageError

#: Joliet allows 64 characters; pycdlib counts them in bytes of UTF-8.
MAX_NAME_BYTES = 64
#: Windows adds a drive letter and stops at 260.
MAX_PATH_LENGTH = 240
#: Folders below the root that pycdlib allows above a file (ECMA-119 6.8.2.1 allows one more).
_MAX_SHORT_DEPTH = 6

_SHORT_FOLDER = re.compile(r"[A-Z0-9_]{1,8}")
_SHORT_FILE = re.compile(r"[A-Z0-9_]{1,8}(\.[A-Z0-9_]{1,3})?")
# What Joliet or Windows forbids, and what lies outside UCS-2.
_FORBIDDEN = re.compile(r'[\x00-\x1f\x7f*:;?\\<>|"\ud800-\udfff\U00010000-\U0010ffff]')


@dataclass(frozen=True, slots=True)
class Name:
    #: As Joliet and UDF show it.
    path: str
    #: In the ISO 9660 tree; None for a folder too deep for it, whose files move up.
    short: str | None
    is_folder: bool


@dataclass(slots=True)
class _Folder:
    path: str
    #: By upper-case name: a folder, or the path of a file.
    members: dict[str, "_Folder | str"]


def disc_names(paths: Iterable[str]) -> list[Name]:
    """Every file and the folders above it: parents first, and in each folder by name.

    pycdlib takes constant time to add a name only if it sorts after those that are there.
    """
    root = _Folder("", {})
    folders = {"": root}
    for path in paths:
        if len(path) > MAX_PATH_LENGTH:
            raise _refusal(path, f"is longer than {MAX_PATH_LENGTH} characters")
        if path.startswith("/"):
            raise _refusal(path, "does not start in the disc's root folder")
        _enter(path, path, folders)
    names: list[Name] = []
    _list(root, "", 0, set(), Counter(), names)
    return names


def _enter(path: str, member: _Folder | str, folders: dict[str, _Folder]) -> None:
    above, _, name = path.rpartition("/")
    if not name or name[-1] in ". " or _FORBIDDEN.search(name):
        raise _refusal(path, "has a character, or ends in a dot or space, that discs do not allow")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise _refusal(path, f"has a name longer than {MAX_NAME_BYTES} bytes")
    if above not in folders:
        folders[above] = _Folder(above, {})
        _enter(above, folders[above], folders)
    members = folders[above].members
    if name.upper() in members:
        raise _refusal(path, "is taken already, if letter case is ignored as on Windows")
    members[name.upper()] = member


def _list(
    folder: _Folder, short: str, depth: int, used: set[str], tries: Counter[str], names: list[Name]
) -> None:
    # Names that are short already keep their form, whatever else is in the folder.
    own = {
        name
        for name, member in folder.members.items()
        if (_SHORT_FILE if isinstance(member, str) else _SHORT_FOLDER).fullmatch(name)
    } - used
    used |= own
    for name, member in sorted(folder.members.items(), key=lambda pair: pair[0]):
        if isinstance(member, str):
            brief = name if name in own else _shorten(name, True, used, tries)
            version = ";1" if "." in brief else ".;1"
            names.append(Name(member, f"{short}/{brief}{version}", False))
        elif depth == _MAX_SHORT_DEPTH:
            names.append(Name(member.path, None, True))
            _list(member, short, depth, used, tries, names)
        else:
            brief = name if name in own else _shorten(name, False, used, tries)
            names.append(Name(member.path, f"{short}/{brief}", True))
            _list(member, f"{short}/{brief}", depth + 1, set(), Counter(), names)


def _shorten(name: str, is_file: bool, used: set[str], tries: Counter[str]) -> str:
    stem, dot, extension = name.rpartition(".") if is_file and "." in name else (name, "", "")
    stem, extension = (re.sub(r"[^A-Z0-9]", "_", part) for part in (stem, extension[:3]))
    while True:
        tries[stem[:4]] += 1
        number = f"_{tries[stem[:4]]}"
        brief = f"{stem[: 8 - len(number)]}{number}{dot}{extension}"
        if brief not in used:
            used.add(brief)
            return brief


def _refusal(path: str, why: str) -> UsageError:
    return UsageError(f"{path!r} cannot go on a disc: the path {why}. Rename or move it.")
