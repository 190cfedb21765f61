"""discpub print and discpub printers."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from publisher._errors import DiscpubError, NotFoundError, UsageError
from publisher._wording import counted
from publisher.cli._options import HomeOption, JsonOption, actor, open_home, open_queue
from publisher.cli._terminal import Bar, names, say, say_json, table, warn

if TYPE_CHECKING:
    from publisher.archive._archive import Archive
    from publisher.dicom._instance import Instance
    from publisher.network.film._printing import Plan


def register(app: typer.Typer) -> None:
    app.command("print")(print_)
    app.command()(printers)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def print_(
    context: typer.Context,
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="UID_OR_PATH...",
            help="Studies, series or instances in the archive; or files, folders and ZIPs.",
        ),
    ],
    printer: Annotated[str | None, _option("NAME", "Default: the only one.")] = None,
    preview: Annotated[Path | None, _option("FILE", "Write a .pdf or .png; send nothing.")] = None,
    series: Annotated[str | None, _option("LIST", "Only these series numbers: 2,4-6.")] = None,
    images: Annotated[str | None, _option("LIST", "Only these instance numbers.")] = None,
    frames: Annotated[str | None, _option("LIST", "Only these frames of multi-frames.")] = None,
    films: Annotated[str | None, _option("LIST", "Only these films, as after a jam.")] = None,
    window: Annotated[str | None, _option("C,W", "Centre and width for grey images.")] = None,
    layout: Annotated[str | None, _option("CxR", "Columns by rows, such as 3x4, or auto.")] = None,
    film_size: Annotated[str | None, _option("ID", "Such as 14INX17IN or A4.")] = None,
    orientation: Annotated[str | None, _option("WAY", "portrait or landscape.")] = None,
    copies: Annotated[int | None, _option("N", "How many of each film.")] = None,
    priority: Annotated[str | None, _option("LEVEL", "high, med or low.")] = None,
    medium: Annotated[str | None, _option("TYPE", "Such as 'BLUE FILM' or PAPER.")] = None,
    destination: Annotated[str | None, _option("BIN", "Such as MAGAZINE or PROCESSOR.")] = None,
    magnification: Annotated[str | None, _option("TYPE", "Such as CUBIC or NONE.")] = None,
    smoothing: Annotated[str | None, _option("TYPE", "In the printer's own terms.")] = None,
    border_density: Annotated[str | None, _option("D", "BLACK, WHITE or 100 x OD.")] = None,
    empty_density: Annotated[str | None, _option("D", "Of places without an image.")] = None,
    min_density: Annotated[int | None, _option("N", "Of white, as 100 x OD.")] = None,
    max_density: Annotated[int | None, _option("N", "Of black, as 100 x OD.")] = None,
    trim: Annotated[bool | None, typer.Option(help="A box around the page.")] = None,
    polarity: Annotated[str | None, _option("WAY", "normal or reverse.")] = None,
    configuration: Annotated[str | None, _option("TEXT", "In the printer's own terms.")] = None,
    home: HomeOption = None,
) -> None:
    """Print images on a DICOM film printer, or preview the films."""
    from publisher.jobs._spool import scratch_folder
    from publisher.network.film import _printing as printing
    from publisher.settings._film import FilmSettings

    site = open_home(home)
    if preview and preview.suffix.lower() not in (".pdf", ".png"):
        raise UsageError("The name of a preview must end in .pdf or .png.")
    name, defaults = "", None
    if printer or site.settings.printers or not preview:
        name, defaults = printing.choose_printer(site.settings, printer)
    # The options from --layout to --configuration have the names of their settings.
    changes = {key: context.params.get(key) for key in FilmSettings.model_fields}
    settings = printing.film_settings(defaults, changes)
    in_series, in_images = _chooser(series, "--series"), _chooser(images, "--images")
    in_frames, in_films = _chooser(frames, "--frames"), _chooser(films, "--films")
    levels = _window(window)
    with open_queue(site) as queue, scratch_folder(site) as scratch, Bar() as bar:
        found = _find(queue.archive, sources, scratch, bar)
        chosen = [
            each for each in found if in_series(each.series.number) and in_images(each.number)
        ]
        wanted = {
            each.sop_uid: list(filter(in_frames, range(1, each.frames + 1)))
            for each in chosen
            if frames and each.frames > 1 and not each.defect
        }
        facility = site.settings.facility.name
        plan = printing.plan_films(
            chosen, settings, frames=wanted, window=levels, facility=facility
        )
        numbers = list(filter(in_films, range(1, len(plan.films) + 1)))
        if not numbers:
            raise UsageError(f"--films: choose from 1 to {len(plan.films)}.")
        _describe(plan, numbers)
        database = queue.archive.database
        if preview:
            written = _write_previews(plan, numbers, preview, bar)
            shown = [plan.film(number) for number in numbers]
            printing.audit_films(database, actor(), "saved film preview", shown, "not printed")
            say(f"Wrote {', '.join(map(str, written))}. Nothing was sent.")
            return
        progress = bar.stage("Printing")
        printed = printing.print_films(
            site, database, name, plan, actor(), numbers=numbers, progress=progress, warn=warn
        )
    each = f", {settings.copies} copies of each" if settings.copies > 1 else ""
    say(f"Printer {name} has accepted {counted(len(printed.films), 'film')}{each}.")


def printers(as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the film printers, and ask each for its status."""
    from concurrent.futures import ThreadPoolExecutor

    from publisher.network.film._printing import PrinterStatus, printer_status

    settings = open_home(home).settings

    def view(name: str) -> dict[str, object]:
        try:
            status = printer_status(settings, name)
        except DiscpubError as error:
            status = PrinterStatus("UNKNOWN", str(error))
        address = settings.printers[name].model_dump(include={"ae_title", "host", "port"})
        told = dataclasses.asdict(status)
        return told | address | {"name": name, "printer_name": status.name}

    with ThreadPoolExecutor(4) as pool:
        views = list(pool.map(view, settings.printers))
    if as_json:
        say_json(views)
        return
    rows = [
        (
            each["name"],
            "{ae_title} at {host}:{port}".format_map(each),
            "{manufacturer} {model}".format_map(each).strip(),
            each["state"],
            "" if each["info"] == "NORMAL" else each["info"],
        )
        for each in views
    ]
    empty = "No film printers. Add a [printers.NAME] section to discpub.toml."
    table(("Printer", "Address", "Model", "Status", "Detail"), rows, empty)


