"""The command table, and the edge where errors become exit statuses.

Command modules import the product only inside their functions, so that --help is quick.
"""

import os
import sys
from typing import Annotated

import typer

from hardware._errors import HardwareError
from jobprofiles._errors import ConfigError
from publisher import __version__
from publisher._errors import DiscpubError, UsageError
from publisher.cli import (
    _burn,
    _demo,
    _discs,
    _film,
    _jobs,
    _pacs,
    _recorders,
    _serve,
    _studies,
    _upkeep,
    _users,
    _workflow,
)
from publisher.cli._terminal import complain

app = typer.Typer(
    name="discpub",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"discpub {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Turn DICOM studies into labelled, verified discs. Start with `discpub demo`."""


app.command()(_demo.demo)
app.command()(_serve.serve)
app.command()(_burn.burn)
app.command()(_discs.verify)
app.command("import")(_studies.import_)
app.command()(_discs.label)
app.command()(_recorders.profiles)
app.add_typer(_studies.app, name="studies")
app.add_typer(_jobs.app, name="jobs")
app.add_typer(_recorders.app, name="recorders")
for module in (_pacs, _workflow, _film, _users, _upkeep):
    module.register(app)


def _home_last(arguments: list[str]) -> list[str]:
    """--home belongs to the last command named, wherever it was typed."""
    end = arguments.index("--") if "--" in arguments else len(arguments)
    for at, argument in enumerate(arguments[:end]):
        width = 2 if argument == "--home" else argument.startswith("--home=")
        if width and at + width <= end:
            home = arguments[at : at + width]
            return [*arguments[:at], *arguments[at + width : end], *home, *arguments[end:]]
    return arguments


def main() -> None:
    try:
        app(_home_last(sys.argv[1:]), prog_name="discpub")
    except (UsageError, ConfigError) as error:
        complain(str(error))
        sys.exit(2)
    except (DiscpubError, HardwareError) as error:
        complain(str(error))
        sys.exit(1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        sys.exit(1)
