"""Faults at the worst moment: none may repeat a disc, strand a job or end a thread."""

import errno
import sqlite3
import threading
import time
from contextlib import closing
from unittest import mock

import pytest

from hardware._errors import NotReadyError
from publisher._errors import StorageError
from publisher.jobs._board import Board
from publisher.jobs._job import CopyState
from publisher.jobs._prerender import Prerenderer
from publisher.jobs._runner import Runner
from publisher.jobs._spool import job_folder, sweep
from publisher.jobs._timer import CompletionTimer
from tests.jobs.test_recording import PowerCut, Wrapped, after_restart, cut_after_burning
from tests.support.samples import image
from tests.support.tools import wait_for

FULL = StorageError("The disk is full.")


def mastered(bench, **keys):
    job = bench.order(image(), **keys)
    for station in bench.stations.values():
        station.step()
    assert bench.masterer.step()
    return job


def crash_after_burning(bench):
    cut_after_burning(bench)
    bench.restart()
    return bench.stations["simulated"]


def test_a_changer_that_is_not_ready_after_a_crash_causes_no_second_disc(bench):
    station = crash_after_burning(bench)
    station.recorder.resume = mock.Mock(side_effect=NotReadyError("The changer is off."))
    station.recorder.record = mock.Mock(side_effect=PowerCut)
    station.resume_burns()
    (job,) = bench.work()
    assert job.state == "held"
    assert "The changer is off." in job.reason


def test_stopping_while_a_burn_is_looked_into_leaves_it_for_the_next_start(bench):
    station = crash_after_burning(bench)
    bench.board.stop()
    station.resume_burns()
    assert (after_restart(bench)[0].state, len(bench.images)) == ("done", 1)


def test_no_burn_begins_once_the_appliance_is_stopping(bench):
    record = mock.Mock(side_effect=PowerCut)
    Wrapped(bench, record)
    mastered(bench)
    bench.board.stop()
    assert not bench.stations["simulated"].step()
    record.assert_not_called()


def test_a_disk_that_is_full_as_a_burn_begins_strands_nothing(bench):
    bench.send(image())
    bench.wait(100)
    with mock.patch("publisher.archive._journal.append", side_effect=FULL):
        with pytest.raises(StorageError):
            bench.work()
        assert bench.states == ["waiting"]
    assert (bench.work()[0].state, len(bench.images)) == ("done", 1)


def test_a_burn_whose_start_may_have_been_committed_is_looked_into(bench):
    mastered(bench)
    begin = bench.dispatch.begin

    def committed_and_failed(*arguments):
        begin(*arguments)
        raise FULL

    with (
        mock.patch.object(bench.dispatch, "begin", committed_and_failed),
        pytest.raises(StorageError),
    ):
        bench.work()
    assert bench.work()[0].state == "held"


def test_a_job_whose_failure_could_not_be_written_down_is_mastered_again(bench, monkeypatch):
    bench.order(image())
    with monkeypatch.context() as full, pytest.raises(StorageError):

        def fill(*_):
            full.setattr(bench.queue.jobs, "transition", mock.Mock(side_effect=FULL))
            raise OSError(errno.ENOSPC, "No space left on device")

        full.setattr("publisher.jobs._masterer.write", fill)
        bench.work()
    assert bench.states == ["mastering"]
    later = time.monotonic() + 100
    monkeypatch.setattr("time.monotonic", lambda: later)
    assert bench.work()[0].state == "done"


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
def test_a_job_waits_for_space_and_says_so(bench, number):
    bench.order(image())
    with mock.patch("publisher.jobs._masterer.write", side_effect=OSError(number, "full")):
        (job,) = bench.work()
    assert job.state == "waiting"
    assert "Free some space" in job.reason


def test_a_job_that_keeps_ending_the_process_is_held_and_the_others_go_on(bench):
    poison = bench.order(image())
    bench.order(image(PatientID="P2", StudyInstanceUID="2.25.2"))

    def crash():
        with (
            mock.patch("publisher.jobs._masterer.prepare", side_effect=PowerCut),
            pytest.raises(PowerCut),
        ):
            bench.work()
        bench.restart()

    for _ in range(3):
        crash()
    assert [job.state for job in bench.work()] == ["held", "done"]
    bench.queue.retry(poison.id, "tester")
    crash()
    assert [job.state for job in bench.work()] == ["done", "done"]


