import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

from tests.jobs.test_mastering import truncated, video
from tests.support import samples
from tests.support.appliance import write_profile, write_settings
from tests.support.samples import image, save
from tests.support.tools import check_disc, extract, run, wait_for


@pytest.fixture
def home(tmp_path):
    path = tmp_path / "default-home"
    write_profile(path, "DEFAULT", web_content=False, viewer=False)
    return path


@pytest.fixture
def burn(command, tmp_path, home):
    def call(*flags, status=0):
        done = command("burn", tmp_path / "in", "--output", tmp_path / "out", *flags, status=status)
        done.images = sorted((tmp_path / "out").glob("*.iso"))
        assert not list(home.glob("spool/*"))
        return done

    return call


def test_one_disc_a_patient_and_other_files_are_counted(burn, command, tmp_path):
    files = samples.study(tmp_path / "in") + samples.study(tmp_path / "in/deep", PatientID="P2")
    (tmp_path / "in/notes.txt").write_text("not DICOM")
    shutil.copy(files[0], tmp_path / "in/copy")
    done = burn()
    assert len(done.images) == 2
    assert "not DICOM: 1 file" in done.out
    assert "1 exact duplicate" in done.out
    check_disc(done.images, files)
    assert "3 instances" in command("verify", done.images[0]).out


def test_patients_share_a_disc_when_a_person_asks(burn, tmp_path):
    samples.study(tmp_path / "in")
    samples.study(tmp_path / "in", PatientID="P2")
    assert len(burn("--mix-patients").images) == 1


def test_a_study_that_names_two_patients_is_refused_until_it_is_split(burn, tmp_path):
    save(image(), tmp_path / "in/a")
    save(image(PatientName="Other^Person"), tmp_path / "in/b")
    refused = burn(status=1)
    assert refused.images == []
    assert all(each in refused.err for each in ("Other, Person", "in/b", "--split-patients"))
    assert len(burn("--split-patients").images) == 2


def test_hold_writes_nothing_for_anyone_and_omit_names_each_file(burn, tmp_path):
    sound = samples.study(tmp_path / "in", PatientID="P2") + samples.study(tmp_path / "in")
    save(video(), tmp_path / "in/film.dcm")
    save(truncated(), tmp_path / "in/short.dcm")
    held = burn(status=1)
    assert not (tmp_path / "out").exists()
    assert all(each in held.err for each in ("film.dcm", "short.dcm", "--unconvertible"))
    assert "short.dcm" in burn("--unconvertible", "keep", status=1).err
    omitted = burn("--unconvertible", "OMIT")
    assert all(each in omitted.err for each in ("film.dcm", "short.dcm"))
    check_disc(omitted.images, sound)


def test_a_file_cut_short_is_never_passed_over_in_silence(burn, tmp_path):
    _, cut = samples.study(tmp_path / "in", 2)
    cut.write_bytes(cut.read_bytes()[:-100])
    assert cut.name in burn(status=1).err
    done = burn("--unconvertible", "omit")
    assert cut.name in done.err
    assert (
        "could not be read" in (extract(done.images[0], tmp_path / "x") / "README.TXT").read_text()
    )


def test_of_two_files_with_one_uid_the_newer_counts_within_a_series_only(burn, tmp_path):
    old = save(image(SOPInstanceUID="2.25.1"), tmp_path / "in/z-old")
    new = save(image(SOPInstanceUID="2.25.1", seed=1), tmp_path / "in/a-new")
    os.utime(old, (0, 0))
    done = burn()
    assert "z-old differs" in done.err
    check_disc(done.images, [new])
    save(image(SOPInstanceUID="2.25.1", SeriesInstanceUID="2.25.9"), old)
    assert "each UID once" in burn(status=1).err


def test_plan_shows_the_split_and_writes_nothing(burn, tmp_path, home):
    files = [each for _ in range(3) for each in samples.study(tmp_path / "in", size=256)]
    write_profile(home, "SMALL", capacity_mb=0.6, web_content=False, viewer=False)
    assert "Disc 3 of 3" in burn("--profile", "small", "--plan").out
    assert not (tmp_path / "out").exists()
    check_disc(burn("--profile", "small").images, files)


