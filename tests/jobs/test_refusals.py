"""An instance that was refused or cut off is on the job and in README.TXT."""

import pytest
from pynetdicom.dsutils import encode

from tests.support.samples import image

LOST = "2.25.404"


def cut_off(delivery, dataset, length):
    incoming = delivery.begin(dataset.SOPClassUID, LOST, dataset.file_meta.TransferSyntaxUID)
    incoming.write(encode(dataset, False, True)[:length])
    incoming.discard()


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("length", [20, -100])
def test_the_disc_says_what_it_lacks(bench, length, first):
    delivery = bench.archive.intake.open("MODALITY", "AUTO")
    steps = [
        lambda: cut_off(delivery, image(), length),
        lambda: bench.send(image(), delivery=delivery),
    ]
    for step in steps if first else reversed(steps):
        step()
    delivery.close()
    bench.wait(61)
    (job,) = bench.work()
    assert job.state == "done"
    assert LOST in job.warnings[0]
    assert LOST.encode() in bench.images[0].read_bytes()


def test_it_counts_for_its_own_study_and_only_until_it_comes(bench):
    other = {"StudyInstanceUID": "2.25.200", "PatientID": "P2"}
    delivery = bench.archive.intake.open("MODALITY", "AUTO")
    bench.send(image(**other), image(), delivery=delivery)
    cut_off(delivery, image(**other), -100)
    delivery.close()
    assert [len(job.decisions.doubts) for job in bench.wait(61)] == [1, 0]
    bench.send(image(SOPInstanceUID=LOST, **other))
    assert bench.wait(61)[-1].decisions.doubts == ()
