import dataclasses
import threading

import pytest

from hardware._errors import HardwareError
from hardware._recorder import Phase, Step
from publisher.jobs._job import CopyState
from publisher.jobs._spool import job_folder, sweep
from publisher.jobs._views import recorder_view
from tests.support.samples import image


class Wrapped:
    """The simulated recorder, with a test's own `record`."""

    def __init__(self, bench, record):
        self.inner = bench.stations["simulated"].recorder
        self.record = lambda *arguments: record(self.inner, *arguments)
        bench.use(self)

    def __getattr__(self, name):
        return getattr(self.inner, name)


class PowerCut(BaseException):
    pass


def after_restart(bench):
    bench.restart()
    bench.stations["simulated"].resume_burns()
    return bench.work()


def test_a_job_goes_through_every_state_and_is_read_back(bench):
    job = bench.order(image())
    bench.work()
    states = list(dict.fromkeys(event.state for event in bench.queue.jobs.events(job.id)))
    assert states == ["queued", "mastering", "waiting", "recording", "verifying", "done"]
    (copy,) = bench.queue.discs.of_job(job.id)
    assert copy.verified
    assert "simulated" in bench.jobs[0].reason
    assert bench.queue.discs.burned_studies(["2.25.100", "2.25.9"]) == {"2.25.100"}


@pytest.mark.parametrize(
    ("fault", "said"), [("no-disc", "Put a blank CD"), ("used-disc", "not blank")]
)
def test_a_job_waits_for_a_blank(bench, fault, said):
    bench.fault(fault)
    bench.order(image())
    (job,) = bench.work()
    assert job.state == "waiting"
    assert said in job.reason
    bench.fault("none")
    assert bench.work()[0].state == "done"


@pytest.mark.parametrize("fault", ["write-error", "bad-read-back"])
def test_a_bad_disc_is_a_reject_and_the_burn_is_repeated(bench, fault):
    bench.fault(fault, burns=2)
    bench.order(image())
    (job,) = bench.work()
    assert (job.state, len(job.warnings), len(bench.images)) == ("done", 2, 1)


def test_a_job_fails_when_its_attempts_are_spent_and_a_retry_makes_only_the_rest(bench):
    def spoil_the_second(inner, *arguments):
        receipt = inner.record(*arguments)
        bench.fault("bad-read-back", burns=2)
        return receipt

    Wrapped(bench, spoil_the_second)
    job = bench.order(image(), copies=2, attempts=2)
    assert (bench.work()[0].state, len(bench.images)) == ("failed", 1)
    bench.queue.retry(job.id, "tester")
    assert (bench.work()[0].state, len(bench.images)) == ("done", 2)


def test_each_recipient_has_a_copy_with_its_own_label(bench):
    bench.order(image(), recipients=("patient", "legal"))
    bench.work()
    labels = [path.with_suffix(".png").read_bytes() for path in bench.images]
    assert labels == [b"for patient", b"for legal"]
    assert len({path.read_bytes() for path in bench.images}) == 1


def test_a_burn_cut_short_is_held_and_not_repeated(bench):
    def cut(*_):
        raise PowerCut

    Wrapped(bench, cut)
    job = bench.order(image())
    with pytest.raises(PowerCut):
        bench.work()
    (held,) = after_restart(bench)
    assert (held.state, held.choices, bench.images) == ("held", ("retry",), [])
    bench.queue.resolve(job.id, "retry", "tester")
    assert (bench.work()[0].state, len(bench.images)) == ("done", 1)


def cut_after_burning(bench):
    def cut_afterwards(inner, *arguments):
        inner.record(*arguments)
        raise PowerCut

    Wrapped(bench, cut_afterwards)
    bench.order(image())
    with pytest.raises(PowerCut):
        bench.work()


def test_a_burn_that_finished_unseen_is_done_after_a_restart(bench):
    cut_after_burning(bench)
    assert (after_restart(bench)[0].state, len(bench.images)) == ("done", 1)


@pytest.mark.parametrize("error", [HardwareError("The arm is stuck."), ZeroDivisionError()])
def test_an_unknown_outcome_holds_the_job(bench, error):
    def fail(*_):
        raise error

    Wrapped(bench, fail)
    bench.order(image())
    assert bench.work()[0].state == "held"


def test_a_disc_that_was_not_read_back_is_not_done(bench):
    Wrapped(bench, lambda inner, *rest: dataclasses.replace(inner.record(*rest), verified=False))
    bench.order(image())
    bench.order(image(), verify=False)
    assert [job.state for job in bench.work()] == ["held", "done"]


def test_cancelling_stops_a_burn(bench):
    def cancelled_meanwhile(inner, order, report, cancel):
        bench.queue.cancel(1, "tester")
        return inner.record(order, report, cancel)

    Wrapped(bench, cancelled_meanwhile)
    bench.order(image(), copies=2)
    assert (bench.work()[0].state, bench.images) == ("cancelled", [])
    assert {copy.state for copy in bench.queue.discs.of_job(1)} == {CopyState.STOPPED}


