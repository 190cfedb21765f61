import pytest

from tests.network.outbound.rig import Site
from tests.support.peers import orthanc


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path / "home") as running:
        yield running


@pytest.fixture(scope="package")
def shared_orthanc(tmp_path_factory):
    with orthanc(tmp_path_factory.mktemp("orthanc"), DefaultEncoding="Utf8") as peer:
        yield peer


@pytest.fixture
def pacs(shared_orthanc, site):
    """An empty Orthanc that knows the site."""
    for patient in shared_orthanc.rest("/patients"):
        shared_orthanc.rest(f"/patients/{patient}", method="DELETE")
    shared_orthanc.know("discpub", "DISCPUB", site.port)
    site.know(pacs=shared_orthanc.settings())
    return shared_orthanc
