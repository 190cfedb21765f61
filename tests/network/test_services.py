"""Ordinary pynetdicom handlers on the listener's associations."""

import queue
import threading

import pytest
from pydicom import dcmread
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import build_context, build_role, evt
from pynetdicom.dsutils import encode
from pynetdicom.sop_class import StorageCommitmentPushModel as COMMIT
from pynetdicom.sop_class import StorageCommitmentPushModelInstance as COMMIT_INSTANCE
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelFind as FIND
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelGet as GET
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelMove as MOVE
from pynetdicom.sop_class import Verification

from publisher.dicom._scan import read_instance
from publisher.network._association import StoredInstance, link_of
from publisher.network._outgoing import Destination, associate
from publisher.network._service import Caller, Service
from publisher.network._storage import Storage
from tests.support.dicom_server import command, pdu, pdv
from tests.support.samples import image, save, study
from tests.support.tools import free_port, wait_for

STUDY_LEVEL = ("-S", "-aet", "TESTER", "-k", "QueryRetrieveLevel=STUDY")
IMPLICIT = [ImplicitVRLittleEndian]


class Offer(Service):
    sop_classes, handlers, role, sends_instances = (), None, "scp", False

    def __init__(self, sop_class, event, handler, **traits):
        self.sop_classes, self.handlers = [sop_class], {event: handler}
        vars(self).update(traits)

    def permits(self, caller):
        return caller.title in ("TESTER", "DISCPUB")


def keys(**values):
    dataset = Dataset()
    dataset.update(values or {"QueryRetrieveLevel": "STUDY"})
    return dataset


def matches(count):
    return lambda event: ((0xFF00, keys(PatientID=f"P{number}")) for number in range(count))


def raw_request(field, sop_class, context=1, **elements):
    elements |= {"CommandField": field, "MessageID": 1, "CommandDataSetType": 0}
    if field == 0x0130:
        elements |= {"RequestedSOPClassUID": sop_class, "RequestedSOPInstanceUID": COMMIT_INSTANCE}
    else:
        elements |= {"AffectedSOPClassUID": sop_class, "Priority": 0}
    data = encode(keys(), True, True)
    return pdu(4, pdv(command(**elements), 3, context) + pdv(data, 2, context))


def test_find_with_many_responses(listen):
    listener = listen(Offer(FIND, evt.EVT_C_FIND, matches(500)))
    output = listener.dcmtk("findscu", "-v", *STUDY_LEVEL).stderr
    assert output.count("(Pending)") == 500
    assert "[P499]" in output and "Final Find Response (Success)" in output


def test_cancel(listen):
    def until_cancelled(event):
        yield from matches(3)(event)
        wait_for(lambda: event.is_cancelled)
        yield 0xFE00, None

    listener = listen(Offer(FIND, evt.EVT_C_FIND, until_cancelled))
    output = listener.dcmtk("findscu", "-v", "--cancel", 2, *STUDY_LEVEL).stderr
    assert "Final Find Response (Cancel" in output


def test_a_cancel_counts_for_its_own_request_only(listen, call):
    arrived = threading.Event()

    def find(event):
        arrived.wait(60)
        yield 0xFE00 if event.is_cancelled else 0, None

    listener = listen(Offer(FIND, evt.EVT_C_FIND, find))
    contexts = [(CTImageStorage, [ExplicitVRLittleEndian]), (FIND, IMPLICIT)]
    caller = call(listener).associate(contexts, calling=b"TESTER")
    cancel = command(CommandField=0x0FFF, MessageIDBeingRespondedTo=1, CommandDataSetType=0x0101)
    caller.send(raw_request(0x20, FIND, 3) + pdu(4, pdv(cancel, 3, 3)))
    assert caller.store(image()).Status == 0
    arrived.set()
    assert caller.response().Status == 0xFE00
    caller.send(pdu(4, pdv(cancel, 3, 3)) + raw_request(0x20, FIND, 3))
    assert caller.response().Status == 0


