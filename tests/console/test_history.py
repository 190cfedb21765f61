import csv
import io
import re

import pytest

from publisher.console._history import inert_cell
from tests.support.tools import discpub


def test_the_record_outlives_the_study_and_finds_a_disc_by_its_label(site):
    uid = site.study(PatientName="Müller^Zoë")
    for _ in range(3):
        site.api.get(f"/studies/{uid}")
    [disc] = site.job(site.order(study_uids=[uid]), "done")["discs"]
    assert site.admin.delete(f"/studies/{uid}").status_code == 204
    entries = site.audit(q="zoe MULLER")
    assert [(each["actor"], each["action"]) for each in entries] == [
        ("root (token)", "deleted"),
        ("ris (token)", "recorded"),
        ("ris (token)", "ordered"),
        ("ris (token)", "viewed"),
    ]
    assert site.audit(study_uid=uid, before=entries[1]["id"]) == entries[2:]
    assert site.audit(until="2001-01-01") == site.audit(since="9999-12-31") == []
    misread = disc["disc_id"].lower().replace("0", "o").replace("1", "l")
    found = site.api.get(f"/discs/{misread}").json()
    assert (found["job"], found["patients"][0]["patient_name"]) == (1, "Müller^Zoë")
    assert site.api.get("/discs/0000000000").status_code == 404


def test_a_disc_of_discpub_burn_is_found_too(site):
    discpub("burn", *site.files(1), "--home", site.home.path)
    [image] = site.home.output.glob("*.iso")
    found = site.api.get(f"/discs/{image.stem}").json()
    assert (found["job"], found["patients"][0]["patient_id"]) == (None, "P100")


def test_the_export_stays_text_in_a_spreadsheet(site):
    uid = site.study(PatientName="=cmd|' /C calc'!A0", PatientID='é";@SUM(1)')
    site.api.get(f"/studies/{uid}")
    export = site.api.get("/audit.csv", params={"study_uid": uid}).content
    assert export.startswith(b"\xef\xbb\xbf")
    [row] = csv.DictReader(io.StringIO(export.decode("utf-8-sig")))
    assert (row["patient_name"], row["patient_id"]) == ("'=cmd|' /C calc'!A0", "é\";'@SUM(1)")
    assert site.audit()[0]["action"] == "exported"


@pytest.mark.parametrize("value", ["=1", "+1", "-1", "@a", "\t=1", "\r=1", " =1", "a;=1", "a\n=1"])
def test_no_cell_can_begin_a_formula(value):
    for cell in re.split(r"[;,\t\r\n]", inert_cell(value)):
        assert cell.strip()[0] not in "=+-@"
