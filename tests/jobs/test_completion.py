import pytest

from publisher._errors import UsageError
from tests.support.samples import image

OTHER_STUDY = {"StudyInstanceUID": "2.25.200", "SeriesInstanceUID": "2.25.200.1"}


def test_a_study_is_complete_after_its_quiet_period_across_associations(bench):
    bench.send(image())
    assert bench.wait(59) == []
    bench.send(image())
    assert bench.wait(59) == []
    (job,) = bench.wait(1)
    assert (job.state, job.instances, job.profile_name) == ("queued", 2, "AUTO")
    assert len(bench.wait(1000)) == 1


def test_an_open_association_keeps_its_study_incomplete(bench):
    delivery = bench.archive.intake.open("MODALITY", "AUTO")
    bench.send(image(), delivery=delivery)
    assert bench.wait(5000) == []
    delivery.close()
    assert len(bench.wait(0)) == 1


def test_an_association_that_only_stays_open_is_not_sending(bench):
    delivery = bench.archive.intake.open("MODALITY", "AUTO")
    bench.send(image(), delivery=delivery)
    delivery.active_at -= 601
    assert len(bench.wait(601)) == 1


def test_time_while_the_appliance_was_down_is_not_quiet(bench):
    bench.send(image())
    bench.now += 3600
    bench.restart()
    assert bench.wait(59) == []
    assert len(bench.wait(1)) == 1


def test_a_clock_that_goes_back_delays_nothing_for_long(bench):
    bench.send(image())
    bench.now -= 86400
    bench.completer.restart_quiet_periods()
    assert len(bench.wait(60)) == 1


def test_a_patients_studies_that_arrive_together_share_a_job(bench):
    bench.send(image())
    bench.wait(50)
    bench.send(image(PatientName="TEST^PATIENT^^", PatientID="p100 ", **OTHER_STUDY))
    assert bench.wait(50) == []
    (job,) = bench.wait(10)
    assert job.study_uids == ("2.25.100", "2.25.200")


def test_group_by_study(bench):
    bench.profile("AUTO", group_by="study")
    bench.send(image(), image(**OTHER_STUDY))
    assert [job.study_uids for job in bench.wait(60)] == [("2.25.100",), ("2.25.200",)]


@pytest.mark.parametrize(
    "difference",
    [
        {"PatientID": "P101"},
        {"IssuerOfPatientID": "Elsewhere"},
        {"PatientName": "Test^Other"},
        {"PatientBirthDate": "19700102"},
        {"PatientBirthDate": ""},
    ],
)
def test_different_patients_never_share_a_job(bench, difference):
    bench.send(image(), image(**OTHER_STUDY, **difference))
    assert [job.instances for job in bench.wait(60)] == [1, 1]


def test_patients_without_an_id_never_share_a_job(bench):
    bench.send(image(PatientID=""), image(PatientID="", **OTHER_STUDY))
    assert len(bench.wait(60)) == 2


def test_a_study_that_names_two_patients_is_held_alone_and_can_be_split(bench):
    bench.send(image(PatientID="P999"), image(), image(**OTHER_STUDY))
    bench.wait(60)
    held, done = bench.work()
    assert (held.state, held.choices, done.state) == ("held", ("split", "mix"), "done")
    assert done.study_uids == ("2.25.200",)
    assert "P999" not in held.reason
    bench.queue.resolve(held.id, "split", "tester")
    parts = bench.work()[2:]
    assert [(job.state, len(job.patients)) for job in parts] == [("done", 1)] * 2
    assert all("separate disc" in job.warnings[0] for job in parts)


@pytest.mark.parametrize("choice", ["split", "mix"])
def test_no_disc_is_made_for_a_patient_who_has_since_been_corrected(bench, choice):
    job = bench.order(image(), image(SOPInstanceUID="2.25.9", PatientID="P999"))
    bench.work()
    bench.send(image(SOPInstanceUID="2.25.9"), title="DEFAULT")
    with pytest.raises(UsageError, match="1 instance of job 1 has been corrected"):
        bench.queue.resolve(job.id, choice, "tester")
    bench.queue.cancel(job.id, "tester")
    bench.queue.retry(job.id, "tester")
    (job,) = bench.work()
    assert (job.state, job.instances, len(job.patients)) == ("done", 2, 1)


def test_the_parts_of_a_split_job_keep_its_warnings(bench):
    job = bench.order(image(), image(PatientID="P999"))
    bench.work()
    bench.send(image(), title="DEFAULT")
    bench.wait(60)
    parts = bench.queue.resolve(job.id, "split", "tester")
    assert ["arrived after this job" in part.warnings[0] for part in parts] == [True, True]


def test_each_profile_has_its_own_quiet_period(bench):
    bench.profile("QUICK", quiet_seconds=5)
    bench.send(image())
    bench.send(image(**OTHER_STUDY), title="quick")
    assert [job.profile_name for job in bench.wait(5)] == ["QUICK"]
    assert [job.profile_name for job in bench.wait(55)] == ["QUICK", "AUTO"]


def test_an_unknown_title_only_stores(bench):
    bench.send(image(), title="WHOEVER")
    assert bench.wait(60) == []
    assert (len(bench.archive.studies()), bench.archive.arrivals.pending()) == (1, [])


@pytest.mark.parametrize("keys", [{"copise": 2}, {"recorder": "gone"}, {"label": "fancy"}])
def test_what_is_sent_to_a_broken_profile_waits_until_it_is_mended(bench, caplog, keys):
    bench.profile("AUTO", **keys)
    bench.send(image())
    assert bench.wait(1000) == bench.wait(1000) == []
    assert caplog.text.count(f"AUTO.toml: {next(iter(keys))}") == 1
    bench.profile("AUTO")
    assert len(bench.wait(0)) == 1


