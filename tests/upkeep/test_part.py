import logging
import os
import re
import socket
import threading

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hardware._recorder import Status, Supply
from publisher.jobs._core import Core
from publisher.jobs._stock import Stock
from publisher.upkeep._chores import Chore, Worker
from publisher.upkeep._health import METRICS
from publisher.upkeep._part import Upkeep
from publisher.upkeep._syslog import Syslog
from tests.support import samples
from tests.support.appliance import Served, write_settings
from tests.support.tools import ROOT, wait_for
from tests.upkeep.studies import damaged, part


@pytest.fixture
def upkeep(bench, disk):
    # A bench has a board, which is all of the runner that is needed.
    made = Upkeep(
        Core(bench.home, bench.archive, bench.queue, bench.profiles, bench.completer, bench)
    )
    yield made
    made.stop()


@pytest.fixture
def systemd():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")  # takes an abstract name
        listener.settimeout(90)
        yield listener, "@" + listener.getsockname()[1:].decode()


def waiting(listener):
    listener.setblocking(False)
    messages = []
    try:
        while True:
            messages.append(listener.recv(4096).decode())
    except BlockingIOError:
        return messages


def test_metrics_parse_and_name_no_patient(bench, upkeep):
    bench.order(part(1), part(1))
    bench.order(damaged(2))
    bench.work()
    odd = 'Bin "1"\\\nx 1'
    bench.board.post("robot", Stock("robot", False, False, Status(supplies=(Supply(odd, "", 1),))))
    text = upkeep.metrics()
    values = {
        (sample.name.removeprefix("discpub_"), *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    expected = {
        ("jobs", "done"): 1,
        ("jobs", "held"): 1,
        ("jobs", "failed"): 0,
        ("burns_total", "good", "simulated"): 1,
        ("burns_total", "reject", "simulated"): 0,
        ("studies",): 2,
        ("instances",): 3,
        ("oldest_job_timestamp_seconds",): bench.jobs[1].created_at,
        ("disk_free_bytes",): 10**9,
        ("recorder_ready", "simulated", "true"): 1,
        ("recorder_ready", "false", "robot"): 0,
        ("supply_low", odd, "robot"): 1,
        ("problems",): 0,
    }
    assert {key: values[key] for key in expected} == expected
    assert not re.search(r"Patient|P1|A1|2\.25\.1\b", text)


def test_every_metric_is_in_the_manual():
    manual = (ROOT / "docs/upkeep.md").read_text()
    assert [name for name in METRICS if f"`discpub_{name}`" not in manual] == []


def test_problems_come_and_go(bench, upkeep, disk):
    assert upkeep.problems() == []
    bench.home.settings_file.write_text('[alerts]\nsmtp_password = "s3cret')
    bench.profile("BAD", copies=0)
    disk.free = 0
    bench.board.post("front", Stock("front", True, False, Status(problem="Plug front in.")))
    bench.board.post("back", Stock("back", True, False, Status(problem="Out!", holds_disc=True)))
    settings, profile, recorder, space = upkeep.problems()
    assert "discpub.toml has a fault" in settings
    assert "s3cret" not in settings
    assert "BAD.toml" in profile
    assert "New data is refused" in space
    assert recorder == "Plug front in."
    write_settings(bench.path)
    bench.profile("BAD")
    disk.free = 10**9
    bench.board.withdraw("front")
    assert upkeep.problems() == []


def test_a_failing_chore_shows_and_stops_no_other(caplog):
    done, worker = threading.Event(), Worker("test")
    worker.start([Chore("sums", 0, lambda: 1 / 0), Chore("other", 0, done.set)])
    assert done.wait(90)
    worker.stop()
    assert worker.faults["sums"] == "Sums has failed: a fault in discpub (ZeroDivisionError)."
    assert "Traceback" in caplog.text


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_the_watchdog_is_fed_only_while_all_is_alive(upkeep, systemd, monkeypatch):
    listener, address = systemd
    monkeypatch.setenv("NOTIFY_SOCKET", address)
    upkeep.start(0)
    assert waiting(listener) == []
    assert upkeep.dead() == upkeep.dead() == []
    assert waiting(listener) == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    with monkeypatch.context() as patch:
        patch.setattr("publisher.upkeep._chores._STUCK_SECONDS", -1)
        upkeep.dead()
        assert waiting(listener) == []
        assert "The housekeeping thread hangs. Restart." in upkeep.problems()
    monkeypatch.setattr(Worker, "go_on", lambda _: 1 / 0)
    wait_for(upkeep.dead)
    waiting(listener)
    assert upkeep.dead()
    assert waiting(listener) == []


def test_local_syslog_may_come_late_and_gets_the_severity(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)  # the path of a socket must be short
    handler = Syslog("log")
    handler.handle(logging.makeLogRecord({"msg": "lost", "levelno": logging.INFO}))
    wait_for(lambda: "does not reach syslog" in capsys.readouterr().err)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("log")
        listener.settimeout(90)
        handler.handle(logging.makeLogRecord({"msg": "é" * 5000, "levelno": logging.ERROR}))
        line = listener.recv(9000)
    handler.close()
    assert line.decode().startswith(f"<27>discpub[{os.getpid()}]: éé")
    assert len(line) <= 2048


def test_a_served_appliance(tmp_path, hook, systemd):
    listener, address = systemd
    hook.open.clear()
    with socket.socket(type=socket.SOCK_DGRAM) as syslog:
        syslog.bind(("127.0.0.1", 0))
        syslog.settimeout(90)
        sections = {
            "alerts": {"webhook": hook.url},
            "log": {"level": "warning", "syslog": f"127.0.0.1:{syslog.getsockname()[1]}"},
            "jobs": {"stop_seconds": 3000},
            "retention": {"free_mb": 0.001},
        }
        served = Served(tmp_path / "home", **sections)
        served.start(env=os.environ | {"NOTIFY_SOCKET": address})
        try:
            assert listener.recv(99) == b"READY=1"
            served.send([samples.save(damaged(1), tmp_path / "damaged")])
            wait_for(lambda: hook.tried)
            assert re.match(rb"<28>1 \S+ \S+ discpub \d+ - - Job 1 is held", syslog.recv(4096))
            # The webhook has not answered yet.
            served.send(samples.study(tmp_path / "study", 1))
            served.wait_for_jobs("held", "done")
            hook.open.set()
            write_settings(served.home, **sections | {"retention": {"reserve_mb": 1e12}})
            refused = served.send(samples.study(tmp_path / "late", 1), "AUTO", "-v", check=False)
            assert "OutOfResources" in refused.stdout + refused.stderr
            wait_for(lambda: len(hook.alerts) == 2)
            waiting(listener)
            served.stop()
        finally:
            served.kill()
    assert [each["event"] for each in hook.alerts] == ["job_held", "space_full"]
    assert waiting(listener)[-1] == "STOPPING=1\nEXTEND_TIMEOUT_USEC=3120000000"
    assert " INFO " not in served.log.read_text()
