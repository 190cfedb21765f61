import io
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor

from PIL import Image
from pydicom import dcmread

from hardware._simulated import set_fault
from publisher.jobs._spool import job_folder
from tests.console.desk import Site, refused
from tests.support.tools import check_disc, extract, run, wait_for


def sop_uids(site, disc):
    folder = extract(site.image(disc), site.folder / disc["disc_id"])
    records = dcmread(folder / "DICOMDIR").DirectoryRecordSequence
    return {r.ReferencedSOPInstanceUIDInFile for r in records if "ReferencedFileID" in r}


def test_a_ris_orders_by_accession_number_once(site):
    wanted = site.store(AccessionNumber="A1")
    site.store(AccessionNumber="A10", PatientID="OTHER")
    order, key = {"accessions": ["A1"], "patient_id": "p100"}, {"Idempotency-Key": "order-7"}
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: site.api.post("/jobs", json=order, headers=key), "1234"))
    assert sorted(each.status_code for each in answers) == [200, 200, 200, 201]
    assert {each.headers["location"] for each in answers} == {"/api/v1/jobs/1"}
    job = site.job(1, "done")
    assert job["ordered_by"] == "ris (token)"
    check_disc([site.image(job["discs"][0])], [each.path for each in wanted])
    another = site.api.post("/jobs", json={"accessions": ["A10"]}, headers=key)
    assert refused(another) == (409, "key_reused")
    site.admin.delete(f"/studies/{wanted[0].study.uid}")
    assert site.api.post("/jobs", json=order, headers=key).json()["id"] == 1
    assert site.admin.post("/jobs", json={"accessions": ["A10"]}, headers=key).json()["id"] == 2


def test_a_doubtful_order_makes_no_job(site):
    uid = site.study(AccessionNumber="A1")
    site.study(AccessionNumber="SHARED")
    site.study(AccessionNumber="SHARED", PatientID="OTHER")
    site.study(AccessionNumber="")
    site.send(AccessionNumber="COMING")
    whole = {"study_uids": [uid]}
    for order, expected in [
        ({}, (400, "invalid")),
        ({"accessions": [" "]}, (422, "invalid")),
        ({"accessions": ["\x1f"]}, (404, "not_found")),
        ({"accessions": ["A1", "ABSENT"]}, (404, "not_found")),
        (whole | {"sop_uids": ["1.2"]}, (404, "not_found")),
        ({"series": [{"study_uid": uid, "series_uid": "1.2"}]}, (404, "not_found")),
        ({"accessions": ["SHARED"]}, (409, "several_patients")),
        ({"accessions": ["A1"], "patient_id": "OTHER"}, (409, "wrong_patient")),
        ({"accessions": ["COMING"]}, (409, "receiving")),
        (whole | {"deidentify": True}, (422, "invalid")),
        (whole | {"profile": "ANONYMUS"}, (400, "invalid")),
        (whole | {"recorder": "absent"}, (400, "invalid")),
        (whole | {"copies": 0}, (400, "invalid")),
        (whole | {"pinned": {"1.2": 2}}, (400, "invalid")),
    ]:
        assert refused(site.api.post("/jobs", json=order)) == expected, order
    assert site.api.get("/jobs").json() == []


def test_patients_series_and_instances_are_selected_exactly(site):
    first, second = site.store(3), site.store(2)
    other_series = site.store(2, StudyInstanceUID=first[0].study.uid)
    site.store(PatientBirthDate="19990909")
    everything = site.api.post("/previews", json={"patients_of": [second[0].study.uid]}).json()
    assert (everything["instances"], len(everything["patients"])) == (7, 1)
    series = {"study_uid": first[0].study.uid, "series_uid": other_series[0].series.uid}
    job = site.job(site.order(series=[series], sop_uids=[second[1].sop_uid]), "done")
    assert sop_uids(site, job["discs"][0]) == {i.sop_uid for i in (*other_series, second[1])}


