import json
import socket
from datetime import UTC, datetime, timedelta

import pytest

from publisher.archive._archive import CATALOG
from publisher.upkeep import _doctor_network
from publisher.upkeep._certificates import validity
from publisher.upkeep._doctor import examine
from tests.support.appliance import write_settings
from tests.support.peers import storescp
from tests.support.tools import discpub, free_port, run
from tests.upkeep.studies import keep, part


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("publisher.upkeep._doctor.missing_fonts", list)
    monkeypatch.setattr("publisher.upkeep._doctor.find_drives", list)


@pytest.fixture
def doctor(bench, disk):
    def faults(trial_alert=False, **sections):
        """What is not in order, as "check status: message"."""
        write_settings(bench.path, **sections)
        bench.path.chmod(faults.mode)
        found = examine(bench.path, trial_alert=trial_alert)
        return [f"{check} {f.status}: {f.message}" for check, f in found if f.status != "ok"]

    faults.mode = 0o700
    return faults


def test_a_new_home_is_well_and_broken_settings_are_a_problem_with_a_remedy(tmp_path):
    write_settings(tmp_path / "home")
    assert "Nothing needs mending." in discpub("doctor", "--home", tmp_path / "home").stdout
    write_settings(tmp_path / "home", dicom={"prot": 104})
    findings = json.loads(discpub("doctor", "--json", "--home", tmp_path / "home", status=1).stdout)
    (problem,) = (each for each in findings if each["status"] == "problem")
    assert problem["check"] == "settings"
    assert "Did you mean port?" in problem["message"]


@pytest.mark.parametrize(
    ("sections", "check", "remedy"),
    [
        ({"facility": {"logo": "none.png"}}, "labels", "Set the facility's logo"),
        ({"recorders": {"usb": {"driver": "folder", "path": "/no/such"}}}, "recorders", "Mount it"),
        ({"dicom": {"after_association": ["no-such-program"]}}, "programs", "Install it"),
        ({"dicom": {"tls": {"certificate": "none.pem"}}}, "tls", "readable PEM files"),
        ({"console": {"certificate": "none.pem"}}, "console", "unencrypted PEM files"),
        ({"console": {"bind": "0.0.0.0"}}, "console", "without HTTPS"),
        ({"retention": {"reserve_mb": 2000}}, "space", "Free some space"),
        ({"archive": {"schedule": "02:00", "profile": "AUTO_DV"}}, "profiles", "mean AUTO_DVD"),
        ({"log": {"syslog": "/no/such/socket"}}, "log", "Start syslog"),
    ],
)
def test_settings_that_cannot_work(doctor, sections, check, remedy):
    (fault,) = doctor(**sections)
    assert fault.startswith(f"{check} problem")
    assert remedy in fault


def test_settings_that_work_and_would_cost_studies_or_discs(bench, doctor, tmp_path):
    (fault,) = doctor(retention={"free_mb": 1500})
    assert "deleted as soon as it may be" in fault
    recorders = {"trial": {"driver": "simulated"}, "usb": {"driver": "folder", "path": "."}}
    (fault,) = doctor(recorders=recorders)
    assert "may go to trial, and be done without a disc" in fault


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "Burned studies are deleted while less than 200 MB are free."),
        ("free_mb = 0", "No study is ever deleted."),
        ("keep_days = 9\ndelete_unburned = true", "on no disc, are deleted after 9 days, and"),
        ("keep_days = 3.650", "may mean 3.65 or 3650"),
    ],
)
def test_retention_is_put_in_words(bench, disk, text, words):
    bench.home.settings_file.write_text(f"[retention]\n{text}")
    assert words in next(f.message for check, f in examine(bench.path) if check == "retention")


def test_a_sites_files(bench, doctor, monkeypatch):
    monkeypatch.setattr("publisher.upkeep._doctor.missing_fonts", lambda: ["Install a font."])
    bench.profile("BAD", copies="many")
    bench.home.labels.mkdir()
    (bench.home.labels / "own.svg").write_text("<svg>{{ nothing_such }}</svg>")
    keep(bench, part(1))[0].path.unlink()
    doctor.mode = 0o750
    home, catalog, fonts, profiles, labels = doctor()
    assert "chmod 700" in home
    assert "The files of 1 instances are gone" in catalog
    assert fonts == "fonts warning: Install a font."
    assert "BAD.toml" in profiles
    assert "own.svg" in labels


def test_a_damaged_catalog(bench, doctor):
    keep(bench, part(1))
    with bench.archive.database.read() as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_schema WHERE name = 'audit'").fetchone()
    bench.archive.close()
    with (bench.home.archive / CATALOG).open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 100)
    (fault,) = doctor()
    assert fault.startswith("catalog problem")
    assert "moved away" in fault


def test_a_port_in_use_is_a_problem_unless_the_appliance_runs(bench, doctor):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        dicom = {"port": taken.getsockname()[1]}
        assert "is in use" in doctor(dicom=dicom)[0]
        with bench.home.claim():
            assert doctor(dicom=dicom) == []
    assert "share port" in doctor(dicom=dicom, console=dicom)[0]


@pytest.mark.parametrize("days", [3, 20_000])  # the second needs another form of date
def test_certificate_dates_are_read_as_openssl_reads_them(tmp_path, certificate, days):
    pem = certificate(tmp_path / "a.pem", days)
    lines = run("openssl", "x509", "-in", pem, "-noout", "-dates").stdout.splitlines()
    dates = (datetime.strptime(line.split("=")[1], "%b %d %H:%M:%S %Y GMT") for line in lines)
    assert validity(pem) == [tuple(each.replace(tzinfo=UTC) for each in dates)]


@pytest.mark.parametrize(
    ("days", "expected"),
    [(0, ""), (80, "warning"), (101, "problem"), (-1, "problem")],
)
def test_expiry(bench, doctor, certificate, monkeypatch, days, expected):
    class Later(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(days=days)

    monkeypatch.setattr(_doctor_network, "datetime", Later)
    keys = {"certificate": str(certificate(bench.path / "a.pem", 100))}
    found = [each.split(":")[0] for each in doctor(dicom={"tls": keys}, console=keys)]
    assert found == ([f"console {expected}", f"tls {expected}"] if expected else [])


def test_peers_that_answer_refuse_or_say_nothing(doctor, tmp_path, monkeypatch):
    with storescp(tmp_path / "pacs") as pacs:
        peers = {"pacs": pacs.settings(), "down": pacs.settings(port=free_port())}
        (fault,) = doctor(peers=peers)
    assert fault.startswith("peers problem: Peer down")
    monkeypatch.setattr(_doctor_network, "_PEER_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        (fault,) = doctor(peers={"mute": pacs.settings(port=silent.getsockname()[1])})
    assert fault.startswith("peers problem: Peer mute")


def test_an_alert_is_sent_only_on_request(doctor, hook):
    alerts = {"webhook": hook.url}
    assert doctor(alerts=alerts) == hook.tried == []
    assert doctor(True, alerts=alerts) == []
    assert [each["event"] for each in hook.alerts] == ["test"]
    hook.statuses.append(404)
    assert "answered 404" in doctor(True, alerts=alerts)[0]
    assert "nowhere to send" in doctor(True)[0]
