"""Printing on film: all that the command line and the console call.

name, printer = choose_printer(home.settings, "laser")
plan = plan_films(instances, film_settings(printer, {"layout": "3x4"}), facility="St Anne's")
preview_png(plan, 1, longest=1200)                      # or write_pdf(plan, file)
print_films(home, archive.database, name, plan, actor)  # or raises PrintError
printer_status(home.settings, name)
"""

import contextlib
import math
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jobprofiles._errors import ConfigError
from jobprofiles._validate import validate
from publisher._errors import CancelledError, DiscpubError, StorageError, UsageError
from publisher._progress import Progress, unwatched
from publisher.archive._audit import audit
from publisher.archive._database import Database
from publisher.network._errors import PeerError
from publisher.network.film._account import account, listed
from publisher.network.film._attributes import (
    FILM_BOX,
    FILM_SESSION,
    film_box,
    film_session,
    image_box,
)
from publisher.network.film._compose import compose
from publisher.network.film._plan import Film, Plan, plan_films
from publisher.network.film._preview import preview_png, write_pdf
from publisher.network.film._printer import Printer, PrinterStatus, RefusedError
from publisher.network.film._tiles import Grey
from publisher.settings._film import FilmSettings, PrinterSettings
from publisher.settings._home import Home
from publisher.settings._model import Settings
from publisher.settings._table import find_name

__all__ = [
    "Plan",
    "PrintError",
    "Printed",
    "PrinterStatus",
    "audit_films",
    "choose_printer",
    "film_settings",
    "plan_films",
    "preview_png",
    "print_films",
    "printer_status",
    "write_pdf",
]

_MOST_WARNINGS = 100


@dataclass(frozen=True, slots=True)
class Printed:
    #: The numbers, in the plan, of the films that the printer has taken into its queue.
    films: tuple[int, ...]
    warnings: tuple[str, ...]
    #: A film whose order to print went unanswered, and so may come out or not.
    in_doubt: int | None = None


class PrintError(DiscpubError):
    """The printer failed, refused or fell silent. `printed` says how far it got."""

    def __init__(self, message: str, printed: Printed) -> None:
        super().__init__(message)
        self.printed = printed


def choose_printer(settings: Settings, name: str | None = None) -> tuple[str, PrinterSettings]:
    """The printer of that name, or the only one."""
    printers = settings.printers
    if name is None:
        if not printers:
            raise UsageError("There is no printer. Add a [printers.NAME] section to discpub.toml.")
        if len(printers) > 1:
            raise UsageError(f"Say which printer: {', '.join(printers)}.")
        (name,) = printers
    name = find_name(name, printers, "printer")
    return name, printers[name]


def film_settings(printer: FilmSettings | None, changes: Mapping[str, object]) -> FilmSettings:
    """A printer's defaults as a person has changed them. None leaves a key as it is."""
    defaults = printer.model_dump(include=set(FilmSettings.model_fields)) if printer else {}
    given = {key: value for key, value in changes.items() if value is not None}
    try:
        return validate(FilmSettings, defaults | given, "The film's settings", Path())
    except ConfigError as error:
        raise UsageError(str(error)) from error


def printer_status(settings: Settings, name: str, patience: float = math.inf) -> PrinterStatus:
    """Asks the printer. Raises PeerError when it is silent for its timeout, or `patience` s."""
    own = choose_printer(settings, name)[1]
    own = own.model_copy(update={"timeout": min(own.timeout, patience)})
    printer = Printer(own, lambda warning: None)
    with printer.connected(settings, lambda: False, attended=True):
        return printer.status()


def audit_films(
    database: Database, actor: str, action: str, films: Sequence[Film], detail: str
) -> None:
    """One entry for each patient's study, which names its films and their images."""
    studies: dict[object, list[Film]] = {}
    for film in films:
        studies.setdefault((film.first.patient_key, film.first.study.uid), []).append(film)
    for same in studies.values():
        first, images = same[0].first, sum(len(film.slots) for film in same)
        series = {slot.instance.series.uid: None for film in same for slot in film.slots}
        what = f"film {listed([film.number for film in same])} of {same[0].of}; images: {images}"
        text = f"{what}; series: {', '.join(series)}; {detail}"
        audit(database, actor, action, [(first.patient, first.study.uid)], detail=text)


