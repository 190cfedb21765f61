"""Starts, watches and stops the threads that turn jobs into discs."""

import contextlib
import logging
import shutil
import threading
import time
from collections.abc import Callable

from hardware._drivers import open_recorder
from hardware._settings import RecorderSettings
from hardware._udev import watch
from jobprofiles._library import ProfileLibrary
from publisher._errors import StorageError
from publisher.jobs._board import LOOK_SECONDS, Board
from publisher.jobs._completion import Completer
from publisher.jobs._dispatch import Dispatch
from publisher.jobs._job import CopyState
from publisher.jobs._masterer import Masterer
from publisher.jobs._memory import share_heaps
from publisher.jobs._prerender import Prerenderer
from publisher.jobs._queue import Queue
from publisher.jobs._spool import preview_cache
from publisher.jobs._station import Station
from publisher.settings._home import Home

_log = logging.getLogger(__name__)


class Runner:
    def __init__(
        self, home: Home, queue: Queue, profiles: ProfileLibrary, completer: Completer
    ) -> None:
        self._home, self._queue, self._completer = home, queue, completer
        share_heaps()
        self.board = Board()
        self._dispatch = Dispatch(queue, self.board, profiles)
        self._stations: dict[str, tuple[RecorderSettings, Station, threading.Thread]] = {}
        self._threads: list[threading.Thread] = []
        self._unwatch: Callable[[], None] = lambda: None
        self._orphans_possible = True

    def start(self) -> None:
        queue, home = self._queue, self._home
        queue.on_change = self.board.wake
        shutil.rmtree(preview_cache(home), ignore_errors=True)
        self._follow_settings()
        self._threads = [
            _started("masterer", Masterer(home, queue, self.board).run),
            _started("previews", Prerenderer(home, queue.archive, self._completer, self.board).run),
        ]
        self._unwatch = watch(self.look_at_recorders)

    def tend(self) -> list[str]:
        """To be called every second or so. Returns the names of the threads that have died."""
        self._follow_settings()
        if self._orphans_possible:
            with contextlib.suppress(StorageError):  # until there is room again
                self._hold_orphans()
        threads = list(self._threads)
        for _, station, thread in self._stations.values():
            station.relay_cancel()
            if not station.retired:
                threads.append(thread)
        return [thread.name for thread in threads if not thread.is_alive()]

    def look_at_recorders(self) -> None:
        for _, station, _ in list(self._stations.values()):
            station.look_soon()
        self.board.wake()

    def stop(self, impatient: Callable[[], bool] = lambda: False) -> bool:
        """Let drives finish their discs. False if a thread is still at work."""
        self.board.stop()
        self._unwatch()
        deadline = time.monotonic() + self._home.settings.jobs.stop_seconds
        robots = {name for name, (_, station, _) in self._stations.items() if station.let_go()}
        for name, (_, station, thread) in self._stations.items():
            robot = name in robots
            if station.busy and not (robot or station.recorder.simulated):
                _log.info("Waiting for %s to finish its disc. Signal again to stop now.", name)
            busy_at = time.monotonic()
            while thread.is_alive() and not impatient():
                # A robot's thread that is still busy hangs on a dead share.
                if station.busy and not robot:
                    busy_at = time.monotonic()
                station.relay_cancel()
                thread.join(0.2)
                if time.monotonic() > min(deadline, busy_at + LOOK_SECONDS):
                    break
        for thread in self._threads:
            thread.join(30)
        return not any(
            t.is_alive() for t in (*self._threads, *(s[2] for s in self._stations.values()))
        )

    def _hold_orphans(self) -> None:
        for copy in self._queue.discs.in_state(CopyState.BURNING):
            if copy.recorder not in self._stations:
                self._dispatch.in_doubt(copy, f"Recorder {copy.recorder} was removed as it burned.")
        self._orphans_possible = False

    def _follow_settings(self) -> None:
        """Recorders can be added, changed and removed while the appliance runs."""
        wanted = self._home.settings.recorders
        for name, (settings, station, thread) in list(self._stations.items()):
            station.retired = station.retired or wanted.get(name) != settings
            if station.retired and not thread.is_alive():
                del self._stations[name]
                self._orphans_possible = True
                if name not in wanted:
                    self.board.withdraw(name)
        for name, settings in wanted.items():
            if name not in self._stations:
                home = self._home
                recorder = open_recorder(name, settings, output=home.output, state=home.state)
                station = Station(recorder, home, self._queue, self.board, self._dispatch)
                self._stations[name] = (
                    settings,
                    station,
                    _started(f"recorder {name}", station.run),
                )


def _started(name: str, target: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=target, name=name, daemon=True)
    thread.start()
    return thread
