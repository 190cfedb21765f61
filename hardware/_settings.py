"""The `[recorders.NAME]` tables of discpub.toml, one model a driver."""

import codecs
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic.config import JsonDict

DiscMedium = Literal["cd", "dvd", "dvd-dl", "dvd-ram"]
RobotMedium = Literal["cd", "dvd", "dvd-dl"]
Fault = Literal["none", "no-disc", "used-disc", "write-error", "bad-read-back"]

#: Whoever can set these can run a program, so only the settings file may.
_FILE_ONLY: JsonDict = {"file_only": True}
#: The service reads and writes there, so a web form may name only the usual places.
_DRIVE: JsonDict = {"place": "drive"}
_FOLDER: JsonDict = {"place": "folder"}
#: A line break would start a new key in a robot's job file.
_ONE_LINE = r"^[^\x00-\x1f\x7f]*$"

STDIO = "stdio:"


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @field_validator("path", "data_path", "changer", check_fields=False)
    @classmethod
    def _absolute(cls, path: Path | None) -> Path | None:
        if path is not None and not path.is_absolute():
            raise ValueError("give a full path, starting with /")
        return path


class SimulatedSettings(_Table):
    driver: Literal["simulated"] = Field(
        default="simulated", description="Writes disc images into the output folder."
    )
    media: tuple[DiscMedium, ...] = Field(
        default=("cd", "dvd", "dvd-dl"), min_length=1, description="The blanks that it has."
    )
    capacity_mb: float | None = Field(
        default=None,
        gt=0,
        allow_inf_nan=False,
        description="Makes every blank at most this large, in millions of bytes.",
    )
    speed: float = Field(
        default=0,
        ge=0,
        description="Takes as long as a drive of this speed (8 for 8x); 0 does not wait.",
    )
    fault: Fault = Field(default="none", description="A fault to show.")
    fault_burns: int = Field(
        default=0,
        ge=0,
        description="How many burns a write error or bad read-back spoils; 0 is all of them.",
    )


class DriveSettings(_Table):
    """What the two drivers of optical drives share."""

    device: str = Field(
        default="/dev/sr0",
        description="The drive; a name under /dev/disk/by-id stays the same.",
        json_schema_extra=_DRIVE,
    )
    speed: int = Field(
        default=0, ge=0, le=72, description="Writing speed (8 for 8x); 0 leaves it to the drive."
    )
    extra_args: tuple[str, ...] = Field(
        default=(), description="More arguments for the burner.", json_schema_extra=_FILE_ONLY
    )
    timeout_seconds: float = Field(
        default=900,
        gt=0,
        description="A burner or changer that makes no progress for this long is stopped.",
    )
    eject: bool = Field(
        default=True, description="Open the tray of a hand-fed drive when a disc is finished."
    )
    changer: Path | None = Field(
        default=None,
        description="The SCSI generic node of the changer that feeds this drive.",
        json_schema_extra=_DRIVE,
    )
    changer_drive: int = Field(
        default=0, ge=0, description="This drive's number in the changer, from 0."
    )
    changer_media: DiscMedium = Field(
        default="dvd", description="What the changer's discs are taken for until one is loaded."
    )
    reject_slots: tuple[Annotated[int, Field(ge=1)], ...] = Field(
        default=(),
        description="Changer slots kept for bad discs. Without any, the last free slot is used.",
    )

    @field_validator("device")
    @classmethod
    def _full_path(cls, device: str) -> str:
        if not device.removeprefix(STDIO).startswith("/") or "\0" in device:
            raise ValueError("give the drive's full path, such as /dev/sr0")
        return device

    @model_validator(mode="after")
    def _changer_keys(self) -> Self:
        if self.changer is None and (self.reject_slots or self.changer_drive):
            raise ValueError("reject_slots and changer_drive need a changer")
        if self.changer is not None and self.device.startswith(STDIO):
            raise ValueError("a changer cannot feed a stdio: target")
        return self


class CdrecordSettings(DriveSettings):
    driver: Literal["cdrecord"] = Field(
        default="cdrecord", description="Burns CDs and DVDs with a cdrecord-like program."
    )
    program: str = Field(
        default="",
        description="xorriso, cdrskin, wodim or cdrecord, or the path of one; "
        "the first that is installed if empty.",
        json_schema_extra=_FILE_ONLY,
    )


