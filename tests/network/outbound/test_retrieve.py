import copy
import threading

import pytest
from pydicom import dcmread
from pydicom.uid import RLELossless

from publisher._errors import UsageError
from publisher.dicom._instance import Patient
from publisher.network.outbound._get_contexts import storage_contexts
from publisher.network.outbound._routes import Routes
from publisher.network.outbound._tally import same_patient
from tests.network.outbound.rig import PLAIN, Scripted, datasets, files, own_port, push, uids
from tests.support.appliance import write_profile
from tests.support.peers import dcmqrscp, storescp
from tests.support.tools import wait_for

WAYS = [{"retrieve": r, "query_model": m} for r in ("move", "get") for m in ("study", "patient")]


def two_series():
    first = datasets(2)
    return first, datasets(3, StudyInstanceUID=first[0].StudyInstanceUID)


def contents(site, job):
    job = site.retrieved(job)
    assert job.state == "queued", job.reason
    return set(site.queue.jobs.sop_uids(job.id))


def check_every_way(site, peer, folder):
    first, second = two_series()
    peer.send(files(folder, first, second, datasets(1)))
    for way in WAYS:
        site.know(pacs=peer.settings(**way))
        assert contents(site, site.order(first)) == uids(first + second), way
        chosen = site.order(first, series=[second[0].SeriesInstanceUID])
        assert contents(site, chosen) == uids(second), way
    assert len(site.archive.studies()) == 1
    assert not site.automatic_jobs(first)


def test_orthanc(site, pacs, tmp_path):
    check_every_way(site, pacs, tmp_path)


def test_dcmqrscp(site, tmp_path):
    with dcmqrscp(tmp_path / "qr", destinations={"DISCPUB": site.port}) as peer:
        check_every_way(site, peer, tmp_path)


def test_get_takes_each_instance_as_the_peer_holds_it(site, pacs, tmp_path):
    study = datasets(2)
    study[0].compress(RLELossless, generate_instance_uid=False)
    for path in files(tmp_path, study):
        pacs.rest("/instances", path.read_bytes())
    site.know(pacs=pacs.settings(retrieve="get"))
    assert contents(site, site.order(study)) == uids(study)
    for source in study:
        (instance,) = site.archive.find([source.SOPInstanceUID])
        assert instance.transfer_syntax == source.file_meta.TransferSyntaxUID
        assert dcmread(instance.path).PixelData == source.PixelData


@pytest.mark.parametrize("announced", [(), ("",), [f"1.2.3.{n}" for n in range(40)], ["1.2.3"]])
def test_get_contexts_fit_an_association_and_force_no_compression(announced):
    rounds = list(storage_contexts(announced))
    assert set(announced) - {""} <= {c.abstract_syntax for each in rounds for c in each}
    for contexts in rounds:
        plain = {c.abstract_syntax for c in contexts if not c.transfer_syntax[0].is_compressed}
        assert 0 < len(contexts) < 128
        assert plain == {c.abstract_syntax for c in contexts}


def test_a_retrieved_study_is_not_recorded_or_routed_until_a_modality_sends_it(site, tmp_path):
    study = datasets()
    with Scripted(study, site.port) as peer:
        site.know(pacs=peer.settings())
        write_profile(site.path, "DEFAULT", auto_record=True, forward_to=["pacs"], **PLAIN)
        assert contents(site, site.order(study)) == uids(study)
        assert not site.automatic_jobs(study)
        assert not site.desk.routes.all()
        site.push(study)
        assert len(site.automatic_jobs(study)) == 1
        site.route(site.desk.routes.all()[0], "done")


def test_a_retrieved_study_needs_no_quiet_period_and_warns_no_older_job(site):
    study = datasets(2)
    write_profile(site.path, "DEFAULT", **PLAIN | {"quiet_seconds": 3600})
    with Scripted(study, site.port) as peer:
        site.know(pacs=peer.settings())
        jobs = [site.retrieved(site.order(study)) for _ in range(2)]
    site.settle()
    assert not any(site.queue.jobs.get(job.id).warnings for job in jobs)
    site.push(study)
    site.appliance.completer.tick()
    assert site.archive.arrivals.pending()


def test_a_modality_that_sends_during_the_move_still_gets_its_disc(site):
    study = datasets(3)
    with Scripted(study[:2], site.port) as peer:

        def before_sending(event, dataset):
            if dataset is study[1]:
                site.push(study[2:])
            return 0xFF00

        peer.before_sending = before_sending
        site.know(pacs=peer.settings())
        site.retrieved(site.order(study))
    assert len(site.automatic_jobs(study)) == 1


