"""The running heart of an appliance, which its other parts are built on."""

from dataclasses import dataclass

from jobprofiles._library import ProfileLibrary
from publisher.archive._archive import Archive
from publisher.jobs._completion import Completer
from publisher.jobs._queue import Queue
from publisher.jobs._runner import Runner
from publisher.settings._home import Home


@dataclass(frozen=True)
class Core:
    home: Home
    archive: Archive
    queue: Queue
    profiles: ProfileLibrary
    completer: Completer
    runner: Runner