def print_films(
    home: Home,
    database: Database,
    printer: str,
    plan: Plan,
    actor: str,
    *,
    numbers: Sequence[int] = (),
    progress: Progress = unwatched,
    warn: Callable[[str], None] = lambda warning: None,
    note: Callable[[Printed], None] = lambda so_far: None,
) -> Printed:
    """Print these films of the plan, counted from 1, or all. Nothing is ever tried twice.

    Every film is made before the printer is called, so an unreadable image wastes none. `warn`
    gets each warning as it comes, maybe on another thread. `progress` may raise CancelledError.
    `note` is told before each order to print and after its answer, for a record that outlives us.
    """
    site = home.settings
    name, settings = choose_printer(site, printer)
    films = {n: plan.film(n) for n in numbers or range(1, len(plan.films) + 1)}
    run = _Run(plan, films, settings, progress, warn, note)
    where = f"printer: {name}; copies: {plan.settings.copies}; size: {plan.settings.film_size}"
    with run.prepared(home.spool) as pages:
        # Beforehand as well, since the process may not live to see the end.
        audit_films(database, actor, "began printing", list(films.values()), where)
        try:
            run.send(site, pages)
        except PeerError as error:
            raise PrintError(f"{error} {run.account()}", run.printed()) from error
        except CancelledError as error:
            raise CancelledError(f"Printing was stopped. {run.account()}") from error
        finally:
            doubtful = [] if run.in_doubt is None else [run.in_doubt]
            outcomes = {
                "printed": run.accepted,
                "perhaps printed": doubtful,
                "not printed": [n for n in films if n not in (*run.accepted, *doubtful)],
            }
            for action, struck in outcomes.items():
                audit_films(database, actor, action, [films[n] for n in struck], where)
    return run.printed()


class _Run:
    def __init__(
        self,
        plan: Plan,
        films: Mapping[int, Film],
        settings: PrinterSettings,
        progress: Progress,
        warn: Callable[[str], None],
        note: Callable[[Printed], None],
    ) -> None:
        self.accepted: list[int] = []
        self.in_doubt: int | None = None
        self._plan, self._films, self._settings = plan, films, settings
        self._progress, self._tell, self._note = progress, warn, note
        self._warnings: list[str] = []
        self._made = 0

    def printed(self) -> Printed:
        return Printed(tuple(self.accepted), tuple(self._warnings), self.in_doubt)

    def account(self) -> str:
        return account(self._films, self.accepted, self.in_doubt)

    @contextlib.contextmanager
    def prepared(self, spool: Path) -> Iterator[Iterator[Grey]]:
        """The films' pixels in turn, from a file without a name, which no crash leaves behind."""
        with contextlib.ExitStack() as stack:
            kept = []
            try:
                file = stack.enter_context(tempfile.TemporaryFile(dir=spool, buffering=0))
                for film in self._films.values():
                    pixels, warnings = compose(self._plan, film, self._report)
                    packed = zlib.compress(pixels.data, 1)
                    if file.write(packed) < len(packed):
                        raise OSError(0, "the disk is full")
                    kept.append((len(packed), pixels.shape))
                    self._made += 1
                    for warning in warnings:
                        self._warn(warning)
            except OSError as error:
                raise StorageError(
                    f"The films cannot be kept in {spool}: {error.strerror}. Free some space."
                ) from error
            file.seek(0)
            yield (
                np.frombuffer(zlib.decompress(file.read(length)), np.uint16).reshape(shape)
                for length, shape in kept
            )

    def send(self, site: Settings, pages: Iterator[Grey]) -> None:
        settings, omit = self._plan.settings, self._settings.omit
        printer = Printer(self._settings, self._warn)
        with printer.connected(site, self._waiting):
            printer.check()
            session = printer.create_session(film_session(settings, omit))
            try:
                for number, pixels in zip(self._films, pages, strict=True):
                    self._report()
                    box = film_box(settings, omit, session)
                    self._print(
                        printer, number, printer.load_film(box, image_box(settings, pixels))
                    )
                printer.check()
                printer.delete(FILM_SESSION, session)
            except PeerError as error:
                # With every film accepted, only a failure that the printer states is one.
                if printer.failure or len(self.accepted) < len(self._films):
                    raise
                self._warn(f"{error} It had accepted every film by then.")
        with contextlib.suppress(CancelledError):  # There is nothing left to stop.
            self._report()

    def _print(self, printer: Printer, number: int, box: str) -> None:
        printer.check()
        self._report()
        self.in_doubt = number
        self._note(self.printed())
        try:
            printer.print_film(box)
        except RefusedError:
            self.in_doubt = None
            raise
        else:
            self.accepted.append(number)
            self.in_doubt = None
        finally:
            self._note(self.printed())
        printer.delete(FILM_BOX, box)

    def _report(self, *within_a_film: int) -> None:
        self._progress(self._made + len(self.accepted), 2 * len(self._films))

    def _waiting(self) -> bool:
        """Never true: `progress` cancels by raising."""
        self._report()
        return False

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
            self._warnings.append(warning)
            self._tell(warning)
