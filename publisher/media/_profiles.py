"""The general-purpose Application Profiles of PS3.11, and which of them a disc meets."""

from collections.abc import Iterable, Mapping

from publisher._errors import UsageError
from publisher.media._disc import DiscInstance

_PLAIN = frozenset({"1.2.840.10008.1.2.1"})
_JPEG = _PLAIN | {f"1.2.840.10008.1.2.4.{n}" for n in (50, 51, 70)}
_J2K = _PLAIN | {f"1.2.840.10008.1.2.4.{n}" for n in (90, 91)}

#: The transfer syntaxes that each profile allows (PS3.11 D.3.1, H.3.1 and J.3.1).
KEPT_SYNTAXES: Mapping[str, frozenset[str]] = {
    "STD-GEN-CD": _PLAIN,
    "STD-GEN-DVD-RAM": _PLAIN,
    "STD-GEN-DVD-JPEG": _JPEG,
    "STD-GEN-DVD-J2K": _J2K,
    "STD-GEN-USB-JPEG": _JPEG,
    "STD-GEN-USB-J2K": _J2K,
}

_DVD = ("STD-GEN-DVD-JPEG", "STD-GEN-DVD-J2K")
#: The profiles that exist for each medium, the usual one first.
_BY_MEDIUM = {
    "cd": ("STD-GEN-CD",),
    "dvd": _DVD,
    "dvd-dl": _DVD,
    "dvd-ram": ("STD-GEN-DVD-RAM",),
    "usb": ("STD-GEN-USB-JPEG", "STD-GEN-USB-J2K"),
}


def profile_for(medium: str, wanted: str) -> str:
    """The profile whose directory keys to write. `wanted` is "auto" or a DVD profile."""
    if medium not in _BY_MEDIUM:
        raise UsageError(f"{medium!r} is no medium. Use one of {', '.join(_BY_MEDIUM)}.")
    if wanted == "auto":
        return _BY_MEDIUM[medium][0]
    if wanted not in _DVD:
        raise UsageError(f"{wanted!r} is no profile to ask for. Use auto, {' or '.join(_DVD)}.")
    # Where the medium has no such profile, the longer list of keys does no harm.
    alike = (each for each in _BY_MEDIUM[medium] if KEPT_SYNTAXES[each] == KEPT_SYNTAXES[wanted])
    return next(alike, wanted)


def profile_met(medium: str, wanted: str, items: Iterable[DiscInstance]) -> str:
    """The profile that a disc of these instances meets; empty if none."""
    preferred = profile_for(medium, wanted)
    kinds = {(item.instance.sop_class, item.instance.transfer_syntax) for item in items}
    # The profiles cover the SOP classes of PS3.4 only, and need a directory that is not empty.
    if not kinds or not all(sop_class.startswith("1.2.840.10008.") for sop_class, _ in kinds):
        return ""
    syntaxes = {syntax for _, syntax in kinds}
    candidates = sorted(_BY_MEDIUM[medium], key=lambda each: each != preferred)
    return next((each for each in candidates if syntaxes <= KEPT_SYNTAXES[each]), "")
