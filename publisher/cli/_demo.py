"""discpub demo."""

import logging
import secrets
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from publisher._errors import DiscpubError, UsageError
from publisher._wording import counted
from publisher.cli._serve import announce, stop_on_signals
from publisher.cli._terminal import megabytes, names, say

if TYPE_CHECKING:
    from publisher.appliance import Appliance

_AUTOMATIC_STUDIES = 3
_USER = "demo"


def demo(
    exit_: Annotated[bool, typer.Option("--exit", help="Stop once the discs are done.")] = False,
    home: Annotated[
        Path | None, typer.Option(metavar="DIR", help="An empty folder, not a temporary one.")
    ] = None,
) -> None:
    """Start an appliance in a scratch home, send it sample studies, and show the discs."""
    from publisher.appliance import Appliance
    from publisher.cli._logging import start_logging
    from publisher.cli._phantoms import write_demo_studies
    from publisher.console._accounts import Role
    from publisher.jobs._states import OPEN, State
    from publisher.settings._home import Home

    start_logging(logging.WARNING)
    if home and home.exists() and any(home.iterdir()):
        raise UsageError(f"{home} is not empty. The demo keeps its made-up patients to itself.")
    scratch = Home(home or Path(tempfile.mkdtemp(prefix="discpub-demo-")))
    scratch.settings_file.write_bytes(Path(__file__).with_name("demo.toml").read_bytes())
    (scratch.profiles / "AUTO.toml").write_text('quiet_seconds = 1\nrecorder = "Front desk"\n')
    (scratch.profiles / "DEFAULT.toml").write_text("quiet_seconds = 1\n")
    appliance = Appliance(scratch)
    stop = stop_on_signals(appliance)
    with appliance:
        # Nobody learns the password: the link logs this user in.
        accounts = appliance.console.context.accounts
        accounts.add_user(_USER, Role.ADMINISTRATOR, secrets.token_urlsafe(), _USER)
        announce(appliance)
        say()
        with tempfile.TemporaryDirectory(dir=scratch.spool) as folder:
            studies = write_demo_studies(Path(folder))
            sendings = {
                "AUTO": studies[:_AUTOMATIC_STUDIES],
                "DEFAULT": studies[_AUTOMATIC_STUDIES:],
            }
            for title, some in sendings.items():
                say(f"Sending to {title}: {', '.join(each.description for each in some)}")
                _send([file for each in some for file in each.files], appliance.dicom.port, title)
        say(
            "Studies sent to AUTO become discs once they are quiet; DEFAULT waits for a technician."
        )

        def finished() -> bool:
            at_work = OPEN - {State.HELD, State.FAILED}
            return not appliance.archive.arrivals.pending() and not appliance.queue.jobs.any_in(
                at_work
            )

        appliance.run(stop, finished)
        if stop.is_set():
            return
        _show_discs(appliance)
        if not exit_:
            _keep_a_drive_busy(appliance)
            say("\nStill running; Ctrl-C stops it. Open the console, logged in:")
            say(f"  {appliance.console.login_link(_USER)}")
            appliance.run(stop)


def _keep_a_drive_busy(appliance: "Appliance") -> None:
    from publisher.jobs._site import adjusted

    archive = appliance.archive
    largest = max(archive.studies(), key=lambda each: each.size)
    name, profile = appliance.profiles.named("DEFAULT")
    changes = {"recorder": "Back office", "recipients": ("patient", "physician", "legal")}
    profile = adjusted(appliance.home, profile, changes, "The demo")
    appliance.queue.submit(archive.instances(largest.study.uid), name, profile, _USER)


def _send(files: Sequence[Path], port: int, called_ae: str) -> None:
    from pynetdicom.presentation import build_context

    from publisher.dicom._scan import read_instance
    from publisher.network._association import StoredInstance
    from publisher.network._outgoing import Destination, associate
    from publisher.settings._dicom import DicomSettings

    instances = [read_instance(file) for file in files]
    contexts = [build_context(*c) for c in {(i.sop_class, i.transfer_syntax) for i in instances}]
    modality = DicomSettings(ae_title="DEMO_MODALITY")
    with associate(modality, Destination(called_ae, "127.0.0.1", port), contexts) as link:
        for instance in instances:
            answer = link.send_c_store(StoredInstance(instance))
            if answer.get("Status") != 0:
                cause = answer.get("ErrorComment", "no answer came")
                raise DiscpubError(f"A demo image was not stored: {cause}.")


def _show_discs(appliance: "Appliance") -> None:
    from publisher.jobs._states import State
    from publisher.jobs._views import patient_view

    queue, output = appliance.queue, appliance.home.output
    for job in reversed(queue.jobs.all()):
        if job.state != State.DONE:
            raise DiscpubError(f"Job {job.id} is {job.state}: {job.reason}")
        studies = counted(len(job.study_uids), "study", "studies")
        patient = names(map(patient_view, job.patients))
        say(f"\n{patient}: {studies}, {counted(job.instances, 'instance')}")
        for copy in queue.discs.of_job(job.id):
            disc = copy.disc
            say(f"  Simulated {disc.medium.upper()} {disc.id}, {megabytes(disc.size)}, read back")
            say(f"  Image  {output / copy.token}.iso\n  Label  {output / copy.token}.png")
