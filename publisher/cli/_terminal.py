"""Everything the commands print. Text from outside never acts on the terminal."""

import json
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TextIO

from publisher._progress import Progress, unwatched

if TYPE_CHECKING:
    import rich.progress

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: object) -> str:
    return _CONTROL.sub("?", str(text))


def _write(text: str, stream: TextIO | None) -> None:
    if stream is None:  # closed by whoever started us
        return
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _is_terminal(stream: TextIO | None) -> bool:
    return bool(stream and stream.isatty())


def say(text: str = "") -> None:
    _write(inert(text), sys.stdout)


def warn(text: str) -> None:
    _write(f"Warning: {inert(text)}", sys.stderr)


def complain(text: str) -> None:
    _write(f"Error: {inert(text)}", sys.stderr)


def say_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"


def names(patients: Iterable[Mapping[str, Any]]) -> str:
    from publisher.dicom._text import display_name

    return "; ".join(
        f"{display_name(each['patient_name']) or 'No name'} ({each['patient_id'] or 'no ID'})"
        for each in patients
    )


def table(headings: Sequence[str], rows: Sequence[Sequence[object]], empty: str) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if not rows:
        say(empty)
        return
    grid = Table(box=None, pad_edge=False)
    for heading in headings:
        grid.add_column(heading, overflow="fold", no_wrap=heading.endswith("UID"))
    for row in rows:
        grid.add_row(*(Text(inert(cell)) for cell in row))
    console = Console(width=None if _is_terminal(sys.stdout) else 10_000)
    with console.capture() as captured:
        console.print(grid)
    _write("\n".join(line.rstrip() for line in captured.get().splitlines()), sys.stdout)


class Bar:
    """One progress bar on a terminal, for one stage of the work after another."""

    def __init__(self) -> None:
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> Self:
        if _is_terminal(sys.stderr):
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(),
                console=Console(stderr=True, soft_wrap=True),
                transient=True,
                redirect_stdout=_is_terminal(sys.stdout),
            )
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def stage(self, name: str) -> Progress:
        bar = self._bar
        if bar is None:
            return unwatched
        for task in bar.task_ids:
            bar.remove_task(task)
        task = bar.add_task(inert(name), total=None)
        return lambda done, total: bar.update(task, completed=done, total=total or None)
