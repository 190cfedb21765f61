"""discpub jobs: the queue, whether or not the appliance is running."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from publisher._errors import UsageError
from publisher._wording import counted
from publisher.cli._options import (
    CopiesOption,
    HomeOption,
    JsonOption,
    MediaOption,
    MixOption,
    ProfileOption,
    RecorderOption,
    actor,
    open_home,
    open_queue,
    profile_with,
)
from publisher.cli._terminal import names, say, say_json, table, warn

if TYPE_CHECKING:
    from publisher.jobs._job import Job
    from publisher.settings._home import Home

app = typer.Typer()

_JobArgument = Annotated[int, typer.Argument(metavar="JOB")]


@app.callback(invoke_without_command=True)
def jobs(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the jobs, oldest first, or act on one."""
    if context.invoked_subcommand:
        return
    from publisher.jobs._views import job_view

    with open_queue(open_home(home)) as queue:
        views = [job_view(queue, job) for job in reversed(queue.jobs.all())]
    if as_json:
        say_json(views)
        return
    rows = []
    for job in views:
        progress = "" if job["progress"] is None else f" {job['progress']:.0%}"
        remarks = [job["reason"].split("\n")[0] or job["activity"] + progress]
        if job["superseded_by"] and job["state"] != "cancelled":
            remarks.append(f"Superseded by job {job['superseded_by']}.")
        if job["recall"]:
            remarks = ["RECALLED: needs you." if job["recall"] == "open" else "Recalled."]
        if job["warnings"] or job["choices"]:
            remarks.append(f"See `discpub jobs show {job['id']}`.")
        details = (names(job["patients"]), job["instances"], " ".join(remarks))
        rows.append((job["id"], job["state"], job["profile"], *details))
    headings = ("Job", "State", "Profile", "Patient", "Instances", "Reason")
    table(headings, rows, "No jobs yet. Send a study to AUTO, or use `discpub jobs add`.")


@app.command()
def show(job_id: _JobArgument, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """Show a job's reason, choices, warnings and history."""
    from publisher.jobs._decisions import CHOICES
    from publisher.jobs._views import job_view, timestamp

    with open_queue(open_home(home)) as queue:
        view, events = job_view(queue, queue.jobs.get(job_id)), queue.jobs.events(job_id)
    if as_json:
        say_json(view)
        return
    say(f"Job {job_id} for {names(view['patients'])}: {counted(view['instances'], 'instance')}")
    say(f"{view['state'].capitalize()}. {view['reason']}")
    if view["recall"] == "open":
        say(f"RECALLED. Once its discs are seen to: discpub jobs acknowledge {job_id}")
    for choice in view["choices"]:
        say(f"  discpub jobs resolve {job_id} {choice:<10} {CHOICES[choice]}")
    for warning in view["warnings"]:
        say(f"Warning: {warning}")
    say()
    rows = [(timestamp(e.at), e.state, e.actor, e.text.split("\n")[0]) for e in events]
    table(("Time", "State", "By", "What"), rows, "")


@app.command()
def add(
    study_uids: Annotated[list[str], typer.Argument(metavar="STUDY_UID...")],
    profile: ProfileOption = "DEFAULT",
    media: MediaOption = None,
    copies: CopiesOption = None,
    recorder: RecorderOption = None,
    priority: Annotated[int | None, typer.Option(metavar="N", help="Higher goes first.")] = None,
    mix_patients: MixOption = False,
    home: HomeOption = None,
) -> None:
    """Order a disc of studies that are in the archive."""
    from publisher.jobs._decisions import Decisions
    from publisher.jobs._grouping import by_patient

    site = open_home(home)
    name, chosen = profile_with(
        site, profile, media=media, copies=copies, recorder=recorder, priority=priority
    )
    with open_queue(site) as queue:
        studies = [queue.archive.study(uid).study for uid in study_uids]
        instances = [each for study in studies for each in queue.archive.instances(study.uid)]
        if len(by_patient(instances)) > 1 and not mix_patients:
            raise UsageError(
                "These are several patients. Order each alone, or give --mix-patients."
            )
        if {each.study_uid for each in queue.archive.arrivals.pending()} & set(study_uids):
            warn("A study is still in its quiet period; what arrives later is not on this disc.")
        decisions = Decisions(mix_patients=mix_patients)
        _report(site, queue.submit(instances, name, chosen, actor(), decisions=decisions))


@app.command()
def cancel(job_id: _JobArgument, home: HomeOption = None) -> None:
    """Cancel a job, stopping its burn if one is under way."""
    with open_queue(open_home(home)) as queue:
        queue.cancel(job_id, actor())
    say(f"Job {job_id} is cancelled.")


@app.command()
def retry(job_id: _JobArgument, recorder: RecorderOption = None, home: HomeOption = None) -> None:
    """Go on with a held, failed or cancelled job."""
    from publisher.settings._table import find_name

    site = open_home(home)
    recorder = recorder and find_name(recorder, [*site.settings.recorders, "any"], "recorder")
    with open_queue(site) as queue:
        _report(site, queue.retry(job_id, actor(), recorder))


@app.command()
def resolve(
    job_id: _JobArgument,
    choice: Annotated[str, typer.Argument(help="One that `discpub jobs show` offers.")],
    home: HomeOption = None,
) -> None:
    """Decide how a held job goes on."""
    site = open_home(home)
    with open_queue(site) as queue:
        for job in queue.resolve(job_id, choice.lower(), actor()):
            _report(site, job)


@app.command()
def reprint(job_id: _JobArgument, home: HomeOption = None) -> None:
    """Make one more set of a finished job's discs."""
    site = open_home(home)
    with open_queue(site) as queue:
        _report(site, queue.reprint(job_id, actor()))


@app.command()
def acknowledge(job_id: _JobArgument, home: HomeOption = None) -> None:
    """Say that a recalled job's discs have been seen to."""
    with open_queue(open_home(home)) as queue:
        queue.acknowledge(job_id, actor())
    say(f"The recall of job {job_id} is acknowledged.")


@app.command(context_settings={"ignore_unknown_options": True})
def priority(
    job_id: _JobArgument,
    value: Annotated[int, typer.Argument(metavar="N", help="-100 to 100; higher goes first.")],
    home: HomeOption = None,
) -> None:
    """Change a job's place in the queue."""
    with open_queue(open_home(home)) as queue:
        queue.set_priority(job_id, value, actor())
    say(f"Job {job_id} has priority {value}.")


@app.command()
def password(
    job_id: _JobArgument,
    sheet: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it as a PDF.")] = None,
    home: HomeOption = None,
) -> None:
    """Show the password of an encrypted job's discs."""
    site = open_home(home)
    with open_queue(site) as queue:
        secret = queue.reveal_password(job_id, actor())
        disc_ids = list(dict.fromkeys(copy.disc.id for copy in queue.discs.of_job(job_id)))
    if sheet is None:
        say(secret)
        return
    from publisher.content.privacy._password_sheet import password_sheet
    from publisher.jobs._labelling import facility

    sheet.touch(0o600)
    sheet.write_bytes(password_sheet(secret, disc_ids, facility(site.settings)))
    say(f"Wrote {sheet}. Keep it apart from the disc.")


def _report(home: "Home", job: "Job") -> None:
    if job.decisions.suspects and not job.decisions.identity_checked:
        warn(f"These may be another patient's images, so job {job.id} will be held for a check.")
    idle = "" if home.is_served() else " It goes on when `discpub serve` runs."
    say(f"Job {job.id} is {job.state}.{idle}")