def test_what_changed_after_the_preview_is_not_burned(site):
    [instance] = site.store(1)
    order = {"study_uids": [instance.study.uid]}

    def previewed():
        return order | {"fingerprint": site.api.post("/previews", json=order).json()["fingerprint"]}

    seen = previewed()
    same_uids = {"StudyInstanceUID": instance.study.uid, "SOPInstanceUID": instance.sop_uid}
    site.store(1, PatientName="Someone^Else", **same_uids)
    assert refused(site.api.post("/jobs", json=seen)) == (409, "changed")
    seen = previewed()
    site.write_profile("DEFAULT", copies=2)
    assert refused(site.api.post("/jobs", json=seen)) == (409, "changed")
    assert site.api.post("/jobs", json=previewed()).status_code == 201


def test_the_split_that_is_previewed_is_the_split_that_is_burned(site):
    site.write_profile("SMALL", capacity_mb=3, web_content=True, viewer=True)
    series = [site.store(2, size=512, StudyInstanceUID="2.25.1", SeriesNumber=n) for n in (1, 2, 3)]
    uids = [each[0].series.uid for each in series]
    order = {"study_uids": ["2.25.1"], "profile": "SMALL"}
    assert len(site.api.post("/previews", json=order).json()["discs"]) == 2
    crowded = order | {"pinned": dict.fromkeys(uids, 1)}
    assert "too much" in site.api.post("/previews", json=crowded).json()["problem"]
    assert refused(site.api.post("/jobs", json=crowded)) == (409, "does_not_fit")
    order["pinned"] = {uids[0]: 2}
    foreseen = site.api.post("/previews", json=order).json()["discs"]
    assert [[s["series_uid"] for s in disc["series"]] for disc in foreseen] == [uids[1:], uids[:1]]
    discs = site.job(site.order(**order), "done")["discs"]
    assert sop_uids(site, discs[1]) == {each.sop_uid for each in series[0]}
    for real, expected in zip(discs, foreseen, strict=True):
        assert 0.85 < real["size"] / expected["size"] <= 1.05
    labels = [
        site.api.post("/previews/label", json=order | words).content
        for words in ({}, {"label_note": "For the surgeon"}, {"label_studies": {"2.25.1": "Skull"}})
    ]
    assert len(set(labels)) == 3 and Image.open(io.BytesIO(labels[0])).format == "PNG"


def test_downloads_are_the_disc_and_say_when_they_are_gone(site):
    [disc] = site.job(site.order(study_uids=[site.study()]), "done")["discs"]
    path = f"/discs/{disc['disc_id']}"
    assert site.api.get(f"{path}/iso").content == site.image(disc).read_bytes()
    (site.folder / "disc.zip").write_bytes(site.api.get(f"{path}/zip").content)
    run("7z", "t", site.folder / "disc.zip")
    files = extract(site.image(disc), site.folder / "files-of-disc")
    with zipfile.ZipFile(site.folder / "disc.zip") as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == {
            str(p.relative_to(files)): p.read_bytes() for p in files.rglob("*") if p.is_file()
        }
    assert (
        site.api.get(f"{path}/label").content == site.image(disc).with_suffix(".png").read_bytes()
    )
    assert site.api.get(f"{path}/label?format=pdf").content.startswith(b"%PDF")
    assert site.api.get(f"{path}/label?copy=2").status_code == 404
    downloads = site.audit(action="downloaded")
    assert [each["detail"] for each in downloads] == ["label", "label", "ZIP", "image"]
    assert {(e["patient_id"], e["disc_id"]) for e in downloads} == {("P100", disc["disc_id"])}
    shutil.rmtree(job_folder(site.home, 1))
    assert refused(site.api.get(f"{path}/iso")) == (410, "gone")
    assert "cleared away" in site.api.get(f"{site.url}/jobs/1").text


def test_the_password_opens_the_disc_and_is_shown_only_on_request(site):
    [disc] = site.job(site.order(study_uids=[site.study()], encrypt=True), "done")["discs"]
    password = site.api.post("/jobs/1/password").json()["password"]
    files = extract(site.image(disc), site.folder / "disc")
    run("7z", "t", f"-p{password}", files / "IMAGES1.ZIP")
    (site.folder / "sheet.pdf").write_bytes(site.api.get("/jobs/1/password-sheet").content)
    sheet = run("pdftotext", site.folder / "sheet.pdf", "-").stdout
    assert password in sheet and disc["disc_id"] in sheet and "P100" not in sheet
    assert len(site.audit(action="viewed password")) == 2
    for path in ("/jobs/1", "/queue", "/api/v1/jobs", "/api/v1/jobs/1/events", "/api/v1/audit.csv"):
        assert password not in site.api.get(site.url + path).text