@pytest.mark.parametrize(
    ("levels", "count"), [(("STUDY", "SERIES", "IMAGE"), 1), (("STUDY",), 3)], ids=["list", "count"]
)
def test_what_is_announced_and_does_not_come_holds_the_job(site, levels, count):
    study = datasets()
    site.keep(study[2:])  # An older copy is no substitute.
    with Scripted(study, site.port) as peer:
        peer.levels, peer.claimed_count, peer.sent = levels, count, study[:2]
        site.know(pacs=peer.settings(timeout=5))
        job = site.retrieved(site.order(study))
        assert (job.state, job.choices, job.instances) == ("held", ("retry", "accept"), 2)
        assert "1 of the 3 instances" in job.reason
        peer.sent = study
        assert contents(site, site.queue.retry(job.id, "tester")) == uids(study)
    assert not site.automatic_jobs(study)


def test_a_failed_sub_operation_holds_the_job_even_if_nothing_was_announced(site):
    study = datasets()
    with Scripted(study, site.port) as peer:
        unsendable = copy.deepcopy(study[2])
        unsendable.SOPClassUID = "1.2.840.10008.5.1.4.1.1.4"
        peer.levels, peer.sent = ("STUDY",), [*study[:2], unsendable]
        site.know(pacs=peer.settings())
        job = site.retrieved(site.order(study))
    assert (job.state, job.instances) == ("held", 2)
    assert any("failed to send 1" in event.text for event in site.queue.jobs.events(job.id))


def test_another_patients_instances_cannot_be_accepted(site):
    study = datasets()
    with Scripted(study, site.port) as peer:
        peer.sent = copy.deepcopy(study)
        peer.sent[0].PatientID = "P200"
        site.know(pacs=peer.settings())
        job = site.retrieved(site.order(study))
        assert (job.state, "another patient" in job.reason) == ("held", True)
        assert set(site.queue.jobs.sop_uids(job.id)) == uids(study[1:])
        for each in peer.sent:
            each.PatientID, each.PatientName = "P100", "Other^Person"
        job = site.retrieved(site.queue.retry(job.id, "tester"))
    assert (job.state, job.choices) == ("held", ("retry",))


@pytest.mark.parametrize(
    ("answered", "stored", "same"),
    [
        ({"name": "DOE^JO^^"}, {"name": "Doe^Jo", "issuer": "H", "birth_date": "19700101"}, True),
        ({"name": "M?ller"}, {"name": "Müller"}, True),
        ({"name": "Yamada^Tarou=^"}, {"name": "Yamada^Tarou=山田^太郎"}, True),
        ({"name": "Иван"}, {"name": "Ивану"}, False),
        ({"name": "Doe^Jo"}, {"name": "Doe^Joe"}, False),
        ({"name": ""}, {"name": "Doe"}, False),
        ({"issuer": "A"}, {"issuer": "B"}, False),
        ({"birth_date": "19700101"}, {"birth_date": "19700102"}, False),
    ],
)
def test_same_patient(answered, stored, same):
    assert same_patient(Patient("1", **answered), Patient("1", **stored)) == same


def test_a_peer_that_sends_more_than_the_chosen_series(site):
    first, second = two_series()
    with Scripted(first + second, site.port) as peer:
        site.know(pacs=peer.settings())
        assert contents(site, site.order(first, series=[first[0].SeriesInstanceUID])) == uids(first)


def test_a_peer_that_answers_first_and_sends_afterwards(site):
    study = datasets()
    with Scripted(study, site.port) as peer:
        answered = threading.Event()

        def c_move(event):
            yield "127.0.0.1", site.port
            answered.set()
            yield 0

        peer.c_move = c_move
        site.know(pacs=peer.settings())
        job = site.order(study)
        assert answered.wait(60)
        push(study, site.port, "DISCPUB", "OTHER_NODE")
        assert contents(site, job) == uids(study)
    assert not site.automatic_jobs(study)


def test_progress_and_cancelling(site):
    study = datasets(4)
    with Scripted(study, site.port) as peer:

        def before_sending(event, dataset):
            if dataset is not study[2]:
                return 0xFF00
            wait_for(lambda: event.is_cancelled, "C-CANCEL")
            peer.cancelled.set()
            return 0xFE00

        peer.before_sending = before_sending
        site.know(pacs=peer.settings())
        job = site.order(study)
        wait_for(lambda: site.queue.jobs.get(job.id).progress == 0.5, "progress")
        assert site.queue.jobs.get(job.id).activity == "Retrieved 2 of 4"
        site.queue.cancel(job.id, "tester")
        assert peer.cancelled.wait(60)
        push(study[2:], site.port, "DISCPUB", "SCRIPTED")
    assert not site.automatic_jobs(study)
    assert site.queue.jobs.get(job.id).state == "cancelled"