def test_a_dvd_has_a_udf_bridge_and_a_cd_has_none(burn, tmp_path):
    samples.study(tmp_path / "in")
    assert b"NSR02" not in burn().images[0].read_bytes()
    shutil.rmtree(tmp_path / "out")
    assert b"NSR02" in burn("--media", "DVD").images[0].read_bytes()


def test_usb_writes_into_the_folder_and_adds_to_it(burn, command, tmp_path):
    for _ in range(2):
        samples.study(tmp_path / "in")
        burn("--media", "usb")
    assert "2 studies, 6 instances" in command("verify", tmp_path / "out").out


@pytest.mark.parametrize(
    ("fault", "said"), [("no-disc", "Put a blank CD"), ("bad-read-back", "after 3 attempts")]
)
def test_a_recorder_that_makes_no_good_disc_fails_the_command(command, tmp_path, home, fault, said):
    write_settings(home, recorders={"front": {"driver": "simulated", "fault": fault}})
    files = samples.study(tmp_path / "in")
    assert said in command("burn", *files, "--recorder", "FRONT", status=1).err
    assert not list((home / "output").iterdir())


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--media", "dvdd"), "Did you mean dvd"),
        (("--profile", "AUTOO"), "Did you mean AUTO"),
        (("--recorder", "x"), "not both"),
        (("--copies", "0"), "copies"),
        (("nowhere",), "does not exist"),
    ],
)
def test_wrong_usage_exits_2(burn, tmp_path, flags, said):
    samples.study(tmp_path / "in", 1)
    assert said in burn(*flags, status=2).err


def test_nothing_to_burn(burn, tmp_path):
    (tmp_path / "in").mkdir()
    assert "no DICOM instances" in burn(status=1).err


def test_verify_finds_one_changed_bit(burn, command, tmp_path):
    dataset = image()
    save(dataset, tmp_path / "in/a")
    (iso,) = burn().images
    data = bytearray(iso.read_bytes())
    data[data.index(dataset.PixelData)] ^= 1
    iso.write_bytes(data)
    assert "Do not hand this disc out" in command("verify", iso, status=1).err


def test_ctrl_c_cancels_the_burn_and_leaves_nothing(tmp_path, home):
    write_settings(home, recorders={"front": {"driver": "simulated", "speed": 0.01}})
    command = [sys.executable, "-m", "publisher", "burn", *samples.study(tmp_path / "in")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: list(home.glob("output/.*")), "the burn to start")
        process.send_signal(signal.SIGINT)
        assert "cancelled" in process.stderr.read()
    assert process.returncode == 1
    assert [*home.glob("output/*"), *home.glob("spool/*")] == []


def test_each_patient_has_a_password_of_their_own(burn, tmp_path, home):
    for patient in "AB":
        samples.study(tmp_path / "in", 1, PatientID=patient)
    write_profile(home, "LOCKED", encrypt=True, web_content=False, viewer=False)
    given = re.findall(r"Password: (.+)\nIt opens (\w+)", burn("--profile", "LOCKED").out)
    assert len(dict(given)) == 2
    for password, disc_id in given:
        disc = extract(tmp_path / f"out/{disc_id}-1.iso", tmp_path / disc_id)
        run("7z", "t", f"-p{password}", disc / "IMAGES1.ZIP")


def test_a_folder_name_that_is_not_utf8_and_a_closed_output(command, tmp_path, monkeypatch, home):
    monkeypatch.setattr(sys, "stdout", None)
    output = tmp_path / os.fsdecode(b"caf\xe9")
    command("burn", *samples.study(tmp_path / "in", 1), "--output", output)
    assert len(list(output.glob("*.iso"))) == 1


def test_a_copy_of_an_incomplete_disc_says_so_too(burn, command, tmp_path):
    samples.study(tmp_path / "in")
    save(truncated(), tmp_path / "in/short.dcm")
    (iso,) = burn("--unconvertible", "omit").images
    assert "left out" in command("import", iso).err
    assert "left out" in command("burn", iso, "--output", tmp_path / "copy").err
    assert b"The source disc says" in next((tmp_path / "copy").glob("*.iso")).read_bytes()
