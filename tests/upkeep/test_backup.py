import io
import json
import sqlite3
import stat
import zipfile
from contextlib import closing, suppress

import pytest

from publisher._errors import DiscpubError, StorageError, UsageError
from publisher.archive._archive import CATALOG
from publisher.archive._withheld import WrongEntry
from publisher.network.outbound._routes import Routes
from publisher.settings._home import Home
from publisher.upkeep._backup import back_up
from publisher.upkeep._history import locate
from publisher.upkeep._private_file import MANIFEST, private_file
from publisher.upkeep._restore import restore
from publisher.upkeep._sets import Sets
from tests.jobs.conftest import Bench
from tests.support.tools import discpub, run
from tests.upkeep.studies import keep, part, stored


def backup_of(bench, images=False, **options):
    file = io.BytesIO()
    back_up(bench.home, file, "tester", images=images, **options)
    return file


@pytest.fixture
def replacement(tmp_path):
    """Restores a backup, and starts the parts on it."""
    started = []

    def start(file, force=False):
        restore(Home(tmp_path / "new"), file, "tester", force=force)
        started.append(new := Bench(tmp_path / "new"))
        repairs = new.archive.repair()
        assert (repairs.added, repairs.lost) == (0, 0)
        return new

    yield start
    for each in started:
        each.archive.close()


def rows(bench, query):
    with bench.archive.database.read() as db:
        return [tuple(row) for row in db.execute(query)]


def rewritten(file, **members):
    """The backup with these members added or replaced."""
    changed = io.BytesIO()
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(changed, "w") as new:
        for name, data in ({n: old.read(n) for n in old.namelist()} | members).items():
            new.writestr(*data) if isinstance(data, tuple) else new.writestr(name, data)
    return changed


def files_in(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and "sqlite" not in p.name}


@pytest.mark.parametrize("images", [False, True])
def test_history_moves_and_work_under_way_does_not(bench, replacement, images):
    bench.order(part(1))
    bench.work()
    burning = bench.order(part(2))
    bench.masterer.step()
    bench.dispatch.begin(burning, bench.queue.discs.of_job(burning.id)[0], bench.board.stocks()[0])
    bench.order(part(3))
    Routes(bench.archive).enqueue_send("pacs", bench.send(part(4)), "tester")
    bench.archive.pin("commitment:1", keep(bench, part(5)))
    audit = rows(bench, "SELECT * FROM audit")

    new = replacement(backup_of(bench, images))
    assert bench.states == ["done", "recording", "queued"]
    new.wait(3600)
    assert [job.state for job in new.work()] == ["done", "cancelled", "cancelled"]
    assert "when the backup was made" in new.jobs[1].reason
    assert not new.queue.is_burning(burning.id)
    assert new.images == []
    assert stored(new) == ([1, 2, 3, 4, 5] if images else [])
    assert rows(new, "SELECT owner FROM pins") == [("commitment:1",)] * images
    assert [route.state for route in Routes(new.archive).all()] == ["cancelled"]
    assert rows(new, "SELECT * FROM audit")[: len(audit)] == audit
    assert locate(new.queue, "P1") == locate(bench.queue, "P1") != []
    assert new.order(part(6)).id == 4


def test_restored_images_are_the_same_and_are_not_archived_or_burned_again(bench, replacement):
    (sent,) = keep(bench, part(1))
    bench.restart(archive={"profile": "AUTO"})
    Sets(bench.home, bench.queue, bench.profiles).run("tester")
    bench.work()
    new = replacement(backup_of(bench, images=True))
    assert new.archive.instances("2.25.1")[0].path.read_bytes() == sent.path.read_bytes()
    sets = Sets(new.home, new.queue, new.profiles)
    assert sets.run("tester") == []
    keep(new, part(2))
    assert sets.run("tester")[0].number == 2


def test_a_catalog_rebuilt_on_the_new_unit_burns_nothing_and_still_withholds(bench, replacement):
    bench.send(part(1))
    bench.archive.withheld.add(WrongEntry("2.25.9", "P2", ("2.25.2",), (), True), ["2.25.2.1"])
    new = replacement(backup_of(bench, images=True))
    assert new.rebuild_catalog().added == 1
    assert new.wait(3600) == []
    assert new.archive.withheld.steps() == {"2.25.9"}


