import contextlib
import queue
import socket
import time

import pytest
from pydicom.uid import MRImageStorage, generate_uid
from pynetdicom import AE, evt
from pynetdicom.sop_class import StorageCommitmentPushModel as PushModel

from publisher.network.inbound._commitment_store import CommitmentStore
from tests.network.inbound.site import association, dataset, reference
from tests.support.appliance import Served
from tests.support.peers import orthanc
from tests.support.samples import image, save
from tests.support.tools import free_port, wait_for

INSTANCE = "1.2.840.10008.1.20.1.1"


class Reports(queue.Queue):
    def __init__(self, *answers):
        super().__init__()
        self._answers = iter(answers)
        self.handlers = [(evt.EVT_N_EVENT_REPORT, self._take)]

    def _take(self, event):
        self.put(event)
        return next(self._answers, 0), None

    def next(self):
        return self.get(timeout=60)

    @contextlib.contextmanager
    def listening(self, port):
        entity = AE()
        entity.add_supported_context(PushModel, scu_role=False, scp_role=True)
        entity.start_server(("127.0.0.1", port), False, evt_handlers=self.handlers)
        try:
            yield self
            wait_for(lambda: not entity.active_associations)
        finally:
            entity.shutdown()


def ask(link, instances, uid=None, action=1, instance=INSTANCE):
    items = [reference(each) for each in instances]
    uid = generate_uid() if uid is None else uid
    information = dataset(TransactionUID=uid, ReferencedSOPSequence=items)
    return link.send_n_action(information, action, PushModel, instance)[0].Status


def committed(event):
    return [each.ReferencedSOPInstanceUID for each in event.event_information.ReferencedSOPSequence]


def all_reported(site):
    wait_for(lambda: not site.rows("SELECT 1 FROM commitments WHERE reporting"))


def test_orthanc_hears_what_is_safe_and_what_is_not(site, tmp_path):
    good, damaged, misnamed, short = site.store([image(), image(), image(), image(Rows=99)])
    (file,) = site.archive.find([damaged.SOPInstanceUID])
    file.path.chmod(0o600)
    file.path.write_bytes(file.path.read_bytes()[:-1] + b"\xff")
    misnamed.SOPClassUID, absent = MRImageStorage, image()
    with orthanc(tmp_path) as pacs:
        site.configure({"pacs": pacs.settings()}, commitment={"wait_seconds": 0.1})
        pacs.know("us", "ANY_TITLE", site.port)
        pairs = [
            [e.SOPClassUID, e.SOPInstanceUID] for e in (good, damaged, misnamed, short, absent)
        ]
        path = pacs.rest("/modalities/us/storage-commitment", {"DicomInstances": pairs})["Path"]
        wait_for(lambda: pacs.rest(path)["Status"] != "Pending")
        report = pacs.rest(path)
        all_reported(site)
    assert [each["SOPInstanceUID"] for each in report["Success"]] == [good.SOPInstanceUID]
    assert {each["SOPInstanceUID"]: each["FailureReason"] for each in report["Failures"]} == {
        damaged.SOPInstanceUID: 0x0110,
        misnamed.SOPInstanceUID: 0x0119,
        short.SOPInstanceUID: 0x0110,
        absent.SOPInstanceUID: 0x0112,
    }
    (number,) = site.rows("SELECT max(id) FROM commitments")[0]
    kept = site.archive.pinned(f"commitment:{number}")
    assert [each.sop_uid for each in kept] == [good.SOPInstanceUID]


def test_a_late_instance_is_reported_on_the_same_association_and_kept_for_its_time(
    site, monkeypatch
):
    late, reports = image(), Reports()
    with site.association(PushModel, handlers=dict(reports.handlers)) as link:
        assert ask(link, [late], "2.25.77") == 0
        site.store([late])
        event = reports.next()
        all_reported(site)
    assert (event.event_type, event.event_information.TransactionUID) == (1, "2.25.77")
    assert committed(event) == [late.SOPInstanceUID]
    (file,) = site.archive.find([late.SOPInstanceUID])
    site.archive.delete([file])
    ageing = site.archive.ageing
    ageing.look()
    with monkeypatch.context() as patch:
        for lived, skipped, kept in ((29, 0, True), (29, 400, True), (31, 400, False)):
            now, ticks = time.time() + (lived + skipped) * 86400, time.monotonic() + lived * 86400
            with site.archive.database.write():
                patch.setattr(ageing, "_clock", lambda now=now: now)
                patch.setattr(ageing, "_monotonic", lambda ticks=ticks: ticks)
                ageing.look()
            CommitmentStore(site.archive).release_expired(now, 30)
            site.archive.purge()
            assert file.path.exists() == kept


def test_a_refused_report_is_repeated_while_another_peer_hangs(site):
    instances = site.store([image()])
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        Reports(0x0110).listening(site.viewer["port"]) as reports,
    ):
        hung = {"ae_title": "HUNG", "host": "127.0.0.1", "port": mute.getsockname()[1]}
        site.configure({"hung": hung})
        for title in ("HUNG", "VIEWER"):
            with site.association(PushModel, title=title) as link:
                assert ask(link, instances) == 0
        first, second = reports.next(), reports.next()
        assert first.event_information == second.event_information
        assert second.assoc.requestor.role_selection[PushModel].scp_role
        site.configure({"hung": hung}, commitment={"retry_hours": 0})
    all_reported(site)
    assert site.rows("SELECT actor FROM audit WHERE action = 'commitment not reported'") == [
        ("peer hung",)
    ]


def test_a_transaction_uid_in_use(site):
    late, other, reports = image(), image(), Reports()
    with site.association(PushModel) as link, reports.listening(site.viewer["port"]):
        assert [ask(link, [each], "2.25.88") for each in (late, late, other)] == [0, 0, 0]
        link.release()
        (failed,) = reports.next().event_information.FailedSOPSequence
        assert failed == reference(other, FailureReason=0x0131)
        site.store([late])
        assert committed(reports.next()) == [late.SOPInstanceUID]
        all_reported(site)
    assert reports.empty()


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"action": 2}, 0x0123),
        ({"instance": "2.25.1"}, 0x0112),
        ({"uid": ""}, 0x0115),
        ({"instances": []}, 0x0115),
    ],
)
def test_bad_requests(site, changes, status):
    with site.association(PushModel) as link:
        assert ask(link, **{"instances": [image()]} | changes) == status
    assert not site.rows("SELECT 1 FROM commitments WHERE reporting")


def test_a_kill_loses_neither_a_request_nor_a_report(tmp_path):
    early, late, port = image(), image(), free_port()
    peers = {"viewer": {"ae_title": "VIEWER", "host": "127.0.0.1", "port": port}}
    with Served(tmp_path / "home", peers=peers) as served:
        served.send([save(early, tmp_path / "early.dcm")], "DEFAULT")
        with association(served.port, PushModel) as link:
            assert [ask(link, [each]) for each in (early, late)] == [0, 0]
        wait_for(lambda: served.query("SELECT 1 FROM commitments WHERE attempts"))
        served.kill()
        with Reports().listening(port) as reports:
            served.start()
            assert committed(reports.next()) == [early.SOPInstanceUID]
            served.send([save(late, tmp_path / "late.dcm")], "DEFAULT")
            assert committed(reports.next()) == [late.SOPInstanceUID]
        served.stop()
