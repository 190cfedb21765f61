import tomllib
from pathlib import Path

from jobprofiles._profile import Profile
from publisher.console import _places
from publisher.console._fields import (
    is_file_only,
    is_table,
    members,
    named_models,
    place_of,
    table_models,
)
from publisher.settings._model import Settings
from tests.console.desk import refused

FILE = """\
# Our site.
[Facility]
Name = "Old name"  # as on the door
phone = "555"

[dicom]
port = 0
after_association = ["/bin/true"]

[console]
port = 0

[recorders.front]
driver = "cdrecord"
device = "stdio:{folder}/drive.iso"
extra_args = ["-v"]

[peers.a-1]
ae_title = "ONE"
host = "127.0.0.1"
"""


def change(site, path, /, **values):
    query = {"driver": values.get("driver", "")}
    version = site.admin.get(f"/settings/{path}", params=query).json()["version"]
    return site.admin.patch(f"/settings/{path}", json={"version": version, "values": values})


def remove(site, path):
    version = site.admin.get(f"/settings/{path}").json()["version"]
    return site.admin.delete(f"/settings/{path}", params={"version": version})


def with_file(site, encoding="utf-8"):
    text = FILE.format(folder=site.folder)
    site.home.settings_file.write_text(text, encoding)
    return text


def test_a_change_touches_only_its_key(site):
    text = with_file(site, "utf-16")
    site.home.settings_file.chmod(0o640)
    assert change(site, "facility", name='Klinik "Süd"', phone=None).is_success
    expected = text.replace('"Old name"', '"Klinik \\"Süd\\""').replace('phone = "555"\n', "")
    assert site.home.settings_file.read_text("utf-8") == expected
    assert site.home.settings_file.stat().st_mode & 0o777 == 0o640
    assert site.home.settings.facility.name == 'Klinik "Süd"'
    assert site.audit()[0]["detail"] == "facility: name, phone"
    assert change(site, "facility", name='x"\n[dicom]\nport = 1').is_success
    assert site.home.settings.dicom.port == 0


def test_what_is_refused_leaves_the_file_alone(site):
    text = with_file(site)
    site.write_profile("FRONT", forward_to=["a-1"])
    for answer, expected in [
        (change(site, "dicom", port=70000), (400, "invalid")),
        (change(site, "dicom", prot=1), (400, "invalid")),
        (change(site, "dicom", allowed_callers=[None]), (400, "invalid")),
        (change(site, "peers/new", host="127.0.0.1"), (400, "invalid")),
        (change(site, "recorders/front", driver="growisofs"), (400, "invalid")),
        (remove(site, "peers/a-1"), (400, "invalid")),
        (remove(site, "facility"), (400, "invalid")),
        (change(site, "dicom", after_association=None), (403, "file_only")),
        (change(site, "dicom", After_Association=["/bin/false"]), (400, "invalid")),
        (change(site, "dicom", callers={"X": {"after_association": ["x"]}}), (400, "invalid")),
        (change(site, "dicom/callers/X", before_association=["x"]), (403, "file_only")),
        (change(site, "recorders/new", driver="cdrecord", program="x"), (403, "file_only")),
        (remove(site, "recorders/front"), (403, "file_only")),
        (change(site, "profiles/X", extra_folders=["/"]), (403, "file_only")),
        (change(site, "profiles/X", recorder="absent"), (400, "invalid")),
        (site.admin.get("/settings/profiles/..%2Fdiscpub"), (400, "invalid")),
        (
            site.admin.patch("/settings/facility", json={"version": "old", "values": {"name": ""}}),
            (409, "changed"),
        ),
    ]:
        assert refused(answer) == expected, answer.request.content
    assert site.home.settings_file.read_text() == text
    assert not (site.home.profiles / "X.toml").exists()


def test_a_form_gives_the_service_no_path_of_its_choosing(site, monkeypatch):
    text, mounts = with_file(site), site.folder / "mounts"
    (mounts / "stick").mkdir(parents=True)
    (mounts / "stick" / "link").symlink_to(site.home.path)
    monkeypatch.setattr(_places, "MOUNTS", (mounts,))
    stick, other = str(mounts / "stick"), str(site.folder / "other")
    folders = [other, str(mounts), f"{stick}/link", f"{stick}/../../other", "profiles"]
    devices = [f"stdio:{other}", other, f"/dev/..{other}", f"/dev/disk/by-id/../../..{other}"]
    for path, values in [
        *(("recorders/new", {"driver": "folder", "path": each}) for each in folders),
        *(("recorders/front", {"device": each}) for each in devices),
        ("recorders/new", {"driver": "epson", "path": stick, "data_path": other}),
        ("recorders/new", {"driver": "cdrecord", "changer": other}),
        *(("dicom/tls", {key: other}) for key in ("certificate", "key", "trusted")),
        ("facility", {"logo": other}),
    ]:
        assert refused(change(site, path, **values)) == (403, "file_only"), values
    assert site.home.settings_file.read_text() == text
    assert change(site, "recorders/front", speed=4).is_success
    assert change(site, "recorders/new", driver="folder", path=stick).is_success
    for device in ("/dev/sr12", "/dev/sg3", "/dev/disk/by-id/usb-ASUS_SDRW_K1-0:0"):
        _places.check_place("device", "drive", device, site.home.path)