def test_an_unregistered_caller_cannot_reach_a_service(listen, call):
    asked = []
    listener = listen(Offer(FIND, evt.EVT_C_FIND, asked.append))
    assert "No Acceptable" in listener.dcmtk("findscu", "-S", "-k", "0010,0020", check=False).stderr
    contexts = [(Verification, IMPLICIT), (CTImageStorage, IMPLICIT), (FIND, IMPLICIT)]
    caller = call(listener).associate(contexts)
    for context in (1, 3):
        caller.send(raw_request(0x20, FIND, context))
        assert caller.response().Status == 0x0211
    caller.send(raw_request(0x20, FIND, 5))
    assert caller.read()[0] == 7
    assert asked == []


def test_a_request_must_be_of_its_context(listen, call):
    listener = listen(Offer(FIND, evt.EVT_C_FIND, matches(1)))
    caller = call(listener).associate([(FIND, IMPLICIT)], calling=b"TESTER")
    caller.send(raw_request(0x20, MOVE))
    assert caller.response().Status == 0x0122
    assert caller.store(image(), AffectedSOPClassUID=FIND).Status == 0x0211


def test_a_slow_handler_is_not_idleness(listen):
    def slow(event):
        assert link_of(event).caller == Caller("TESTER", "127.0.0.1", "ANY-SCP")
        assert not link_of(event).over.wait(1.2)
        yield 0, None

    listener = listen(Offer(FIND, evt.EVT_C_FIND, slow), idle_timeout=0.5)
    assert "Response (Success)" in listener.dcmtk("findscu", "-v", *STUDY_LEVEL).stderr


@pytest.mark.parametrize("ending", ["time-out", "stop"])
def test_a_caller_that_does_not_read_holds_nothing_up(listen, call, ending):
    links = queue.Queue()

    def endless(event):
        links.put(link_of(event))
        while True:
            yield 0xFF00, keys(PixelData=bytes(1 << 20), BitsAllocated=8)

    service = Offer(FIND, evt.EVT_C_FIND, endless)
    listener = listen(service, read_timeout=0.3 if ending == "time-out" else 3600)
    call(listener).associate([(FIND, IMPLICIT)], calling=b"TESTER").send(raw_request(0x20, FIND))
    link = links.get(timeout=60)
    if ending == "stop":
        listener.server.stop()
    wait_for(lambda: link.over.is_set() and not link.is_alive())


@pytest.fixture
def instances(tmp_path):
    paths = [*study(tmp_path / "study", 3), save(image(600), tmp_path / "large.dcm")]
    return [read_instance(path) for path in paths]


def retrieval(instances, wrap=StoredInstance, destination=None):
    def handler(event):
        if destination:
            yield destination
        yield len(instances)
        yield from ((0xFF00, wrap(instance)) for instance in instances)

    return handler


@pytest.mark.parametrize("wrap", [StoredInstance, lambda each: dcmread(each.path)])
def test_get(listen, instances, tmp_path, wrap):
    listener = listen(Offer(GET, evt.EVT_C_GET, retrieval(instances, wrap), sends_instances=True))
    (folder := tmp_path / "got").mkdir()
    output = listener.dcmtk("getscu", "-v", "-od", folder, *STUDY_LEVEL).stderr
    assert "Number of Completed Suboperations : 4" in output
    got = {each.SOPInstanceUID: each.PixelData for each in map(dcmread, folder.iterdir())}
    assert got == {each.sop_uid: dcmread(each.path).PixelData for each in instances}


def test_get_into_an_archive(listen, instances):
    theirs = listen(Offer(GET, evt.EVT_C_GET, retrieval(instances), sends_instances=True))
    ours, seen = listen(), []
    with associate(
        ours.settings,
        Destination("PACS", "127.0.0.1", theirs.port),
        [build_context(GET), build_context(CTImageStorage)],
        ext_neg=[build_role(CTImageStorage, scp_role=True)],
        storage=Storage(ours.archive, "PACS", "", on_stored=seen.append),
    ) as link:
        *_, (status, _) = link.send_c_get(keys(), GET)
    assert (status.Status, status.NumberOfCompletedSuboperations) == (0, 4)
    assert {each.sop_uid for each in seen} == set(ours.datasets()) == {i.sop_uid for i in instances}


