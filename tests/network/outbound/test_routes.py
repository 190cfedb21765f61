import contextlib
import threading

import pytest
from pydicom.dataset import Dataset
from pynetdicom import AE, build_context, build_role
from pynetdicom.sop_class import ModalityPerformedProcedureStep as STEP

from publisher._errors import UsageError
from publisher.network.outbound._commitment import INSTANCE, PUSH_MODEL
from publisher.network.outbound._routes import KEPT, Routes, pause_after
from publisher.settings._peers import PeerSettings
from tests.network.outbound.rig import PLAIN, Scripted, datasets, own_port, uids
from tests.support.appliance import write_profile
from tests.support.peers import storescp
from tests.support.tools import wait_for


def send(site, study, peer="pacs"):
    (route,) = site.desk.send(peer, site.keep(study), "tester")
    return route


def audited(site):
    with site.archive.database.read() as db:
        return [tuple(row) for row in db.execute("SELECT actor, action, patient_id FROM audit")]


def report_on(action, failed=()):
    report = Dataset()
    report.TransactionUID = action.TransactionUID
    items = action.ReferencedSOPSequence
    report.ReferencedSOPSequence = [i for i in items if i.ReferencedSOPInstanceUID not in failed]
    if failed:
        report.FailedSOPSequence = [i for i in items if i.ReferencedSOPInstanceUID in failed]
        for item in report.FailedSOPSequence:
            item.FailureReason = 0x0112
    return report, 2 if failed else 1, PUSH_MODEL, INSTANCE


def call_back(site, title, report):
    """The status, or None if the service is not offered to this title."""
    link = AE(title).associate(
        "127.0.0.1",
        site.port,
        [build_context(PUSH_MODEL)],
        ext_neg=[build_role(PUSH_MODEL, scp_role=True)],
    )
    if not link.is_established:
        return None
    status = link.send_n_event_report(*report)[0].Status
    link.release()
    return status


def committing(peer):
    """The requests for commitment that the peer gets."""
    actions = []
    peer.n_action = lambda event: actions.append(event.action_information) or (0, None)
    return actions


def test_orthanc_commits_what_a_profile_forwards(site, pacs):
    site.know(pacs=pacs.settings(commitment=True, echo_first=True))
    write_profile(site.path, "ON", forward_to=["PACS"], **PLAIN)
    study = datasets()
    site.push(study, "ON")
    site.settle()
    route = site.route(site.desk.routes.all()[0], "done")
    assert (route.reason, route.done) == ("Sent and committed.", 3)
    assert {k: d.PixelData for k, d in pacs.datasets().items()} == {
        d.SOPInstanceUID: d.PixelData for d in study
    }
    assert audited(site) == [("appliance", "sent", "P100"), ("appliance", "committed", "P100")]
    assert not site.archive.pinned(route.owner)


def test_forwarding_makes_no_loops(site):
    with Scripted() as peer:
        site.know(pacs=peer.settings(echo_first=True))
        write_profile(site.path, "ON", forward_to=["pacs"], **PLAIN)
        study = datasets()
        for part, sender, routes in (
            (study[:1], "scripted", 0),
            (study[1:2], "MODALITY", 1),
            (study[1:2], "MODALITY", 1),
            (study[2:], "MODALITY", 2),
        ):
            site.push(part, "ON", sender)
            site.settle()
            assert len([site.route(each, "done") for each in site.desk.routes.all()]) == routes
    assert peer.stored == [each.SOPInstanceUID for each in study[1:]]
    assert peer.events == ["echo", "store"] * 2


def test_a_deidentifying_profile_forwards_nothing_until_a_person_says_so(site):
    with Scripted() as peer:
        site.know(pacs=peer.settings())
        write_profile(site.path, "ON", forward_to=["pacs"], deidentify=True, **PLAIN)
        site.push(datasets(1), "ON")
        site.settle()
        (route,) = site.desk.routes.all()
        assert (route.state, route.attempts, peer.stored) == ("failed", 0, [])
        assert "de-identifies" in route.reason
        site.route(site.desk.routes.retry(route.id, "tester"), "done")


