import pytest

from publisher._errors import DiscpubError, UsageError
from publisher.settings._home import Home


def home_with(tmp_path, data, name="discpub.toml"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return Home(tmp_path)


def test_an_empty_home_is_private_and_works(tmp_path):
    home = Home(tmp_path / "new" / "home")
    settings = home.settings
    assert home.path.stat().st_mode & 0o777 == 0o700
    assert (settings.dicom.bind, settings.dicom.port) == ("127.0.0.1", 11112)
    assert (settings.console.bind, settings.console.port) == ("127.0.0.1", 8104)
    assert [each.driver for each in settings.recorders.values()] == ["simulated"]


def test_a_folder_with_other_uses_keeps_its_mode(tmp_path):
    tmp_path.chmod(0o755)
    (tmp_path / "notes.txt").touch()
    home = Home(tmp_path)
    assert tmp_path.stat().st_mode & 0o777 == 0o755
    assert home.archive.stat().st_mode & 0o777 == 0o700


def test_the_environment_names_the_home(tmp_path, monkeypatch):
    monkeypatch.setenv("DISCPUB_HOME", str(tmp_path / "here"))
    assert Home().path == tmp_path / "here"


def test_settings_as_notepad_saves_them(tmp_path):
    text = (
        '[Facility]\r\nName = "Hôpital Nord"\r\nphone = 5550100\r\nlogo = "logo.png"\r\n'
        "[DICOM]\r\nPort = 104\r\n"
        '[Recorders.Front]\r\nDriver = "CDRecord"\r\nDevice = "/dev/sr1"\r\n'
    )
    settings = home_with(tmp_path, text.encode("utf-16"), "Discpub.toml.txt").settings
    assert (settings.facility.name, settings.facility.phone) == ("Hôpital Nord", "5550100")
    assert settings.facility.logo == tmp_path / "logo.png"
    assert settings.dicom.port == 104
    assert (settings.recorders["Front"].driver, settings.recorders["Front"].device) == (
        "cdrecord",
        "/dev/sr1",
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[dicom]\nprot = 1", "dicom.prot: unknown key. Did you mean port?"),
        ("[dicon]", "Did you mean dicom?"),
        ("[dicom]\nport = 70000", "dicom.port: should be less"),
        ("dicom = 1", "write [dicom]"),
        ('[recorders.a]\ndevice = "x"', "recorders.a.driver: missing"),
        ('[recorders.a]\ndriver = "epsom"', "Did you mean epson?"),
        ('[recorders.a]\ndriver = "folder"', "recorders.a.path: missing"),
        ('[recorders."../a"]\ndriver = "simulated"', "cannot be a name"),
        ('[peers.pacs]\nae_title = "PACS"', "peers.pacs.host: missing"),
    ],
)
def test_wrong_settings_name_the_key(tmp_path, text, said):
    with pytest.raises(UsageError, match=r"discpub\.toml") as raised:
        _ = home_with(tmp_path, text).settings
    assert said in str(raised.value)


def test_a_broken_change_leaves_the_earlier_settings_in_force(tmp_path):
    home = home_with(tmp_path, '[facility]\nname = "A"')
    assert home.settings.facility.name == "A"
    home.settings_file.write_text('[facility]\nnmae = "B"')
    assert home.settings.facility.name == "A"
    assert "nmae" in home.settings_problem
    home.settings_file.write_text('[facility]\nname = "Third"')
    assert (home.settings.facility.name, home.settings_problem) == ("Third", "")


def test_one_appliance_a_home(tmp_path):
    home = Home(tmp_path)
    with home.claim():
        assert home.is_served()
        with pytest.raises(DiscpubError, match="already running"):
            Home(tmp_path).claim()
    assert not home.is_served()
