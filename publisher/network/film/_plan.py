"""Which image goes on which film. Reads no file."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from publisher._errors import UsageError
from publisher.dicom._dictionary import uid_name
from publisher.dicom._instance import Instance, PatientKey
from publisher.dicom._syntaxes import VIDEO_SYNTAXES
from publisher.labels._shaping import plain
from publisher.network.film._page import Grid, Page
from publisher.settings._film import FilmSettings

#: What `auto` chooses from, for an upright film.
_GRIDS = ((1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (3, 4), (4, 4), (4, 5))
#: `auto` gives each image of these a film of its own.
_LARGE = frozenset({"CR", "DX", "MG", "RG", "PX"})
#: Millimetres: what `auto` stays above, and below what a caption cannot be read.
_GOOD_CELL, _SMALLEST_CELL = 55, 25
_MOST_NAMED = 5


class Slot(NamedTuple):
    instance: Instance
    #: From 1, as on the film.
    frame: int


@dataclass(frozen=True, slots=True)
class Film:
    """Images of one study of one patient."""

    slots: tuple[Slot, ...]
    grid: Grid
    #: "Film 2 of 3" counts within the study, since that is what a reader holds.
    number: int
    of: int

    @property
    def first(self) -> Instance:
        return self.slots[0].instance


class LeftOut(NamedTuple):
    instance: Instance
    reason: str

    def __str__(self) -> str:
        return f"Left out {place_of(self.instance)}: {self.reason}."


@dataclass(frozen=True, slots=True)
class Plan:
    films: tuple[Film, ...]
    settings: FilmSettings
    left_out: tuple[LeftOut, ...]
    #: What a person should read before printing, `left_out` included.
    warnings: tuple[str, ...]
    facility: str
    #: Centre and width, in place of each grey image's own.
    window: tuple[float, float] | None

    def film(self, number: int) -> Film:
        """From 1, through the whole plan."""
        if not 1 <= number <= len(self.films):
            raise UsageError(f"There is no film {number}: choose from 1 to {len(self.films)}.")
        return self.films[number - 1]


class _Pick(NamedTuple):
    instance: Instance
    frames: Sequence[int]


def place_of(instance: Instance) -> str:
    numbers = (("series", instance.series.number), ("image", instance.number))
    known = ", ".join(f"{word} {number}" for word, number in numbers if number is not None)
    return f"{known} ({instance.sop_uid})" if known else f"instance {instance.sop_uid}"


def plan_films(
    instances: Iterable[Instance],
    settings: FilmSettings,
    *,
    frames: Mapping[str, Sequence[int]] | None = None,
    window: tuple[float, float] | None = None,
    facility: str = "",
) -> Plan:
    """`frames` has, by SOP Instance UID, the frames wanted, from 1; without an entry, all."""
    if window and not (all(map(math.isfinite, window)) and window[1] > 0):
        raise UsageError("A window needs a centre, and a width above 0.")
    studies: dict[tuple[PatientKey, str], list[_Pick]] = {}
    left_out = []
    for instance in sorted(dict.fromkeys(instances), key=_order):
        wanted = (frames or {}).get(instance.sop_uid)
        if reason := _unprintable(instance) or _missing_frames(instance, wanted):
            left_out.append(LeftOut(instance, reason))
        else:
            pick = _Pick(instance, wanted or range(1, instance.frames + 1))
            studies.setdefault((instance.patient_key, instance.study.uid), []).append(pick)
    if not studies:
        causes = map(str, left_out[:_MOST_NAMED])
        raise UsageError("\n".join(["There is no image to print. Choose others.", *causes]))
    # A stable sort, which keeps each patient's studies in order of date.
    runs = [list(_runs(studies[key], settings)) for key in sorted(studies, key=lambda k: k[0])]
    _check_count([run for study in runs for run in study], settings)
    films = tuple(film for study in runs for film in _films(study))
    warnings = (*_patient_warnings(list(studies)), *map(str, left_out))
    return Plan(films, settings, tuple(left_out), warnings, facility, window)


def _order(instance: Instance) -> tuple[object, ...]:
    study, series = instance.study, instance.series
    return (
        (study.date, study.time, study.uid),
        (series.number is None, series.number, series.uid),
        (instance.number is None, instance.number, instance.sop_uid),
    )


def _unprintable(instance: Instance) -> str:
    if instance.defect:
        return f"it is not whole ({instance.defect.rstrip('.')})"
    if not instance.frames:
        kind = uid_name(instance.sop_class).replace(" Storage", "") or "a private object"
        return f"it is no image ({kind})"
    if instance.transfer_syntax in VIDEO_SYNTAXES:
        return "it is video"
    if not plain(instance.patient.name + instance.patient.id).strip("^= "):
        return "it has neither a patient's name nor an ID, so its film would be anonymous"
    return ""


def _missing_frames(instance: Instance, wanted: Sequence[int] | None) -> str:
    if wanted is None:
        return ""
    if not all(1 <= frame <= instance.frames for frame in wanted):
        raise UsageError(f"Choose frames from 1 to {instance.frames} of {place_of(instance)}.")
    return "" if wanted else f"none of its {instance.frames} frames was chosen"


def _runs(picks: list[_Pick], settings: FilmSettings) -> Iterator[tuple[Grid, list[_Pick]]]:
    """A study's stretches of images that share a layout."""
    page = Page.of(settings)
    if settings.layout != "auto":
        columns, rows = map(int, settings.layout.split("x"))
        if page.cell_side((columns, rows)) < _SMALLEST_CELL:
            raise UsageError(
                f"{settings.layout} leaves an image less than {_SMALLEST_CELL} mm on "
                f"{settings.film_size}. Choose fewer columns or rows, or a larger film."
            )
        yield (columns, rows), picks
        return
    turned = [grid if page.width <= page.height else (grid[1], grid[0]) for grid in _GRIDS]
    grids = [grid for grid in turned if page.cell_side(grid) >= _GOOD_CELL]
    for large, group in itertools.groupby(picks, lambda p: p.instance.series.modality in _LARGE):
        run = list(group)
        count = 1 if large else _images(run)
        yield next((grid for grid in grids if math.prod(grid) >= count), grids[-1]), run


def _images(picks: list[_Pick]) -> int:
    return sum(len(pick.frames) for pick in picks)


def _check_count(runs: list[tuple[Grid, list[_Pick]]], settings: FilmSettings) -> None:
    films = settings.copies * sum(-(-_images(picks) // math.prod(grid)) for grid, picks in runs)
    if films > settings.max_films:
        raise UsageError(
            f"That would take {films:,} films, and the limit is {settings.max_films}. Choose fewer "
            "images, frames or copies, or a denser layout; or raise the printer's `max_films`."
        )


def _films(runs: list[tuple[Grid, list[_Pick]]]) -> list[Film]:
    sheets = []
    for grid, picks in runs:
        slots = (Slot(pick.instance, frame) for pick in picks for frame in pick.frames)
        while sheet := tuple(itertools.islice(slots, math.prod(grid))):
            sheets.append((sheet, grid))
    return [Film(sheet, grid, n, len(sheets)) for n, (sheet, grid) in enumerate(sheets, 1)]


def _patient_warnings(studies: list[tuple[PatientKey, str]]) -> Iterator[str]:
    if (patients := len({patient for patient, _ in studies})) > 1:
        yield f"The films are of {patients} patients. None share a film; hand them out with care."
    for uid, same in itertools.groupby(sorted(uid for _, uid in studies)):
        if len(list(same)) > 1:
            yield f"The images of study {uid} name different patients. Check which is right."
