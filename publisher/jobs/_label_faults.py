"""Faults in a site's label templates.

One does not take a profile out of use: a template may fail on a made-up disc and not on a real one.
"""

import functools
import os
from collections.abc import Iterable
from pathlib import Path

from jobprofiles._profile import Profile
from publisher._errors import UsageError
from publisher.jobs._labelling import make_label
from publisher.jobs._prepare import Recipe
from publisher.labels._render import check_template
from publisher.media._disc import DiscFacts

#: Enough to run a template.
_TRIAL_DPI = 50

Version = frozenset[tuple[str, int, int, int]]


def templates_version(folder: Path) -> Version:
    """Changes with any of the files, since one template may build on another."""
    try:
        with os.scandir(folder) as entries:
            stats = {each.name: each.stat() for each in entries if each.is_file()}
    except OSError:
        return frozenset()
    return frozenset((name, s.st_ino, s.st_size, s.st_ctime_ns) for name, s in stats.items())


def profile_label_fault(folder: Path, profile: Profile | None) -> str:
    """What is wrong with the profile's template on some kind of disc; empty if nothing is."""
    return _tried(folder, profile.label, templates_version(folder)) if profile else ""


@functools.lru_cache(maxsize=64)
def _tried(folder: Path, name: str, version: Version) -> str:
    try:
        check_template(name, folder)
    except UsageError as error:
        return str(error)
    return ""


def disc_label_fault(discs: Iterable[DiscFacts], recipe: Recipe) -> str:
    """Why these very discs can have no labels; empty if they can."""
    try:
        for facts in discs:
            for recipient in dict.fromkeys(recipe.profile.copy_recipients):
                make_label(facts, recipe, recipient, _TRIAL_DPI)
    except UsageError as error:
        return str(error)
    return ""
