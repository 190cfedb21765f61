"""What the console tells of the appliance's own state, and of its API."""

from prometheus_client.parser import text_string_to_metric_families

from publisher.jobs._cautions import UNFINISHED
from publisher.jobs._completion import Advice, Adviser
from tests.console.desk import described
from tests.support.tools import wait_for

PROMETHEUS = "application/openmetrics-text;version=1.0.0;q=0.5,text/plain;version=0.0.4;q=0.2,*/*"


def test_anyone_learns_that_there_are_problems_and_only_a_login_which(site):
    stranger = site.client("/api/v1")
    assert described(stranger.get("/health")) == {"status": "ok", "problems": 0}
    (site.home.profiles / "BROKEN.toml").write_text("copies = 'hunter2'\n")
    wait_for(lambda: stranger.get("/health").status_code == 503)
    assert described(stranger.get("/health")) == {"status": "failing", "problems": 1}
    [problem] = site.api.get("/problems").json()
    assert "BROKEN.toml" in problem
    assert site.api.get(f"{site.url}/queue").text.count("BROKEN.toml") == 2
    assert site.client().get("/metrics").status_code == 401
    answer = site.api.get(f"{site.url}/metrics", headers={"Accept": PROMETHEUS})
    assert answer.headers["content-type"] == "text/plain; version=0.0.4; charset=utf-8"
    families = {each.name: each.samples for each in text_string_to_metric_families(answer.text)}
    assert families["discpub_problems"][0].value == 1


def test_the_health_check_does_its_work_once_for_many_callers(site):
    asked, stranger = [], site.client("/api/v1")
    site.console.problems.append(lambda: asked.append(1) or [])
    wait_for(lambda: stranger.get("/health") and asked)
    asked.clear()
    for _ in range(200):
        site.console.context.current_problems()
    assert len(asked) < 100


def test_a_study_says_what_it_waits_for(site):
    class RunningStep(Adviser):
        def advise(self, arrival, profile):
            return Advice(not_before=4e9, caveats=(UNFINISHED,))

    site.write_profile("AUTO", auto_record=True, report_wait_minutes=60)
    plain, uid = site.send(count=1), site.send("AUTO", 1, PatientID="P2")
    studies = described(site.api.get("/studies"))["studies"]
    assert {each["study_uid"]: each["waits_for"] for each in studies} == {
        plain: [],
        uid: ["report"],
    }
    assert "Waits for the final report" in site.api.get(f"{site.url}/study?uid={uid}").text
    site.appliance.completer.advisers.append(RunningStep())
    assert described(site.api.get(f"/studies/{plain}"))["waits_for"] == ["procedure step"]
    site.api.post(f"/studies/{plain}/complete")
    assert described(site.api.get(f"/studies/{plain}"))["waits_for"] == []


def test_answers_are_as_described_and_a_deleted_study_is_found_on_its_disc(site):
    uid = site.study(AccessionNumber="A77")
    described(site.api.post("/previews", json={"study_uids": [uid]}))
    [disc] = site.job(site.order(study_uids=[uid]), "done")["discs"]
    for path in (
        "jobs",
        "jobs/1/events",
        "recorders",
        *(f"studies/{uid}/{p}" for p in ("series", "instances")),
    ):
        assert described(site.api.get(f"/{path}")), path
    description = site.api.get("/openapi.json").json()
    for status, name in {"201": "Job", "4XX": "Error"}.items():
        body = description["paths"]["/api/v1/pacs/jobs"]["post"]["responses"][status]
        assert body["content"]["application/json"]["schema"]["$ref"].endswith(f"/{name}")
    assert site.admin.delete(f"/studies/{uid}").is_success
    [holding] = described(site.api.get("/discs?study=a77"))
    assert holding["disc_id"] == disc["disc_id"]
    assert disc["disc_id"] in site.api.get(f"{site.url}/history?q=a77").text
