"""Searching, ordering from and sending to Orthanc, through the API."""

from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from pydicom import dcmread

from publisher.archive._finding import Search
from publisher.console._offers import peer_searches
from publisher.jobs._states import State
from tests.console.desk import Site, dead_peer, described, put, refused, silent_peer
from tests.support.appliance import write_settings
from tests.support.tools import extract, wait_for


@pytest.fixture
def site(tmp_path, pacs):
    peers = {"pacs": pacs.settings(retrieve="get"), "dead": dead_peer(search=False, retry_hours=0)}
    with Site(tmp_path, peers=peers) as running:
        yield running


def order(site, key="", **body):
    return site.api.post("/pacs/jobs", json=body, headers={"Idempotency-Key": key})


def test_a_ris_orders_by_accession_number_once(site, pacs):
    patient = {"PatientID": "R1", "PatientName": "Ris^Rita"}
    uid = put(pacs, site.folder, 3, AccessionNumber="RIS1", **patient)
    put(pacs, site.folder, AccessionNumber="RIS10", **patient)
    put(pacs, site.folder, AccessionNumber="RIS2", PatientID="R2")
    for body, expected in [
        ({"accessions": ["RIS1"], "patient_id": "R2"}, (409, "wrong_patient")),
        ({"accessions": ["RIS1", "RIS2"]}, (409, "several_patients")),
        ({"accessions": ["RIS1", "RIS3"]}, (404, "not_found")),
        ({"accessions": ["RIS*"]}, (400, "invalid")),
        ({"accessions": ["RIS1"], "peers": ["pacs", "dead"]}, (502, "peer")),
        ({"accessions": ["RIS1"], "profile": "ABSENT"}, (400, "invalid")),
        ({}, (400, "invalid")),
    ]:
        assert refused(order(site, "k", **body)) == expected, body
    body = {"accessions": ["RIS1"], "patient_id": "R1", "copies": 2}
    with ThreadPoolExecutor() as pool:
        twice = list(pool.map(lambda _: order(site, "k", **body), "12"))
    assert sorted(each.status_code for each in twice) == [200, 201]
    assert [described(each)["id"] for each in twice] == [1, 1]
    job = site.job(1, "done")
    assert (job["study_uids"], job["instances"], len(job["discs"])) == ([uid], 3, 2)
    disc = extract(site.image(job["discs"][0]), site.folder / "disc")
    files = [each for each in (disc / "DICOM").rglob("*") if each.is_file()]
    assert [dcmread(each).PatientID for each in files] == ["R1"] * 3
    write_settings(site.home.path)
    assert order(site, "k", **body).json()["id"] == 1
    assert refused(order(site, "k", accessions=["RIS2"])) == (409, "key_reused")


def test_results_are_marked_opened_and_ordered_as_they_were_shown(site, pacs):
    patient = {"PatientID": "S1", "PatientName": "Shown^Sue", "StudyInstanceUID": "2.25.71"}
    put(pacs, site.folder, 2, **patient)
    put(pacs, site.folder, 1, SeriesNumber=2, SeriesInstanceUID="2.25.72", **patient)

    def found():
        [study] = described(site.api.get("/pacs/studies?name=sue sho"))["studies"]
        return study

    shown = found()
    assert (shown["instances"], shown["archived"]) == (3, 0)
    keys = {key: shown[key] for key in ("peer", "study_uid", "patient_id")}
    series = described(site.api.get("/pacs/series", params=keys))
    assert [each["instances"] for each in series] == [2, 1]
    chosen = keys | {"fingerprint": shown["fingerprint"], "series_uids": ["2.25.72"]}
    absent = chosen | {"series_uids": ["2.25.73"]}
    assert refused(order(site, studies=[absent])) == (404, "not_found")
    assert site.job(order(site, studies=[chosen]).json()["id"], "done")["instances"] == 1
    assert (found()["archived"], found()["archived_as_another"]) == (1, False)
    for each in pacs.rest("/tools/lookup", b"S1"):
        pacs.rest(each["Path"], method="DELETE")
    put(pacs, site.folder, **patient | {"PatientBirthDate": "19010101"})
    assert refused(order(site, studies=[chosen])) == (409, "changed")
    assert found()["archived_as_another"]
    assert len(site.queue.jobs.all()) == 1


def test_a_patient_root_peer_and_a_study_that_two_peers_have(site, pacs):
    uid = put(pacs, site.folder, 1, PatientID="U1", AccessionNumber="ROOT1")
    by_patient = pacs.settings(retrieve="get", query_model="patient")
    write_settings(site.home.path, peers={"a": by_patient, "b": by_patient})
    keys = {"peer": "a", "study_uid": uid, "patient_id": "U1"}
    assert len(site.api.get("/pacs/series", params=keys).json()) == 1
    job = order(site, accessions=["ROOT1"], patient_id="U1", studies=[keys]).json()
    assert site.job(job["id"], "done")["instances"] == 1


