"""What the commands share: common options, and the home that they open."""

import contextlib
import getpass
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from jobprofiles._profile import Profile
    from publisher.jobs._queue import Queue
    from publisher.settings._home import Home

HomeOption = Annotated[
    Path | None,
    typer.Option("--home", metavar="DIR", help="Default: $DISCPUB_HOME, else your data folder."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ProfileOption = Annotated[str, typer.Option(metavar="NAME", help="The job profile.")]
MediaOption = Annotated[
    str | None, typer.Option(metavar="KIND", help="auto, cd, dvd, dvd-dl, dvd-ram or usb.")
]
CopiesOption = Annotated[int | None, typer.Option(metavar="N", help="How many of each disc.")]
RecorderOption = Annotated[str | None, typer.Option(metavar="NAME", help="Use this recorder.")]
MixOption = Annotated[
    bool, typer.Option("--mix-patients", help="Let several patients share a disc.")
]


def open_home(path: Path | None) -> "Home":
    """The home, whose settings are known to be readable."""
    from publisher.settings._home import Home

    home = Home(path)
    _ = home.settings
    return home


@contextlib.contextmanager
def open_queue(home: "Home") -> Iterator["Queue"]:
    from publisher.archive._archive import Archive
    from publisher.jobs._queue import Queue

    with contextlib.closing(Archive(home.archive, home.settings.dicom.source_ae)) as archive:
        yield Queue(archive)


def profile_with(home: "Home", name: str, **options: object) -> tuple[str, "Profile"]:
    """A profile, with the options that were given in place of its keys."""
    from publisher.jobs._site import adjusted, site_profiles

    name, profile = site_profiles(home).named(name)
    return name, adjusted(home, profile, options, "The options")


def actor() -> str:
    try:
        return f"{getpass.getuser()} (command line)"
    except (KeyError, OSError):
        return f"user {os.getuid()} (command line)"
