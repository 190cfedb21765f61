import pytest

from publisher._errors import NotFoundError, UsageError
from publisher.archive._withheld import SUSPECT
from publisher.jobs._cautions import UNFINISHED
from publisher.network.workflow._recall import is_recalled
from publisher.network.workflow._steps import Steps
from publisher.network.workflow._views import step_views
from tests.network.workflow.messages import order, result
from tests.support.samples import image
from tests.support.tools import extract

WRONG = "110514"
STUDY = "2.25.100"
OTHER_STUDY = {"StudyInstanceUID": "2.25.200", "SeriesInstanceUID": "2.25.200.1"}
RIGHT_PATIENT = {"PatientID": "P200", "PatientName": "Right^Patient"}


def uids(*images):
    return {each.SOPInstanceUID for each in images}


def live(site, study=STUDY):
    return {each.sop_uid for each in site.archive.instances(study)}


@pytest.mark.parametrize("before", [0, 1, 2])
def test_a_completed_step_ends_the_quiet_period_with_its_last_instance(site, before):
    images = [image(), image()]
    site.begin()
    site.send(*images[:before])
    site.end(images)
    for each in images[before:]:
        assert site.wait(1) == []
        site.send(each)
    (job,) = site.wait(0)
    assert site.contents(job) == uids(*images)
    assert job.decisions.gaps == ()


def test_a_step_that_names_another_study_uid_still_counts(site):
    images = [image(), image()]
    site.begin(study="2.25.999")
    site.end(images)
    site.send(images[0])
    assert site.wait(60)[0].decisions.gaps
    site.send(images[1])
    assert site.wait(0)[-1].decisions.gaps == ()


def test_a_step_vouches_once_and_never_when_it_lists_nothing(site):
    site.begin()
    site.send(first := image())
    site.end([first])
    assert len(site.wait(0)) == 1
    site.send(image())
    assert len(site.wait(59)) == 1
    site.begin("2.25.8")
    site.end([], uid="2.25.8")
    assert len(site.wait(0)) == 1
    assert len(site.wait(1)) == 2


def test_another_step_in_progress_keeps_the_study_open_across_a_restart(site):
    first, second = image(), image()
    site.begin()
    site.begin("2.25.8")
    site.send(first)
    site.end([first])
    site.restart()
    assert site.wait(3600) == []
    site.send(second)
    site.end([second], uid="2.25.8")
    assert site.wait(0)[0].instances == 2


def test_an_open_association_need_only_fall_silent(site):
    delivery = site.archive.intake.open("MODALITY", "AUTO")
    site.begin()
    site.send(only := image(), delivery=delivery)
    site.end([only])
    delivery.active_at += 60
    assert site.wait(0) == []
    delivery.active_at -= 66
    assert len(site.wait(0)) == 1


def test_the_patients_other_arriving_study_is_waited_for(site):
    site.begin()
    site.send(only := image(), image(**OTHER_STUDY))
    site.end([only])
    assert site.wait(59) == []
    assert len(site.wait(1)[0].study_uids) == 2


def test_a_step_that_never_ends_delays_the_disc_only_so_long(site, tmp_path):
    site.begin()
    site.send(image())
    assert site.wait(7199) == []
    assert site.wait(1)[0].warnings == (UNFINISHED,)
    assert site.work()[0].state == "done"
    readme = (extract(site.images[0], tmp_path / "disc") / "README.TXT").read_text()
    assert UNFINISHED in " ".join(readme.split())


def test_a_person_can_end_the_wait_for_a_step(site):
    site.begin()
    site.send(image())
    site.queue.complete_now(STUDY, "tester")
    assert site.wait(0)[0].warnings == (UNFINISHED,)


