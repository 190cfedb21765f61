"""discpub studies and discpub import."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from publisher._errors import DiscpubError
from publisher._wording import counted
from publisher.cli._options import HomeOption, JsonOption, actor, open_home, open_queue
from publisher.cli._terminal import Bar, megabytes, names, say, say_json, table, warn

if TYPE_CHECKING:
    from publisher.jobs._completion import Batch

app = typer.Typer()

_StudyArgument = Annotated[str, typer.Argument(metavar="STUDY_UID")]


@app.callback(invoke_without_command=True)
def studies(context: typer.Context, as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the studies in the archive, newest first."""
    if context.invoked_subcommand:
        return
    from publisher.jobs._site import site_profiles
    from publisher.jobs._views import study_views
    from publisher.jobs._waits import with_waits

    def pending() -> "list[Batch]":
        from publisher.network.workflow._pending import stored_batches  # slow, and seldom needed

        return stored_batches(site, queue, profiles)

    site = open_home(home)
    with open_queue(site) as queue:
        profiles = site_profiles(site)
        views = study_views(queue, profiles, queue.archive.studies())
        views = with_waits(views, pending)
    if as_json:
        say_json(views)
        return
    rows = [
        (
            names([each]),
            " ".join(filter(None, (each["date"], *each["modalities"], each["description"]))),
            each["instances"],
            megabytes(each["size"]),
            f"{'burned' if each['burned'] and each['state'] == 'complete' else each['state']} "
            + f"(waits for the {' and the '.join(each['waits_for'])}) " * bool(each["waits_for"])
            + each["reason"],
            each["study_uid"],
        )
        for each in views
    ]
    headings = ("Patient", "Study", "Instances", "Size", "State", "Study UID")
    table(headings, rows, "No studies yet. Send some to `discpub serve`, or `discpub import` them.")


@app.command()
def complete(study_uid: _StudyArgument, home: HomeOption = None) -> None:
    """End a study's quiet period now."""
    with open_queue(open_home(home)) as queue:
        queue.complete_now(study_uid, actor())
    say("The study counts as complete.")


@app.command()
def delete(study_uid: _StudyArgument, home: HomeOption = None) -> None:
    """Remove a study from the archive."""
    with open_queue(open_home(home)) as queue:
        count = queue.delete_study(study_uid, actor())
    say(f"Deleted {counted(count, 'instance')}.")


def import_(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="PATH...", help="Drives, images, ZIPs, folders or files."),
    ],
    home: HomeOption = None,
) -> None:
    """Read another site's disc, image, ZIP or folder into the archive."""
    from publisher.jobs._gather import gather
    from publisher.jobs._import import import_files
    from publisher.jobs._spool import scratch_folder
    from publisher.network.workflow._reports import Reports

    site = open_home(home)
    with open_queue(site) as queue, scratch_folder(site) as scratch, Bar() as bar:
        gathered = gather(paths, scratch, bar.stage("Reading"))
        imported = import_files(queue.archive, gathered, actor(), bar.stage("Importing"))
        for study_uid in {each.study.uid for each in imported.instances}:
            Reports(queue).try_review(study_uid)
    found = counted(len({each.study.uid for each in imported.instances}), "study", "studies")
    say(f"Imported {counted(len(imported.instances), 'instance')} of {found}.")
    if gathered.not_dicom:
        say(f"Passed over as not DICOM: {counted(gathered.not_dicom, 'file')}.")
    for note in gathered.source_notes:
        warn(note)
    if imported.refused:
        heading = f"Not imported: {counted(len(imported.refused), 'file')}."
        raise DiscpubError("\n".join([heading, *imported.refused]))
    if not imported.instances:
        raise DiscpubError("There are no DICOM instances in what you named.")
