"""What [retention] comes to in words, and when it cannot be trusted to mean what it says."""

import re

from jobprofiles._errors import ConfigError
from jobprofiles._toml import read_toml
from publisher.settings._home import Home
from publisher.upkeep._space import Space

#: In much of the world 3.650 is ten years, and to TOML it is under four days.
_THOUSANDS = re.compile(r"""keep[-_ ]?days["']?\s*=\s*["']?\s*(\+?[1-9]\d?\.\d{3})(?!\d)""", re.I)


def ambiguity(home: Home) -> str:
    """Why `keep_days` must not be acted on; empty if it may."""
    days = home.settings.retention.keep_days
    try:
        text = read_toml(home.settings_file).text if days else ""
    except ConfigError:  # whose words may quote a password's line
        return "discpub.toml is gone or broken, so nothing is deleted for its age. Mend it."
    for written in _THOUSANDS.findall(text):
        if float(written) == days:
            return (
                f"retention.keep_days: {written} may mean {days:g} or {written.replace('.', '')}, "
                "so nothing is deleted for its age. Write one of those."
            )
    return ""


def in_words(home: Home, space: Space) -> str:
    settings = home.settings
    days = settings.retention.keep_days
    reasons = [f"after {days:g} days"] if days else []
    if space.target:
        reasons.append(f"while less than {space.target // 10**6:,} MB are free")
    if not reasons:
        return "No study is ever deleted."
    which = "Studies on archive discs" if settings.archive.schedule else "Burned studies"
    if settings.retention.delete_unburned:
        which = "Studies, even those on no disc,"
    return f"{which} are deleted {', and '.join(reasons)}."
