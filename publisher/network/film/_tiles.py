"""Frames as 12-bit grey at their size on the film, with what their captions say."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from publisher._errors import DiscpubError, UnreadableError
from publisher._progress import Progress
from publisher.content._attributes import Attributes
from publisher.content._display import Display, Table
from publisher.content._geometry import plane, scale, sides
from publisher.content._image import DicomImage
from publisher.dicom._dataset import open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._scan import hash_source
from publisher.dicom._syntaxes import NATIVE_SYNTAXES
from publisher.media._workers import Failed, run_in_workers
from publisher.network.film._plan import Slot, place_of

WHITE = 4095
Grey = NDArray[np.uint16]

_SECONDS = 300
#: Under this display only the overlay planes show.
_DARK = Display(voi=Table(0, np.zeros(1, np.uint8)))
_SIDES = {"L": "Left", "R": "Right", "B": "Both sides"}


class Tile(NamedTuple):
    pixels: Grey
    #: The patient's directions towards the right and bottom edges, if known.
    sides: list[str]
    #: What a reader must not miss, and what may give way in a small caption.
    cautions: list[str]
    details: list[str]


class _Task(NamedTuple):
    instance: Instance
    frames: list[int]
    room: tuple[int, int]
    window: tuple[float, float] | None


def tiles(
    slots: Sequence[Slot],
    room: tuple[int, int],
    window: tuple[float, float] | None,
    progress: Progress,
) -> list[Tile]:
    """One for each slot, as large as fits in `room`: a width and a height in pixels."""
    tasks = [
        _Task(instance, [slot.frame for slot in group], room, window)
        for instance, group in itertools.groupby(slots, lambda slot: slot.instance)
    ]
    # A codec can crash or hang, so it runs in a worker; without one, that is not worth its start.
    coded = [task for task in tasks if task.instance.transfer_syntax not in NATIVE_SYNTAXES]
    decoded = iter(run_in_workers(_attempt, coded, timeout=_SECONDS, progress=progress))
    made: list[Tile] = []
    for task in tasks:
        result = next(decoded) if task in coded else _attempt(task)
        if isinstance(result, Failed):
            raise UnreadableError(
                f"No film can be made of {place_of(task.instance)}: {result.reason.rstrip('.')}. "
                "Nothing was printed. Choose the images again without it."
            )
        made += result
        progress(len(made), len(slots))
    return made


def _attempt(task: _Task) -> list[Tile] | Failed:
    try:
        with open_source(task.instance.path) as source:
            # The header was taken from the file as it was then.
            if hash_source(source) != task.instance.sha256:
                return Failed("its file has changed")
            image = DicomImage(parse_file(source))
            return [_tile(image, frame - 1, task) for frame in task.frames]
    except OSError as error:
        return Failed(f"its file cannot be read ({error.strerror})")
    except DiscpubError as error:
        return Failed(str(error))
    except Exception as error:  # noqa: BLE001 - a library's message could quote a patient
        return Failed(f"it cannot be rendered ({type(error).__name__})")


def _tile(image: DicomImage, index: int, task: _Task) -> Tile:
    frame = image.attributes.frame(index)
    display = image.display(frame)
    colour = image.layout.samples == 3 or display.palette is not None
    if task.window and not colour:
        function = "LINEAR" if task.window[1] >= 1 else "LINEAR_EXACT"
        display = dataclasses.replace(display, window=task.window, function=function, voi=None)
    if colour or display.voi:
        grey = np.asarray(image.render(index, display).convert("F")) * (WHITE / 255)
    else:
        grey = _windowed(image, index, display)
    pixels = _fitted(grey, scale(frame).aspect, task.room)
    return Tile(pixels, sides(frame), _cautions(frame, colour), _details(frame, display))


def _windowed(image: DicomImage, index: int, display: Display) -> NDArray[np.float32]:
    """As `DicomImage.render`, but without rounding to a screen's eight bits."""
    level = display.windowed(np.nan_to_num(display.rescale(image.stored(index)[0])))
    grey = np.asarray((1 - level if display.inverse else level) * WHITE, np.float32)
    if image.overlays:
        grey[np.asarray(image.render(index, _DARK)) > 0] = WHITE
    return grey


def _fitted(grey: NDArray[np.float32], aspect: float, room: tuple[int, int]) -> Grey:
    width, height = grey.shape[1], grey.shape[0] * aspect
    zoom = min(room[0] / width, room[1] / height)
    size = max(1, round(width * zoom)), max(1, round(height * zoom))
    resized = np.asarray(Image.fromarray(grey).resize(size, Image.Resampling.BICUBIC))
    return np.asarray(np.rint(resized.clip(0, WHITE)), np.uint16)


def _cautions(frame: Attributes, colour: bool) -> list[str]:
    stated = map(frame.text, ("ImageLaterality", "FrameLaterality", "Laterality"))
    return [
        _SIDES.get(next(filter(None, stated), ""), ""),
        frame.text("ViewPosition")[:16],
        "Lossy" if frame.text("LossyImageCompression") == "01" else "",
        "Colour as grey" if colour else "",
    ]


def _details(frame: Attributes, display: Display) -> list[str]:
    where = plane(frame)
    window = None if display.voi else display.window
    return [
        where.name if where.location is None else f"{where.name} {where.location:z.1f} mm",
        f"C {window[0]:g} W {window[1]:g}" if window else "",
    ]
