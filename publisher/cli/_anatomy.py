"""Pictures of a head, a chest, a hand and a neck, drawn from simple shapes.

Places are in millimetres in the patient's coordinates (PS3.3 C.7.6.2.1.1): x to the left, y to the
back, z to the head. A coordinate is a row, a column or a single value, and numpy spreads it out.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.floating[Any]]
Point = tuple[float, float, float]


class Tissue(IntEnum):
    AIR, FAT, MUSCLE, BONE, MARROW, FLUID, GREY, WHITE, LESION = range(9)


#: What each tissue measures, in the order above: Hounsfield units, then MR signal.
HOUNSFIELD = (-1000, -80, 48, 1300, 650, 6, 40, 27, 72)
T1_SIGNAL = (0, 950, 340, 40, 620, 110, 430, 620, 300)
T2_SIGNAL = (0, 680, 190, 30, 380, 1000, 500, 330, 760)

#: Tissue, centre and half-axes of ellipsoids, each drawn over those before it and mirrored in x.
_Shapes = tuple[tuple[Tissue, Point, Point], ...]
_FACE: _Shapes = (
    (Tissue.FAT, (0, 18, -100), (52, 54, 90)),
    (Tissue.FAT, (0, -36, -52), (60, 58, 72)),
    (Tissue.FAT, (0, -94, -46), (11, 17, 24)),
    (Tissue.FAT, (0, 0, 10), (77, 97, 80)),
    (Tissue.MUSCLE, (0, 18, -100), (46, 47, 88)),
    (Tissue.MUSCLE, (0, -36, -52), (55, 53, 67)),
    (Tissue.MUSCLE, (0, 0, 10), (74, 93.5, 76.5)),
    (Tissue.BONE, (0, -52, -22), (54, 36, 26)),
    (Tissue.BONE, (0, 0, 10), (72, 92, 75)),
    (Tissue.MARROW, (0, 0, 10), (70, 89.5, 72.5)),
    (Tissue.BONE, (0, 0, 10), (68, 87.5, 70.5)),
    *((Tissue.MARROW, (0, 0, z), (13, 9, 7.5)) for z in (-76, -93, -110, -127)),
)
_INSIDE: _Shapes = (
    (Tissue.FLUID, (0, 20, -90), (11, 9, 70)),
    (Tissue.FLUID, (0, 9, -32), (17, 16, 20)),
    (Tissue.WHITE, (0, 20, -80), (6, 4.5, 80)),
    (Tissue.WHITE, (0, 15, -30), (11, 9, 38)),
    (Tissue.WHITE, (0, 8, -32), (15, 13, 14)),
    (Tissue.FLUID, (0, 28, -34), (6, 4, 9)),
    (Tissue.WHITE, (0, 0, 20), (20, 42, 19)),
    (Tissue.GREY, (25, -9, 8), (6, 17, 12)),
    (Tissue.GREY, (10, 11, 7), (10, 15, 10)),
    (Tissue.GREY, (14, -21, 16), (6, 9, 10)),
    (Tissue.FLUID, (7, -22, 19), (4.5, 12, 9)),
    (Tissue.FLUID, (8, 0, 25), (6.5, 29, 7)),
    (Tissue.FLUID, (17, 28, 19), (6, 13, 10)),
    (Tissue.FLUID, (0, 3, 6), (2, 13, 9)),
    (Tissue.BONE, (31, -66, -20), (21, 24, 20)),
    (Tissue.FAT, (31, -68, -20), (17, 22, 16)),
    (Tissue.MUSCLE, (32, -74, -20), (12.5, 12.5, 12.5)),
    (Tissue.FLUID, (32, -74, -20), (11, 11, 11)),
    (Tissue.LESION, (32, -82, -20), (4.5, 2, 4.5)),
    (Tissue.AIR, (6, -68, -42), (4, 26, 17)),
    (Tissue.AIR, (26, -62, -52), (12, 15, 12)),
    (Tissue.AIR, (0, -22, -88), (10, 6, 42)),
    (Tissue.AIR, (8, -83, 6), (7, 2.5, 8)),
)


def grid(count: int, spacing: float) -> tuple[Field, Field]:
    """The centres of a square of pixels about the origin: a row across and a column down."""
    steps = ((np.arange(count) - (count - 1) / 2) * spacing).astype(np.float32)
    return steps[None, :], steps[:, None]


def blur(picture: Field, times: int = 1) -> Field:
    for axis in (0, 1) * times:
        picture = (np.roll(picture, 1, axis) + 2 * picture + np.roll(picture, -1, axis)) / 4
    return picture


def _radius(place: tuple[Field, ...], centre: tuple[float, ...], half: tuple[float, ...]) -> Field:
    """The square of the distance from an ellipsoid's centre; 1 on its surface."""
    terms = [((p - c) / h) ** 2 for p, c, h in zip(place, centre, half, strict=True)]
    terms.sort(key=np.size)
    return np.asarray(sum(terms))