def test_a_robot_that_is_held_up_shows_why(bench):
    seen = []

    def held_up(inner, order, report, cancel):
        report(Step(Phase.WAITING, message="Close the cover."))
        bench.dispatch.explain_waiting()
        seen.append((bench.jobs[0].state, bench.jobs[0].reason))
        return inner.record(order, report, cancel)

    Wrapped(bench, held_up)
    bench.order(image(), copies=2)
    assert bench.work()[0].state == "done"
    assert seen == [("waiting", "Close the cover.")] * 2


def test_an_image_that_did_not_survive_a_restart_is_made_again(bench):
    bench.fault("no-disc")
    job = bench.order(image())
    bench.work()
    (path,) = job_folder(bench.home, job.id).glob("*.image")
    path.write_bytes(bytes(path.stat().st_size))
    bench.fault("none")
    (job,) = after_restart(bench)
    assert (job.state, job.warnings) == ("done", ())


def test_a_file_that_changed_in_the_archive_never_reaches_a_disc(bench):
    job = bench.order(image())
    (instance,) = bench.archive.pinned(job.owner)
    instance.path.write_bytes(instance.path.read_bytes()[:-1] + b"\xff")
    assert (bench.work()[0].state, bench.images) == ("failed", [])
    bench.send(image(SOPInstanceUID=instance.sop_uid), title="DEFAULT")
    bench.queue.retry(job.id, "tester")
    assert bench.work()[0].state == "done"


def test_a_resent_instance_does_not_change_a_job_under_way(bench):
    original = image(SOPInstanceUID="2.25.1")
    bench.order(original)
    bench.send(image(SOPInstanceUID="2.25.1", seed=5), title="DEFAULT")
    bench.work()
    assert original.PixelData in bench.images[0].read_bytes()


def test_jobs_that_wait_for_a_dvd_hold_no_cd_job_up(bench):
    bench.restart(recorders={"front": {"driver": "simulated", "media": ["cd"]}})
    for _ in range(6):
        bench.order(image(), media="dvd")
    bench.order(image(), media="cd")
    jobs = bench.work()
    assert [job.state for job in jobs] == ["waiting"] * 4 + ["queued"] * 2 + ["done"]
    assert "cannot record a DVD" in jobs[0].reason


def test_auto_takes_the_blank_that_turns_up(bench):
    both = {"driver": "simulated", "fault": "no-disc"}
    bench.restart(recorders={"front": both})
    job = bench.order(image())
    assert "blank CD in front (simulated)" in bench.work()[0].reason
    bench.restart(recorders={"front": {"driver": "simulated", "media": ["dvd"]}})
    assert bench.work()[0].state == "done"
    assert [copy.disc.medium for copy in bench.queue.discs.of_job(job.id)] == ["dvd"]


def test_two_recorders_burn_at_once_and_each_knows_whose_disc_it_has(bench):
    bench.restart(recorders={name: {"driver": "simulated"} for name in ("simulated", "second")})
    together = threading.Barrier(2, timeout=60)
    for station in bench.stations.values():
        station.step()
        record = station.recorder.record
        station.recorder.record = lambda *a, record=record: (together.wait(), record(*a))[1]
    for number in (1, 2):
        bench.order(image(PatientID=f"P{number}", StudyInstanceUID=f"2.25.{number}"))
        assert bench.masterer.step()
    threads = [threading.Thread(target=station.step) for station in bench.stations.values()]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert bench.states == ["done", "done"]
    recorders = [station.recorder for station in bench.stations.values()]
    views = [recorder_view(bench.queue, each, "simulated", each.status()) for each in recorders]
    assert {view["latest"]["patients"][0]["patient_id"] for view in views} == {"P1", "P2"}


def test_a_plain_drives_label_is_saved_for_printing(bench, monkeypatch):
    monkeypatch.setattr("publisher.jobs._labelling.label_pdf", lambda png: b"%PDF " + png)
    Wrapped(bench, lambda inner, *rest: dataclasses.replace(inner.record(*rest), labelled=False))
    bench.order(image())
    (job,) = bench.work()
    (pdf,) = bench.home.label_sheets.iterdir()
    assert (job.state, pdf.read_bytes()) == ("done", b"%PDF for ")
    assert str(pdf) in job.reason


def test_the_spool_keeps_only_what_is_needed(bench):
    bench.restart(jobs={"keep_images_minutes": 0})
    bench.order(image())
    waiting = bench.order(image(), media="dvd-ram")
    bench.work()
    sweep(bench.home, bench.queue)
    assert list((bench.home.spool / "jobs").iterdir()) == [job_folder(bench.home, waiting.id)]
