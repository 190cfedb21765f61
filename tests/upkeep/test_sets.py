import json
import time
from datetime import datetime

import pytest

from publisher._errors import UsageError
from publisher.archive._ageing import DAY
from publisher.settings._upkeep import parse_timetable
from publisher.upkeep._history import locate
from publisher.upkeep._sets import Sets, latest_run
from tests.support.tools import discpub
from tests.upkeep.studies import damaged, keep, part


def sets_of(bench, **sections):
    bench.restart(**{"archive": {"schedule": "02:00", "profile": "AUTO"}} | sections)
    return Sets(bench.home, bench.queue, bench.profiles, lambda: bench.now)


def contents(bench, made):
    return [(each.number, bench.queue.jobs.sop_uids(each.job.id)) for each in made]


def uids(*instances):
    return [each.sop_uid for each in instances]


@pytest.fixture
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("schedule", "now", "expected"),
    [
        ("02:00", "2026-06-10T02:00+02:00", "2026-06-10T02:00+02:00"),
        ("2:00", "2026-06-10T01:59+02:00", "2026-06-09T02:00+02:00"),
        ("Mon, thursday 22:30", "2026-06-10T12:00+02:00", "2026-06-08T22:30+02:00"),
        ("sun 22:30", "2026-06-10T12:00+02:00", "2026-06-07T22:30+02:00"),
        ("15,28 02:00", "2026-03-10T12:00+01:00", "2026-02-28T02:00+01:00"),
        # An hour that does not exist, and one that comes twice.
        ("02:30", "2026-03-29T04:00+02:00", "2026-03-29T03:30+02:00"),
        ("02:30", "2026-10-25T02:45+01:00", "2026-10-25T02:30+02:00"),
    ],
)
def test_timetables(berlin, schedule, now, expected):
    found = latest_run(parse_timetable(schedule), datetime.fromisoformat(now).timestamp())
    assert found == datetime.fromisoformat(expected).timestamp()


def test_missed_runs_are_made_up_once(bench):
    keep(bench, part(1))
    sets_of(bench).run_if_due()
    assert bench.jobs == []
    bench.now += 5 * DAY
    sets = sets_of(bench)
    sets.run_if_due()
    keep(bench, part(2))
    sets.run_if_due()
    sets = sets_of(bench)
    sets.run_if_due()
    assert len(bench.jobs) == 1
    bench.now += 1.1 * DAY
    sets.run_if_due()
    assert [job.study_uids for job in bench.jobs] == [("2.25.1",), ("2.25.2",)]


def test_the_timetable_goes_on_after_the_clock_is_put_back(bench):
    sets = sets_of(bench)
    for days in (3650, -3650):
        bench.now += days * DAY
        sets.run_if_due()
    keep(bench, part(1))
    bench.now += 1.1 * DAY
    sets.run_if_due()
    assert len(bench.jobs) == 1


def test_each_instance_goes_into_one_set_and_history_outlives_the_study(bench):
    sets = sets_of(bench)
    first = keep(bench, part(1), part(2))
    arriving = bench.send(part(3), title="DEFAULT")
    assert contents(bench, sets.run("tester")) == [(1, uids(*first))]
    assert sets.run("tester") == []
    (job,) = bench.work()
    assert (job.state, job.decisions.label_title, job.priority) == ("done", "Archive set 1", -10)
    assert sets.run("tester") == []
    bench.wait(61)
    late = keep(bench, part(1))
    assert contents(bench, sets.run("tester")) == [(2, uids(*arriving, *late))]
    bench.work()
    bench.queue.delete_study("2.25.1", "tester")
    discs = [bench.queue.discs.of_job(each.id)[0].disc.id for each in bench.jobs]
    for wanted in ("2.25.1", "a1", " P1"):
        found = locate(bench.queue, wanted)
        assert [(each["archive_set"], each["disc_id"]) for each in found] == [
            (1, discs[0]),
            (2, discs[1]),
        ]
    assert locate(bench.queue, "CT head") == locate(bench.queue, "") == []
    assert f"{discs[0]} (1 of 1) simulated" in discpub("locate", "P2", "--home", bench.path).stdout


def test_a_study_is_located_on_its_own_disc_of_a_set(bench):
    bench.profile("AUTO", capacity_mb=2)
    sets = sets_of(bench)
    keep(bench, part(1, size=800), part(2, size=800))
    sets.run("tester")
    assert locate(bench.queue, "P1") == []
    bench.work()
    found = [each for patient in ("P1", "P2") for each in locate(bench.queue, patient)]
    assert sorted((each["number"], each["total"]) for each in found) == [(1, 2), (2, 2)]


@pytest.mark.parametrize("end", ["failed", "cancelled"])
def test_a_set_that_came_to_nothing_archives_nothing(bench, end):
    sets = sets_of(bench)
    instances = keep(bench, part(1))
    (first,) = sets.run("tester")
    if end == "failed":
        bench.fault("write-error")
    else:
        bench.queue.cancel(first.job.id, "tester")
    assert bench.work()[0].state == end
    assert contents(bench, sets.run("tester")) == [(2, uids(*instances))]
    assert bench.states == ["cancelled", "queued"]


def test_a_damaged_instance_holds_one_set_only(bench):
    sets = sets_of(bench)
    keep(bench, part(1), damaged(1))
    (first,) = sets.run("tester")
    assert bench.work()[0].state == "held"
    assert sets.run("tester") == []
    bench.queue.resolve(first.job.id, "omit", "tester")
    assert bench.work()[0].state == "done"
    assert sets.run("tester") == []


@pytest.mark.parametrize(("device", "again"), [("/dev/no-such-drive", 1), ("stdio:/no/file", 0)])
def test_simulated_sets_are_made_again_for_a_real_recorder(bench, device, again):
    keep(bench, part(1))
    sets_of(bench).run("tester")
    bench.work()
    sets = sets_of(bench, recorders={"front": {"driver": "cdrecord", "device": device}})
    assert len(sets.run("tester")) == again


def test_a_backlog_is_split_into_sets_that_the_spool_can_hold(bench, disk):
    sets = sets_of(bench)
    size = max(each.explicit_size for each in keep(bench, part(1), part(2), part(3), part(3)))
    disk.free = 8 * 2 * size
    made = sets.run("tester")
    assert [each.job.study_uids for each in made] == [("2.25.1", "2.25.2"), ("2.25.3",)]


@pytest.mark.parametrize(
    ("name", "fault"), [("anonymous", "de-identifies"), ("NOPE", "no profile")]
)
def test_a_profile_that_makes_no_archive_is_refused(bench, name, fault):
    keep(bench, part(1))
    with pytest.raises(UsageError, match=f"archive.profile: .*{fault}"):
        sets_of(bench, archive={"profile": name}).run("tester")
    assert bench.jobs == []


def test_the_commands(bench):
    keep(bench, part(1), part(2))
    said = discpub("archive", "now", "--home", bench.path)
    assert "Archive set 1 is job 1: 2 studies." in said.stdout
    (listed,) = json.loads(discpub("archive", "--json", "--home", bench.path).stdout)
    assert (listed["archive_set"], listed["state"], listed["profile"]) == (1, "queued", "DEFAULT")