def _ripples(place: tuple[Field, ...], wavelength: float) -> Field:
    """A smooth random field of unit variance, the same at a place from whatever plane it is seen.

    A sum of plane waves falls apart into a row and a column factor, so it is one matrix product.
    """
    random, waves = np.random.default_rng(7), 48
    directions = random.normal(size=(len(place), waves))
    directions *= 2 * np.pi / wavelength / np.linalg.norm(directions, axis=0)
    down = np.exp(1j * random.uniform(0, 2 * np.pi, (1, waves)))
    across = np.ones((1, waves), complex)
    for coordinate, direction in zip(place, directions, strict=True):
        factor = np.exp(1j * coordinate.reshape(-1, 1) * direction)
        if coordinate.size > 1 and coordinate.shape[0] == 1:
            across = across * factor
        else:
            down = down * factor
    left, right = np.hstack([down.real, -down.imag]), np.hstack([across.real, across.imag])
    total = np.einsum("ik,jk->ij", left.astype(np.float32), right.astype(np.float32))
    return np.asarray(total * (2 / waves) ** 0.5)


def head(x: Field, y: Field, z: Field, values: tuple[int, ...]) -> Field:
    """One plane through a head that has a small round lesion in its left frontal lobe."""
    tissue = np.zeros(np.broadcast_shapes(x.shape, y.shape, z.shape), np.uint8)
    mirrored = (np.abs(x), y, z)

    def draw(shapes: _Shapes, place: tuple[Field, ...]) -> None:
        for kind, centre, half in shapes:
            if all(np.abs(p - c).min() < h for p, c, h in zip(place, centre, half, strict=True)):
                tissue[_radius(place, centre, half) < 1] = kind

    draw(_FACE, mirrored)
    cavity = _radius(mirrored, (0, 0, 10), (66, 85.5, 68.5))
    # The floor of the skull is high over the eyes and low under the cerebellum.
    floor = np.interp(y, (-85, -45, -20, 5, 30), (2, -6, -30, -36, -60)).astype(np.float32)
    floor = floor + (mirrored[0] - 34) ** 2 / 90 * (y < 5)
    tissue[(cavity < 1) & (z < floor - 5)] = Tissue.MUSCLE
    inside = (cavity < 1) & (z > floor)
    tissue[inside] = Tissue.FLUID
    folds = np.abs(_ripples((x, y, z), 25))
    brain = inside & (cavity < 0.95) & (z > floor + 2)
    tissue[brain] = Tissue.GREY
    tissue[brain & (cavity < 0.86) & (folds > np.minimum(0.6, (cavity - 0.33) * 3))] = Tissue.WHITE
    tissue[brain & (folds < np.minimum(0.17, (cavity - 0.5) * 0.7))] = Tissue.FLUID
    midline = brain & (_radius((y, z), (0, 5), (44, 36)) > 1) & (z > -15)
    tissue[midline & (mirrored[0] < 2.8)] = Tissue.GREY
    tissue[midline & (mirrored[0] < 0.9)] = Tissue.FLUID
    draw(_INSIDE, mirrored)
    draw(((Tissue.LESION, (35, -36, 26), (9, 9, 9)),), (x, y, z))
    return blur(np.asarray(values, np.float32)[tissue])


def _dome(x: Field, y: Field, centre: tuple[float, float], half: tuple[float, float]) -> Field:
    """How much of an ellipsoid a ray crosses, from 0 to 1."""
    return np.sqrt(np.clip(1 - _radius((x, y), centre, half), 0, None))


def _edge(distance: Field, width: float) -> Field:
    """1 where the distance is positive and 0 where it is negative, with a soft edge."""
    return np.clip(distance / width + 0.5, 0, 1)


def _shaft(distance: Field, radius: Field | float) -> Field:
    """The shadow of a long bone, whose cortex is denser than its marrow."""
    reach = distance / radius
    return np.asarray(_edge(1 - reach, 0.3) * (0.7 + 0.5 * np.minimum(reach, 1) ** 2))


