"""What the standard says of tags, VRs and UIDs (PS3.5 6.2, PS3.6)."""

import functools
import importlib.machinery
import importlib.util
from types import ModuleType

#: VRs with a 16-bit length in explicit syntaxes, and those with a 32-bit one (PS3.5 7.1.2).
SHORT_VRS = frozenset("AE AS AT CS DA DS DT FD FL IS LO LT PN SH SL SS ST TM UI UL US".split())  # noqa: SIM905
LONG_VRS = frozenset("OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())  # noqa: SIM905
SPACE_PADDED_VRS = frozenset("AE AS CS DA DS DT IS LO LT PN SH ST TM UC UR UT".split())  # noqa: SIM905
MAX_SHORT_LENGTH = 0xFFFE
#: Bytes in each unit that byte order applies to (PS3.5 7.3).
WORD_SIZE = {
    **dict.fromkeys(("AT", "OW", "SS", "US"), 2),
    **dict.fromkeys(("FL", "OF", "OL", "SL", "UL"), 4),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), 8),
}
#: The two ambiguous VRs that are left for the writer, which sees the rest of the data set.
US_OR_SS, OB_OR_OW = "US or SS", "OB or OW"
_SETTLED = {"US or OW": "OW", "US or SS or OW": "OW", "OW or OB": OB_OR_OW, "NONE": "UN"}


def _pydicom_table(name: str) -> ModuleType:
    """One of pydicom's generated tables, without the package: that would bring in numpy and
    every installed codec, which is most of the start-up time of a worker process."""
    package = importlib.util.find_spec("pydicom")
    folders = package.submodule_search_locations if package else None
    spec = importlib.machinery.PathFinder.find_spec(name, folders)
    if spec is None or spec.loader is None:
        return importlib.import_module(f"pydicom.{name}")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def _vr_tables() -> tuple[dict[int, str], dict[int, dict[int, str]]]:
    """VRs by tag, and those of repeating groups by mask and then by masked tag."""
    table = _pydicom_table("_dicom_dict")
    plain = {tag: entry[0] for tag, entry in table.DicomDictionary.items()}
    repeating: dict[int, dict[int, str]] = {}
    for pattern, entry in table.RepeatersDictionary.items():
        mask = int("".join("0" if digit == "x" else "F" for digit in pattern), 16)
        repeating.setdefault(mask, {})[int(pattern.replace("x", "0"), 16)] = entry[0]
    return plain, repeating


@functools.lru_cache(maxsize=16384)
def dictionary_vr(tag: int) -> str:
    """UN for a private element: vendors' dictionaries are too often wrong to label bytes by."""
    element = tag & 0xFFFF
    if element == 0:
        return "UL"
    if tag & 0x10000:
        return "LO" if 0x10 <= element <= 0xFF else "UN"
    plain, repeating = _vr_tables()
    found = (vrs[tag & mask] for mask, vrs in repeating.items() if tag & mask in vrs)
    vr = plain.get(tag) or next(found, "UN")
    vr = _SETTLED.get(vr, vr)
    return vr if vr in SHORT_VRS or vr in LONG_VRS or vr in (US_OR_SS, OB_OR_OW) else "UN"


def fitting_vr(tag: int, length: int) -> str:
    """The dictionary's VR if a value of this length can be written with it, else UN."""
    vr = dictionary_vr(tag)
    sized = "US" if vr == US_OR_SS else vr
    if length > MAX_SHORT_LENGTH and sized in SHORT_VRS:
        return "UN"  # PS3.5 6.2.2
    return "UN" if length % WORD_SIZE.get(sized, 1) else vr


@functools.cache
def _uid_names() -> dict[str, str]:
    return {uid: entry[0] for uid, entry in _pydicom_table("_uid_dict").UID_dictionary.items()}


def uid_name(uid: str) -> str:
    """Empty for a UID that is private, or newer than the dictionary."""
    return _uid_names().get(uid, "")


def tag_name(tag: int) -> str:
    return f"({tag >> 16:04X},{tag & 0xFFFF:04X})"