def test_withheld_images_move_too_and_stay_withheld(bench, replacement):
    (sent,) = keep(bench, part(2))
    bench.archive.withheld.add(WrongEntry("2.25.9", "P2", ("2.25.2",), (), True), ["2.25.2.1"])
    new = replacement(backup_of(bench, images=True))
    new.archive.purge()
    (kept,) = new.archive.pinned("withheld:2.25.9")
    assert (kept.path.read_bytes(), stored(new)) == (sent.path.read_bytes(), [])


def test_a_backup_says_what_it_lacks(bench, tmp_path):
    keep(bench, part(1), part(1))[0].path.unlink()
    bench.profile("BAD", copies=0)
    said = discpub("backup", "--images", tmp_path / "backup.zip", "--home", bench.path).stderr
    assert "Not in the backup: 1 instance" in said
    assert "Profile BAD is broken" in said


def test_an_empty_home_does_not_replace_the_backup_of_a_used_one(bench, tmp_path):
    def save(home):
        with private_file(file) as target:
            back_up(home, target, "tester", images=False)
        return file.read_bytes()

    file, empty = tmp_path / "backup.zip", Home(tmp_path / "new")
    assert save(empty) != save(empty)
    keep(bench, part(1))
    good = save(bench.home)
    with pytest.raises(UsageError, match="discpub restore"):
        save(empty)
    assert file.read_bytes() == good
    assert not list(tmp_path.glob(".discpub-*"))
    assert restore(empty, io.BytesIO(good), "tester", force=False).set_aside is None


@pytest.mark.parametrize("used", [False, True])
def test_a_backup_that_does_not_say_if_it_is_blank_is_judged_by_its_catalog(bench, tmp_path, used):
    if used:
        bench.order(part(1))
    made, file = io.BytesIO(), tmp_path / "backup.zip"
    back_up(bench.home, made, "tester", images=False)
    with zipfile.ZipFile(made) as new, zipfile.ZipFile(file, "w") as old:
        old.writestr(MANIFEST, '{"format": 1}')
        old.writestr(f"archive/{CATALOG}", new.read(f"archive/{CATALOG}"))
    before = file.read_bytes()
    with suppress(UsageError), private_file(file) as target:
        back_up(Home(tmp_path / "new"), target, "tester", images=False)
    assert (file.read_bytes() == before) == used


def test_an_instance_that_goes_during_the_backup_is_known_to_be_missing(bench, replacement):
    _, second = keep(bench, part(1), part(1))
    new = replacement(backup_of(bench, True, progress=lambda *_: second.path.unlink(True)))
    assert list(new.archive.departures("2.25.1")) == [second.sop_uid]


def test_users_move_and_their_logins_do_not(bench, replacement):
    with bench.archive.database.write() as db:
        db.execute(
            "INSERT INTO accounts (kind, key, name, role, secret, created_at)"
            " VALUES ('user', 'kim', 'Kim', 'administrator', 'hash', 0)"
        )
        db.execute("INSERT INTO sessions VALUES ('cookie', 1, 0, 0)")
    new = replacement(backup_of(bench))
    assert rows(new, "SELECT name, secret FROM accounts") == [("Kim", "hash")]
    assert rows(new, "SELECT * FROM sessions") == []


def test_the_commands_move_a_sites_files(bench, tmp_path, certificate):
    names = ("art/logo.png", "labels/own.svg", "viewer/sub/run.exe", "output/disc.iso", "notes")
    for name in names:
        (bench.path / name).parent.mkdir(parents=True, exist_ok=True)
        (bench.path / name).write_text(name)
    certificate(bench.path / "tls.pem")
    bench.profile("OWN", extra_folders=["viewer"])
    tls = {"certificate": "tls.pem", "trusted": "../authority.pem"}
    bench.restart(facility={"logo": "art/logo.png"}, dicom={"tls": tls})
    file, new = tmp_path / "backup.zip", tmp_path / "new"
    with bench.home.claim():
        said = discpub("backup", file, "--home", bench.path)
    assert f"{tmp_path}/authority.pem is not among" in said.stderr
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    run("7z", "t", file)
    discpub("restore", file, "--home", new)
    for name in (*names[:3], "tls.pem", "discpub.toml", "profiles/OWN.toml"):
        assert (new / name).read_bytes() == (bench.path / name).read_bytes()
    assert stat.S_IMODE((new / "tls.pem").stat().st_mode) == 0o600
    assert not any((new / name).exists() for name in names[3:])
    assert not list(new.glob("replaced-*"))


