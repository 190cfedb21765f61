import sqlite3
from contextlib import closing

import pytest

from publisher._errors import DiscpubError
from publisher.archive._database import DamagedCatalogError, Database


@pytest.fixture
def opened(tmp_path):
    (tmp_path / "0001_a.sql").write_text(
        "-- one; two\nCREATE TABLE a (x);\nINSERT INTO a VALUES (1);\n"
    )
    return lambda: closing(Database(tmp_path / "db", tmp_path))


def rows(database, table="a"):
    with database.read() as db:
        return [tuple(row) for row in db.execute(f"SELECT * FROM {table}")]


def test_each_migration_runs_once_and_in_order(opened, tmp_path):
    with opened():
        (tmp_path / "0002_b.sql").write_text("UPDATE a SET x = x + 1;\n")
    for _ in range(2):
        with opened() as database:
            assert rows(database) == [(2,)]


def test_a_failed_migration_changes_nothing(opened, tmp_path):
    (tmp_path / "0002_b.sql").write_text("UPDATE a SET x = 9;\nNONSENSE;\n")
    with pytest.raises(sqlite3.OperationalError):
        opened()
    (tmp_path / "0002_b.sql").unlink()
    with opened() as database:
        assert rows(database) == [(1,)]


def test_a_newer_format_is_refused(opened):
    with opened() as database, database.write() as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(DiscpubError, match="newer discpub"):
        opened()


def test_a_damaged_file_says_what_to_do(opened, tmp_path):
    (tmp_path / "db").write_bytes(b"no database" * 100)
    with pytest.raises(DamagedCatalogError, match="rebuilt"):
        opened()


def test_an_inner_transaction_falls_with_the_outer(opened):
    with opened() as database:
        with pytest.raises(KeyError), database.write():
            with database.write() as db:
                db.execute("INSERT INTO a VALUES (2)")
            assert rows(database) == [(1,), (2,)]
            raise KeyError
        assert rows(database) == [(1,)]
