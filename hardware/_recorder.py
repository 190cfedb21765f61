"""The one interface to everything that makes a disc: drives, changers, robots and folders."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Protocol

SECTOR = 2048


class Medium(StrEnum):
    CD = "cd"
    DVD_RAM = "dvd-ram"
    DVD = "dvd"
    DVD_DL = "dvd-dl"
    USB = "usb"


#: xorriso pads a track with 300 KiB, and DVDs are written in blocks of 16 sectors.
PADDING_SECTORS = 200

#: The sectors that an image may have to fit every make of a medium: CD-R of 80 minutes,
#: formatted DVD-RAM, DVD+R and DVD-R DL.
CAPACITY: Mapping[Medium, int] = {
    Medium.CD: 359_844 - PADDING_SECTORS,
    Medium.DVD_RAM: 2_236_704 - PADDING_SECTORS,
    Medium.DVD: 2_295_104 - PADDING_SECTORS,
    Medium.DVD_DL: 4_171_712 - PADDING_SECTORS,
}


@dataclass(frozen=True, slots=True)
class Blank:
    medium: Medium
    #: The largest image that it takes, with padding already taken off.
    sectors: int


@dataclass(frozen=True, slots=True)
class Supply:
    """A bin, or an ink cartridge."""

    name: str
    #: As the device counts it, for display: "37 discs", "80%".
    amount: str
    low: bool = False


@dataclass(frozen=True, slots=True)
class Status:
    #: What an order could be recorded on right now.
    blanks: tuple[Blank, ...] = ()
    #: What the recorder could take if someone loaded it.
    media: tuple[Medium, ...] = ()
    #: What a person must do first, when it is more than putting in a blank: take a used disc
    #: out, close a cover, plug the drive in. A whole sentence that names the recorder.
    problem: str = ""
    #: A written disc is in the tray.
    holds_disc: bool = False
    #: That disc is rewritable, so that `erase` would make it a blank.
    erasable: bool = False
    supplies: tuple[Supply, ...] = ()
    #: Where the folder driver writes.
    folder: Path | None = None


@dataclass(frozen=True, slots=True)
class Order:
    """One attempt at one physical disc."""

    #: Never used twice; up to 32 of A-Z, 0-9, "-" and "_". Fit for a file name or a robot job ID.
    token: str
    image: Path
    size: int
    sha256: str
    medium: Medium
    #: A square PNG of the whole 120 mm disc.
    label: Path | None = None
    verify: bool = True
    #: The changer slot for the finished disc, instead of the mail slot.
    slot: int | None = None
    #: For the folder driver: the files that may be replaced, with the SHA-256 each must have.
    replaces: Mapping[str, str] = field(default_factory=dict)


class Phase(StrEnum):
    #: The device has taken the order and is held up by something; `message` says what.
    WAITING = "waiting"
    RECORDING = "recording"
    VERIFYING = "verifying"
    LABELLING = "labelling"


@dataclass(frozen=True, slots=True)
class Step:
    phase: Phase
    #: Of this phase, from 0 to 1; None when the device does not tell.
    fraction: float | None = None
    message: str = ""


@dataclass(frozen=True, slots=True)
class Receipt:
    #: Where the disc is, to follow "The disc is": "in the tray of front", "in slot 5 of jukebox".
    place: str
    #: Read back, by the driver or by the robot.
    verified: bool
    #: The recorder dealt with the label, so that nothing else has to print it.
    labelled: bool


Report = Callable[[Step], None]


class Recorder(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def description(self) -> str:
        """Driver and device, for display. A simulated recorder says that it is."""

    @property
    def simulated(self) -> bool: ...

    @property
    def hand_fed(self) -> bool:
        """A person loads and unloads each disc."""

    def status(self) -> Status:
        """Look at the device afresh. Never raises, and never disturbs a burn under way."""

    def record(self, order: Order, report: Report, cancel: threading.Event) -> Receipt:
        """Make one disc, on a blank only, and return when it is finished.

        Raises a HardwareError, whose class says what became of the disc.
        """

    def resume(self, order: Order, report: Report, cancel: threading.Event) -> Receipt | None:
        """After a restart, follow an order that `record` had begun, without writing it again.

        Returns None when its outcome cannot be known, so that a person must look.
        """

    def erase(self) -> None:
        """Blank the rewritable disc in the tray. Called only when a person says so."""
