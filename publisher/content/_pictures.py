"""An image's JPEG previews, and what the viewer must know to read its pixels."""

import base64
import bisect
import functools
import io
import json
import zlib
from pathlib import Path

from PIL import Image

from publisher._errors import UnreadableError
from publisher.content import _geometry
from publisher.content._attributes import Attributes
from publisher.content._cache import write_blob
from publisher.content._display import Display, Table
from publisher.content._image import DicomImage, with_square_pixels
from publisher.content._rendition import Frame, Picture
from publisher.media._disc import SECTOR

LONGEST_SIDE = 1600
LONGEST_SIDE_OF_CINE = 1024
MAX_FRAMES = 5000

#: Nine per cent of a 16-bit image, which leaves one for directories, pages and the index.
_BYTES_A_PIXEL = 0.18
#: Small images are seen enlarged, so those that are not CT may take more, up to a CT slice's.
_SMALL_BYTES_A_PIXEL, _SMALL_BYTES = 0.5, 23 * SECTOR
_BEST_QUALITY, _LOWER_QUALITIES = 90, (85, 80, 70, 60, 50, 40, 30)
_COMPONENTS = {
    "P": "Phase",
    "PHASE": "Phase",
    "R": "Real",
    "REAL": "Real",
    "I": "Imaginary",
    "IMAGINARY": "Imaginary",
    "WATER": "Water",
    "FAT": "Fat",
    "IN_PHASE": "In phase",
    "OUT_PHASE": "Out of phase",
    "ADC": "ADC",
}
_CT_CLASSES = "1.2.840.10008.5.1.4.1.1.2"
_PET_UNITS = {"BQML": "Bq/ml", "GML": "g/ml", "CNTS": "counts"}


def make_picture(image: DicomImage, folder: Path, readable: bool) -> Picture:
    """`readable` says that the viewer can take the pixels from the file as they lie there."""
    top, count = image.attributes, image.layout.frames
    if count > 1 and top.element("TotalPixelMatrixColumns"):
        raise UnreadableError("its frames are the tiles of a slide")
    longest = LONGEST_SIDE if count == 1 else LONGEST_SIDE_OF_CINE
    dense = top.text("Modality") == "CT"
    frames: list[Frame] = []
    for index in range(min(count, MAX_FRAMES)):
        frame = top.frame(index)
        if not frames or frame is not top:
            display, scale = image.display(frame), _geometry.scale(frame)
            view, plane = _view(image, frame, display, scale), _geometry.plane(frame)
            # Frames that share one position, such as a dose grid's, are not all at it.
            location = plane.location if count == 1 or frame is not top else None
            place = (plane.name, plane.key, location, _traits(frame))
        picture = with_square_pixels(image.render(index, display), scale.aspect, longest)
        blob = write_blob(folder, f"{index}.jpg", [_jpeg(picture, dense)])
        crc = zlib.crc32(image.frame_bytes(index)) if readable else None
        frames.append(Frame(blob, view, crc, *place))
    start = image.file.data_offset
    return Picture(
        frames=tuple(frames),
        offset=image.position - start if readable else None,
        overlays=tuple((at - start, *rest) for at, *rest in image.overlays),
        rate=_rate(top),
        frame_of_reference=top.text("FrameOfReferenceUID"),
        projection=_projection(top),
    )


