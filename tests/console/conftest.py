import pytest

from tests.console.desk import Site
from tests.support.peers import orthanc


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as running:
        yield running


@pytest.fixture(scope="module")
def pacs(tmp_path_factory):
    """It answers anyone's C-FIND and C-GET. Tests that share it keep to patients of their own."""
    allowed = {f"DicomAlwaysAllow{each}": True for each in ("Find", "Get", "Move")}
    with orthanc(tmp_path_factory.mktemp("pacs"), **allowed) as running:
        yield running
