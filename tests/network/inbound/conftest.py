import pytest

from tests.network.inbound.site import Site


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site")) as site:
        yield site


@pytest.fixture
def site(running):
    """One appliance for a module's tests, with its settings as they were at first."""
    running.configure()
    return running
