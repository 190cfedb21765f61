"""Single pictures of an instance in any transfer syntax, for the console."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from publisher._errors import UnreadableError
from publisher.content._display import Picture
from publisher.content._geometry import scale
from publisher.content._image import DicomImage, with_square_pixels
from publisher.dicom._dataset import open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._syntaxes import NATIVE_SYNTAXES, VIDEO_SYNTAXES
from publisher.media._workers import Failed, run_in_workers

_SECONDS = 60


class _Task(NamedTuple):
    path: Path
    sop_uid: str
    frame: int
    longest: int


def thumbnail(instance: Instance, size: int = 160, frame: int | None = None) -> bytes | None:
    """A JPEG of at most `size` a side, or None when there is no picture to be had.

    `frame` counts from 0; without it, the middle one.
    """
    try:
        picture = _picture(instance, frame, size)
    except UnreadableError:
        return None
    out = io.BytesIO()
    Image.fromarray(picture).save(out, "JPEG", quality=88)
    return out.getvalue()


def _picture(instance: Instance, frame: int | None, longest: int) -> Picture:
    """With square pixels. Raises UnreadableError when there is no such picture."""
    index = instance.frames // 2 if frame is None else frame
    task = _Task(instance.path.absolute(), instance.sop_uid, index, longest)
    result: Picture | Failed
    if not 0 <= index < instance.frames:
        result = Failed(f"it has {instance.frames} frames")
    elif instance.transfer_syntax in VIDEO_SYNTAXES:
        result = Failed("it is video")
    elif instance.transfer_syntax in NATIVE_SYNTAXES and instance.verbatim:
        # No codec is involved, so nothing can crash, and a worker takes long to start.
        try:
            result = _render(task)
        except Exception as error:  # noqa: BLE001 - as a worker would answer
            result = Failed(str(error))
    else:
        [result] = run_in_workers(_render, [task], timeout=_SECONDS)
    if isinstance(result, Failed):
        raise UnreadableError(
            f"Frame {index + 1} of instance {instance.sop_uid} cannot be shown: {result.reason}."
        )
    return result


def _render(task: _Task) -> Picture:
    with open_source(task.path) as source:
        image = DicomImage(parse_file(source))
        if image.attributes.text("SOPInstanceUID") != task.sop_uid:
            raise UnreadableError("its file now holds another instance")
        frame = image.attributes.frame(task.frame)
        picture = image.render(task.frame, image.display(frame))
        return np.asarray(with_square_pixels(picture, scale(frame).aspect, task.longest))
