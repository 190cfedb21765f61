import os

import pytest

from publisher._errors import StorageError, UsageError
from publisher.archive._ageing import DAY, Ageing
from publisher.settings._upkeep import RetentionSettings
from publisher.upkeep._compaction import compact_ledger
from publisher.upkeep._retention import Retention
from publisher.upkeep._sets import Sets
from publisher.upkeep._space import Disk, assess
from tests.support.tools import discpub
from tests.upkeep.studies import damaged, keep, part, stored

MB = 10**6


class Keeper:
    """Retention, on a machine whose clock the test can run or set."""

    def __init__(self, bench, **sections):
        self.bench, self.ticks = bench, 0
        bench.restart(**sections)
        self.start()

    def start(self):
        bench = self.bench
        database = bench.archive.database
        bench.archive.ageing = Ageing(database, lambda: bench.now, lambda: self.ticks)
        self.retention = Retention(bench.home, bench.queue, Disk(bench.home, database))
        return self.after(0)

    def after(self, days):
        self.ticks += days * DAY
        return self.jump(days)

    def jump(self, days):
        self.bench.now += days * DAY
        self.retention.by_age()
        self.retention.for_space()
        return stored(self.bench)


@pytest.fixture
def keeper(bench, disk):
    return Keeper(bench, retention={"keep_days": 30})


def burn(bench, *datasets, **keys):
    job = bench.order(*datasets, **keys)
    assert bench.work()[-1].state == "done"
    return job


def test_nothing_is_deleted_for_its_age_by_default(bench, disk, drive):
    keeper = Keeper(bench)
    burn(bench, part(1))
    assert keeper.after(5000) == [1]


def test_a_burned_study_goes_when_it_is_old_and_the_audit_says_so(bench, keeper, drive):
    burn(bench, part(1), part(1))
    paths = [each.path for each in bench.archive.instances("2.25.1")]
    keeper.after(10)
    burn(bench, part(2))
    assert keeper.after(19) == [1, 2]
    assert keeper.after(2) == [2]
    assert not any(path.exists() for path in paths)
    with bench.archive.database.read() as db:
        query = "SELECT actor, patient_id, study_uid, detail FROM audit WHERE action = 'deleted'"
        (entry,) = db.execute(query)
        assert db.execute("SELECT count(*) FROM recordings").fetchone()[0] == 1
    assert tuple(entry) == ("appliance", "P1", "2.25.1", "2 instances; older than 30 days")


def test_only_a_study_that_is_wholly_on_discs_counts_as_burned(bench, keeper, drive):
    keep(bench, part(1))
    keep(bench, part(2, SeriesInstanceUID="2.25.2.9"))
    burn(bench, part(2))
    burn(bench, part(3), damaged(3), unconvertible="omit")
    burn(bench, part(4), deidentify=True)
    burn(bench, part(5))
    keep(bench, part(5))
    burn(bench, part(6, SOPInstanceUID="2.25.6.1.1"))
    keep(bench, part(6, SOPInstanceUID="2.25.6.1.1", seed=1))
    bench.queue.cancel(bench.order(part(7)).id, "tester")
    burn(bench, part(8))  # on two discs, which between them have all of it
    burn(bench, part(8))
    assert keeper.after(31) == [1, 2, 3, 4, 5, 6, 7]


def test_a_version_that_came_while_its_job_waited_is_not_burned(bench, keeper, drive):
    bench.order(part(1, SOPInstanceUID="2.25.1.1.1"))
    keep(bench, part(1, SOPInstanceUID="2.25.1.1.1", seed=1))
    assert bench.work()[0].state == "done"
    assert keeper.after(31) == [1]


def test_a_correction_that_came_before_its_job_was_split_is_not_burned(bench, keeper, drive):
    job = bench.order(part(1), part(1, SOPInstanceUID="2.25.1.1.2", PatientID="WRONG"))
    bench.work()
    corrected = keep(bench, part(1, SOPInstanceUID="2.25.1.1.2", PatientID="WRONG", StudyID="2"))
    bench.queue.resolve(job.id, "split", "tester")
    assert [each.state for each in bench.work()] == ["cancelled", "done", "done"]
    assert keeper.after(31) == [1]
    bench.queue.submit(corrected, *bench.profiles.named("AUTO"), "tester")
    bench.work()
    assert keeper.after(0) == []