def _jpeg(picture: Image.Image, dense: bool) -> bytes:
    """At the best quality that fits the budget; noise that fits at none loses resolution."""
    samples = picture.width * picture.height * (1 if picture.mode == "L" else 2)
    budget = samples * _BYTES_A_PIXEL
    if not dense:
        budget = max(budget, min(samples * _SMALL_BYTES_A_PIXEL, _SMALL_BYTES))
    budget = max(budget // SECTOR, 1) * SECTOR
    while not (jpeg := _best_within(picture, budget)):
        smaller = max(1, picture.width * 3 // 4), max(1, picture.height * 3 // 4)
        picture = picture.resize(smaller, Image.Resampling.BILINEAR)
    return jpeg


def _best_within(picture: Image.Image, budget: float) -> bytes | None:
    encode = functools.cache(functools.partial(_encode, picture))
    if len(encode(_BEST_QUALITY)) <= budget:
        return encode(_BEST_QUALITY)
    at = bisect.bisect_left(_LOWER_QUALITIES, True, key=lambda q: len(encode(q)) <= budget)
    return encode(_LOWER_QUALITIES[at]) if at < len(_LOWER_QUALITIES) else None


def _encode(picture: Image.Image, quality: int) -> bytes:
    out = io.BytesIO()
    # Colour Doppler and annotations are fine detail in the colour channels.
    picture.save(out, "JPEG", quality=quality, subsampling=0)
    return out.getvalue()


def _view(image: DicomImage, frame: Attributes, display: Display, scale: _geometry.Scale) -> str:
    layout = image.layout
    view = {
        "rows": layout.rows,
        "columns": layout.columns,
        "samples": layout.samples,
        "photometric": layout.photometric,
        "planar": image.planar,
        "type": image.type,
        "allocated": layout.bits_allocated,
        "stored": image.bits_stored,
        "highBit": image.high_bit,
        "frameBits": image.frame_bits,
        "slope": display.slope,
        "intercept": display.intercept,
        "modality": _table(display.modality, "<u2"),
        "window": display.window,
        "function": display.function,
        "voi": _table(display.voi, "u1"),
        "inverse": display.inverse,
        "palette": _table(display.palette, "u1"),
        "unit": _unit(frame),
        "aspect": scale.aspect,
        "spacing": scale.spacing,
        "basis": scale.basis,
        "regions": _geometry.regions(frame),
        "sides": _geometry.sides(frame),
        "note": " · ".join(filter(None, (_projection(frame), *_traits(frame)))),
        "lossy": frame.text("LossyImageCompression") == "01",
    }
    return json.dumps(view, separators=(",", ":"), allow_nan=False)


def _table(table: Table | None, kind: str) -> dict[str, object] | None:
    if table is None:
        return None
    entries = base64.b64encode(table.entries.astype(kind).tobytes()).decode()
    return {"first": table.first, "entries": entries}


def _unit(frame: Attributes) -> str:
    stated = frame.text("RescaleType")
    ct = f"{frame.text('SOPClassUID')}.".startswith(f"{_CT_CLASSES}.")
    # PS3.3 C.8.2.1: a CT image without a Rescale Type is in Hounsfield units.
    if ct and not stated and frame.numbers("RescaleIntercept"):
        return "" if "LOCALIZER" in frame.texts("ImageType") else "HU"
    units = frame.text("Units") or frame.text("DoseUnits").capitalize()
    return _PET_UNITS.get(units, units) or ("" if stated == "US" else stated)


def _traits(frame: Attributes) -> tuple[str, ...]:
    traits = []
    if frame.text("Modality") == "MR":
        if echo := frame.number("EffectiveEchoTime") or frame.number("EchoTime"):
            traits.append(f"TE {echo:.3g} ms" if echo < 100 else f"TE {echo:.0f} ms")
        elif number := frame.integer("EchoNumbers"):
            traits.append(f"Echo {number}")
        if values := frame.numbers("DiffusionBValue"):
            traits.append(f"b {values[0]:.0f}")
        kinds = [*frame.texts("ImageType")[2:], frame.text("ComplexImageComponent")]
        traits += dict.fromkeys(_COMPONENTS[kind] for kind in kinds if kind in _COMPONENTS)
    if segment := frame.integer("ReferencedSegmentNumber"):
        traits.append(f"Segment {segment}")
    return tuple(traits)


def _projection(frame: Attributes) -> str:
    side = (
        frame.text("ImageLaterality") or frame.text("FrameLaterality") or frame.text("Laterality")
    )
    words = {"L": "Left", "R": "Right", "B": "Both sides"}.get(side, "")
    return f"{words} {frame.text('ViewPosition') or frame.meaning('ViewCodeSequence')}".strip()


def _rate(top: Attributes) -> float:
    times = [time for time in top.numbers("FrameTimeVector") if time > 0]
    time = top.number("FrameTime") or (sum(times) / len(times) if times else 0)
    rate = top.number("RecommendedDisplayFrameRate") or (time and 1000 / time)
    return round(min(max(rate or top.number("CineRate") or 10, 1), 60), 2)
