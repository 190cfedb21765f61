"""discpub burn: its options. The work is in _burn_run."""

from pathlib import Path
from typing import Annotated

import typer

from publisher._errors import UsageError
from publisher.cli._options import (
    CopiesOption,
    HomeOption,
    MediaOption,
    MixOption,
    ProfileOption,
    RecorderOption,
    open_home,
    profile_with,
)


def burn(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Files, folders, ZIPs or disc images.")
    ],
    profile: ProfileOption = "DEFAULT",
    media: MediaOption = None,
    unconvertible: Annotated[
        str | None, typer.Option(metavar="POLICY", help="hold, keep (as received) or omit.")
    ] = None,
    recorder: RecorderOption = None,
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write disc images here instead.")
    ] = None,
    copies: CopiesOption = None,
    plan: Annotated[bool, typer.Option("--plan", help="Show the discs; write nothing.")] = False,
    mix_patients: MixOption = False,
    split_patients: Annotated[
        bool, typer.Option("--split-patients", help="Divide a study that names several patients.")
    ] = False,
    risky: Annotated[
        str | None,
        typer.Option(
            metavar="POLICY",
            help="When de-identifying, what may show the patient anyway: include or leave-out.",
        ),
    ] = None,
    home: HomeOption = None,
) -> None:
    """Publish files and folders, one patient a disc, with no server."""
    from jobprofiles._validate import validate
    from publisher.cli._burn_run import BurnRun
    from publisher.cli._logging import log_warnings
    from publisher.jobs._decisions import Decisions

    if recorder and output:
        raise UsageError("Give --recorder or --output, not both.")
    log_warnings()
    site = open_home(home)
    recorder = "any" if output else recorder
    _, chosen = profile_with(
        site, profile, media=media, unconvertible=unconvertible, recorder=recorder, copies=copies
    )
    asked = {"mix_patients": mix_patients, "risky": risky or "hold"}
    decisions = validate(Decisions, asked, "The options", site.path)
    BurnRun(site, chosen, decisions, output).run(paths, plan_only=plan, split=split_patients)
