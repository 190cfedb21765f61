"""Images that may be another patient's, on their way to and from peers."""

import pytest

from publisher._errors import UsageError
from publisher.archive._withheld import WrongEntry
from tests.network.outbound.rig import PLAIN, Scripted, datasets, uids
from tests.support.appliance import write_profile


@pytest.mark.parametrize("fault", ["different patients", "another patient's images"])
def test_a_doubtful_study_goes_to_a_peer_only_when_a_person_says_so(site, fault):
    study = datasets(2)
    uid = study[0].StudyInstanceUID
    if fault == "different patients":
        study[0].PatientID = "P200"
    else:
        site.archive.withheld.suspect(WrongEntry("2.25.7", "P100", (uid,), (), True))
    with Scripted() as peer:
        site.know(pacs=peer.settings())
        write_profile(site.path, "ON", forward_to=["pacs"], **PLAIN)
        site.push(study, "ON")
        site.settle()
        (route,) = site.desk.routes.all()
        assert (route.state, peer.stored, fault in route.reason) == ("failed", [], True)
        instances = site.archive.instances(uid)
        if fault == "different patients":
            with pytest.raises(UsageError, match=fault):
                site.desk.send("pacs", instances, "tester")
            (route,) = site.desk.send("pacs", instances, "tester", mix_patients=True)
        else:
            (route,) = site.desk.send("pacs", instances, "tester")
            assert route.state == "failed"
            site.desk.routes.retry(route.id, "tester")
        site.route(route, "done")
        assert set(peer.stored) == uids(study)


@pytest.mark.parametrize("count", [1, 2])
def test_a_retrieval_says_that_images_are_withheld(site, count):
    study = datasets(2)
    entry = WrongEntry("2.25.7", "P100", (study[0].StudyInstanceUID,), (), True)
    site.archive.withheld.add(entry, sorted(uids(study[:count])))
    with Scripted(study, site.port) as peer:
        site.know(pacs=peer.settings(timeout=600))
        job = site.retrieved(site.order(study))
    (gap,) = job.decisions.gaps
    assert job.state == "held"
    assert gap.startswith(f"{count} of the instances")
    assert "wrong worklist entry" in gap
