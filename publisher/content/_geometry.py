"""Where a frame lies in the patient, how large its pixels are, and how far that can be trusted."""

import math
from dataclasses import dataclass

from publisher.content._attributes import Attributes

_PROJECTIONS = frozenset({"CR", "DX", "MG", "XA", "RF", "IO", "PX", "RG", "RTIMAGE"})
_SECTIONS = frozenset({"CT", "MR", "PT"})
#: Spacings that are not in the patient, with what the viewer calls each (PS3.3 10.7).
_OTHER_SPACINGS = (
    ("ImagerPixelSpacing", "detector"),
    ("ImagePlanePixelSpacing", "detector"),
    ("NominalScannedPixelSpacing", "film"),
)
#: The letters of each patient axis, negative end first (PS3.3 C.7.6.2.1.1).
_AXES = ("RL", "AP", "FH")
_CENTIMETRES = 3

Pair = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Scale:
    #: Millimetres from column to column and from row to row: the reverse of DICOM's order.
    spacing: Pair | None
    #: "patient", "calibrated", "detector", "film", "unverified"; empty without a spacing.
    basis: str
    #: A pixel's height over its width.
    aspect: float


def scale(frame: Attributes) -> Scale:
    spacing, basis = _spacing(frame)
    shape = spacing or _pair(frame, "PixelAspectRatio") or (1, 1)
    aspect = shape[1] / shape[0]
    return Scale(spacing, basis, aspect if 1 / 50 <= aspect <= 50 else 1)


def _spacing(frame: Attributes) -> tuple[Pair | None, str]:
    stated = _pair(frame, "PixelSpacing")
    others = [(pair, basis) for key, basis in _OTHER_SPACINGS if (pair := _pair(frame, key))]
    if not stated:
        return others[0] if others else (None, "")
    if frame.text("PixelSpacingCalibrationType"):
        return stated, "calibrated"
    if others:
        # PS3.3 10.7.1.1: a Pixel Spacing that differs has been corrected in some way. Rounding
        # to fewer digits is no correction.
        pair, basis = others[0]
        same = all(math.isclose(a, b, rel_tol=0.005) for a, b in zip(stated, pair, strict=True))
        return stated, basis if same else "calibrated"
    modality = frame.text("Modality")
    tomosynthesis = frame.text("SOPClassUID").startswith("1.2.840.10008.5.1.4.1.1.13.")
    projection = (modality in _PROJECTIONS and not tomosynthesis) or (
        modality == "CT" and "LOCALIZER" in frame.texts("ImageType")
    )
    # A screen capture often carries the spacing of the image that it was made from, at any zoom.
    captured = f"{frame.text('SOPClassUID')}.".startswith("1.2.840.10008.5.1.4.1.1.7.")
    section = bool(_cosines(frame)) or modality in _SECTIONS
    return stated, "patient" if section and not projection and not captured else "unverified"


def _pair(frame: Attributes, key: str) -> Pair | None:
    values = frame.numbers(key)
    return (values[1], values[0]) if len(values) == 2 and min(values) > 0 else None


def regions(frame: Attributes) -> list[list[float]]:
    """Ultrasound regions that show space: left, top, right, bottom, then mm a column and a row."""
    found = []
    for item in frame.items("SequenceOfUltrasoundRegions"):
        units = [item.integer(f"PhysicalUnits{axis}Direction") for axis in "XY"]
        steps = [abs(item.number(f"PhysicalDelta{axis}")) * 10 for axis in "XY"]
        if units == [_CENTIMETRES] * 2 and all(steps):
            ends = ("MinX0", "MinY0", "MaxX1", "MaxY1")
            found.append([*(item.number(f"RegionLocation{end}") for end in ends), *steps])
    return found


def sides(frame: Attributes) -> list[str]:
    """The patient's directions towards the image's right and bottom edges, if known."""
    if frame.text("AnatomicalOrientationType") == "QUADRUPED":
        return []
    if cosines := _cosines(frame):
        return [_letters(cosines[:3]), _letters(cosines[3:])]
    stated = frame.texts("PatientOrientation")
    known = len(stated) == 2 and all(s and set(s) <= set("".join(_AXES)) for s in stated)
    return stated if known else []


def _letters(direction: list[float]) -> str:
    axes = sorted(range(3), key=lambda axis: -abs(direction[axis]))
    return "".join(_AXES[a][direction[a] > 0] for a in axes if abs(direction[a]) > 0.25)


@dataclass(frozen=True, slots=True)
class Plane:
    name: str = ""
    #: Equal for parallel frames that are the same way up.
    key: str = ""
    #: Millimetres along the normal.
    location: float | None = None


def plane(frame: Attributes) -> Plane:
    if not (cosines := _cosines(frame)):
        return Plane()
    a, b, c, d, e, f = cosines
    normal = (b * f - c * e, c * d - a * f, a * e - b * d)
    axis = max(range(3), key=lambda each: abs(normal[each]))
    name = ("Sagittal", "Coronal", "Axial")[axis] if abs(normal[axis]) > 0.8 else "Oblique"
    position = frame.numbers("ImagePositionPatient")
    location = None
    if len(position) == 3:
        along = sum(p * n for p, n in zip(position, normal, strict=True))
        location = round(along if normal[axis] > 0 else -along, 2)
    return Plane(name, ",".join(str(round(cosine * 50)) for cosine in cosines), location)


def _cosines(frame: Attributes) -> list[float]:
    values = frame.numbers("ImageOrientationPatient")
    if len(values) == 6 and all(abs(math.hypot(*v) - 1) < 0.05 for v in (values[:3], values[3:])):
        return values
    return []
