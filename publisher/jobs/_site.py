"""A site's profiles, checked against the recorders, labels and folders that the site has."""

from collections.abc import Mapping

from jobprofiles._errors import ConfigError
from jobprofiles._library import ProfileLibrary
from jobprofiles._profile import Profile
from jobprofiles._validate import suggest, validate
from publisher._errors import UsageError
from publisher.labels._templates import template_names
from publisher.settings._home import Home
from publisher.settings._table import find_name


def site_profiles(home: Home) -> ProfileLibrary:
    return ProfileLibrary(home.profiles, lambda profile: check_profile(home, profile))


def check_profile(home: Home, profile: Profile) -> None:
    if profile.recorder.lower() != "any":
        try:
            find_name(profile.recorder, home.settings.recorders, "recorder")
        except UsageError as error:
            raise ConfigError(f"recorder: {error}") from error
    for peer in profile.forward_to:
        try:
            find_name(peer, home.settings.peers, "peer")
        except UsageError as error:
            raise ConfigError(f"forward_to: {error}") from error
    labels = template_names(home.labels)
    if profile.label.lower() not in map(str.lower, labels):
        raise ConfigError(f"label: no template {profile.label!r}. {suggest(profile.label, labels)}")
    for folder in profile.extra_folders:
        if not folder.is_dir():
            raise ConfigError(
                f"extra_folders: {folder} is not a folder. Make it, or remove it here."
            )


def adjusted(home: Home, profile: Profile, changes: Mapping[str, object], source: str) -> Profile:
    """A profile as a person has changed it for one job. None leaves a key as it is."""
    given = {key: value for key, value in changes.items() if value is not None}
    if isinstance(copies := given.get("copies"), int):
        given.setdefault("recipients", profile.recipients[: max(copies, 0)])
    profile = validate(Profile, profile.model_dump() | given, source, home.path)
    check_profile(home, profile)
    return profile