@pytest.mark.parametrize("title", ["AUTO", "DEFAULT"])
def test_missing_instances_hold_the_job_and_the_whole_disc_follows(site, title):
    here, late = image(), image()
    site.begin()
    site.send(here)
    site.end([here, late])
    site.wait(60)
    (held,) = site.work()
    assert held.state == "held"
    assert late.SOPInstanceUID in held.reason
    assert here.SOPInstanceUID not in held.reason
    assert step_views(site.archive)[0]["missing"] == [late.SOPInstanceUID]
    site.send(late, title=title)
    site.wait(0)
    site.wait(0)
    assert [job.state for job in site.work()] == ["cancelled", "done"]
    assert site.contents(site.jobs[1]) == uids(here, late)


def test_a_technicians_job_is_held_by_a_later_step_and_made_whole(site):
    here, late = image(), image()
    site.order(here)
    site.begin()
    site.end([here, late])
    assert late.SOPInstanceUID in site.work()[0].reason
    site.send(late, delivery=site.archive.import_delivery())
    site.wait(0)
    heir = site.work()[1]
    assert (heir.state, heir.actor, heir.instances) == ("done", "tester", 2)


@pytest.mark.parametrize("policy", ["keep", "delete"])
def test_wrong_entry_images_are_withheld_before_after_and_through_a_rebuild(site, policy):
    site.restart(mpps={"wrong_entry": policy})
    early, late, unlisted = image(), image(), image()
    good = image(SeriesInstanceUID="2.25.100.2")
    site.begin()
    selected = site.send(early, good)
    site.end([early, late], WRONG)
    site.send(late, unlisted)
    assert live(site) == uids(good)
    with pytest.raises(NotFoundError):
        site.queue.submit(selected, *site.profiles.named("AUTO"), "tester")
    assert site.contents(site.wait(60)[0]) == uids(good)

    site.rebuild_catalog()
    site.archive.purge()
    assert live(site) == uids(good)
    assert len(list(site.home.archive.rglob("*.dcm"))) == (4 if policy == "keep" else 1)


@pytest.mark.parametrize(
    "correction",
    [RIGHT_PATIENT, RIGHT_PATIENT | OTHER_STUDY, OTHER_STUDY | {"AccessionNumber": "A200"}],
)
@pytest.mark.parametrize("step_knows_patient", [True, False])
def test_a_corrected_resend_gets_through_and_stays(site, correction, step_knows_patient):
    wrong = image()
    site.begin(PatientID="P100" * step_knows_patient)
    site.send(wrong)
    site.end([wrong], WRONG)
    (right,) = site.send(image(SOPInstanceUID=wrong.SOPInstanceUID, **correction))
    site.send(wrong)
    assert site.archive.find([wrong.SOPInstanceUID]) == [right]
    assert site.wait(60)[0].patients == (right.patient,)


def test_a_correction_that_came_first_is_left_alone(site):
    site.begin()
    site.send(right := image(**RIGHT_PATIENT))
    site.wait(7200)
    site.end([right], WRONG)
    assert site.work()[0].state == "done"


def test_other_reasons_withhold_nothing(site):
    site.begin()
    site.send(only := image())
    site.end([only], "110505")
    assert site.wait(60)[0].instances == 1


def test_a_frozen_job_goes_on_without_the_wrong_images(site):
    wrong, good = image(), image(SeriesInstanceUID="2.25.100.2")
    site.send(wrong, good)
    site.wait(60)
    site.stations["simulated"].step()
    assert site.masterer.step()
    site.begin()
    site.end([wrong], WRONG)
    stopped, heir = site.work()
    assert (stopped.state, heir.state, len(site.images)) == ("cancelled", "done", 1)
    assert site.contents(heir) == uids(good)


def test_a_technicians_job_is_stopped_for_good_and_a_made_disc_is_warned_of(site):
    wrong = image()
    site.order(wrong)
    site.work()
    site.order(wrong)
    site.send(wrong)
    site.archive.pin("route:1", site.archive.instances(STUDY))
    site.begin()
    site.end([wrong], WRONG)
    done, stopped = site.work()
    assert "Do not hand out" in done.warnings[0]
    assert "wrong worklist entry" in stopped.reason
    assert site.archive.pinned("route:1") == []
    for again, job in (site.queue.reprint, done), (site.queue.retry, stopped):
        with pytest.raises(UsageError, match="wrong worklist entry"):
            again(job.id, "tester")
    assert len(site.images) == 1