class GrowisofsSettings(DriveSettings):
    driver: Literal["growisofs"] = Field(
        default="growisofs", description="Burns DVDs with growisofs."
    )
    program: str = Field(
        default="growisofs", description="The program to run.", json_schema_extra=_FILE_ONLY
    )

    @field_validator("device")
    @classmethod
    def _no_file(cls, device: str) -> str:
        if device.startswith(STDIO):
            raise ValueError('growisofs writes only to drives; use driver = "cdrecord"')
        return device


class HotFolderSettings(_Table):
    """What the drivers of disc robots share."""

    path: Path = Field(
        description="The folder that the robot's software watches, mounted here.",
        json_schema_extra=_FOLDER,
    )
    robot_path: str = Field(
        default="",
        pattern=_ONE_LINE,
        description="That folder as the robot's PC sees it; the same as path if empty.",
    )
    data_path: Path | None = Field(
        default=None,
        description="Where images and labels are put for the robot; path/discpub if not given.",
        json_schema_extra=_FOLDER,
    )
    robot_data_path: str = Field(
        default="",
        pattern=_ONE_LINE,
        description="data_path as the robot's PC sees it, if it is not under path.",
    )
    media: tuple[RobotMedium, ...] = Field(
        default=("cd",),
        min_length=1,
        description="The blanks in its bins, unless the robot tells us itself.",
    )
    encoding: str = Field(default="cp1252", description="The code page of the robot's PC.")
    poll_seconds: float = Field(default=1, gt=0, description="How often a job is looked at.")
    timeout_seconds: float = Field(
        default=120,
        gt=0,
        description="How long the robot's software may be silent before that is reported.",
    )

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str) -> str:
        try:
            "".encode(encoding)
            return codecs.lookup(encoding).name
        except LookupError:
            raise ValueError("not a known code page; try cp1252") from None


class EpsonSettings(HotFolderSettings):
    driver: Literal["epson"] = Field(default="epson", description="Epson TD Bridge.")
    robot: str = Field(
        default="",
        max_length=64,
        pattern=_ONE_LINE,
        description="The publisher's registered name, if there are several.",
    )
    speed: int = Field(default=0, ge=0, le=48, description="Writing speed; 0 is the robot's own.")
    in_stacker: Literal[1, 2] | None = Field(default=None, description="Where blanks come from.")
    out_stacker: Literal[2, 3, 4] | None = Field(default=None, description="Where discs go.")


class PrimeraSettings(HotFolderSettings):
    driver: Literal["primera"] = Field(default="primera", description="Primera PTBurn.")
    robot: str = Field(
        default="", pattern=_ONE_LINE, description="The robot's name, if there are several."
    )
    speed: int = Field(default=0, ge=0, le=100, description="Writing speed; 0 is the fastest.")
    bins: dict[RobotMedium, Annotated[int, Field(ge=0)]] = Field(
        default={}, description="The BinID of each medium; needed for more than one medium."
    )
    print_quality: int | None = Field(default=None, ge=0, le=4, description="0 low to 4 best.")

    @model_validator(mode="after")
    def _a_bin_for_each(self) -> Self:
        if len(set(self.media)) > 1 and not set(self.media) <= set(self.bins):
            raise ValueError("say which bin holds which medium, as in bins = {cd = 0, dvd = 1}")
        return self


class RimageSettings(HotFolderSettings):
    driver: Literal["rimage"] = Field(default="rimage", description="Rimage Network Publisher.")
    robot_verifies: bool = Field(
        default=False,
        description="Says that the robot is set to compare every disc with its image. "
        "An order cannot ask for that, so without it discs count as not read back.",
    )


class FolderSettings(_Table):
    driver: Literal["folder"] = Field(
        default="folder", description="Writes the disc's files into a folder, as for a USB stick."
    )
    path: Path = Field(description="The folder. It is never created.", json_schema_extra=_FOLDER)
    require_mount: bool = Field(
        default=False,
        description="Write only while something is mounted on the folder, "
        "so that an empty mount point is not taken for the stick.",
    )


RecorderSettings = Annotated[
    SimulatedSettings
    | CdrecordSettings
    | GrowisofsSettings
    | EpsonSettings
    | PrimeraSettings
    | RimageSettings
    | FolderSettings,
    Field(discriminator="driver"),
]
