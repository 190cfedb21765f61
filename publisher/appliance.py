"""Builds the parts of the appliance, starts, watches and stops them."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from publisher._errors import DiscpubError, StorageError
from publisher.archive._archive import Archive
from publisher.console._part import Console
from publisher.jobs._completion import Completer
from publisher.jobs._core import Core
from publisher.jobs._queue import Queue
from publisher.jobs._runner import Runner
from publisher.jobs._site import site_profiles
from publisher.jobs._timer import CompletionTimer
from publisher.network._part import Part
from publisher.network._server import DicomServer
from publisher.network.inbound._part import Inbound
from publisher.network.outbound._part import Outbound
from publisher.network.workflow._part import Workflow
from publisher.settings._home import Home
from publisher.upkeep._part import Upkeep

__all__: list[str] = []  # private, like every module here

_log = logging.getLogger(__name__)


class Appliance:
    """Runs from entering it until leaving it; `run` must watch over it meanwhile."""

    def __init__(self, home: Home) -> None:
        self.home = home
        #: Set it to stop without waiting for drives to finish their discs.
        self.impatient = threading.Event()
        self._parts = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            self._start(parts)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._parts.close()

    def _start(self, parts: ExitStack) -> None:
        home, dicom = self.home, self.home.settings.dicom
        parts.enter_context(home.claim())
        self.archive = Archive(home.archive, dicom.source_ae)
        self._threads_ended = True
        parts.callback(self._close_archive)
        if (repairs := self.archive.repair()).added:
            _log.warning("%d stored instances were missing from the catalog.", repairs.added)
        self.profiles = site_profiles(home)
        for entry in self.profiles.entries():
            if entry.problem:
                _log.error("%s", entry.problem)
        self.queue = Queue(self.archive)
        self.completer = Completer(self.queue, self.profiles, dicom.idle_timeout)
        self.runner = Runner(home, self.queue, self.profiles, self.completer)
        self._timer = CompletionTimer(self.completer)
        self.archive.intake.on_delivered = self._delivered
        core = Core(home, self.archive, self.queue, self.profiles, self.completer, self.runner)
        self.outbound, self.workflow, self.upkeep = Outbound(core), Workflow(core), Upkeep(core)
        self.console = Console(core, self.upkeep.metrics)
        self.console.problems.append(self.upkeep.problems)
        self._others: list[Part] = [
            Inbound(core),
            self.outbound,
            self.workflow,
            self.upkeep,
            self.console,
        ]
        services = [service for part in self._others for service in part.services]
        # The port comes first, since it may be refused, and closes first, since a burn takes long.
        parts.callback(self._stop_runner)
        parts.callback(self._timer.stop)
        self.dicom = DicomServer(dicom, self.archive, services)
        self.dicom.start()
        parts.callback(self.dicom.stop)
        self.runner.start()
        for part in self._others:
            part.start(self.dicom.port)
            parts.callback(part.stop)
        self._timer.start()

    def run(self, stop: threading.Event, until: Callable[[], bool] = lambda: False) -> None:
        """Returns when told to stop. Raises if a part dies, rather than go on without it."""
        while not until() and not stop.wait(0.5):
            try:
                dead = self.runner.tend()
            except StorageError as error:
                _log.error("%s", error)
                continue
            self._timer.tend()
            dead += ["study completion"] * self._timer.failed
            dead += ["DICOM listener"] * (not self.dicom.alive())
            dead += [name for part in self._others for name in part.dead()]
            if dead:
                raise DiscpubError(f"Stopping, because {', '.join(dead)} failed. See the log.")

    def _delivered(self) -> None:
        self._timer.wake()
        self.runner.board.wake()

    def _close_archive(self) -> None:
        # A thread that hangs, or whose drive was not waited for, may still use the catalog.
        if self._threads_ended:
            self.archive.close()

    def _stop_runner(self) -> None:
        self._threads_ended = self.runner.stop(self.impatient.is_set)