def test_a_report_does_not_stay_behind_as_a_study_of_its_own(site):
    site.begin()
    site.send(wrong := image())
    site.hl7(result("Normal."))
    site.end([wrong], WRONG)
    assert (site.archive.studies(), site.reports[0]["state"]) == ([], "waiting")


def test_a_person_can_release_withheld_images(site):
    site.begin()
    site.send(only := image())
    site.end([only], WRONG)
    assert step_views(site.archive)[0]["withheld"] == 1
    assert Steps(site.home, site.queue).release("2.25.7", "tester") == 1
    site.archive.repair()
    site.send(image())
    assert site.wait(60)[0].instances == 2


@pytest.mark.parametrize(
    ("reason", "status"), [(None, "completed"), ("110505", "discontinued"), (WRONG, "scheduled")]
)
def test_steps_set_their_orders_status(site, reason, status):
    site.hl7(order())
    site.hl7(order(number="101"))
    site.begin("2.25.6", PatientID="P999")
    assert site.orders.get(1).status == "scheduled"
    site.begin()
    assert site.orders.get(1).status == "in progress"
    site.end([image()], reason)
    assert [each.status for each in site.orders.all()] == ["scheduled", status]


def test_old_orders_steps_and_reports_are_forgotten(site):
    site.hl7(order())
    site.begin()
    site.hl7(result("Normal."))
    site.part.forget_old()
    site.now, site.skipped = site.now + 400 * 86400, 400 * 86400
    for days, count in ((0, 1), (89, 1), (2, 0)):
        site.now += days * 86400
        site.part.forget_old()
        kept = site.orders.all(), step_views(site.archive), site.reports
        assert [len(each) for each in kept] == [count] * 3


@pytest.mark.parametrize("frozen", [True, False])
def test_a_wrong_entry_that_lists_nothing_holds_the_study_for_a_person(site, frozen):
    site.begin()
    site.send(image())
    site.wait(7200 * frozen)
    site.end([], WRONG)
    site.wait(60)
    (job,) = site.work()
    assert (job.state, job.choices) == ("held", ("checked",))
    assert SUSPECT in job.reason


def test_a_wrong_entry_that_made_nothing_does_not_hold_the_right_patient_up(site):
    site.begin("2.25.6")
    site.end([], WRONG, "2.25.6")
    site.begin()
    site.send(only := image())
    site.end([only])
    assert site.wait(0)[0].decisions.gaps == ()


@pytest.mark.parametrize("rebuilt", [False, True])
def test_withheld_files_are_deleted_after_30_days_and_stay_barred(site, rebuilt):
    site.begin()
    site.send(wrong := image(), good := image(SeriesInstanceUID="2.25.100.2"))
    site.end([wrong], WRONG)
    if rebuilt:
        site.rebuild_catalog()
    site.part.forget_old()
    site.now, site.skipped = site.now + 400 * 86400, 400 * 86400
    for days, files in ((0, 2), (29, 2), (2, 1)):
        site.now += days * 86400
        site.part.forget_old()
        assert len(list(site.home.archive.rglob("*.dcm"))) == files
    site.send(wrong)
    assert live(site) == uids(good)


def test_a_job_is_recalled_even_if_no_recorder_has_had_its_image(site):
    site.order(image(SeriesInstanceUID="2.25.100.2"))
    site.queue.cancel(1, "tester")
    site.order(wrong := image())
    site.stations["simulated"].step()
    assert site.masterer.step()
    site.begin()
    site.end([wrong], WRONG)
    assert [is_recalled(job) for job in site.jobs] == [False, True]
