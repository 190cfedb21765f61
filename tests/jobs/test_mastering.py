import pydicom
import pytest
from pydicom.encaps import encapsulate
from pydicom.fileset import FileSet
from pydicom.uid import MPEG4HP41, VideoEndoscopicImageStorage

from publisher.jobs._decisions import Decisions
from publisher.media._verify import verify_disc
from tests.support.samples import image
from tests.support.tools import extract, run


def video():
    dataset = image(SOPClassUID=VideoEndoscopicImageStorage, SOPInstanceUID="2.25.77")
    dataset.file_meta.TransferSyntaxUID = MPEG4HP41
    dataset.PixelData = encapsulate([b"\0\0\0\1not really video"])
    dataset["PixelData"].VR = "OB"
    return dataset


def truncated():
    return image(SOPInstanceUID="2.25.66", PixelData=bytes(20))


def contents(iso, folder):
    """The SOP Instance UIDs on a disc, and its README.TXT."""
    extract(iso, folder)
    uids = {each.SOPInstanceUID for each in FileSet(pydicom.dcmread(folder / "DICOMDIR"))}
    return uids, " ".join((folder / "README.TXT").read_text().split())


@pytest.mark.parametrize(("choice", "fate"), [("keep", "kept as received"), ("omit", "left out")])
def test_video_holds_the_job_and_the_decision_is_on_job_and_disc(bench, tmp_path, choice, fate):
    job = bench.order(image(), video())
    (held,) = bench.work()
    assert (held.state, held.choices) == ("held", ("keep", "omit"))
    assert "2.25.77" in held.reason
    bench.queue.resolve(job.id, choice, "tester")
    (done,) = bench.work()
    uids, readme = contents(bench.images[0], tmp_path / "disc")
    assert ("2.25.77" in uids) == (choice == "keep")
    for text in (readme, done.warnings[0]):
        assert fate in text
        assert "2.25.77" in text
    (copy,) = bench.queue.discs.of_job(job.id)
    assert copy.disc.application_profile == ("" if choice == "keep" else "STD-GEN-CD")


def test_truncated_pixels_are_never_kept(bench, tmp_path):
    job = bench.order(image(), video(), truncated(), unconvertible="keep")
    assert bench.work()[0].choices == ("omit",)
    bench.queue.resolve(job.id, "omit", "tester")
    bench.work()
    uids, _ = contents(bench.images[0], tmp_path / "disc")
    assert uids & {"2.25.66", "2.25.77"} == {"2.25.77"}


def test_a_job_with_nothing_left_fails_with_the_cause(bench):
    bench.order(video(), unconvertible="omit")
    (job,) = bench.work()
    assert job.state == "failed"
    assert "2.25.77" in job.reason


def test_what_does_not_fit_spans_discs_that_say_so(bench, tmp_path):
    sent = [image(256, SeriesInstanceUID=f"2.25.5.{n // 3}") for n in range(9)]
    bench.order(*sent, capacity_mb=0.7, web_content=True, viewer=False)
    assert bench.work()[0].state == "done"
    assert len(bench.images) == 3
    found = []
    for number, iso in enumerate(bench.images, 1):
        uids, readme = contents(iso, tmp_path / str(number))
        assert f"{number} of 3" in readme
        assert iso.stat().st_size <= 700_000
        found += uids
    assert sorted(found) == sorted(each.SOPInstanceUID for each in sent)


def test_an_instance_larger_than_the_medium_holds_the_job(bench):
    bench.order(image(512, SOPInstanceUID="2.25.55"), capacity_mb=0.4)
    (job,) = bench.work()
    assert job.state == "held"
    assert "2.25.55" in job.reason


def test_a_technician_can_move_a_series_to_a_second_disc(bench):
    instances = bench.send(image(), image(SeriesInstanceUID="2.25.5"), title="DEFAULT")
    decisions = Decisions(pinned={"2.25.5": 2, "2.25.100.1": 1})
    bench.queue.submit(instances, *bench.profiles.named("AUTO"), "tester", decisions=decisions)
    bench.work()
    assert [b"2.25.100.1" in iso.read_bytes() for iso in bench.images] == [True, False]


def test_a_deidentified_disc_holds_for_risky_objects_and_names_no_uid(bench):
    job = bench.order(
        image(), image(SOPInstanceUID="2.25.4242", BurnedInAnnotation="YES"), deidentify=True
    )
    assert bench.work()[0].choices == ("leave-out", "include")
    bench.queue.resolve(job.id, "leave-out", "tester")
    (job,) = bench.work()
    assert "2.25.4242" in job.warnings[0]
    data = bench.images[0].read_bytes()
    assert b"1 instance is left out" in data
    assert not [each for each in (b"2.25.4242", b"Test^Patient", b"P100") if each in data]


def test_an_encrypted_disc_opens_with_the_jobs_password_only(bench, tmp_path, caplog):
    caplog.set_level("DEBUG", "publisher")
    job = bench.order(image(), encrypt=True, web_content=True)
    (job,) = bench.work()
    password = bench.queue.reveal_password(job.id, "tester")
    assert b"Patient" not in bench.images[0].read_bytes()
    assert password not in caplog.text + repr(job)
    extract(bench.images[0], tmp_path / "disc")
    run("7z", "x", f"-p{password}", f"-o{tmp_path / 'open'}", tmp_path / "disc/IMAGES1.ZIP")
    result = verify_disc(tmp_path / "open")
    assert (result.instances, result.faults) == (1, ())


@pytest.fixture
def stick(bench, tmp_path):
    folder = tmp_path / "stick"
    bench.restart(recorders={"usb": {"driver": "folder", "path": str(folder)}})
    return folder


def test_usb_waits_for_a_stick_and_adds_to_what_is_there(bench, stick):
    bench.order(image(), web_content=True, viewer=True)
    assert bench.work()[0].state == "waiting"
    stick.mkdir()
    (stick / "README.TXT").write_text("someone's own notes")
    bench.order(image(StudyInstanceUID="2.25.200"), media="usb", web_content=True, viewer=True)
    bench.work()
    result = verify_disc(stick)
    assert (bench.states, result.studies, result.faults) == (["done"] * 2, 2, ())
    assert (stick / "EARLIER/1/README.TXT").read_text() == "someone's own notes"


def test_usb_never_adds_another_patient_unasked(bench, stick):
    stick.mkdir()
    bench.order(image())
    other = bench.order(image(PatientID="P2", StudyInstanceUID="2.25.200"))
    assert [job.state for job in bench.work()] == ["done", "held"]
    bench.queue.resolve(other.id, "mix", "tester")
    bench.work()
    assert verify_disc(stick).patients == 2