def test_a_mute_peer_blocks_no_other(site, tmp_path):
    with own_port(listening=True) as mute, storescp(tmp_path / "scp") as peer:
        site.know(mute=mute | {"timeout": 600}, pacs=peer.settings())
        stuck = [send(site, datasets(1), "mute") for _ in range(4)]
        site.route(stuck[0], "active")
        study = datasets()
        site.route(send(site, study), "done")
        assert set(peer.datasets()) == uids(study)
        for route in stuck:
            assert site.archive.pinned(route.owner)
            site.desk.routes.cancel(route.id, "tester")
            assert not site.archive.pinned(route.owner)
        with pytest.raises(UsageError, match="already cancelled"):
            site.desk.routes.cancel(route.id, "tester")


def test_several_stalled_peers_block_no_other(site, monkeypatch):
    monkeypatch.setattr("publisher.network._peers.STALLED_AFTER", 0.2)
    with contextlib.ExitStack() as stack:
        healthy, *hung = (stack.enter_context(Scripted()) for _ in range(3))
        over = threading.Event()
        stack.callback(over.set)
        for each in hung:  # These accept the association, and the others not even that.
            each.c_store = lambda event, peer=each: peer.events.append(1) or over.wait() * 0
        mute = [stack.enter_context(own_port(listening=True)) for _ in range(2)]
        tables = [*(each.settings() for each in hung), *mute]
        stalled = {f"stalled{n}": each | {"timeout": 600} for n, each in enumerate(tables)}
        site.know(pacs=healthy.settings(), **stalled)
        stuck = [site.route(send(site, datasets(1), name), "active") for name in stalled]
        wait_for(lambda: all(each.events for each in hung))
        site.route(send(site, datasets(1), "pacs"), "done")
        site.desk.echo("pacs")
        for route in stuck:
            assert site.desk.routes.get(route.id).state == "active"
            site.desk.routes.cancel(route.id, "tester")


def test_a_message_does_not_wait_behind_a_study(site):
    with Scripted() as peer:
        store, routes, step = peer.c_store, site.desk.routes, Dataset()
        step.PerformedProcedureStepStatus = "COMPLETED"

        def c_store(event):
            routes.enqueue_message("pacs", "N-SET", STEP, "1.2.3", step, "tester", request_key="1")
            return store(event)

        peer.c_store = c_store
        peer.n_set = lambda event: peer.events.append("set") or (0, None)
        site.know(pacs=peer.settings())
        site.route(send(site, datasets(3)), "done")
    assert peer.events == ["store", "set", "store", "store"]


def test_a_route_that_is_given_up_can_be_retried_with_the_newest_version(site, tmp_path):
    study = datasets(2)
    with own_port() as dead:
        site.know(pacs=dead | {"retry_hours": 0})
        route = site.route(send(site, study), "failed")
    assert "Cannot reach" in route.reason
    study[0].StudyDescription = "Corrected"
    site.keep(study[:1])
    with storescp(tmp_path / "scp") as peer:
        site.know(pacs=peer.settings())
        site.route(site.desk.routes.retry(route.id, "tester"), "done")
        assert peer.datasets()[study[0].SOPInstanceUID].StudyDescription == "Corrected"


@pytest.mark.parametrize(("status", "state"), [(0xA700, "done"), (0xC000, "failed")])
def test_only_what_was_refused_is_sent_again(site, status, state):
    study = datasets()
    with Scripted() as peer:

        def c_store(event):
            peer.stored.append(uid := event.request.AffectedSOPInstanceUID)
            return status if uid == study[1].SOPInstanceUID and len(peer.stored) < 7 else 0

        peer.c_store = c_store
        site.know(pacs=peer.settings())
        site.route(send(site, study), state)
    assert set(peer.stored[3:]) == uids(study[1:2])