def test_a_backup_replaces_only_a_backup_and_only_when_it_is_whole(bench, tmp_path):
    file = tmp_path / "out" / "file"
    file.parent.mkdir()
    file.write_text("a letter")
    with pytest.raises(UsageError, match="is no backup"), private_file(file):
        pass
    file.write_bytes(earlier := backup_of(bench).getvalue())
    with pytest.raises(KeyboardInterrupt), private_file(file) as target:
        target.write(b"half")
        raise KeyboardInterrupt
    assert files_in(file.parent) == {file: earlier}


def test_a_served_home_is_refused_and_a_used_one_is_set_aside_on_request(bench, replacement):
    file = backup_of(bench)
    new = replacement(file)
    (own,) = new.send(part(1))
    new.profile("LOCAL")
    with new.home.claim(), pytest.raises(DiscpubError, match="already running"):
        restore(new.home, file, "tester", force=True)
    with pytest.raises(UsageError, match="--force"):
        restore(new.home, file, "tester", force=False)
    new.archive.close()
    new = replacement(file, force=True)
    (aside,) = new.path.glob("replaced-*")
    assert stored(new) == []
    assert not (new.home.profiles / "LOCAL.toml").exists()
    assert (aside / "profiles/LOCAL.toml").exists()
    assert (aside / own.path.relative_to(new.path)).exists()


def link():
    member = zipfile.ZipInfo("labels/link")
    member.external_attr = (stat.S_IFLNK | 0o777) << 16
    return member, "../discpub.toml"


def newer_catalog(tmp_path):
    with closing(sqlite3.connect(tmp_path / "newer")) as db:
        db.execute("PRAGMA user_version = 9999")
    return (tmp_path / "newer").read_bytes()


def test_a_bad_backup_changes_nothing(bench, tmp_path, disk):
    good = backup_of(bench)
    keep(bench, part(1))
    flipped = rewritten(good, **{"labels/a.svg": "artwork"}).getvalue()
    catalog = f"archive/{CATALOG}"
    bad = [
        *(
            (rewritten(good, **{name: "x"}), "has no place")
            for name in ("../../../out", f"{tmp_path}/out", "state/x", "archive/x", "./spool/x")
        ),
        (rewritten(good, link=link()), "has no place"),
        (rewritten(good, **{"a": "x", "a/b": "x"}), "damaged"),
        (rewritten(good, **{catalog: "no database" * 99}), "catalog cannot be read"),
        (rewritten(good, **{catalog: ""}), "catalog cannot be read"),
        (rewritten(good, **{catalog: newer_catalog(tmp_path)}), "newer discpub"),
        (rewritten(good, **{MANIFEST: json.dumps({"format": 2, "made_at": ""})}), "newer discpub"),
        (rewritten(good, **{MANIFEST: "[]"}), "manifest cannot be read"),
        (io.BytesIO(flipped.replace(b"artwork", b"artwerk")), "damaged"),
        (io.BytesIO(good.getvalue()[:-100]), "damaged"),
        (io.BytesIO(b""), "damaged"),
    ]
    bench.home.claim().close()
    before = files_in(tmp_path)
    for file, fault in bad:
        with pytest.raises(DiscpubError, match=fault):
            restore(bench.home, file, "tester", force=True)
    disk.free = 1000
    with pytest.raises(StorageError, match="Free some space"):
        restore(bench.home, good, "tester", force=True)
    assert files_in(tmp_path) == before
    assert stored(bench) == [1]
