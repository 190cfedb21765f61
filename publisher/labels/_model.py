"""What a label is asked for with, and what comes back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from publisher._errors import UsageError

DISC_MM = 120.0
CENTRE = DISC_MM / 2
#: Kept clear at hub and rim, because no printer centres a disc exactly.
MARGIN = 1.0
#: The diameters for which the built-in templates have room; the hole itself is 15 mm.
INNER_MM = (15.0, 50.0)
OUTER_MM = (112.0, DISC_MM)


@dataclass(frozen=True, slots=True)
class Ring:
    """Diameters of the printable area. The default suits discs with a clear hub."""

    inner_mm: float = 43.0
    outer_mm: float = 116.0

    def __post_init__(self) -> None:
        for which, value, (least, most) in (
            ("inner", self.inner_mm, INNER_MM),
            ("outer", self.outer_mm, OUTER_MM),
        ):
            if not least <= value <= most:
                raise UsageError(
                    f"The label's {which} diameter is {value:g} mm. Give the diameter of the "
                    f"disc's printable area, from {least:g} to {most:g} mm."
                )

    def left_edge(self, y: float) -> float:
        """Where the ring begins at `y` mm from the top, clear of the rim."""
        return CENTRE - math.sqrt(max((self.outer_mm / 2 - MARGIN) ** 2 - (y - CENTRE) ** 2, 0))


@dataclass(frozen=True, slots=True)
class LabelText:
    """What a technician may word. The patient's identity always comes from the images."""

    title: str = ""
    note: str = ""
    #: By Study Instance UID: what replaces that study's description, unless it is blank.
    studies: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Label:
    #: Square, covering the whole disc, with its resolution recorded.
    png: bytes
    #: Free of patient details, so fit for the log.
    warnings: tuple[str, ...] = ()
