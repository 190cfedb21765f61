"""Whatever stops the discs without holding a job must still reach a person."""

import pytest

from hardware._recorder import Phase, Status, Step
from publisher._errors import StorageError
from publisher.jobs._core import Core
from publisher.jobs._states import State
from publisher.jobs._stock import Stock
from publisher.upkeep._alerts import Courier, Lookout
from publisher.upkeep._mayday import Mayday
from publisher.upkeep._part import Upkeep
from publisher.upkeep._vigil import Vigil
from tests.support.appliance import write_settings
from tests.support.tools import wait_for
from tests.upkeep.studies import damaged, part


def core_of(bench):
    return Core(bench.home, bench.archive, bench.queue, bench.profiles, bench.completer, bench)


class Night:
    def __init__(self, bench, hook, **sections):
        bench.restart(alerts={"webhook": hook.url}, **sections)
        self.hook, self.ticks = hook, 0
        self.vigil = Vigil(core_of(bench), lambda: self.ticks)
        self.lookout = Lookout(bench.home, bench.archive.database)
        self.courier = Courier(bench.home, bench.archive.database, "webhook")

    def after(self, minutes):
        """The alerts that are new."""
        self.hook.alerts.clear()
        for seconds in (0, 0, minutes * 60):
            self.ticks += seconds
            self.vigil.look()
            self.lookout.troubles(self.vigil.conditions)
        self.courier.deliver_due()
        return [(each["event"], each["job"] or each["title"]) for each in self.hook.alerts]


@pytest.fixture
def night(bench, hook):
    return Night(bench, hook)


def begin_burn(bench, job):
    bench.stations["simulated"].look_soon()
    bench.stations["simulated"].step()
    bench.masterer.step()
    return bench.dispatch.begin(job, bench.queue.discs.of_job(job.id)[0], bench.board.stocks()[0])


def test_a_queue_that_waits_is_told_once_and_is_no_ill_health(bench, night):
    bench.order(damaged(9))
    for number in (1, 2, 3):
        bench.order(part(number), media="usb")
    assert [job.state for job in bench.work()] == ["held", "waiting", "waiting", "waiting"]
    assert night.after(59) == []
    bench.order(part(4))  # other media go on, and must not hide it
    bench.work()
    assert night.after(2) == [("job_stalled", 2)]
    assert night.after(600) == night.vigil.problems == []
    bench.queue.cancel(2, "tester")
    assert night.after(59) == []
    assert night.after(2) == [("job_stalled", 3)]


def test_a_slow_burn_and_the_jobs_behind_it_are_no_stall_but_a_frozen_one_is(bench, night):
    copy = begin_burn(bench, bench.order(part(1)))
    bench.order(part(2))
    for fraction in (0.1, 0.2, 0.3):
        bench.dispatch.step(copy, Step(Phase.RECORDING, fraction))
        assert night.after(50) == []
    bench.dispatch.step(copy, Step(Phase.WAITING, message="The robot's PC is off."))
    assert night.after(61) == [("job_stalled", 1)]
    assert "Job 1 has stood still" in night.vigil.problems[0]


def test_a_job_that_is_tried_again_and_again_has_stalled(bench, night):
    job, told = bench.order(part(1)), []
    for state in [State.MASTERING, State.WAITING] * 4:
        bench.queue.jobs.transition(job.id, state)
        told += night.after(20)
    assert told == [("job_stalled", 1)]


def test_an_urgent_job_may_wait_for_a_long_mastering_but_not_for_a_hung_one(bench, night):
    large = bench.order(part(1))
    bench.queue.jobs.transition(large.id, State.MASTERING)
    urgent = bench.order(part(2), priority=50)
    for fraction in (0.1, 0.2, 0.3):
        bench.queue.jobs.set_progress(large.id, "Converting", fraction)
        assert night.after(50) == []
    assert night.after(11) == [("job_stalled", urgent.id)]
    assert night.vigil.problems


def test_studies_that_are_never_completed(bench, night):
    bench.send(part(1))
    assert night.after(6) == []
    bench.queue.complete_now("2.25.1", "tester")
    assert night.after(6) == [("health_failing", "Complete studies are not becoming jobs")]
    assert night.vigil.problems
    bench.wait(0)
    assert night.after(0) == night.vigil.problems == []


def test_faults_that_last_are_told_without_their_words(bench, night):
    bench.profile("BAD", copies="s3cret")
    bench.home.settings_file.write_text('[alerts]\nsmtp_password = "s3cret')
    bench.board.post("front", Stock("front", True, False, Status(problem="Plug s3cret in.")))
    assert night.after(4) == []
    told = night.after(2)
    assert [(event, title.split()[:2]) for event, title in told] == [
        ("health_failing", ["Profile", "BAD"]),
        ("health_failing", ["Recorder", "front"]),
        ("health_failing", ["discpub.toml", "has"]),
    ]
    assert "s3cret" not in str(night.hook.alerts)
    assert night.after(600) == []


@pytest.mark.parametrize(("days", "alerts"), [(29, 2), (31, 0)])
def test_certificates_that_run_out(bench, hook, certificate, days, alerts):
    keys = {"certificate": str(certificate(bench.path / "a.pem", days))}
    night = Night(bench, hook, console=keys, dicom={"tls": keys})
    assert [event for event, _ in night.after(0)] == ["certificate_expiring"] * alerts


def test_a_catalog_that_cannot_be_written_is_told_without_it(bench, hook, disk, monkeypatch):
    def fail(**_):
        raise StorageError("The catalog cannot be written.")

    write_settings(bench.path, alerts={"webhook": hook.url})
    monkeypatch.setattr(bench.archive.database, "write", fail)
    disk.free = 0
    upkeep = Upkeep(core_of(bench))
    upkeep.start(0)
    try:
        (alert,) = wait_for(lambda: hook.alerts)
    finally:
        upkeep.stop()
    assert (alert["event"], alert["title"]) == ("upkeep_failed", "Alerts cannot be recorded")


def test_that_alert_is_retried_and_comes_again_only_after_a_calm(bench, hook):
    write_settings(bench.path, alerts={"webhook": hook.url})
    hook.statuses.append(500)
    mayday, tried = Mayday(bench.home, "webhook", lambda: failing, lambda: minute * 60), []
    for minute in (0, 0.5, 1, 50, 60, 100, 150, 220):
        failing = minute not in (60, 150)
        mayday.send_if_needed()
        tried.append(len(hook.tried))
    assert tried == [1, 1, 2, 2, 2, 2, 2, 3]
