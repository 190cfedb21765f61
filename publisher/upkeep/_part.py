"""The threads that do the housekeeping, and the appliance's signs of life."""

from publisher.archive._ageing import DAY
from publisher.jobs._core import Core
from publisher.network._part import Part
from publisher.upkeep import _health
from publisher.upkeep._alerts import CHANNELS, Condition, Courier, Lookout
from publisher.upkeep._chores import Chore, Worker
from publisher.upkeep._mayday import Mayday
from publisher.upkeep._retention import Retention
from publisher.upkeep._sets import Sets
from publisher.upkeep._space import Disk
from publisher.upkeep._systemd import notify
from publisher.upkeep._vigil import Vigil

_FREEING = "freeing space"
#: What stopping may take beside `stop_seconds`.
_WINDING_DOWN_SECONDS = 120


class Upkeep(Part):
    def __init__(self, core: Core) -> None:
        self._core = core
        self._housekeeper, self._lookout = Worker("housekeeping"), Worker("alerts")
        # One each, so that a silent mail server delays no webhook.
        self._couriers = {channel: Worker(f"alerts by {channel}") for channel in CHANNELS}
        # Apart from the lookout, since it reads the site's folders, and a dead share never answers.
        self._vigil, self._watchman = Vigil(core), Worker("watchman")
        self._workers = [self._housekeeper, self._lookout, self._watchman, *self._couriers.values()]
        self._announced = False
        self._disk = Disk(core.home, core.archive.database)
        self._disk.on_refusal = lambda: self._housekeeper.hurry(_FREEING)
        core.archive.intake.admit = self._disk.admit

    def problems(self) -> list[str]:
        """Empty when the appliance is healthy."""
        faults = [fault for each in self._workers for fault in each.faults.values() if fault]
        stuck = [f"The {each.name} thread hangs. Restart." for each in self._workers if each.stuck]
        return [*_health.problems(self._core), *self._vigil.problems, *faults, *stuck]

    def metrics(self) -> str:
        return _health.metrics(self._core, self.problems())

    def start(self, dicom_port: int) -> None:
        core, go_on = self._core, self._housekeeper.go_on
        home, database = core.home, core.archive.database
        retention = Retention(home, core.queue, self._disk, go_on)
        sets = Sets(home, core.queue, core.profiles, go_on=go_on)
        self._housekeeper.start(
            [
                Chore("retention by age", 300, retention.by_age),
                Chore(_FREEING, 30, retention.for_space),
                Chore("the scheduled archive", 10, sets.run_if_due),
                Chore("tidying up", DAY / 4, retention.tidy),
            ]
        )
        lookout = Lookout(home, database)

        def conditions() -> None:
            stocks = core.runner.board.stocks()
            faults = self._housekeeper.faults | self._watchman.faults
            lookout.conditions(self._disk.space(), stocks, faults)
            if self._watchman.stuck:
                advice = "Check the network shares that the profiles name, then restart discpub."
                lookout.troubles({"hang": Condition("health_failing", "discpub hangs", advice)})
            elif self._vigil.conditions is not None:
                lookout.troubles(self._vigil.conditions)

        def speechless() -> bool:
            return any(self._lookout.faults.values()) or self._lookout.stuck

        self._watchman.start([Chore("watching for stalls", 15, self._vigil.look)])
        self._lookout.start(
            [Chore("watching jobs", 2, lookout.jobs), Chore("watching supplies", 5, conditions)]
        )
        for channel, worker in self._couriers.items():
            mayday, courier = Mayday(home, channel, speechless), Courier(home, database, channel)
            worker.start(
                [
                    Chore(f"calling for help by {channel}", 2, mayday.send_if_needed),
                    Chore(f"sending {channel}s", 2, courier.deliver_due),
                ]
            )

    def stop(self) -> None:
        # This also ends the watchdog's watch, so that a drive can finish its disc.
        patience = self._core.home.settings.jobs.stop_seconds + _WINDING_DOWN_SECONDS
        notify("STOPPING=1", f"EXTEND_TIMEOUT_USEC={int(patience * 1e6)}")
        for worker in self._workers:
            worker.stop()
        for worker in self._workers:
            worker.join(0.5 if worker in self._couriers.values() else 30)

    def dead(self) -> list[str]:
        """Being asked shows that every part has started and that the supervising loop turns."""
        dead = [each.name for each in self._workers if each.dead]
        self._announced = self._announced or notify("READY=1")
        # The housekeeper writes to the catalog, so it hangs whenever that does.
        if not dead and not self._housekeeper.stuck:
            notify("WATCHDOG=1")
        return dead
