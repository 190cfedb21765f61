"""What an earlier version stored opens whole, and its unfinished work is finished."""

import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from publisher.archive._archive import CATALOG
from publisher.archive._database import Database
from publisher.console._accounts import Accounts
from tests.formats.make_home import PASSWORD
from tests.support.appliance import Served, write_profile
from tests.support.tools import check_disc, discpub

HOMES = sorted(Path(__file__).parent.glob("home-*.tar.xz"))
BACKUPS = sorted(Path(__file__).parent.glob("backup-*.zip"))


def test_each_format_has_a_home_and_a_backup():
    assert len(HOMES) == len(BACKUPS) > 0


@pytest.mark.parametrize("stored", HOMES, ids=lambda path: path.name)
def test_a_stored_home_opens_and_its_work_goes_on(stored, tmp_path):
    with tarfile.open(stored) as archive:
        archive.extractall(tmp_path, filter="data")
    home = tmp_path / "home"
    settings = (home / "discpub.toml").read_bytes()
    served = Served(home)
    (home / "discpub.toml").write_bytes(settings)
    with served:
        served.wait_for_jobs("done", "done", "waiting", "held")
        studies = {each["study_uid"]: each for each in served.listing("studies")}
        assert [studies[f"2.25.{n}"]["instances"] for n in range(1, 6)] == [2, 2, 2, 4, 2]
        assert (studies["2.25.1"]["patient_name"], studies["2.25.1"]["burned"]) == (
            "Fixture^Nº 1",
            True,
        )
        with closing(Database(home / "archive" / CATALOG)) as database:
            assert Accounts(database).by_password("desk", PASSWORD)
        served.command("recorders", "simulate", "front", "none")
        write_profile(home, "WARD", auto_record=True, quiet_seconds=0)
        served.wait_for_jobs("done", "done", "done", "held", "done")
        served.command("jobs", "reprint", 1)
        served.wait_for_jobs("done", "done", "done", "held", "done", "done")
    assert len(served.images()) == 3
    check_disc(served.images(), (), "--pdi")


@pytest.mark.parametrize("stored", BACKUPS, ids=lambda path: path.name)
def test_a_stored_backup_is_restored_and_its_studies_can_be_burned(stored, tmp_path):
    home = tmp_path / "home"
    discpub("restore", stored, "--home", home)
    assert "Fixture Hospital" in (home / "discpub.toml").read_text()
    with Served(home) as served:
        served.wait_for_jobs("done", "done", "cancelled", "cancelled")
        studies = {each["study_uid"]: each["instances"] for each in served.listing("studies")}
        assert studies == {"2.25.1": 2, "2.25.2": 2, "2.25.3": 2, "2.25.4": 4, "2.25.5": 2}
        with closing(Database(home / "archive" / CATALOG)) as database:
            assert Accounts(database).by_password("desk", PASSWORD)
        served.command("jobs", "reprint", 1)
        served.wait_for_jobs("done", "done", "cancelled", "cancelled", "done")
    check_disc(served.images(), (), "--pdi")
