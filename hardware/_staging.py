"""Putting an order's image and label where a robot's PC can read them."""

import contextlib
import io
import os
import re
import time
from collections.abc import Callable
from pathlib import Path, PurePosixPath, PureWindowsPath

from hardware import _files
from hardware._errors import HardwareError
from hardware._orders import check_image
from hardware._recorder import Order
from hardware._settings import HotFolderSettings

_DISC_INCHES = 120 / 25.4
_STAGED = re.compile(r"discpub-([A-Z0-9_-]{1,32})\.(iso|bmp|jpg|pdf)")
#: No other appliance that shares the folder can still be copying a file this old.
_ABANDONED_SECONDS = 24 * 3600


def data_folder(settings: HotFolderSettings) -> Path:
    return settings.data_path or settings.path / "discpub"


def as_robot_sees(settings: HotFolderSettings, path: Path) -> str:
    mappings = (
        (data_folder(settings), settings.robot_data_path),
        (settings.path, settings.robot_path),
    )
    for local, remote in mappings:
        if remote and path.is_relative_to(local):
            rest = path.relative_to(local).parts
            if remote.startswith("/") and not remote.startswith("//"):
                return str(PurePosixPath(remote, *rest))
            # "Z:" alone would mean the current folder of that drive.
            return str(PureWindowsPath(remote.rstrip("\\/") + "\\", *rest))
    return str(path)


def convert_label(png: Path, extension: str) -> bytes:
    """The label on white, at the resolution that makes it 120 mm wide."""
    from PIL import Image

    try:
        with Image.open(png) as source:
            picture = Image.new("RGBA", source.size, "white")
            picture.alpha_composite(source.convert("RGBA"))
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise HardwareError(f"The label cannot be read ({error}). Retry the job.") from error
    dpi = picture.width / _DISC_INCHES
    output = io.BytesIO()
    kind = {"bmp": "BMP", "jpg": "JPEG", "pdf": "PDF"}[extension]
    picture.convert("RGB").save(output, kind, dpi=(dpi, dpi), quality=95, subsampling=0)
    return output.getvalue()


def stage(
    folder: Path, order: Order, label_format: str, advance: _files.Advance
) -> tuple[Path, Path | None]:
    folder.mkdir(exist_ok=True)
    label = None
    if order.label:
        label = folder / f"discpub-{order.token}.{label_format}"
        with label.open("wb", buffering=0) as file:
            _files.write_synced(file.fileno(), [convert_label(order.label, label_format)], advance)
    image = folder / f"discpub-{order.token}.iso"
    with order.image.open("rb", buffering=0) as source, image.open("wb", buffering=0) as file:
        _files.write_synced(file.fileno(), _files.chunks(source.fileno(), order.size), advance)
    # The robot compares the disc with this copy, so the copy has to be right.
    if _files.read_back(image, advance) != order.sha256:
        check_image(order)
        raise HardwareError(f"The image was damaged on its way to {folder}. Check that share.")
    return image, label


def remove(folder: Path, token: str) -> None:
    for extension in ("iso", "bmp", "jpg", "pdf"):
        _files.discard(folder / f"discpub-{token}.{extension}")


def sweep(folder: Path, known: Callable[[str], bool]) -> None:
    """Remove patients' images that were left behind for jobs the robot no longer has."""
    with contextlib.suppress(FileNotFoundError):
        for name in os.listdir(folder):
            if match := _STAGED.fullmatch(name):
                age = time.time() - (folder / name).stat().st_mtime
                if age > _ABANDONED_SECONDS and not known(match[1]):
                    _files.discard(folder / name)
