import itertools

import pydicom
import pytest

from publisher._errors import StorageError
from publisher.dicom._instance import Patient
from publisher.network._identity import disagreement
from publisher.network.workflow._reports import LATE, NO_FINAL_REPORT, NOT_STORED
from tests.network.workflow.messages import embedded, order, pdf, result
from tests.support.samples import image
from tests.support.tools import check_disc, extract, run

STUDY = "2.25.100"


def attached(site, study=STUDY):
    return [each for each in site.archive.instances(study) if each.series.modality != "CT"]


def texts(site):
    documents = [pydicom.dcmread(each.path) for each in attached(site)]
    return [each.ContentSequence[-1].TextValue for each in documents]


@pytest.mark.parametrize("status", "PFC")
@pytest.mark.parametrize("text", ["Größe normal.", "Без патологии 正常"])
def test_text_and_pdf_become_valid_dicom_of_the_same_patient(site, status, text):
    latin = {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^Jörg"}
    (picture,) = site.send(image(IssuerOfPatientID="GEN", **latin))
    document = pdf() + b"\n" * (status == "F")
    impression = "OBX|3|FT|&IMP||One\\.br\\two~three ^ C:\\temp"
    author = {"f32": "1&Reader&Rae"} if status == "C" else {}
    values = (text, "", "Last.", impression, embedded(document))
    site.hl7(result(*values, status=status, pid="PID|1||p100||MULLER^JORG^K", obr=author))
    report, wrapped = attached(site)
    for each in (report, wrapped):
        assert each.patient_key == picture.patient_key
        verdict = run("dciodvfy", each.path, check=False).stderr
        assert "Error" not in verdict, verdict
    run("dsrdump", report.path)
    report, wrapped = pydicom.dcmread(report.path), pydicom.dcmread(wrapped.path)
    assert [
        (each.ConceptNameCodeSequence[0].CodeMeaning, each.TextValue)
        for each in report.ContentSequence[-2:]
    ] == [("Finding", f"{text}\r\n\r\nLast."), ("Impression", "One\r\ntwo\r\nthree ^ C:\\temp")]
    assert report.PatientName == "Müller^Jörg"
    assert report.PreliminaryFlag == ("PRELIMINARY" if status == "P" else "FINAL")
    assert wrapped.EncapsulatedDocument[: wrapped.EncapsulatedDocumentLength] == document
    assert ("PRELIMINARY" in wrapped.DocumentTitle) == (status == "P")
    assert site.archive.study(STUDY).called_ae == "AUTO"


def test_a_preliminary_report_is_plainly_so_on_the_disc(site, tmp_path):
    site.profile("AUTO", web_content=True)
    site.hl7(result("A <b>shadow</b> 影.", embedded(pdf()), status="P"))
    assert site.reports[0]["state"] == "waiting"
    site.send(image(SpecificCharacterSet="ISO_IR 100", OtherPatientNames="Jörg"))
    site.wait(60)
    assert site.work()[0].instances == 3
    check_disc(site.images, (), "--pdi")
    pages = [each.read_text() for each in extract(site.images[0], tmp_path / "d").rglob("*.HTM")]
    (page,) = [each for each in pages if "&lt;b&gt;shadow&lt;/b&gt; 影" in each]
    assert "This report is preliminary." in page
    assert any("PRELIMINARY report: CT head" in each for each in pages)


@pytest.mark.parametrize("stamped", [True, False])
def test_the_corrected_report_counts_in_whatever_order_they_come(site, stamped):
    for number, statuses in enumerate(itertools.permutations("PFC")):
        accession = f"A{number}"
        site.archive.delete(site.archive.instances(STUDY))
        site.send(image(AccessionNumber=accession))
        for status in statuses:
            issued = f"2024030{'PFC'.index(status) + 1}" * stamped
            site.hl7(result(status, status=status, issued=issued, obr={"f18": accession}))
        assert texts(site) == ["C"]
        late = not stamped and statuses.index("P") > statuses.index("C")
        states = sorted(each["state"] for each in site.reports[-3:])
        assert states == ["attached", "replaced", "unused" if late else "replaced"]


def test_an_older_correction_loses_and_another_procedures_report_stays(site):
    site.send(image())
    site.hl7(result("second", status="C", at="20240302"))
    site.hl7(result("first", status="C", at="20240301"))
    site.hl7(result("neck", obr={"f4": "CTN^CT neck"}))
    assert texts(site) == ["second", "neck"]


@pytest.mark.parametrize(
    "pid",
    [
        "PID|1||P200||Test^Patient",
        "PID|1||P100^^^OTHER||Test^Patient",
        "PID|1||P100||Test^Twin",
        "PID|1||P100||Test^Patient||19700102",
    ],
)
@pytest.mark.parametrize("report_first", [True, False])
def test_another_patients_report_is_never_attached_and_replaces_nothing(site, pid, report_first):
    acts = [lambda: site.send(image(IssuerOfPatientID="GEN"))]
    acts.insert(not report_first, lambda: site.hl7(result("theirs", status="C", pid=pid)))
    for act in acts:
        act()
    site.hl7(result("ours"))
    assert site.wait(60)[0].instances == 2
    assert texts(site) == ["ours"]
    assert site.reports[0]["state"] == "unmatched"
    assert "has another" in site.reports[0]["reason"]


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("O'Brien^Mary-Ann", "OBRIEN^MARYANN", True),
        ("Roe^Ann^B", "ROE ANN", True),
        ("Yamada^Tarou=山田^太郎", "山田^太郎", True),
        ("", "Roe^Ann", True),
        ("Roe^Ann", "Roe^Anna", False),
        ("Roe^Ann", "Doe^Ann", False),
        ("Roe^Ann^B", "Roe^B", False),
        ("山田^太郎", "山田^花子", False),
    ],
)
def test_names_that_do_not_contradict(one, other, same):
    assert (not disagreement(Patient("1", name=one), Patient("1", name=other))) == same


