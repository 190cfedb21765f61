"""discpub doctor, backup, restore, archive and locate."""

import contextlib
import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from publisher._errors import UsageError
from publisher._wording import counted
from publisher.cli._options import HomeOption, JsonOption, actor, open_home, open_queue
from publisher.cli._terminal import Bar, names, say, say_json, table, warn

_STREAM = Path("-")

archive_app = typer.Typer()


def register(app: typer.Typer) -> None:
    for command in (doctor, backup, restore, locate):
        app.command()(command)
    app.add_typer(archive_app, name="archive")


def doctor(
    as_json: JsonOption = False,
    test_alert: Annotated[
        bool, typer.Option("--test-alert", help="Also send an alert through each channel.")
    ] = False,
    home: HomeOption = None,
) -> None:
    """Say what is missing or misconfigured, and how to mend it."""
    from publisher.cli._logging import log_warnings
    from publisher.upkeep._doctor import examine

    log_warnings()
    views = []
    for check, (status, message) in examine(home, trial_alert=test_alert):
        views.append({"check": check, "status": status, "message": message})
        if not as_json:
            head = f"{status if status == 'ok' else status.upper():8} {check:10} "
            say(head + message.replace("\n", "\n" + " " * len(head)))
    problems = sum(each["status"] == "problem" for each in views)
    if as_json:
        say_json(views)
    else:
        say(
            f"\n{counted(problems, 'problem')} to mend." if problems else "\nNothing needs mending."
        )
    raise typer.Exit(1 if problems else 0)


def backup(
    file: Annotated[Path, typer.Argument(help="The file to write; - is standard output.")],
    images: Annotated[bool, typer.Option("--images", help="Include the stored studies.")] = False,
    home: HomeOption = None,
) -> None:
    """Save settings, profiles, labels, users and history, even while the appliance runs."""
    from publisher.cli._logging import start_logging
    from publisher.upkeep._backup import back_up
    from publisher.upkeep._private_file import private_file

    # Only the copy's jobs are cancelled, and a log of that would alarm whoever is watching.
    start_logging(logging.ERROR, "Warning:")
    site = open_home(home)
    if file == _STREAM and sys.stdout.isatty():
        raise UsageError("A backup is not for a terminal. Name a file.")
    opened = contextlib.nullcontext(sys.stdout.buffer) if file == _STREAM else private_file(file)
    with opened as target, Bar() as bar:
        made = back_up(site, target, actor(), images=images, progress=bar.stage("Copying"))
        target.flush()
    for path in made.left_out:
        warn(f"{path} is not among the home's own files. Copy it to the new unit yourself.")
    if made.missed:
        warn(
            f"Not in the backup: {counted(made.missed, 'instance')}, deleted or sent again "
            "meanwhile, or lost. `discpub doctor` says whether any is lost."
        )
    for name in made.unread_profiles:
        warn(f"Profile {name} is broken, so the folders that it names may not be in the backup.")
    stored = counted(made.instances, "instance") if images else "no images"
    with contextlib.redirect_stdout(sys.stderr if file == _STREAM else sys.stdout):
        say(f"Backed up users and history, {counted(made.site_files, 'site file')} and {stored}.")
        say("The backup holds patients' details and this site's secrets. Keep it safe.")


def restore(
    file: Annotated[Path, typer.Argument(help="The backup; - is a file on standard input.")],
    force: Annotated[
        bool, typer.Option("--force", help="Move aside whatever the home holds already.")
    ] = False,
    home: HomeOption = None,
) -> None:
    """Set this home up from a backup. The appliance must be stopped."""
    from publisher.settings._home import Home
    from publisher.upkeep import _restore

    if file == _STREAM and (sys.stdin.isatty() or not sys.stdin.seekable()):
        raise UsageError("A backup cannot be read from a pipe. Name its file.")
    if file != _STREAM and not file.is_file():
        raise UsageError(f"{file} is not a file. Name one that `discpub backup` made.")
    site = Home(home)
    opened = contextlib.nullcontext(sys.stdin.buffer) if file == _STREAM else file.open("rb")
    with opened as source, Bar() as bar:
        done = _restore.restore(site, source, actor(), force=force, progress=bar.stage("Copying"))
    say(f"Restored the backup of {done.made_at} into {site.path}.")
    if done.set_aside:
        say(f"What was there is now in {done.set_aside}. Delete that when it is no longer needed.")
    say("Run `discpub doctor`: drives and addresses may differ on this unit.")


def locate(
    wanted: Annotated[
        str, typer.Argument(metavar="STUDY", help="A study UID, accession number or patient ID.")
    ],
    as_json: JsonOption = False,
    home: HomeOption = None,
) -> None:
    """Say which discs hold a study, even one that has since been deleted."""
    from publisher.upkeep import _history

    with open_queue(open_home(home)) as queue:
        views = _history.locate(queue, wanted)
    if as_json:
        say_json(views)
        return
    rows = [
        (
            names([each]),
            f"{each['date']} {each['description']}",
            "{disc_id} ({number} of {total})".format(**each)
            + " simulated" * each["simulated"]
            + " de-identified" * each["deidentified"]
            + " recalled" * each["recalled"],
            each["archive_set"] or "",
            each["job"],
            each["recorded_at"][:10],
            each["place"],
        )
        for each in views
    ]
    headings = ("Patient", "Study", "Disc", "Archive set", "Job", "Recorded", "Left")
    table(headings, rows, "No finished disc holds such a study.")


@archive_app.callback(invoke_without_command=True)
def archive(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the numbered sets of archive discs, or order the next."""
    if context.invoked_subcommand:
        return
    from publisher.jobs._site import site_profiles
    from publisher.jobs._views import job_view
    from publisher.upkeep._sets import Sets

    site = open_home(home)
    with open_queue(site) as queue:
        sets = Sets(site, queue, site_profiles(site)).all()
        views = [{"archive_set": each.number, **job_view(queue, each.job)} for each in sets]
    if as_json:
        say_json(views)
        return
    rows = [
        (
            *(each["archive_set"], each["id"], each["state"], each["created_at"][:10]),
            len(each["study_uids"]),
            ", ".join({d["disc_id"] + " (simulated)" * d["simulated"]: 0 for d in each["discs"]}),
        )
        for each in views
    ]
    empty = "No sets yet. Set `schedule` in [archive], or use `discpub archive now`."
    table(("Set", "Job", "State", "Ordered", "Studies", "Discs"), rows, empty)


@archive_app.command()
def now(home: HomeOption = None) -> None:
    """Order a set of everything that is not archived yet."""
    from publisher.jobs._site import site_profiles
    from publisher.upkeep._sets import Sets

    site = open_home(home)
    with open_queue(site) as queue:
        made = Sets(site, queue, site_profiles(site)).run(actor())
    for each in made:
        studies = counted(len(each.job.study_uids), "study", "studies")
        say(f"Archive set {each.number} is job {each.job.id}: {studies}.")
    if not made:
        say("Every complete study is in a set already.")
    elif not site.is_served():
        warn("The appliance is not running. The discs are made once it is.")
