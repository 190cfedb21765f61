"""Orders, reports and procedure steps over HTTP."""

import pydicom
import pytest

from publisher.console._department_form import GROUPS
from publisher.network._records import record_of
from publisher.network.workflow._order import OrderDetails
from tests.console.department import ON, WRONG_ENTRY, hl7, perform
from tests.console.desk import Site, refused
from tests.network.workflow.messages import embedded, ended, pdf, result, started
from tests.support.appliance import write_settings
from tests.support.samples import image
from tests.support.tools import run, wait_for

ORDER = {"patient_id": "P100", "patient_name": "Test^Patient", "accession": "A100"}


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, **ON) as running:
        yield running


def listed(site, path, key="id", **query):
    return [each[key] for each in site.api.get(path, params=query).json()]


def worklist(site, folder):
    """The accession numbers and descriptions that DCMTK is offered."""
    folder.mkdir()
    keys = ("-k", "AccessionNumber", "-k", "RequestedProcedureDescription")
    run("findscu", "-W", "-X", "-od", folder, *keys, "127.0.0.1", site.appliance.dicom.port)
    answers = map(pydicom.dcmread, folder.iterdir())
    return [(each.AccessionNumber, each.RequestedProcedureDescription) for each in answers]


def test_the_form_has_every_field_of_an_order():
    keys = [box.key for boxes in GROUPS.values() for box in boxes]
    assert sorted(keys) == sorted(OrderDetails.model_fields)


def test_an_order_is_placed_once_changed_and_cancelled(site, tmp_path):
    def place(client=site.api, **changes):
        return client.post(
            "/worklist-orders", json=ORDER | changes, headers={"Idempotency-Key": "k"}
        )

    assert refused(place(disc_profile="NOPE")) == (400, "invalid")
    assert refused(place(patient_ID="P1")) == (422, "invalid")
    first, again = place(), place()
    assert (first.status_code, again.status_code, first.json()) == (201, 200, again.json())
    assert first.headers["location"] == "/api/v1/worklist-orders/1"
    assert refused(place(accession="A101")) == (409, "key_reused")

    assert site.api.patch("/worklist-orders/1", json={"description": "Knee"}).status_code == 200
    for wrong in ({"patient_id": "P2"}, {"status": "completed"}, {"date": "soon"}):
        assert refused(site.api.patch("/worklist-orders/1", json=wrong)) == (400, "invalid")
    assert worklist(site, tmp_path / "before") == [("A100", "Knee")]
    assert site.api.post("/worklist-orders/1/cancel").json()["status"] == "cancelled"
    assert worklist(site, tmp_path / "after") == []
    assert refused(site.api.patch("/worklist-orders/1", json={"reason": "x"})) == (400, "invalid")
    assert [each["action"] for each in site.audit(q="P100")][::-1] == [
        "created order",
        "changed order",
        "cancelled order",
    ]
    assert place(site.admin, accession="A101").status_code == 201


def test_orders_are_searched_and_paged(site):
    for number in range(1, 28):
        values = {"accession": f"A{number:03}", "date": f"2024-03-{number:02}"}
        site.api.post("/worklist-orders", json=ORDER | values)
    site.api.patch("/worklist-orders/3", json={"patient_name": "Müller^Zoë"})
    site.api.post("/worklist-orders/4/cancel")
    for query, found in (
        ({"q": "zoe MUELLER"}, [3]),
        ({"q": "a027"}, [27]),
        ({"q": "%"}, []),
        ({"status": "cancelled"}, [4]),
        ({"since": "2024-03-02", "until": "2024-03-04", "q": "test"}, [4, 2]),
        ({"limit": 2, "offset": 1, "status": ""}, [26, 25]),
    ):
        assert listed(site, "/worklist-orders", **query) == found, query
    second = site.api.get(f"{site.url}/worklist", params={"page": 2}).text
    assert ("26–27 of 27" in second, second.count('<tr id="order-')) == (True, 2)


def test_an_order_shows_its_step_and_only_its_own_patients_job(site):
    site.api.post("/worklist-orders", json=ORDER | {"study_uid": "2.25.100"})
    site.api.post("/worklist-orders", json=ORDER | {"patient_id": "P2"})
    perform(site, "2.25.7", [image()])
    wait_for(site.queue.jobs.all)
    site.job(1, "done")
    other, own = site.api.get("/worklist-orders").json()
    assert (own["status"], own["steps"][0]["uid"]) == ("completed", "2.25.7")
    assert own["jobs"] == [{"id": 1, "state": "done", "recalled": False}]
    assert (other["jobs"], other["steps"]) == ([], [])


def test_reports_are_listed_with_their_state_and_read_with_an_audit_entry(site):
    site.study(AccessionNumber="A100")
    hl7(site, result("Perhaps.", status="P"))
    hl7(site, result("Normal.", embedded(document := pdf())))
    hl7(site, result("Broken.", pid="PID|1||P2||Other^Person"))
    assert listed(site, "/reports", "state") == ["unmatched", "attached", "replaced"]
    assert listed(site, "/reports", status="preliminary") == [1]
    assert listed(site, "/reports", q="other") == [3]
    assert "another patient ID" in listed(site, "/reports", "reason", state="unmatched")[0]
    assert site.audit(action="viewed") == []
    assert site.api.get("/reports/2").json()["sections"][0]["text"] == "Normal."
    assert site.api.get("/reports/2/documents/1").content == document
    for absent in ("/reports/2/documents/0", "/reports/2/documents/2", "/reports/4"):
        assert refused(site.api.get(absent)) == (404, "not_found")
    site.api.get("/reports/3")
    views = [(each["patient_id"], bool(each["study_uid"])) for each in site.audit(action="viewed")]
    assert views == [("P2", False), ("P100", True)]


