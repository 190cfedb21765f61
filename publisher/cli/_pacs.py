"""The commands that work with peers."""

import typer


def register(app: typer.Typer) -> None:
    pass
