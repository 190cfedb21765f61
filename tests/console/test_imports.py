import io
import zipfile

from pydicom import dcmread

from tests.console.desk import PDF, Site, refused
from tests.support.tools import extract, run


def upload(site, files):
    return site.api.post("/imports", files=[("files", each) for each in files])


def zipped(members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return out.getvalue()


def test_files_and_zips_are_imported_whatever_their_names(site):
    data = [each.read_bytes() for each in site.files(5)]
    outside = site.folder / "escaped"
    result = upload(
        site,
        [
            (str(outside), data[0]),
            ("../" * 12 + str(outside), data[1]),
            ("same", data[2]),
            ("same", data[3]),
            ("more.zip", zipped({"../" * 12 + str(outside): data[4]})),
            ("[Content_Types].xml", b"not DICOM"),
            ("Überweisung/cut.dcm", site.files(1)[0].read_bytes()[:400]),
        ],
    ).json()
    assert (result["instances"], result["not_dicom"]) == (5, 1)
    assert [line.split(":")[0] for line in result["refused"]] == ["Überweisung/cut.dcm"]
    assert result["studies"][0]["state"] == "complete"
    assert not outside.exists() and not list(site.home.spool.glob("scratch-*"))
    assert site.audit(action="imported")[0]["actor"] == "ris (token)"


def test_a_file_that_a_folders_dicomdir_lists_in_vain_is_reported(site):
    [disc] = site.job(site.order(study_uids=[site.study(3)]), "done")["discs"]
    folder = extract(site.image(disc), site.folder / "disc")
    lost = "/".join(dcmread(folder / "DICOMDIR").DirectoryRecordSequence[-1].ReferencedFileID)
    files = {str(p.relative_to(folder)): p for p in folder.rglob("*") if p.is_file()}
    del files[lost]
    result = upload(site, [(f"CD/{name}", p.read_bytes()) for name, p in files.items()]).json()
    assert result["instances"] == 2
    assert result["refused"] == [f"CD/{lost}: DICOMDIR lists it, but it is absent"]


def test_limits_and_broken_uploads_leave_nothing_behind(tmp_path):
    with Site(tmp_path, console={"max_upload_mb": 0.1, "max_unpacked_mb": 1}) as site:
        assert refused(upload(site, [("large", bytes(200_000))])) == (413, "too_large")
        head = b'--b\r\nContent-Disposition: form-data; name="f"; filename="f"\r\n\r\n'
        kind = {"Content-Type": "multipart/form-data; boundary=b"}
        of_unstated_length = iter([head, bytes(200_000)])
        assert (
            site.api.post("/imports", content=of_unstated_length, headers=kind).status_code == 413
        )
        cut = site.api.post("/imports", content=head + site.files(1)[0].read_bytes(), headers=kind)
        assert "cut short" in cut.text
        assert site.api.post("/imports", content=b"nonsense", headers=kind).status_code == 400
        swelling = upload(site, [("small.zip", zipped({"zeros": bytes(20_000_000)}))]).json()
        assert "would pass the limit" in swelling["refused"][0]
        assert site.archive.studies() == [] and not list(site.home.spool.glob("scratch-*"))


def test_a_pdf_becomes_part_of_its_study(site):
    uid = site.study()
    path = f"/studies/{uid}/documents"
    assert "not a PDF" in site.api.post(f"{path}?title=Report", content=b"text").text
    wrong = site.api.post(f"{path}?title=Report&patient_id=OTHER", content=PDF)
    assert refused(wrong) == (409, "wrong_patient")
    added = site.api.post(f"{path}?title=Referral&patient_id=P100", content=PDF).json()
    assert site.api.get(f"/instances/{added['sop_uid']}/document").content.rstrip(b"\0") == PDF
    assert [s["modality"] for s in site.api.get(f"/studies/{uid}/series").json()] == ["CT", "DOC"]
    [stored] = site.archive.find([added["sop_uid"]])
    assert "[P100]" in run("dcmdump", "+P", "PatientID", stored.path).stdout
    site.store(1, StudyInstanceUID=uid, PatientID="OTHER")
    assert "different patients" in site.api.post(f"{path}?title=Report", content=PDF).text