def test_a_report_on_the_same_association_and_a_resend(site):
    study, actions = datasets(), []
    with Scripted() as peer:

        def n_action(event):
            actions.append(event.action_information)
            report = report_on(actions[-1], uids(study[:1]) if len(actions) == 1 else ())

            def pdu_sent(sent):
                peer.pdu_sent = lambda sent: None
                threading.Thread(target=event.assoc.send_n_event_report, args=report).start()

            peer.pdu_sent = pdu_sent
            return 0, None

        peer.n_action = n_action
        site.know(pacs=peer.settings(commitment=True))
        site.route(send(site, study), "done")
    assert peer.stored[3:] == [study[0].SOPInstanceUID]
    assert [len(each.ReferencedSOPSequence) for each in actions] == [3, 1]


def test_only_the_peer_that_was_asked_may_report(site):
    with Scripted() as peer:
        actions = committing(peer)
        other = peer.settings(ae_title="OTHER", commitment=True)
        site.know(pacs=peer.settings(commitment=True), other=other)
        route = send(site, datasets(1))
        report = report_on(wait_for(lambda: actions)[0])
        assert call_back(site, "STRANGER", report) is None
        assert call_back(site, "OTHER", report) == 0x0115
        assert site.desk.routes.get(route.id).state == "committing"
        assert site.archive.pinned(route.owner)
        assert call_back(site, "SCRIPTED", report) == 0
        assert site.desk.routes.get(route.id).state == "done"


def test_a_report_that_never_comes(site):
    with Scripted() as peer:
        actions = committing(peer)
        site.know(pacs=peer.settings(commitment=True, commitment_timeout=0.1))
        route = site.route(send(site, datasets(1)), "failed")
    assert "No commitment report" in route.reason
    assert (len({each.TransactionUID for each in actions}), len(peer.stored)) == (3, 1)


def test_a_peer_that_cannot_commit(site, tmp_path):
    with storescp(tmp_path / "scp") as peer:
        site.know(pacs=peer.settings(commitment=True))
        assert "`commitment`" in site.route(send(site, datasets(1)), "failed").reason


def test_messages_keep_their_order(site):
    dataset = Dataset()
    dataset.SpecificCharacterSet, dataset.PatientName = "ISO_IR 192", "Иванов"
    statuses = [0x0213, 0x0111, 0x0110, 0, 0, 0]
    routes = Routes(site.archive)
    with Scripted() as peer:

        def take(operation, uid, attributes):
            assert attributes.PatientName == "Иванов"
            peer.events.append((operation, uid))
            return statuses.pop(0), None

        peer.n_create = lambda e: take("create", e.request.AffectedSOPInstanceUID, e.attribute_list)
        peer.n_set = lambda e: take("set", e.request.RequestedSOPInstanceUID, e.modification_list)
        site.know(pacs=peer.settings())
        with site.archive.database.write():
            queued = [
                routes.enqueue_message("pacs", operation, STEP, uid, dataset, "tester")
                for operation, uid in (
                    ("N-CREATE", "1.1"),
                    ("N-CREATE", "1.2"),
                    ("N-SET", "1.2"),
                    ("N-SET", "1.1"),
                )
            ]
        site.route(queued[3], "done")
        assert [routes.get(r.id).state for r in queued] == ["done", "failed", "pending", "done"]
        routes.retry(queued[1].id, "tester")
        site.route(queued[2], "done")
    assert peer.events == [
        *[("create", "1.1")] * 2,
        *[("create", "1.2"), ("set", "1.1"), ("create", "1.2"), ("set", "1.2")],
    ]
    Routes(site.archive, lambda: routes.clock() + KEPT + 1).forget_old()
    assert not routes.all()


def test_pauses_double_up_to_a_quarter_of_an_hour():
    peer = PeerSettings(ae_title="A", host="127.0.0.1")
    assert [pause_after(n, peer) for n in (1, 2, 3, 8, 10**6)] == [10, 20, 40, 900, 900]


def test_sending_keeps_to_the_peers_time_out(site):
    with own_port(listening=True) as mute:
        site.know({"request_timeout": 600}, pacs=mute | {"timeout": 0.2, "retry_hours": 0})
        assert "did not answer" in site.route(send(site, datasets(1)), "failed").reason