def test_previews_end_neither_their_thread_nor_every_start(bench):
    def prerenderer():
        return Prerenderer(bench.home, bench.archive, bench.completer, bench.board)

    bench.profile("AUTO", viewer=True, quiet_seconds=3000)
    first = prerenderer()
    bench.send(image())
    with mock.patch("publisher.jobs._prerender.render_previews", side_effect=MemoryError) as render:
        assert first.step()
        assert not prerenderer().step()
    render.assert_called_once()


@pytest.mark.parametrize("error", [FULL, OSError(errno.EROFS, "Read-only file system")])
def test_a_failing_disk_ends_no_thread_and_does_not_flood_the_log(monkeypatch, caplog, error):
    monkeypatch.setattr("publisher.jobs._board.POLL_SECONDS", 0)
    step = mock.Mock(side_effect=error)
    Board().repeat(step, until=lambda: step.call_count == 5)
    assert len(caplog.records) == 1


def test_a_label_that_cannot_be_printed_does_not_lose_its_disc(bench):
    def unlabelled(inner, *arguments):
        return mock.Mock(place=inner.record(*arguments).place, verified=True, labelled=False)

    Wrapped(bench, unlabelled)
    bench.order(image())
    with mock.patch("publisher.jobs._labelling.label_pdf", side_effect=ValueError):
        (job,) = bench.work()
    assert job.state == "done"
    assert "by hand" in job.reason


def test_an_order_that_a_recorder_keeps_refusing_holds_no_other_up(bench, monkeypatch):
    tried = []

    def choosy(inner, order, *rest):
        if order.slot:
            tried.append(order)
            raise NotReadyError("Slot 5 is taken. Empty it.")
        return inner.record(order, *rest)

    now = time.monotonic()
    monkeypatch.setattr("time.monotonic", lambda: now)
    recorder = Wrapped(bench, choosy)
    bench.order(image(), slot=5)
    bench.order(image())
    refused, other = bench.work()
    assert (refused.reason, other.state) == ("Slot 5 is taken. Empty it.", "done")
    for _ in range(600):
        now += 1
        bench.stations["simulated"].step()
    assert 5 < len(tried) < 20
    recorder.record = recorder.inner.record
    now += 61
    assert bench.work()[0].state == "done"


def test_a_stale_look_at_the_queue_does_not_spoil_a_newer_set(bench):
    job = mastered(bench, copies=2)
    station = bench.stations["simulated"]
    stale = list(bench.dispatch.candidates(bench.board.stocks()[0]))
    bench.queue.master_again(job.id)
    assert bench.masterer.step()
    assert station.step()
    with mock.patch.object(bench.dispatch, "candidates", return_value=stale):
        station.step()
    assert (bench.work()[0].state, len(bench.images)) == ("done", 2)


def test_a_job_for_a_stick_that_is_gone_goes_to_the_one_that_is_there(bench, tmp_path):
    sticks = {name: {"driver": "folder", "path": str(tmp_path / name)} for name in ("old", "new")}
    (tmp_path / "old").mkdir()
    bench.restart(recorders=sticks)
    mastered(bench, media="usb")
    (tmp_path / "old").rmdir()
    assert "Plug the stick in" in bench.work()[0].reason
    (tmp_path / "new").mkdir()
    with mock.patch("publisher.jobs._labelling.label_pdf", return_value=b""):
        assert bench.work()[0].state == "done"
    assert (tmp_path / "new/DICOMDIR").exists()


def test_a_recorder_that_never_answers_holds_no_other_up(bench, monkeypatch):
    bench.board.post("hung", None)
    bench.order(image())
    bench.order(image(), recorder="hung")
    assert [job.state for job in bench.work()] == ["queued", "queued"]
    later = time.monotonic() + 100
    monkeypatch.setattr("time.monotonic", lambda: later)
    done, waiting = bench.work()
    assert done.state == "done"
    assert "hung does not answer" in waiting.reason