def test_the_queue_shows_a_retrievals_progress_and_what_it_lacks(site):
    [one] = site.store(1)
    job = site.queue.reserve(
        [(one.patient, one.study)], *site.appliance.profiles.named("DEFAULT"), "x"
    )
    site.queue.jobs.transition(job.id, State.WAITING, "Retrieving study 1 of 1 from pacs.")
    site.queue.jobs.set_progress(job.id, "Retrieved 1 of 4", 0.25)
    queue = site.api.get(f"{site.url}/queue").text
    assert all(each in queue for each in ("Retrieved 1 of 4", "25%", "status-line busy"))
    site.queue.supply(job.id, [one], ["3 of the 4 instances did not come."])
    queue = site.api.get(f"{site.url}/queue").text
    assert all(each in queue for each in ("3 of the 4", "Try again", "with what is here"))


def test_a_silent_peer_holds_back_neither_pages_nor_other_peers(tmp_path, pacs):
    put(pacs, tmp_path, PatientID="W1")
    with ThreadPoolExecutor(45) as pool, silent_peer() as silent:
        peers = {"silent": silent, "dead": dead_peer(), "pacs": pacs.settings()}
        with Site(tmp_path, peers=peers) as site:

            def give_up(_):
                with pytest.raises(httpx.ReadTimeout):
                    site.api.post("/peers/silent/echo", timeout=httpx.Timeout(90, read=0.5))

            assert described(site.api.post("/peers/PACS/echo"))["seconds"] > 0
            assert refused(site.api.post("/peers/dead/echo")) == (502, "peer")
            list(pool.map(give_up, range(45)))  # More than the server has threads for pages.
            found = described(site.api.get("/pacs/studies?patient_id=W1&wait=0.2"))
            assert [each["peer"] for each in found["studies"]] == ["pacs"]
            assert found["errors"].keys() == {"silent", "dead"}
            assert [each["name"] for each in described(site.api.get("/peers"))] == list(peers)


def test_sending_retrying_and_cancelling(site, pacs):
    first, _ = site.store(2, PatientID="T1")
    arriving = site.send(PatientID="T1")

    def send(key="", **body):
        return site.api.post("/routes", json=body, headers={"Idempotency-Key": key})

    def reaches(route, state):
        wait_for(lambda: site.api.get(f"/routes/{route}").json()["state"] == state)

    body = {"peer": "pacs", "sop_uids": [first.sop_uid]}
    assert refused(send("k", **body, patient_id="T2")) == (409, "wrong_patient")
    assert refused(send("k", peer="pacs", study_uids=[arriving])) == (409, "receiving")
    twice = [send("k", **body), send("k", **body)]
    assert [(each.status_code, described(each)[0]["id"]) for each in twice] == [(201, 1), (200, 1)]
    assert refused(send("k", **body | {"peer": "dead"})) == (409, "key_reused")
    reaches(1, "done")
    assert [uid for uid, each in pacs.datasets().items() if each.PatientID == "T1"] == [
        first.sop_uid
    ]
    send(**body | {"peer": "dead"})
    reaches(2, "failed")
    assert [each["id"] for each in described(site.api.get("/routes?state=failed"))] == [2]
    assert "1 route has failed" in site.api.get(f"{site.url}/status").text
    assert described(site.api.post("/routes/2/retry"))["state"] == "pending"
    assert described(site.api.post("/routes/2/cancel"))["state"] == "cancelled"
    assert refused(site.api.post("/routes/1/cancel")) == (400, "invalid")
    write_settings(site.home.path)
    without_peers = site.api.get(f"{site.url}/?q=nobody").text
    assert "/pacs" not in without_peers and "/send" not in without_peers


@pytest.mark.parametrize(
    ("search", "expected"),
    [
        (Search("zoe mul", "CT"), [{"name": "zoe mul", "modality": "CT"}]),
        (Search("li A7"), [{"name": "li", "patient_id": "A7"}, {"name": "li", "accession": "A7"}]),
        (Search("9.2.2024"), [{"since": "2024-02-09", "until": "2024-02-09"}]),
        (Search(since="20240131"), [{"since": "2024-01-31"}]),
        (Search(patient_of="2.25.1"), []),
    ],
)
def test_a_search_of_the_archive_is_worded_for_peers(search, expected):
    queries = [{k: v for k, v in query.items() if v} for _, query in peer_searches(search)]
    assert queries == expected