def test_complete_now(bench):
    bench.send(image())
    bench.queue.complete_now("2.25.100", "tester")
    assert len(bench.wait(0)) == 1


def test_the_job_keeps_the_profile_it_was_frozen_with(bench):
    bench.send(image())
    bench.wait(60)
    bench.profile("AUTO", copies=3)
    bench.work()
    assert len(bench.images) == 1


def test_a_late_instance_cancels_an_unstarted_job_and_loses_none_of_its_studies(bench):
    bench.send(image(), image(**OTHER_STUDY))
    bench.wait(60)
    bench.send(image())
    first, second = bench.wait(60)
    assert (first.state, first.superseded_by) == ("cancelled", second.id)
    assert (second.instances, set(second.study_uids)) == (3, {"2.25.100", "2.25.200"})


def test_a_late_instance_after_the_burn_leads_to_a_complete_disc(bench):
    bench.send(image(), image())
    bench.wait(60)
    bench.work()
    bench.send(image())
    bench.wait(60)
    first, second = bench.work()
    assert (first.state, first.superseded_by, first.instances) == ("done", second.id, 2)
    assert (second.state, second.instances, len(bench.images)) == ("done", 3, 2)


def test_no_blank_is_spent_on_a_study_that_is_known_to_be_growing(bench):
    bench.send(image())
    bench.wait(60)
    bench.send(image())
    (job,) = bench.work()
    assert (job.state, bench.images) == ("waiting", [])
    bench.wait(60)
    bench.work()
    assert (bench.states, len(bench.images)) == (["cancelled", "done"], 1)


def test_a_technicians_job_is_told_of_late_instances(bench):
    bench.order(image())
    bench.send(image(), title="DEFAULT")
    (job,) = bench.wait(60)
    assert job.state == "queued"
    assert "arrived after" in job.warnings[0]


def test_a_sender_that_repeats_itself_gets_no_second_disc(bench):
    study = [image(), image()]
    bench.send(*study)
    bench.wait(60)
    bench.send(*study)
    assert len(bench.wait(60)) == 1
    bench.work()
    bench.send(study[0])
    bench.wait(60)
    bench.work()
    assert (bench.states, len(bench.images)) == (["done"], 1)


def test_sending_a_whole_study_again_after_its_disc_orders_another(bench):
    study = [image(), image()]
    for _ in range(2):
        bench.send(*study)
        bench.wait(60)
        jobs = bench.work()
    assert [(job.state, job.superseded_by) for job in jobs] == [("done", None)] * 2


def test_a_study_that_lost_an_instance_to_another_is_held(bench):
    bench.send(image(), image(SOPInstanceUID="2.25.7"))
    bench.send(image(SOPInstanceUID="2.25.7", PatientID="P2", **OTHER_STUDY))
    bench.wait(60)
    held, _ = bench.work()
    assert (held.state, held.choices) == ("held", ("accept",))
    assert "2.25.7" in held.reason
    bench.queue.resolve(held.id, "accept", "tester")
    bench.work()
    assert b"2.25.7" in bench.images[1].read_bytes()


def test_a_requested_disc_is_made_with_that_profile_or_not_at_all(bench):
    bench.profile("STUDY", auto_record=False)
    bench.send(image(), title="DEFAULT")
    for name in ("STUDY", "REMOVED"):
        bench.archive.arrivals.request("2.25.100", name, bench.archive.newest_file(["2.25.100"]))
    assert bench.wait(59) == []
    assert [job.profile_name for job in bench.wait(1)] == ["STUDY"]


@pytest.mark.parametrize(
    ("by_peer", "selected", "jobs"), [(True, 2, 1), (True, 1, 2), (False, 2, 2)]
)
def test_a_peer_that_asks_for_the_disc_of_what_it_sent_gets_one(bench, by_peer, selected, jobs):
    instances = bench.send(image(), image())[:selected]
    bench.queue.submit(instances, *bench.profiles.named("AUTO"), "peer WS", peer_ordered=by_peer)
    assert len(bench.wait(60)) == jobs


def test_a_backlog_is_completed_without_reading_it_again_for_each_study(bench, monkeypatch):
    bench.send(*(image(PatientID=f"P{n}", StudyInstanceUID=f"2.25.{n}") for n in range(1, 21)))
    reads, pending = [], bench.archive.arrivals.pending
    monkeypatch.setattr(bench.archive.arrivals, "pending", lambda: reads.append(1) or pending())
    assert [job.study_uids for job in bench.wait(60)] == [(f"2.25.{n}",) for n in range(1, 21)]
    assert len(reads) == 3


def test_a_repeat_before_the_disc_is_no_order_even_after_the_clock_went_back(bench, monkeypatch):
    sent = image()
    with monkeypatch.context() as patch:
        patch.setattr("time.time_ns", lambda: int((bench.now + 3600) * 1e9))
        bench.send(sent)
    bench.wait(61)
    bench.send(sent)
    bench.work()
    bench.wait(61)
    assert [job.state for job in bench.work()] == ["done"]


def test_the_same_instances_from_a_second_sender_are_no_change(bench):
    sent = image(SOPInstanceUID="2.25.1")
    bench.send(sent)
    bench.wait(61)
    for dataset, states in (
        (sent, ["queued"]),
        (image(SOPInstanceUID="2.25.1", seed=1), ["cancelled", "queued"]),
    ):
        pacs = bench.archive.intake.open("PACS", "AUTO")
        bench.send(dataset, delivery=pacs)
        pacs.close()
        assert [job.state for job in bench.wait(61)] == states
