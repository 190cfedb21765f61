"""A RIS and a modality, for an appliance that runs in this process."""

from publisher.network._records import record_of
from publisher.network.workflow._mpps import Mpps
from publisher.network.workflow._steps import Steps
from publisher.network.workflow.hl7._receiver import Receiver
from tests.network.workflow.messages import ended, started
from tests.support.intake import store

ON = {"worklist": {"enabled": True}, "mpps": {"enabled": True}}
SMALL_FILM = {"film_size": "8INX10IN", "dpi": 72}
WRONG_ENTRY = "110514"


def hl7(site, text):
    (answer,) = Receiver(site.home, site.queue).answer(text.encode(), "127.0.0.1")
    assert b"MSA|AA" in answer, answer


def perform(site, uid, images, sent=None, reason=None):
    """A whole step, which lists `images`. All are sent, unless `sent` says which."""
    first = images[0]
    patient = {"PatientID": first.PatientID, "PatientName": first.PatientName}
    mpps = Mpps(site.home, site.queue, Steps(site.home, site.queue))
    mpps.create(uid, record_of(started(first.StudyInstanceUID, first.AccessionNumber, **patient)))
    store(site.archive, *(images if sent is None else sent))
    mpps.set(uid, record_of(ended(images, reason)))