def test_risky_objects_are_shown_as_the_job_froze_them(site):
    site.store(1, StudyInstanceUID="2.25.1")
    [risky] = site.store(1, StudyInstanceUID="2.25.1", BurnedInAnnotation="YES")
    site.job(site.order(study_uids=["2.25.1"], profile="ANONYMOUS"), "held")
    assert [each["sop_uid"] for each in site.api.get("/jobs/1/risks").json()] == [risky.sop_uid]
    picture = f"/instances/{risky.sop_uid}/picture"
    frozen = site.api.get(picture).content
    site.store(1, StudyInstanceUID="2.25.1", SOPInstanceUID=risky.sop_uid, size=32)
    assert site.api.get(f"{picture}?job=1").content == frozen != site.api.get(picture).content
    assert site.api.post("/jobs/1/resolve", json={"choice": "mix"}).status_code == 400
    site.api.post("/jobs/1/resolve", json={"choice": "leave-out"})
    assert len(sop_uids(site, site.job(1, "done")["discs"][0])) == 1


def test_the_queue_is_reordered_and_a_disc_is_erased_only_when_confirmed(tmp_path):
    recorder = {"driver": "simulated", "fault": "used-disc"}
    with Site(tmp_path, recorders={"Front desk": recorder}) as site:
        for patient in "ABC":
            site.job(site.order(study_uids=[site.study(PatientID=patient)]), "waiting", "not blank")
        site.api.post("/jobs/3/move", json={"before": 1})
        assert [job["id"] for job in site.api.get("/jobs?state=waiting").json()] == [3, 1, 2]
        assert site.api.post("/jobs/2/cancel").json()["state"] == "cancelled"
        for body in (None, {}, {"confirm": False}):
            assert site.api.post("/recorders/front desk/erase", json=body).status_code == 422
        assert site.api.get("/recorders").json()[0]["erasable"]
        assert site.api.post("/recorders/front desk/erase", json={"confirm": True}).is_success
        site.job(1, "done")
        assert [each["job"] for each in site.audit(action="recorded")] == [1, 3]
        [view] = site.api.get("/recorders").json()
        assert view["simulated"] and view["latest"]["patients"][0]["patient_id"] == "A"
        site.api.post("/jobs/2/retry")
        site.job(2, "done")
        key = {"Idempotency-Key": "again"}
        assert [site.api.post("/jobs/2/reprint", headers=key).json()["id"] for _ in "12"] == [4, 4]
        site.job(4, "done")
        set_fault(site.home.state, "Front desk", "no-disc")
        site.appliance.runner.look_at_recorders()
        wait_for(lambda: not site.api.get("/recorders").json()[0]["blanks"])
        preview = site.api.post("/previews", json={"accessions": ["A100"], "media": "dvd"}).json()
        assert preview["waits_for"] == "Put a blank DVD in Front desk (simulated)."


def test_a_hand_fed_drive_always_says_whose_disc_it_made(tmp_path):
    drives = {n: {"driver": "cdrecord", "device": f"stdio:{tmp_path}/{n}.iso"} for n in ("a", "b")}
    with Site(tmp_path, recorders=drives) as site:
        for name, patient in (("a", "First^Ann"), ("b", "Second^Bob")):
            site.job(
                site.order(study_uids=[site.study(PatientName=patient)], recorder=name), "done"
            )
        cards = site.api.get(f"{site.url}/queue").text.split('id="recorder-')[1:]
        trays = {card[0]: card for card in cards}
        assert "First, Ann" in trays["a"] and "Second" not in trays["a"]
        assert "Second, Bob" in trays["b"] and "First" not in trays["b"]


def test_a_tray_names_only_the_patient_on_its_own_disc(site):
    ann, bob = (site.store(1, PatientName=name)[0] for name in ("First^Ann", "Second^Bob"))
    order = {"sop_uids": [ann.sop_uid, bob.sop_uid], "pinned": {bob.series.uid: 2}}
    site.job(site.order(**order, mix_patients=True), "done")
    tray = site.api.get(f"{site.url}/queue").text.split('id="recorder-')[1]
    assert "Second, Bob" in tray and "First" not in tray