def test_the_scp_role_is_only_for_callers_that_may_retrieve(listen):
    listener = listen(Offer(GET, evt.EVT_C_GET, None, sends_instances=True))
    contexts = [build_context(each) for each in (Verification, GET, CTImageStorage)]
    role = [build_role(CTImageStorage, scp_role=True)]
    with listener.association(contexts, "STRANGER", ext_neg=role) as link:
        assert [each.abstract_syntax for each in link.accepted_contexts] == [Verification]


@pytest.mark.parametrize("reachable", [True, False])
def test_move(listen, instances, reachable):
    target = listen()
    port = target.port if reachable else free_port()
    destination = ("127.0.0.1", port, {"contexts": [build_context(CTImageStorage)]})
    listener = listen(Offer(MOVE, evt.EVT_C_MOVE, retrieval(instances, destination=destination)))
    output = listener.dcmtk("movescu", "-v", "-aem", "THERE", *STUDY_LEVEL, check=False).stderr
    assert ("Response (Success)" if reachable else "MoveDestinationUnknown") in output
    assert len(target.instances()) == 4 * reachable


@pytest.fixture
def commitment():
    """A provider that reports on the same association, and the statuses that its reports got."""
    statuses = queue.Queue()

    def action(event):
        link, information = link_of(event), event.action_information

        def report():
            statuses.put(link.send_n_event_report(information, 1, COMMIT, COMMIT_INSTANCE)[0])

        link.after_response(report)
        return 0, None

    return Offer(COMMIT, evt.EVT_N_ACTION, action), statuses


def test_action_then_report(listen, commitment):
    service, statuses = commitment
    reports = []

    def take(event):
        reports.append(event.event_information.TransactionUID)
        return 0, None

    handlers = [(evt.EVT_N_EVENT_REPORT, take)]
    with listen(service).association([build_context(COMMIT)], evt_handlers=handlers) as link:
        status, _ = link.send_n_action(keys(TransactionUID="2.25.9"), 1, COMMIT, COMMIT_INSTANCE)
        assert (status.Status, statuses.get(timeout=60).Status) == (0, 0)
        # pynetdicom's own client marks itself busy when the thread that served the report ends.
        link.abort()
    assert reports == ["2.25.9"]


def test_a_caller_may_store_or_release_instead_of_answering_a_report(listen, call, commitment):
    service, statuses = commitment
    contexts = [(CTImageStorage, [ExplicitVRLittleEndian]), (COMMIT, IMPLICIT)]
    caller = call(listen(service)).associate(contexts, calling=b"TESTER")
    caller.send(raw_request(0x0130, COMMIT, 3, ActionTypeID=1))
    assert [caller.response().CommandField for _ in range(2)] == [0x8130, 0x0100]
    assert caller.read()[0] == 4
    assert caller.store(image()).Status == 0
    caller.release()
    assert statuses.get(timeout=60) == Dataset()


@pytest.mark.parametrize("roles", [[], [build_role(COMMIT, scp_role=True)]])
def test_a_report_on_an_association_that_its_provider_opens(listen, commitment, roles):
    taker = Offer(COMMIT, evt.EVT_N_EVENT_REPORT, lambda event: (0x0107, None), role="scu")
    listener = listen(commitment[0], taker)
    with listener.association([build_context(COMMIT)], ext_neg=roles) as link:
        assert link.accepted_contexts[0].as_scp == bool(roles)
        assert link.send_n_event_report(keys(), 1, COMMIT, COMMIT_INSTANCE)[0].Status == 0x0107


def test_we_ask_and_take_the_report(listen, commitment):
    service, statuses = commitment
    listener = listen(service)
    with associate(
        listener.settings,
        Destination("PACS", "127.0.0.1", listener.port),
        [build_context(COMMIT)],
        handlers={evt.EVT_N_EVENT_REPORT: lambda event: (0, None)},
    ) as link:
        for _ in range(50):
            assert link.send_n_action(keys(), 1, COMMIT, COMMIT_INSTANCE)[0].Status == 0
            assert statuses.get(timeout=60).Status == 0
    assert link.is_released
