import logging

from pynetdicom import build_context, evt

from publisher.network._outgoing import Destination, associate
from publisher.settings._dicom import DicomSettings
from tests.network.test_services import FIND, Offer, keys
from tests.support.samples import image
from tests.support.tools import wait_for


def traced(caplog):
    return "\n".join(r.getMessage() for r in caplog.records if r.name == "publisher.network.trace")


def test_only_the_chosen_title_is_traced(listen, call, caplog):
    caplog.set_level(logging.INFO, "publisher")
    listener, dataset = listen(callers={"ct1": {"trace": True}}), image()
    for title in (b"CT2", b"CT1"):
        caller = call(listener).associate(calling=title)
        caller.store(dataset)
        caller.release()
    wait_for(lambda: "released" in traced(caplog))
    for expected in (
        "at 127.0.0.1 calls 'AUTO'",
        "context 1: CTImageStorage in ExplicitVRLittleEndian: accepted",
        "received C-STORE-RQ on context 1",
        f"AffectedSOPInstanceUID={dataset.SOPInstanceUID}",
        "Status=0000H",
    ):
        assert expected in traced(caplog)
    assert "CT2" not in traced(caplog)


def test_an_outgoing_query_is_traced_and_no_log_names_the_patient(listen, caplog):
    def find(event):
        yield 0xFF00, event.identifier
        yield keys(Status=0xA700, ErrorComment="Secret^Name is locked"), None

    caplog.set_level(logging.DEBUG)
    peer = Destination("PACS", "127.0.0.1", listen(Offer(FIND, evt.EVT_C_FIND, find)).port)
    settings = DicomSettings(callers={"pacs": {"trace": True}})
    with associate(settings, peer, [build_context(FIND)]) as link:
        answers = list(link.send_c_find(keys(PatientName="Secret^Name"), FIND))
    assert answers[0][1].PatientName == "Secret^Name"
    for expected in ("accepted in Explicit", "sent C-FIND-RQ", "Status=FF00H", "released"):
        assert expected in traced(caplog)
    assert "Secret" not in caplog.text
