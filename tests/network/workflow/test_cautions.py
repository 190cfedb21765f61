"""What every job is told of its studies, whoever orders it."""

import json

import pydicom
import pytest

from publisher._errors import UsageError
from publisher.archive._finding import Search, find_studies
from publisher.jobs._cautions import HURRIED, RECEIVING, UNFINISHED, UNUSED_REPORT
from publisher.jobs._decisions import Decisions
from publisher.jobs._gather import gather
from publisher.jobs._import import import_files
from publisher.jobs._queue import Queue
from publisher.jobs._views import study_views
from publisher.network.outbound._orders import Orders
from publisher.network.workflow._steps import Steps
from publisher.network.workflow._views import step_views
from publisher.upkeep._alerts import Lookout
from tests.network.workflow.messages import embedded, pdf, result
from tests.support.samples import image
from tests.support.tools import extract

WRONG = "110514"
STUDY = "2.25.100"


def order(site, count=None, **options):
    """With a queue of its own, as the command line has."""
    instances = site.archive.instances(STUDY)[:count]
    queue = Queue(site.archive, site.clock)
    return queue.submit(instances, *site.profiles.named("AUTO"), "tester", **options)


def imported(site, *datasets):
    delivery = site.archive.import_delivery()
    instances = site.send(*datasets, delivery=delivery)
    delivery.close()
    return instances


def retrieved(site, instances):
    subjects = [(instances[0].patient, instances[0].study)]
    job = site.queue.reserve(subjects, *site.profiles.named("AUTO"), "tester")
    Orders(site.queue, site.completer.advisers).supply(job.id, instances)


def readme(site, tmp_path):
    return " ".join((extract(site.images[-1], tmp_path / "d") / "README.TXT").read_text().split())


def reports_on(site, job):
    made = [each for each in site.archive.find(site.contents(job)) if each.series.modality == "SR"]
    return {
        each.series.description: pydicom.dcmread(each.path).ContentSequence[-1].TextValue
        for each in made
    }


@pytest.mark.parametrize("rebuilt", [False, True])
def test_every_job_of_a_suspect_study_is_held_until_it_is_checked(site, rebuilt):
    site.begin()
    site.end([], WRONG)
    imported(site, image())
    assert step_views(site.archive)[0]["suspect"]
    if rebuilt:
        site.rebuild_catalog()
    assert study_views(site.queue, site.profiles, site.archive.studies())[0]["suspect"]
    order(site, decisions=Decisions(mix_patients=True, gaps_accepted=True))
    retrieved(site, site.archive.instances(STUDY))
    site.work()
    site.queue.retry(1, "tester")
    assert [(job.state, job.choices) for job in site.work()] == [("held", ("checked",))] * 2
    site.queue.resolve(1, "checked", "tester")
    site.work()
    site.queue.reprint(1, "tester")
    assert [job.state for job in site.work()] == ["done", "held", "held"]
    Steps(site.home, site.queue).release("2.25.7", "tester")
    order(site)
    assert site.work()[-1].state == "done"


def test_a_study_that_is_corrected_is_no_longer_suspect(site):
    site.begin()
    site.end([], WRONG)
    site.order(image(PatientID="P200"))
    assert site.work()[0].state == "done"


@pytest.mark.parametrize("listed", [True, False])
def test_a_recall_is_told_once_and_waits_to_be_acknowledged(site, caplog, listed):
    site.restart(alerts={"webhook": "http://127.0.0.1:9/"})
    site.order(wrong := image())
    site.work()
    site.begin()
    site.end([wrong] * listed, WRONG)
    assert f"Job 1 (disc {site.queue.discs.of_job(1)[0].disc.id}) is recalled" in caplog.text
    assert [job.id for job in site.queue.jobs.open_recalls()] == [1]
    Lookout(site.home, site.archive.database).jobs()
    assert site.queue.acknowledge(1, "tester").recall == "acknowledged"
    Lookout(site.home, site.archive.database).jobs()
    with site.archive.database.read() as db:
        events = [json.loads(row[0])["event"] for row in db.execute("SELECT body FROM alerts")]
    assert (events, site.queue.jobs.open_recalls()) == (["job_recalled"], [])
    with pytest.raises(UsageError, match="was recalled"):
        site.queue.reprint(1, "tester")