def test_a_recorder_that_stops_answering_says_so_and_lets_the_appliance_stop(bench, monkeypatch):
    runner = Runner(bench.home, bench.queue, bench.profiles, bench.completer)
    hung, over = threading.Event(), threading.Event()

    def hang(_):
        hung.set()
        over.wait()
        raise OSError(errno.EIO, "Input/output error")

    runner.start()
    try:
        wait_for(runner.board.stocks)
        monkeypatch.setattr("hardware._simulated.SimulatedRecorder.status", hang)
        wait_for(lambda: runner.look_at_recorders() or hung.is_set())
        for module in ("_board", "_runner"):
            monkeypatch.setattr(f"publisher.jobs.{module}.LOOK_SECONDS", 0)
        assert "does not answer" in runner.board.stocks()[0].status.problem
        assert not runner.stop()
    finally:
        over.set()
        wait_for(runner.stop)


def test_the_runner_starts_on_a_full_disk_and_then_holds_a_removed_recorders_burn(bench):
    crash_after_burning(bench)
    bench.restart(recorders={"other": {"driver": "simulated"}})
    runner = Runner(bench.home, bench.queue, bench.profiles, bench.completer)
    try:
        with mock.patch.object(bench.queue.discs, "end", side_effect=FULL):
            runner.start()
        wait_for(lambda: not runner.tend() and bench.states == ["held"])
    finally:
        assert runner.stop()
    assert not bench.queue.discs.in_state(CopyState.BURNING)


def test_jobs_that_wait_take_no_write_lock(bench):
    for _ in range(3):
        bench.order(image(), media="usb")
    bench.work()
    with mock.patch.object(bench.archive.database, "write", side_effect=AssertionError):
        assert [job.state for job in bench.work()] == ["waiting"] * 3


def test_work_does_not_grow_with_finished_jobs(bench):
    bench.order(image())
    bench.work()

    def instructions():
        count = mock.Mock(return_value=0)
        bench.order(image())
        with bench.archive.database.write() as db:
            db.set_progress_handler(count, 100)
            bench.stations["simulated"].step()
            assert bench.masterer.step() and bench.stations["simulated"].step()
            sweep(bench.home, bench.queue)
            bench.queue.discs.latest_on("simulated")
            db.set_progress_handler(None, 0)
        return count.call_count

    few = instructions()
    changes = {
        "jobs": {"id": "n"},
        "discs": {"id": "n", "job": "n"},
        "copies": {"id": "n", "disc": "n", "token": "n"},
        "burns": {"id": "n", "copy": "n", "token": "n"},
        "job_events": {"id": "n", "job": "n"},
    }
    with closing(sqlite3.connect(bench.archive.database.path)) as db, db:
        for table, changed in changes.items():
            names = [row[1] for row in db.execute(f"PRAGMA table_info({table})")]
            db.execute(
                "WITH RECURSIVE many(n) AS (SELECT 100 UNION SELECT n + 1 FROM many WHERE n < 5000)"
                f" INSERT INTO {table} SELECT {', '.join(changed.get(c, c) for c in names)}"
                f" FROM many, (SELECT * FROM {table} LIMIT 1)"
            )
    assert instructions() < few + 20


def test_nothing_is_remembered_of_a_cancelled_job(bench, monkeypatch):
    job = mastered(bench)
    bench.queue.cancel(job.id, "tester")
    later = time.monotonic() + 100
    monkeypatch.setattr("time.monotonic", lambda: later)
    bench.work()
    assert not bench.board.sound_images
    assert not job_folder(bench.home, job.id).exists()


def test_the_timer_outlives_a_failing_disk_and_a_time_beyond_the_calendar():
    answers = iter([OSError(errno.EIO, "Input/output error"), 1e15])

    def tick():
        if isinstance(answer := next(answers, None), OSError):
            raise answer
        return answer

    completer = mock.Mock(tick=mock.Mock(side_effect=tick))
    timer = CompletionTimer(completer)
    timer.start()
    try:
        wait_for(lambda: timer.failed or completer.tick.call_count >= 3)
    finally:
        timer.stop()
    assert not timer.failed