def test_steps_show_what_is_missing_and_only_an_administrator_releases(site):
    here, lost = image(), image()
    wrong = image(StudyInstanceUID="2.25.200", SeriesInstanceUID="2.25.200.1", PatientID="P2")
    perform(site, "2.25.7", [here, lost], sent=[here])
    perform(site, "2.25.8", [wrong], reason=WRONG_ENTRY)
    assert listed(site, "/procedure-steps", "missing", images="missing") == [[lost.SOPInstanceUID]]
    assert listed(site, "/procedure-steps", "uid", status="completed", q="p100") == ["2.25.7"]
    (step,) = site.api.get("/procedure-steps", params={"images": "withheld"}).json()
    assert (step["withheld"], step["kept_until"] > step["updated_at"]) == (1, True)

    release, sure = "/procedure-steps/2.25.8/release", {"confirm": True}
    assert "/release" not in site.api.get(f"{site.url}/steps").text
    assert refused(site.api.post(release, json=sure)) == (403, "forbidden")
    assert refused(site.admin.post(release, json={})) == (422, "invalid")
    assert site.archive.instances("2.25.200") == []
    assert site.admin.post(release, json=sure).json() == {"released": 1}
    assert len(site.archive.instances("2.25.200")) == 1
    assert refused(site.admin.post(release, json=sure)) == (404, "not_found")


def test_a_recalled_jobs_image_is_not_handed_out(site):
    study = site.study(AccessionNumber="A100")
    hl7(site, result("Normal."))
    disc = site.job(site.order(study_uids=[study]), "done")["discs"][0]["disc_id"]
    assert site.api.get(f"/discs/{disc}/iso").status_code == 200

    def marked():
        pages = (site.api.get(f"{site.url}/history?q={text}").text for text in (disc, "A100"))
        return [
            site.api.get(f"/discs/{disc}").json()["recalled"],
            site.api.get("/discs?study=A100").json()[0]["recalled"],
            *(
                words in page
                for words, page in zip(("It is recalled", ">Recalled</span>"), pages, strict=True)
            ),
        ]

    assert marked() == [False] * 4
    hl7(site, result("Withdrawn.", status="X", at="20240229100000"))
    assert marked() == [True] * 4
    for what in ("iso", "zip", "label"):
        assert refused(site.api.get(f"/discs/{disc}/{what}")) == (410, "gone")
    assert f"/discs/{disc}/iso" not in site.api.get(f"{site.url}/jobs/1").text
    assert "/reprint" not in site.api.get(f"{site.url}/jobs/1").text
    assert 'id="acknowledge-1"' in site.api.get(f"{site.url}/queue").text
    wait_for(lambda: disc in "".join(site.api.get("/problems").json()))
    assert site.api.post("/jobs/1/acknowledge").json()["recall"] == "acknowledged"
    assert 'id="acknowledge-1"' not in site.api.get(f"{site.url}/queue").text
    assert refused(site.api.post("/jobs/1/reprint")) == (400, "invalid")


def test_the_pages_say_that_a_study_is_suspect(site):
    study = site.study(AccessionNumber="A100")
    mpps = site.appliance.workflow.services[0]
    mpps.create("2.25.7", record_of(started(study, PatientID="")))
    mpps.set("2.25.7", record_of(ended([], "110514")))
    for path in ("/", f"/record?study={study}", "/steps"):
        assert "another patient" in site.api.get(site.url + path).text, path
    assert site.job(site.order(study_uids=[study]), "held")["choices"] == ["checked"]


def test_what_is_offered_follows_the_settings(site):
    def offered():
        text = site.api.get(site.url).text
        return 'href="/worklist"' in text, 'data-action="/film"' in text

    def change(path, **values):
        version = site.admin.get(f"/settings/{path}").json()["version"]
        body = {"version": version, "values": values}
        return site.admin.patch(f"/settings/{path}", json=body).json()["needs_restart"]

    assert offered() == (True, False)
    write_settings(site.home.path)
    assert offered() == (False, False)
    assert change("printers/laser", ae_title="LASER", host="127.0.0.1") is False
    assert change("worklist", enabled=True, stations={"CT": ["CT1"]}) is False
    assert offered() == (True, True)
    assert (change("hl7", encoding="cp1251"), change("hl7", enabled=True)) == (False, True)
    services = site.admin.get("/connection").json()["services"]
    assert [each["enabled"] for each in services.values()] == [True, False, False]
    assert (services["worklist"]["ae_title"], services["mpps"]["port"]) == (
        "DISCPUB",
        site.appliance.dicom.port,
    )
    assert "Modality Worklist" in site.admin.get(f"{site.url}/settings/connect").text