def test_every_path_in_the_settings_is_limited():
    models, paths = [Settings, Profile], []
    for model in models:
        for key, info in model.model_fields.items():
            models += table_models(info.annotation) + named_models(info.annotation)
            if {Path, tuple[Path, ...]} & set(members(info.annotation)):
                paths.append(key)
                assert is_file_only(info) or place_of(info), key
    assert {"logo", "trusted", "data_path", "extra_folders"} <= set(paths)


def test_named_tables_are_added_and_removed(site, monkeypatch):
    monkeypatch.setattr(_places, "MOUNTS", (site.folder,))
    with_file(site)
    assert change(site, "peers/a 1", ae_title="TWO", host="127.0.0.1").is_success
    assert {n: p.ae_title for n, p in site.home.settings.peers.items()} == {
        "a-1": "ONE",
        "a 1": "TWO",
    }
    assert change(site, "dicom/callers/CT1", strict=True).json()["needs_restart"]
    assert site.home.settings.dicom.for_title("ct1").strict
    robot = {"driver": "primera", "path": str(site.folder / "robot"), "bins": {"cd": 0, "dvd": 1}}
    assert change(site, "recorders/robot", **robot).is_success
    assert tomllib.loads(site.home.settings_file.read_text())["recorders"]["robot"] == robot
    assert remove(site, "recorders/ROBOT").is_success
    assert list(site.home.settings.recorders) == ["front"]


def test_profiles_keep_what_they_inherit_and_can_be_mended(site):
    profiles = site.appliance.profiles
    assert remove(site, "profiles/ANONYMOUS").is_success
    assert change(site, "profiles/anonymous", copies=2).is_success
    assert (site.home.profiles / "ANONYMOUS.toml").read_text() == "copies = 2\n"
    assert profiles.named("ANONYMOUS")[1].deidentify
    site.write_profile("OLD", recorder="gone", extra_folders=[str(site.folder)])
    assert "gone" in site.admin.get("/settings/profiles/OLD").json()["problem"]
    assert change(site, "profiles/OLD", recorder=None).is_success
    assert profiles.named("OLD")[1].extra_folders == (site.folder,)
    assert refused(remove(site, "profiles/OLD")) == (403, "file_only")


def test_every_table_has_a_page_and_saving_its_values_changes_nothing(site):
    with_file(site)
    before = site.home.settings
    paths = [key for key, info in Settings.model_fields.items() if is_table(info)] + ["profiles"]
    for path in paths:
        assert site.admin.get(f"{site.url}/settings/{path}").status_code == 200, path
        view = site.admin.get(f"/settings/{path}").json()
        paths += [f"{path}/{each['name']}" for each in view.get("entries", ())]
        paths += [f"{path}/{each}" for each in view.get("tables", ())]
        for driver in view.get("drivers", ()):
            new = site.admin.get(f"{site.url}/settings/{path}?add=new&driver={driver}")
            assert new.status_code == 200, driver
        if fields := view.get("fields"):
            values = {each["key"]: each["value"] for each in fields if not each["file_only"]}
            assert change(site, path, **values).is_success, path
    assert {"dicom/tls", "recorders/front", "profiles/AUTO_CD"} <= set(paths)
    assert site.home.settings.model_dump() == before.model_dump()


def test_a_secret_is_never_shown(site):
    secret = "https://hooks.example.org/T0P-SECRET"
    with site.home.settings_file.open("a") as file:
        file.write(f'\n[alerts]\nwebhook = "{secret}"\n')
    assert site.home.settings.alerts.webhook.get_secret_value() == secret
    for path in ("/settings/alerts", "/api/v1/settings/alerts"):
        answer = site.admin.get(site.url + path)
        assert "webhook" in answer.text and "T0P" not in answer.text


def test_the_connection_page_tells_the_port_in_force(site):
    assert change(site, "dicom", port=104).is_success
    connection = site.admin.get("/connection").json()
    assert connection["port"] == site.appliance.dicom.port
    assert connection["this_computer_only"]
    assert "AUTO" in [each["ae_title"] for each in connection["titles"]]
