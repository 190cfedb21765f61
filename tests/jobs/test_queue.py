import itertools

import pytest

from publisher._errors import NotFoundError, UsageError
from publisher.jobs._states import TRANSITIONS, State
from tests.support.samples import image


def test_every_change_of_state_is_checked_against_the_table_and_leaves_an_event(bench):
    job, jobs = bench.order(image()), bench.queue.jobs
    for before, after in itertools.permutations(State, 2):
        with bench.queue.database.write(durable=False) as db:
            db.execute("UPDATE jobs SET state = ?", (before,))
            if after in TRANSITIONS[before]:
                jobs.transition(job.id, after, "why")
                assert (jobs.events(job.id)[-1].state, jobs.get(job.id).state) == (after, after)
            else:
                with pytest.raises(UsageError):
                    jobs.transition(job.id, after)
    assert not TRANSITIONS[State.DONE]
    assert State.DONE not in TRANSITIONS[State.QUEUED] | TRANSITIONS[State.MASTERING]


def test_jobs_are_burned_by_priority_and_then_as_ordered(bench):
    bench.fault("no-disc")
    first, second, third, fourth = (bench.order(image()) for _ in range(4))
    bench.work()
    bench.queue.set_priority(third.id, 5, "tester")
    bench.queue.move_before(fourth.id, second.id, "tester")
    bench.restart()
    bench.fault("none")
    order = [job.id for job in sorted(bench.work(), key=lambda job: job.updated_at)]
    assert order == [third.id, first.id, fourth.id, second.id]


def test_cancel_and_retry(bench):
    bench.fault("no-disc")
    job = bench.order(image())
    bench.work()
    bench.queue.cancel(job.id, "tester")
    bench.fault("none")
    assert (bench.work()[0].state, bench.images) == ("cancelled", [])
    bench.queue.retry(job.id, "tester")
    assert (bench.work()[0].state, len(bench.images)) == ("done", 1)
    for action in (bench.queue.cancel, bench.queue.retry):
        with pytest.raises(UsageError, match="done"):
            action(job.id, "tester")
    with pytest.raises(NotFoundError):
        bench.queue.cancel(10**30, "tester")


def test_one_request_key_makes_one_job(bench):
    instances, (name, profile) = bench.send(image()), bench.profiles.named("AUTO")
    jobs = [bench.queue.submit(instances, name, profile, "ris", request_key=k) for k in "aab"]
    assert [job.id for job in jobs] == [1, 1, 2]


def test_reprint_is_one_more_set_unless_the_study_is_gone(bench):
    job = bench.order(image(), copies=2)
    bench.work()
    again = bench.queue.reprint(job.id, "tester")
    with pytest.raises(UsageError, match=f"Job {again.id} needs this study"):
        bench.queue.delete_study("2.25.100", "tester")
    bench.work()
    assert len(bench.images) == 3
    bench.queue.delete_study("2.25.100", "tester")
    assert not list((bench.home.archive / "instances").rglob("*.dcm"))
    with pytest.raises(UsageError, match="no longer in the archive"):
        bench.queue.reprint(job.id, "tester")


def test_a_choice_that_is_not_offered_is_refused(bench):
    job = bench.order(image(), image(PatientID="P2"))
    bench.work()
    with pytest.raises(UsageError, match="offers split, mix"):
        bench.queue.resolve(job.id, "omit", "tester")
    bench.queue.retry(job.id, "tester")
    assert bench.work()[0].state == "held"
    bench.queue.resolve(job.id, "mix", "tester")
    assert bench.work()[0].state == "done"


def test_a_reserved_job_waits_for_its_instances_and_is_held_for_gaps(bench):
    instances = bench.send(image(), image(), title="DEFAULT")
    subject = (instances[0].patient, instances[0].study)
    job = bench.queue.reserve([subject], *bench.profiles.named("AUTO"), "tester")
    assert bench.work()[0].state == "waiting"
    bench.queue.supply(job.id, instances[:1], ["1 of 2 instances came."])
    assert bench.work()[0].choices == ("retry", "accept")
    bench.queue.resolve(job.id, "retry", "tester")
    bench.queue.supply(job.id, instances)
    (job,) = bench.work()
    assert (job.state, job.instances, job.warnings) == ("done", 2, ())
