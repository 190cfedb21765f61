"""The commands for orders and reports."""

import typer


def register(app: typer.Typer) -> None:
    pass