def _chooser(text: str | None, option: str) -> Callable[[int | None], bool]:
    """Whether a number is in a list such as "1,4-6"."""
    if text is None:
        return lambda number: True
    spans = []
    for part in text.replace(" ", "").split(","):
        match = re.fullmatch("([0-9]{1,12})(?:-([0-9]{1,12}))?", part)
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise UsageError(f"{option}: {text!r} is no list of numbers. Write it like 1,4-6.")
        spans.append(span)
    return lambda number: number is not None and any(number in span for span in spans)


def _window(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        centre, width = map(float, text.split(","))
    except ValueError:
        raise UsageError("--window: give a centre and a width, such as 40,400.") from None
    return centre, width


def _find(archive: "Archive", sources: list[str], scratch: Path, bar: Bar) -> list["Instance"]:
    from publisher.jobs._gather import gather

    found, paths = [], []
    for source in sources:
        if stored := _stored(archive, source):
            found += stored
        elif source and os.path.exists(source):
            paths.append(Path(source))
        else:
            raise NotFoundError(
                f"{source!r} is neither a file nor a study, series or instance in the archive. "
                "`discpub studies` lists the studies."
            )
    for uid in dict.fromkeys(each.study.uid for each in found):
        if lacking := archive.departures(uid):
            warn(f"Study {uid} lacks {counted(len(lacking), 'instance')} that it should have.")
    gathered = gather(paths, scratch, bar.stage("Reading"))
    for line in gathered.unreadable:
        warn(f"Left out {line}")
    for older, newer in gathered.displaced:
        warn(f"Left out {gathered.name(older)}: {gathered.name(newer)} has its UID, and is newer.")
    if gathered.not_dicom:
        say(f"Passed over as not DICOM: {counted(gathered.not_dicom, 'file')}.")
    return found + gathered.instances


def _stored(archive: "Archive", uid: str) -> list["Instance"]:
    if found := archive.instances(uid) or archive.find([uid]):
        return found
    with archive.database.read() as db:
        studies = db.execute(
            "SELECT studies.uid FROM series JOIN studies ON studies.id = series.study"
            " WHERE series.uid = ?",
            (uid,),
        ).fetchall()
    return [i for (study,) in studies for i in archive.instances(study) if i.series.uid == uid]


def _describe(plan: "Plan", numbers: Sequence[int]) -> None:
    from publisher.content._templates import long_date

    rows = []
    for number in numbers:
        film = plan.film(number)
        patient, study = film.first.patient, film.first.study
        who = names([{"patient_name": patient.name, "patient_id": patient.id}])
        what = f"{long_date(study.date)} {study.description}".strip()
        rows.append((number, who, what, "{}x{}".format(*film.grid), len(film.slots)))
    table(("Film", "Patient", "Study", "Layout", "Images"), rows, "")
    for warning in plan.warnings:
        warn(warning)


def _write_previews(plan: "Plan", numbers: Sequence[int], path: Path, bar: Bar) -> list[Path]:
    from publisher.network.film._printing import preview_png, write_pdf

    progress = bar.stage("Drawing")
    written, warnings = [], []
    if path.suffix.lower() == ".pdf":
        with _whole_file(path) as file:
            warnings = write_pdf(plan, file, numbers, progress)
        written.append(path)
    else:
        for done, number in enumerate(numbers):
            progress(done, len(numbers))
            written.append(path.with_stem(f"{path.stem}-{number}") if numbers[1:] else path)
            with _whole_file(written[-1]) as file:
                preview = preview_png(plan, number)
                file.write(preview.png)
            warnings += preview.warnings
    for warning in dict.fromkeys(warnings):
        warn(warning)
    return written


@contextlib.contextmanager
def _whole_file(path: Path) -> Iterator[BinaryIO]:
    """It appears only when complete, and is its owner's alone, since it shows a patient."""
    import tempfile

    if not path.parent.is_dir() or path.is_dir():
        raise UsageError(f"{path} cannot be written. Name a file in a folder that exists.")
    descriptor, partial = tempfile.mkstemp(".part", ".film-", path.parent)
    try:
        with open(descriptor, "wb") as file:
            yield file
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