def test_a_simulated_disc_is_no_disc(bench, keeper):
    burn(bench, part(1))
    assert keeper.after(31) == [1]


def test_with_a_scheduled_archive_only_its_discs_count(bench, disk, drive):
    archive = {"schedule": "02:00", "profile": "AUTO"}
    keeper = Keeper(bench, retention={"keep_days": 30}, archive=archive)
    burn(bench, part(1))
    assert keeper.after(31) == [1]
    Sets(bench.home, bench.queue, bench.profiles).run("tester")
    bench.work()
    assert keeper.after(0) == []


@pytest.mark.parametrize("acknowledged", [False, True])
def test_recalled_discs_do_not_count_and_a_recalled_set_is_made_again(
    bench, disk, drive, acknowledged
):
    archive = {"schedule": "02:00", "profile": "AUTO"}
    keeper = Keeper(bench, retention={"keep_days": 30}, archive=archive)
    keep(bench, part(1), part(2))
    sets = Sets(bench.home, bench.queue, bench.profiles)
    sets.run("tester")
    (job,) = bench.work()
    keeper.after(1)
    bench.queue.recall(job, "it has a report that has been withdrawn.")
    if acknowledged:
        bench.queue.acknowledge(job.id, "tester")
    assert keeper.after(31) == [1, 2]
    assert [each.number for each in sets.run("tester")] == [2]
    bench.work()
    assert keeper.after(0) == []
    if acknowledged:
        assert discpub("locate", "P1", "--home", bench.path).stdout.count(") recalled") == 1


def test_while_the_settings_are_broken_only_burned_studies_go_and_only_for_space(
    bench, disk, drive
):
    keeper = Keeper(bench, retention={"keep_days": 30, "delete_unburned": True})
    keep(bench, part(1))
    burn(bench, part(2))
    bench.home.settings_file.write_text("[retention]\nkeep_days = 3650\ndelete_unburned = flase")
    assert keeper.after(31) == [1, 2]
    disk.free = 0
    assert keeper.after(0) == [1]


@pytest.mark.parametrize("line", ["keep_days = 3.650", 'Keep-Days="1.000"', "keep_days=10.950 #"])
def test_a_point_that_may_separate_thousands_deletes_nothing(bench, keeper, drive, line):
    burn(bench, part(1))
    bench.home.settings_file.write_text(f"[retention]\n{line}\n", "utf-16")
    with pytest.raises(UsageError, match=r"may mean \S+ or \d{4,5},"):
        keeper.after(31)
    assert stored(bench) == [1]
    bench.home.settings_file.write_text("[retention]\n# keep_days = 3.650\nkeep_days = 1.25\n")
    assert keeper.after(0) == []


def test_what_is_needed_stays_whatever_the_site_allows(bench, disk):
    keeper = Keeper(bench, retention={"keep_days": 30, "delete_unburned": True})
    bench.archive.pin("commitment:1", keep(bench, part(1), part(1))[:1])
    bench.order(part(2))
    bench.send(part(3))
    (awaited,) = keep(bench, part(4))
    bench.queue.reserve([(awaited.patient, awaited.study)], *bench.profiles.named("AUTO"), "tester")
    bench.send(part(5), delivery=bench.archive.import_delivery())
    keep(bench, part(6))
    disk.free = 100 * MB
    assert keeper.after(31) == [1, 2, 3, 4, 5]


def test_space_is_freed_oldest_first_and_no_further_than_needed(bench, disk, drive):
    keeper = Keeper(bench, retention={"free_mb": 300})
    keep(bench, part(9))
    for number in (3, 1, 2):
        keeper.after(1)
        burn(bench, part(number))
    disk.free = lambda: (500 - 100 * len(stored(bench))) * MB
    assert keeper.after(0) == [2, 9]
    disk.free = 0
    assert keeper.after(0) == [9]