def test_a_peer_that_does_not_know_us_or_is_away(site, tmp_path):
    study = datasets(1)
    with dcmqrscp(tmp_path / "qr") as peer, own_port() as dead:
        peer.send(files(tmp_path, study))
        site.know(pacs=peer.settings())
        job = site.retrieved(site.order(study))
        assert (job.state, job.choices) == ("held", ("retry",))
        assert "A801H" in job.reason
        assert "knows DISCPUB" in job.reason
        site.know(pacs=dead)
        assert "Cannot reach" in site.retrieved(site.queue.retry(job.id, "tester")).reason
        site.know()
        assert "no peer 'pacs'" in site.retrieved(site.queue.retry(job.id, "tester")).reason


def test_orders_that_are_refused_or_repeated(site):
    with Scripted(datasets(1) + datasets(1, PatientID="P200")) as peer, own_port() as dead:
        site.know(pacs=peer.settings())
        one, other = (each.wanted() for each in site.find(name="test").studies)
        site.know(pacs=dead)
        terms = (*site.appliance.profiles.named("DEFAULT"), "tester")
        for wanted, text in (([], "Nothing"), ([one, one], "twice"), ([one, other], "several")):
            with pytest.raises(UsageError, match=text):
                site.desk.order(wanted, *terms)
        jobs = [site.desk.order([one], *terms, request_key="k") for _ in range(2)]
        assert site.retrieved(jobs[0]).id == jobs[1].id


def test_fetching_without_a_job(site, pacs, tmp_path):
    study = datasets()
    pacs.send(files(tmp_path, study))
    wanted, routes = site.find(patient_id="P100").studies[0].wanted(), Routes(site.archive)
    with storescp(tmp_path / "third") as third:
        site.know(pacs=pacs.settings(), third=third.settings())
        moved = routes.enqueue_fetch(wanted, "tester", to="third")
        assert "knows STORESCP" in site.route(moved, "failed").reason
        pacs.know("third", third.title, third.port)
        assert site.route(routes.retry(moved.id, "tester"), "done").done == 3
        assert set(third.datasets()) == uids(study)
    assert not site.archive.studies()
    site.route(routes.enqueue_fetch(wanted, "tester"), "done")
    assert len(site.archive.find(uids(study))) == 3
    assert not site.automatic_jobs(study)


def test_a_stalled_retrieval_is_tried_again_and_then_held(site):
    study, over = datasets(2), threading.Event()
    with Scripted(study, site.port) as peer:
        peer.before_sending = lambda event, d: (d is study[0] or over.wait(120)) and 0xFF00
        site.know(pacs=peer.settings(retrieve_timeout=0.5))
        job = site.retrieved(site.order(study))
        over.set()
    events = [event.text for event in site.queue.jobs.events(job.id)]
    assert job.state == "held"
    assert sum("has not answered for 0.5 s" in text for text in events) == 3


def test_a_job_interrupts_a_route_which_then_goes_on(site):
    wanted, routed, jobs = datasets(1), datasets(4, PatientID="P200"), []
    with Scripted(wanted, site.port) as peer:
        site.know(pacs=peer.settings())

        def c_store(event):
            if not jobs:
                jobs.append(site.order(wanted))
            return Scripted.c_store(peer, event)

        peer.c_store = c_store
        peer.before_sending = lambda event, dataset: peer.events.append("move") or 0xFF00
        (route,) = site.desk.send("pacs", site.keep(routed), "tester")
        site.route(route, "done")
    assert peer.events == ["store", "move", "store", "store", "store"]
    assert contents(site, jobs[0]) == uids(wanted)


def test_get_from_a_peer_that_names_no_classes(site, tmp_path):
    study = datasets(2)
    study[1].SOPClassUID = "1.2.840.10008.5.1.4.1.1.6"  # Retired, so not in the first attempt.
    with dcmqrscp(tmp_path / "qr") as peer:
        peer.send(files(tmp_path, study))
        site.know(pacs=peer.settings(retrieve="get"))
        assert contents(site, site.order(study)) == uids(study)
