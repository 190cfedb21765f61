import json
import shutil
import subprocess
import sys

import pytest

from tests.support import samples
from tests.support.appliance import write_profile
from tests.support.samples import image, save
from tests.support.tools import run


def listing(command, what):
    return json.loads(command(what, "--json").out)


def test_listings_work_in_an_empty_home(command):
    assert listing(command, "studies") == listing(command, "jobs") == []
    assert len(listing(command, "profiles")) == 5
    (recorder,) = listing(command, "recorders")
    assert (recorder["simulated"], recorder["state"]) == (True, "ready")
    assert "simulated" in command("recorders").out


@pytest.mark.parametrize(
    "words", ["--home H jobs show 1", "jobs --home=H show 1", "jobs show 1 --home H"]
)
def test_home_may_stand_anywhere(command, tmp_path, words):
    command(*(word.replace("H", str(tmp_path / "h")) for word in words.split()), status=2)
    assert [each.name for each in tmp_path.iterdir()] == ["h"]


def test_wrong_settings_exit_2(command, tmp_path):
    (tmp_path / "discpub.toml").write_text("[dicom]\nprot = 1")
    for name in ("serve", "studies", "jobs", "profiles", "recorders"):
        assert "Did you mean port?" in command(name, "--home", tmp_path, status=2).err


def test_a_broken_profile_is_listed_with_its_fault(command, tmp_path):
    write_profile(tmp_path / "default-home", "WARD", copise=2)
    assert "WARD.toml: copise" in command("profiles").err
    assert "Did you mean copies?" in listing(command, "profiles")[-1]["error"]


def test_help_does_not_load_the_product():
    script = "import sys, publisher.cli._main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "typer" in loaded
    assert not {"pydantic", "pydicom", "numpy", "sqlite3", "fastapi"} & set(loaded)


@pytest.mark.parametrize("form", ["folder", "zip", "iso"])
def test_import_takes_another_sites_disc_and_burns_nothing(command, tmp_path, form):
    source = tmp_path / "disc"
    for number, path in enumerate(samples.study(source / "images")):
        path.rename(path.with_name(f"im{number}"))
    (source / "viewer.exe").write_bytes(b"MZ")
    if form == "zip":
        source = shutil.make_archive(tmp_path / "disc", "zip", source)
    elif form == "iso":
        run("genisoimage", "-J", "-o", tmp_path / "disc.iso", source)
        source = tmp_path / "disc.iso"
    write_profile(tmp_path / "default-home", "DEFAULT", auto_record=True)
    for _ in range(2):
        assert "Imported 3 instances of 1 study" in command("import", source).out
    (study,) = listing(command, "studies")
    assert (study["instances"], study["state"]) == (3, "complete")


def test_import_never_takes_an_instance_from_another_patient(command, tmp_path):
    command("import", save(image(SOPInstanceUID="2.25.1"), tmp_path / "ours"))
    theirs = save(image(SOPInstanceUID="2.25.1", PatientID="P2"), tmp_path / "theirs")
    assert "another patient" in command("import", theirs, status=1).err
    assert listing(command, "studies")[0]["patient_id"] == "P100"


def test_names_stay_text_on_a_terminal(command, tmp_path):
    command("import", save(image(PatientName="[red]Bold\x1b[2J^Müller"), tmp_path / "a"))
    shown = command("studies").out
    assert "[red]Bold" in shown
    assert "Müller" in shown
    assert "\x1b" not in shown


def test_ordering_several_patients_needs_the_flag(command, tmp_path):
    save(image(), tmp_path / "in/a")
    save(image(PatientID="P2", StudyInstanceUID="2.25.200"), tmp_path / "in/b")
    command("import", tmp_path / "in")
    assert "--mix-patients" in command("jobs", "add", "2.25.100", "2.25.200", status=2).err
    assert "discpub serve" in command("jobs", "add", "2.25.100", "2.25.200", "--mix-patients").out
    command("jobs", "priority", 1, -5)
    (job,) = listing(command, "jobs")
    assert (job["state"], job["priority"], len(job["patients"])) == ("queued", -5, 2)


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_label_preview(command, tmp_path, name, start):
    command("label", "Multi-Patient", "--output", tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert "standard" in command("label", "standrad", "--output", tmp_path / name, status=2).err


def test_a_broken_label_template_is_a_fault_of_the_profiles_that_use_it(command, tmp_path):
    write_profile(tmp_path, "WARD", label="ward")
    (tmp_path / "labels").mkdir(exist_ok=True)
    (template := tmp_path / "labels" / "ward.svg").write_text("<svg>\n{{ pateint.name }}</svg>")
    listed = json.loads(command("profiles", "--json", "--home", tmp_path).out)
    (broken,) = [each for each in listed if each["error"]]
    assert (broken["name"], broken["label"]) == ("WARD", "ward")
    assert f"{template}, line 2: 'pateint' is undefined" in broken["error"]
    shown = command("profiles", "--home", tmp_path)
    assert (shown.out.count("broken label"), shown.err.count(str(template))) == (1, 1)
    template.write_text('{% extends "standard" %}')
    assert command("profiles", "--home", tmp_path).err == ""
