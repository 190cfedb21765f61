"""discpub verify and discpub label."""

from pathlib import Path
from typing import Annotated

import typer

from publisher._errors import DiscpubError, UsageError
from publisher._wording import counted
from publisher.cli._options import HomeOption, open_home
from publisher.cli._terminal import Bar, say, warn


def verify(
    disc: Annotated[
        Path, typer.Argument(metavar="IMAGE_OR_DEVICE", help="An image, a drive or a folder.")
    ],
    home: Annotated[Path | None, typer.Option(hidden=True)] = None,
) -> None:
    """Check a disc: its directory, every file that it lists, and its checksums."""
    from publisher.media._verify import verify_disc

    if not disc.exists():
        raise UsageError(f"{disc} does not exist. Name an image, a drive or a folder.")
    with Bar() as bar:
        result = verify_disc(disc, bar.stage("Reading"))
    say(
        f"Disc {result.volume_id or disc}: {counted(result.patients, 'patient')}, "
        f"{counted(result.studies, 'study', 'studies')}, {counted(result.instances, 'instance')}; "
        f"{counted(result.checksummed, 'file')} compared with checksums."
    )
    for note in result.notes:
        say(note)
    if result.faults:
        heading = f"{counted(len(result.faults), 'fault')}. Do not hand this disc out."
        raise DiscpubError("\n".join([heading, *result.faults]))
    say("OK: no faults.")


def label(
    template: Annotated[
        str, typer.Argument(help="A built-in template, or one in HOME/labels.")
    ] = "standard",
    output: Annotated[Path, typer.Option(metavar="FILE", help="A PNG or PDF file.")] = Path(
        "label.png"
    ),
    recipient: Annotated[str, typer.Option(metavar="WHO", help="Whose copy it is.")] = "",
    home: HomeOption = None,
) -> None:
    """Preview a label template with this site's facility and a made-up patient."""
    from jobprofiles._profile import Profile
    from publisher.jobs._decisions import Decisions
    from publisher.jobs._labelling import facility, make_label
    from publisher.jobs._prepare import Recipe
    from publisher.labels._pdf import label_pdf
    from publisher.labels._sample import sample_facts

    if output.suffix.lower() not in (".png", ".pdf"):
        raise UsageError(f"--output names a .png or .pdf file, not {output}.")
    site = open_home(home)
    recipe = Recipe(Profile(label=template or "standard"), Decisions(), site.settings, site.labels)
    patients = 3 if template.lower() == "multi-patient" else 1
    made = make_label(sample_facts(facility(site.settings), patients=patients), recipe, recipient)
    output.write_bytes(label_pdf(made.png) if output.suffix.lower() == ".pdf" else made.png)
    for warning in made.warnings:
        warn(warning)
    say(f"Wrote {output}")
