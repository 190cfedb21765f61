import dataclasses
import time

import pytest

from hardware._drivers import open_recorder
from hardware._simulated import set_fault
from publisher.archive._archive import Archive
from publisher.jobs._board import Board
from publisher.jobs._completion import Completer
from publisher.jobs._dispatch import Dispatch
from publisher.jobs._masterer import Masterer
from publisher.jobs._queue import Queue
from publisher.jobs._site import site_profiles
from publisher.jobs._station import Station
from publisher.labels._model import Label
from publisher.settings._home import Home
from tests.support.appliance import write_profile, write_settings
from tests.support.intake import store


class Bench:
    """The appliance's parts with no threads, and a clock that the test moves."""

    def __init__(self, path):
        self.now = time.time()
        #: How much of `now` the clock has jumped over.
        self.skipped = 0
        self.path = path
        self.profile("AUTO")
        self.restart()

    def restart(self, **sections):
        if hasattr(self, "archive"):
            self.archive.close()
        if sections:
            write_settings(self.path, **sections)
        self.home = home = Home(self.path)
        self.archive = Archive(
            home.archive, clock=self.clock, monotonic=lambda: self.now - self.skipped
        )
        self.queue = Queue(self.archive, self.clock)
        self.profiles = site_profiles(home)
        self.completer = Completer(self.queue, self.profiles, 600, lambda: self.now)
        self.board = Board()
        self.dispatch = Dispatch(self.queue, self.board, self.profiles)
        self.masterer = Masterer(home, self.queue, self.board)
        self.stations = {}
        for name, settings in home.settings.recorders.items():
            self.use(open_recorder(name, settings, output=home.output, state=home.state))

    def rebuild_catalog(self):
        """Lose it, and start again from the files."""
        self.archive.close()
        for path in self.home.archive.glob("catalog.sqlite*"):
            path.unlink()
        self.restart()
        return self.archive.repair()

    def clock(self):
        self.now += 1e-5
        return self.now

    def use(self, recorder):
        station = Station(recorder, self.home, self.queue, self.board, self.dispatch)
        self.stations[recorder.name] = station
        return station

    def profile(self, name, **keys):
        plain = {"auto_record": True, "web_content": False, "viewer": False}
        write_profile(self.path, name, **plain | keys)

    def fault(self, fault, burns=0, recorder="simulated"):
        set_fault(self.home.state, recorder, fault, burns)

    def send(self, *datasets, **options):
        return store(self.archive, *datasets, **options)

    def wait(self, seconds):
        self.now += seconds
        self.completer.tick()
        return self.jobs

    def order(self, *datasets, **keys):
        """A technician's job."""
        delivery = self.archive.import_delivery()
        instances = self.send(*datasets, delivery=delivery)
        delivery.close()
        profile = self.profiles.named("AUTO")[1].model_copy(update=keys)
        return self.queue.submit(instances, "AUTO", profile, "tester")

    def work(self):
        """Until nothing more can be done."""
        for _ in range(100):
            before = [dataclasses.replace(job, updated_at=0) for job in self.jobs]
            steps = [station.step() for station in self.stations.values()]
            steps.append(self.masterer.step())
            if not any(steps) and before == [
                dataclasses.replace(j, updated_at=0) for j in self.jobs
            ]:
                return self.jobs
        raise AssertionError("the jobs never came to rest")

    @property
    def jobs(self):
        return self.queue.jobs.all()[::-1]

    @property
    def states(self):
        return [job.state for job in self.jobs]

    @property
    def images(self):
        return sorted(self.home.output.glob("*.iso"), key=lambda path: path.stat().st_mtime_ns)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    # Labels have their own tests, and cost more than all the rest of a small job.
    monkeypatch.setattr(
        "publisher.jobs._master.make_label",
        lambda _, __, recipient: Label(f"for {recipient}".encode(), ()),
    )
    monkeypatch.setattr("publisher.jobs._station.POLL_SECONDS", 0)
    made = Bench(tmp_path / "home")
    yield made
    made.archive.close()