@pytest.mark.parametrize("doubt", [UNFINISHED, RECEIVING, HURRIED])
def test_a_persons_disc_says_that_its_study_was_not_over(site, tmp_path, doubt):
    if doubt == UNFINISHED:
        site.begin()
        imported(site, image())
    else:
        site.send(image())
    if doubt == HURRIED:
        site.queue.complete_now(STUDY, "tester")
    order(site)
    (job,) = site.work()
    assert (job.state, job.warnings) == ("done", (doubt,))
    assert doubt in readme(site, tmp_path)


@pytest.mark.parametrize("count", [1, 2])
def test_a_selection_says_so_without_a_warning(site, tmp_path, count):
    imported(site, image(), image())
    order(site, count)
    assert site.work()[0].warnings == ()
    assert ("This is a selection" in readme(site, tmp_path)) == (count == 1)


def test_a_retrieved_disc_has_the_report_and_its_reprint_the_current_one(site):
    site.hl7(result("Normal."))
    retrieved(site, imported(site, image()))
    site.wait(60)
    (job,) = site.work()
    assert (reports_on(site, job), job.warnings) == ({"Final report": "Normal."}, ())
    site.hl7(result("Fracture.", status="C", at="20240229100000"))
    assert reports_on(site, site.queue.reprint(1, "tester")) == {"Corrected report": "Fracture."}


@pytest.mark.parametrize(("text", "status"), [("Also.", "A"), ("OBX|1|TX|&ADT||Also.", "F")])
def test_an_addendum_goes_beside_the_final_report(site, text, status):
    site.send(image())
    site.hl7(result("Normal."))
    site.hl7(result(text, status=status, at="20240229100000"))
    (job,) = site.wait(60)
    assert reports_on(site, job) == {"Final report": "Normal.", "ADDENDUM to the report": "Also."}


def test_a_preliminary_report_after_the_final_one_warns_earlier_and_later_jobs(site):
    imported(site, image())
    site.hl7(result("Normal."))
    order(site)
    site.hl7(result("On second thoughts.", status="P", at="20240229100000"))
    order(site)
    assert [job.warnings for job in site.jobs] == [(UNUSED_REPORT,)] * 2


def test_an_import_names_withheld_images(site, tmp_path):
    site.begin()
    site.end([wrong := image()], WRONG)
    wrong.save_as(tmp_path / "wrong.dcm", enforce_file_format=True)
    outcome = import_files(site.archive, gather([tmp_path / "wrong.dcm"], tmp_path), "tester")
    assert outcome.instances == []
    assert "wrong worklist entry" in outcome.refused[0]


def test_a_study_is_found_under_each_patient_that_it_names(site):
    def totals():
        return [find_studies(site.archive.database, Search(t)).total for t in ("P100", "P200")]

    site.send(first := image(), image(PatientID="P200"))
    assert totals() == [1, 1]
    first.PatientID = "P200"
    site.send(first)
    assert totals() == [0, 1]


def test_deleting_a_study_erases_its_report_unless_another_study_has_it(site):
    imported(site, image(StudyInstanceUID="2.25.200"), image())
    site.hl7(result("Normal.", embedded(pdf())))
    site.queue.delete_study(site.reports[0]["study_uid"], "tester")
    (left,) = site.archive.studies()
    assert [(r["state"], r["study_uid"]) for r in site.reports] == [("attached", left.study.uid)]
    site.queue.delete_study(left.study.uid, "tester")
    with site.archive.database.read() as db:
        assert (site.reports, db.execute("SELECT * FROM report_documents").fetchall()) == ([], [])


def test_the_command_line_says_what_a_study_waits_for(site, command):
    def waits():
        (study,) = json.loads(command("studies", "--json", "--home", site.path).out)
        return study["waits_for"], bool(study["waits_until"])

    site.send(image())
    assert waits() == ([], False)
    site.begin()
    assert waits() == (["procedure step"], True)
    site.profile("AUTO", report_wait_minutes=60)
    assert waits() == (["procedure step", "report"], True)
    assert "waits" in command("studies", "--home", site.path).out
    site.queue.complete_now(STUDY, "tester")
    assert waits() == ([], False)