def test_for_space_unburned_studies_go_last_and_not_on_their_first_day(bench, disk, drive):
    keeper = Keeper(bench, retention={"free_mb": 300, "delete_unburned": True})
    keep(bench, part(1))
    keeper.after(2)
    burn(bench, part(2))
    keep(bench, part(3))
    disk.free = lambda: (500 - 100 * len(stored(bench))) * MB
    assert keeper.after(0) == [1, 3]
    disk.free = 0
    assert keeper.after(0) == [3]


def test_deleting_for_space_can_be_turned_off(bench, disk, drive):
    keeper = Keeper(bench, retention={"free_mb": 0})
    burn(bench, part(1))
    disk.free = 0
    assert keeper.after(1) == [1]


@pytest.mark.parametrize("while_down", [False, True])
@pytest.mark.parametrize("put_right", [False, True])
def test_a_jump_of_years_ages_nothing(bench, keeper, drive, while_down, put_right):
    burn(bench, part(1))
    keeper.after(20)
    if while_down:
        bench.now += 3650 * DAY
    assert (keeper.start() if while_down else keeper.jump(3650)) == [1]
    assert keeper.start() == [1]
    if put_right:
        keeper.jump(-3650)
    assert keeper.after(9) == [1]
    assert keeper.after(2) == []


def test_a_study_that_came_before_the_clock_was_set_is_not_old(bench, keeper, drive):
    keeper.jump(-9000)
    burn(bench, part(1))
    assert keeper.jump(9000) == [1]
    assert keeper.after(31) == []


def test_a_weekend_switched_off_counts(bench, keeper, drive):
    burn(bench, part(1))
    keeper.after(28)
    bench.now += 3 * DAY
    assert keeper.start() == []


def test_old_labels_are_removed(bench, keeper):
    bench.home.label_sheets.mkdir()
    for name, days in (("old.pdf", 31), ("new.pdf", 29), ("notes.txt", 99)):
        (bench.home.label_sheets / name).touch()
        os.utime(bench.home.label_sheets / name, (0, bench.now - days * DAY))
    keeper.retention.tidy()
    assert sorted(os.listdir(bench.home.label_sheets)) == ["new.pdf", "notes.txt"]


def test_a_compacted_ledger_still_keeps_a_rebuilt_catalog_from_burning_again(bench):
    for number in (1, 2, 2):
        bench.send(part(number))
        bench.wait(61)
        bench.work()
    bench.queue.delete_study("2.25.1", "tester")
    compact_ledger(bench.archive)
    assert list(bench.archive.arrivals.published()) == ["2.25.2"]
    assert len((bench.home.archive / "published.jsonl").read_text().splitlines()) == 1
    assert bench.rebuild_catalog().added == 2
    assert bench.wait(61) == []


@pytest.mark.parametrize("total", [4 * MB, 64 * MB, 1000 * MB, 10**13])
def test_the_default_reserve_leaves_any_disk_usable_and_warns_first(total):
    space = assess(RetentionSettings(), total, total * 6 // 10, 0)
    assert not space.refusal
    assert space.reserve < space.low < space.target < total
    assert space.reserve <= 520 * MB


def test_new_data_is_refused_while_a_waiting_job_can_still_be_mastered(bench, disk, monkeypatch):
    monkeypatch.setattr("publisher.upkeep._space._RECOUNT_SECONDS", -1)
    bench.archive.intake.admit = Disk(bench.home, bench.archive.database).admit
    disk.free = 200 * MB
    job = bench.order(part(1))
    with bench.archive.database.write() as db:
        db.execute("UPDATE jobs SET size = ?", (150 * MB,))
    with pytest.raises(StorageError, match="200 MB are free, and 235 MB are kept for jobs"):
        bench.send(part(2))
    assert stored(bench) == [1]
    bench.queue.cancel(job.id, "tester")
    bench.send(part(2))
    assert stored(bench) == [1, 2]
