import os

import pytest

from jobprofiles._errors import ConfigError
from jobprofiles._library import ProfileLibrary
from jobprofiles._profile import Profile

CLEAN = 'description = "Röntgen für Zürich"\nauto_record = true\nmedia = "dvd-dl"\ncopies = 2\n'
EXPECTED = Profile(description="Röntgen für Zürich", auto_record=True, media="dvd-dl", copies=2)


@pytest.fixture
def library(tmp_path):
    return ProfileLibrary(tmp_path)


def test_defaults_are_the_documented_ones(library):
    assert (
        library.for_title("DEFAULT").profile.model_dump().items()
        >= {
            "auto_record": False,
            "quiet_seconds": 60,
            "media": "auto",
            "copies": 1,
            "recorder": "any",
            "group_by": "patient",
            "verify": True,
            "unconvertible": "hold",
            "web_content": True,
            "viewer": True,
            "label": "standard",
        }.items()
    )


def test_built_in_profiles(library):
    found = {e.name: (e.profile.auto_record, e.profile.media) for e in library.entries()}
    assert found == {
        "ANONYMOUS": (True, "auto"),
        "AUTO": (True, "auto"),
        "AUTO_CD": (True, "cd"),
        "AUTO_DVD": (True, "dvd"),
        "DEFAULT": (False, "auto"),
    }


@pytest.mark.parametrize(
    ("title", "name"),
    [("auto_cd", "AUTO_CD"), (" Auto ", "AUTO"), ("NOBODY", "DEFAULT"), ("../AUTO", "DEFAULT")],
)
def test_called_title_selects_the_profile(library, title, name):
    assert library.for_title(title).name == name


def test_a_site_file_changes_only_the_keys_that_it_has(library, tmp_path):
    (tmp_path / "anonymous.toml").write_text("copies = 2\nAuto-Record = false")
    profile = library.for_title("ANONYMOUS").profile
    assert (profile.copies, profile.auto_record, profile.deidentify) == (2, False, True)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        b"\xfe\xff" + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.encode() + b"\x1a",
        CLEAN.encode() + b"# caf\xe9",
        ("# coding: cp850\n" + CLEAN).encode("cp850"),
        CLEAN.replace("auto_record = true", "Auto_Record = True  # yes").encode(),
        CLEAN.replace('media = "dvd-dl"', 'MEDIA = "DVD_DL"').encode(),
        CLEAN.replace('"dvd-dl"', "“dvd-dl”").encode(),
        CLEAN.replace('"dvd-dl"', "dvd-dl").replace("true", "yes").encode(),
        CLEAN.replace(" = ", "\xa0= ").replace("2", '"2"').encode(),
    ],
)
def test_files_as_editors_save_them(library, tmp_path, data):
    (tmp_path / "site.TOML.txt").write_bytes(data)
    assert library.named("Site") == ("SITE", EXPECTED)


@pytest.mark.parametrize(
    ("text", "page"),
    [("Городская клиническая больница", "cp1251"), ("東京中央病院の放射線科です", "cp932")],
)
def test_other_code_pages_are_read_and_the_guess_is_reported(library, tmp_path, caplog, text, page):
    (tmp_path / "X.toml").write_bytes(f'description = "{text}"'.encode(page))
    assert library.named("X")[1].description == text
    assert page in caplog.text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("copise = 2", "copise: unknown key. Did you mean copies?"),
        ('media = "dvdd"', "media: 'dvdd' is not a choice. Did you mean dvd"),
        ('media = "tape"', "Use one of: auto, cd"),
        ("copies = 0", "copies: should be greater than or equal to 1"),
        ("copies = true", "copies: should be a number"),
        ("quiet_seconds = nan", "quiet_seconds"),
        ("verify = 3", "verify: should be true or false"),
        ('recipients = "patient"', "recipients: should be a list"),
        ("copies = 1\nCopies = 2", "copies: given twice"),
        ('\n\nlabel = "open', "line 3 (label)"),
        ('extra_folders = ["C:\\Viewer"]', "single quotes"),
        ('media = "cd"\napplication_profile = "std-gen-dvd-j2k"', "does not cover cd"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("#" * 300_000, "larger than 256 KiB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_broken_profile_names_file_key_and_cure(library, tmp_path, text, said):
    (tmp_path / "AUTO.toml").write_text(text)
    entry = library.for_title("AUTO")
    assert entry.profile is None
    assert "AUTO.toml" in entry.problem
    assert said in entry.problem
    with pytest.raises(ConfigError):
        library.named("AUTO")


def test_changes_are_picked_up(library, tmp_path):
    path = tmp_path / "WARD.toml"
    assert library.for_title("WARD").name == "DEFAULT"
    for copies in (2, 30):
        path.write_text(f"copies = {copies}")
        assert library.for_title("WARD").profile.copies == copies
    path.unlink()
    assert library.for_title("WARD").name == "DEFAULT"


def test_two_files_for_one_title_are_not_guessed_between(library, tmp_path):
    (tmp_path / "ward.toml").write_text("copies = 1")
    (tmp_path / "WARD.toml").write_text("copies = 2")
    assert "names the same profile" in library.for_title("WARD").problem


def test_an_empty_file_counts_only_once_it_has_stayed_empty(library, tmp_path):
    (tmp_path / "WARD.toml").touch()
    assert library.for_title("WARD").being_saved
    os.utime(tmp_path / "WARD.toml", (0, 0))
    assert not library.for_title("WARD").being_saved


def test_an_unknown_name_gets_a_suggestion(library):
    with pytest.raises(ConfigError, match="Did you mean AUTO_DVD"):
        library.named("autodvd")


def test_recipients_make_copies():
    assert Profile(recipients=("patient", "legal")).copy_recipients == ("patient", "legal")
    assert Profile(recipients=("patient",), copies=2).copy_recipients == ("patient", "")
