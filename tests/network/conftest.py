import contextlib
import itertools

import pytest

from tests.support.dicom_server import Listener, RawCaller


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def listen(tmp_path, cleanup):
    """Starts a listener with the given services and settings."""
    folders = (tmp_path / f"archive{number}" for number in itertools.count())
    return lambda *services, **settings: cleanup.enter_context(
        Listener(next(folders), services, **settings)
    )


@pytest.fixture
def call(cleanup):
    """Opens a bare connection to a listener."""
    return lambda listener, **options: cleanup.enter_context(RawCaller(listener.port, **options))