def chest(x: Field, down: Field) -> Field:
    """A chest from the front, as attenuation from 0 to about 1."""
    side = np.abs(x)
    width = np.interp(
        down, (-180, -158, -146, -125, -60, -30, 180), (52, 62, 110, 215, 215, 168, 158)
    )
    body = _edge(width.astype(np.float32) - side, 22)
    diaphragm = 78 + 8 * (x > 0) + (side - 62) ** 2 / 130
    lungs = _edge(1 - _radius((side, down), (52, 70), (88, 205)), 0.14)
    lungs = lungs * _edge(1 - _radius((side, down), (72, 30), (62, 185)), 0.3) ** 0.5
    lungs = lungs * _edge(diaphragm - down, 7)
    heart = np.maximum(
        _dome(x - down * 0.22, down, (10, 52), (62, 58)) ** 0.6,
        _dome(x, down, (16, -52), (19, 20)) ** 0.6,
    )
    lungs = lungs * (1 - 0.9 * heart)
    hilum = np.hypot(side - 30, down + 8)
    bearing = np.arctan2(down + 8, side - 20)
    branches = np.sin(bearing * 19 + 1.3 * _ripples((x, down), 45) + x / 40).clip(0) ** 2
    vessels = (0.13 * branches + 0.16) * np.exp(-hilum / 42) + 0.008 * _ripples((x, down), 7)
    shadow = body * (0.58 + 0.14 * _edge(down - 60, 130)) - lungs * (0.47 - vessels)
    cage = _edge(1 - _radius((side, down), (50, 70), (97, 215)), 0.06)
    for rib in range(10):
        back = -132 + rib * 24 + (side - 45) ** 2 / (130 + rib * 16)
        front = -72 + rib * 28 - (side - 30) ** 2 / 330
        shadow += 0.085 * cage * _shaft(np.abs(down - back), 5.5) * _edge(side - 16, 8)
        shadow += 0.03 * cage * _shaft(np.abs(down - front), 6) * _edge(side - 62, 30)
    collar = np.abs(down + 100 + side * 0.2 + 4 * np.sin(side / 24))
    shadow += 0.13 * _shaft(collar, 6.5) * _edge(side - 20, 5) * _edge(160 - side, 9)
    shadow += 0.17 * _dome(side, down, (172, -100), (24, 25))
    shadow += _edge(17 - side, 5) * (0.09 + 0.05 * _edge(np.abs(down % 24 - 12) - 2, 3))
    shadow -= 0.2 * _edge(7 - side, 5) * _edge(-45 - down, 40)
    return blur(shadow - 0.2 * _dome(x, down, (68, 116), (24, 14)))


#: Each digit's base, its lean in degrees, and the lengths of its bones.
_DIGITS = (
    ((-24, 58), -40, (42, 30, 22)),
    ((-14, 46), -10, (66, 40, 23, 17)),
    ((0, 44), -1, (64, 45, 28, 18)),
    ((12, 46), 8, (57, 42, 26, 18)),
    ((23, 50), 19, (52, 33, 19, 16)),
)
_CARPALS = ((-20, 63), (-11, 54), (1, 55), (15, 57), (-10, 72), (4, 73), (17, 70))


def hand(x: Field, down: Field) -> Field:
    """A right hand, palm down, as attenuation from 0 to about 1."""
    flesh = np.maximum(_dome(x, down, (0, 28), (50, 62)), _dome(x, down, (2, 120), (35, 90)))
    bones = np.zeros_like(flesh)
    for (left, top), lean, lengths in _DIGITS:
        sine, cosine = float(np.sin(np.radians(lean))), float(np.cos(np.radians(lean)))
        along = (x - left) * sine - (down - top) * cosine
        off = np.abs((x - left) * cosine + (down - top) * sine)
        reach = np.hypot(off, along - along.clip(0, sum(lengths) - 5))
        flesh = np.maximum(flesh, 0.7 * np.sqrt(np.clip(1 - (reach / 10) ** 2, 0, None)))
        start = 0
        for order, length in enumerate(lengths):
            part = ((along - start) * 2 / length - 1).clip(-1, 1) ** 2
            radius = (4 - 0.5 * order) * (1 + 0.85 * part) * np.sqrt(1.001 - part**8)
            bones += _shaft(off, radius) * _edge(0.96 - part, 0.06)
            start += length
    for centre in _CARPALS:
        bones += 0.9 * _dome(x, down, centre, (7.5, 9)) ** 0.4
    for middle, half in ((-7, 8), (20, 5)):
        flare = half * (1 + np.exp(-np.abs(down - 84) / 14))
        bones += _shaft(np.abs(x - middle), flare) * _edge(down - 83, 2)
    return blur(0.3 * flesh + bones * (0.46 + 0.025 * _ripples((x, down), 2.5)))


def carotid(x: Field, down: Field, phase: float) -> NDArray[np.uint8]:
    """A colour Doppler frame along an artery, at a phase of the heartbeat from 0 to 1."""
    pulse = float(np.exp(-(((phase - 0.25) / 0.16) ** 2)))
    reach = np.abs(down - 0.12 * x - 1) / (3.2 + 0.35 * pulse)
    layers = 0.3 + 0.13 * np.sin(down * 1.3 + 0.5 * _ripples((x, down), 22)) * (down < -5)
    echo = (layers + 0.55 * np.exp(-(((reach - 1.2) / 0.14) ** 2))) * _edge(reach - 1, 0.1) + 0.02
    speckle = blur(np.random.default_rng(3).rayleigh(0.8, echo.shape) ** 2) ** 0.6
    frame = np.repeat((echo * speckle * np.exp(-(down + 20) / 70))[..., None], 3, axis=2)
    speed = (1 - reach**2) * (0.45 + 0.55 * pulse) + 0.04 * _ripples((x - 30 * phase, down), 3)
    box = _radius((np.maximum(np.abs(x) / 13, np.abs(down - 1) / 8),), (0,), (1,))
    flow = (reach < 0.95) & (box < 1)
    frame[flow] = np.stack([0.45 + speed, 1.7 * speed - 0.75, 0 * speed], axis=2)[flow]
    frame[np.abs(box - 1) < 0.02] = (0.3, 0.8, 0.4)
    return np.asarray(frame.clip(0, 1) * 255, np.uint8)