def test_a_report_leaves_a_study_that_is_resent_under_another_patient(site):
    site.send(first := image(), title="DEFAULT")
    site.hl7(result("ours"))
    site.send(image(SOPInstanceUID=first.SOPInstanceUID, PatientID="P200"))
    assert site.wait(60)[0].instances == 1
    assert site.reports[0]["state"] == "unmatched"


def test_a_report_finds_an_imported_study_by_its_orders_number(site):
    site.hl7(order())
    site.hl7(result("ours", obr={"f18": "", "f3": "FL100"}))
    site.send(image(), delivery=site.archive.import_delivery())
    assert site.wait(1) == []
    assert texts(site) == ["ours"]


def test_a_late_report_is_like_a_late_instance(site):
    site.send(picture := image())
    site.wait(60)
    site.work()
    site.queue.submit(site.archive.instances(STUDY), *site.profiles.named("AUTO"), "tester")
    site.hl7(result("ours"))
    done, by_hand, heir = site.wait(0)
    assert (done.superseded_by, by_hand.superseded_by, heir.instances) == (heir.id, None, 2)
    assert LATE in by_hand.warnings
    site.hl7(result("ours", at="20240401"))
    assert len(site.wait(600)) == 3
    site.hl7(result("better", status="C"))
    assert site.contents(site.wait(0)[3]) == {picture.SOPInstanceUID, attached(site)[0].sop_uid}
    assert site.states == ["done", "queued", "cancelled", "queued"]


def test_a_withdrawn_report_comes_off_a_frozen_job(site):
    site.send(image())
    site.hl7(result("mistake"))
    site.wait(60)
    site.hl7(result(status="X", at="20240301"))
    assert [(job.state, job.instances) for job in site.wait(60)] == [
        ("cancelled", 2),
        ("queued", 1),
    ]


def test_a_profile_waits_for_the_final_report(site):
    site.profile("AUTO", report_wait_minutes=30)
    site.send(image())
    site.hl7(result("so far", status="P"))
    site.hl7(result("OBX|1|TX|&GDT||partly||||||P"))
    site.hl7(result("theirs", pid="PID|1||P200||Other"))
    assert site.wait(600) == []
    site.hl7(result("final"))
    (job,) = site.wait(0)
    assert (job.instances, job.warnings, texts(site)) == (2, (), ["final"])


def test_the_job_says_so_when_the_final_report_never_came(site):
    site.profile("AUTO", report_wait_minutes=30)
    site.send(image())
    assert site.wait(1799) == []
    site.wait(240)  # The wait is counted from the file's own time, which is the real clock's.
    assert [(job.state, job.warnings) for job in site.work()] == [("done", (NO_FINAL_REPORT,))]


def test_a_report_that_cannot_be_stored_is_owned_up_to_and_follows(site, monkeypatch):
    def full():
        raise StorageError("The disk is full.")

    site.hl7(result("ours"))
    site.send(image())
    with monkeypatch.context() as patch:
        patch.setattr(site.archive.intake, "admit", full)
        assert site.wait(60)[0].warnings == (NOT_STORED,)
    assert site.wait(31)[1].instances == 2


def test_unescaped_line_breaks_and_a_pdf_in_pieces(site):
    site.send(image())
    document = pdf()
    site.hl7(result("one\r\ntwo\nthree", embedded(document[:100]), embedded(document[100:])))
    report, wrapped = (pydicom.dcmread(each.path) for each in attached(site))
    assert report.ContentSequence[-1].TextValue == "one\r\ntwo\r\nthree"
    assert wrapped.EncapsulatedDocument.rstrip(b"\0") == document


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (result(), "no text and no PDF"),
        (result("x", obr={"f18": ""}), "no accession number"),
        (result(embedded(b"{\\rtf")), "not a PDF"),
        (result(embedded(b"%PDF-1.4 and no more")), "cut short"),
        (result("OBX|1|ED|PDF||^^^Base64^?!"), "not valid Base64"),
    ],
    ids=range(5),
)
def test_a_report_that_cannot_be_read_is_refused(site, text, cause):
    assert cause in site.hl7(text, "AE")
    assert site.reports == []


def test_a_report_holds_a_deidentified_disc_and_leaves_no_trace_on_it(site):
    site.profile("AUTO", deidentify=True, web_content=True)
    site.send(image())
    told = embedded(pdf() + b"% Quillfeather\n")
    site.hl7(result("Mrs Quillfeather is well.", told, obr={"f32": "1&Readerson&Rae"}))
    reports = attached(site)
    site.wait(60)
    (job,) = site.work()
    assert (job.state, job.choices, site.images) == ("held", ("leave-out", "include"), [])
    site.queue.resolve(job.id, "leave-out", "tester")
    assert site.work()[0].state == "done"
    # A correction must not lead to another disc either.
    site.hl7(result("Mrs Quillfeather is very well.", status="C"))
    site.wait(60)
    assert len(site.work()) == 1
    disc = site.images[0].read_bytes()
    assert b"2 instances are left out" in disc
    secrets = ["Quillfeather", "Readerson", "Test^Patient", "P100", "A100", "%PDF"]
    secrets += [uid for each in reports for uid in (each.sop_uid, each.series.uid)]
    assert [each for each in secrets if each.encode() in disc] == []
