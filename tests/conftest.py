import logging

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _never_the_real_home(tmp_path, monkeypatch):
    monkeypatch.setenv("DISCPUB_HOME", str(tmp_path / "default-home"))


@pytest.fixture(autouse=True)
def _log_levels_do_not_outlast_a_test():
    """A command that is run in this process sets them."""
    names = ("", "publisher", "jobprofiles", "hardware", "pydicom", "pynetdicom")
    levels = {name: logging.getLogger(name).level for name in names}
    yield
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)
