"""What discpub.toml may say."""

from pathlib import Path

from pydantic import ConfigDict, Field, field_validator

from hardware._settings import RecorderSettings, SimulatedSettings
from publisher.settings._console import ConsoleSettings
from publisher.settings._dicom import DicomSettings
from publisher.settings._film import FilmSections
from publisher.settings._inbound import InboundSections
from publisher.settings._peers import PeerSections
from publisher.settings._table import Table, check_names
from publisher.settings._upkeep import UpkeepSections
from publisher.settings._workflow import WorkflowSections


class FacilitySettings(Table):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str = Field(default="", description="Shown on labels, pages and README.TXT.")
    address: str = Field(default="", description="May have several lines.")
    phone: str = Field(default="", description="Whom a disc's reader can call.")
    logo: Path | None = Field(
        default=None,
        description="An image file for labels.",
        json_schema_extra={"file_only": True},
    )


class LabelSettings(Table):
    inner_mm: float | None = Field(
        default=None, ge=15, le=50, description="Inner diameter of the discs' printable ring."
    )
    outer_mm: float | None = Field(
        default=None, ge=112, le=120, description="Outer diameter of the discs' printable ring."
    )
    printer: str = Field(
        default="",
        description="The CUPS printer for the labels of plain drives; empty only saves a PDF.",
    )
    printer_options: tuple[str, ...] = Field(
        default=(),
        description="Options for that printer, such as `media=CD120`.",
        json_schema_extra={"file_only": True},
    )


class JobSettings(Table):
    keep_images_minutes: float = Field(
        default=60, ge=0, description="How long a finished job's images can still be downloaded."
    )
    stop_seconds: float = Field(
        default=1200, ge=0, description="How long stopping waits for a drive to finish its disc."
    )


class Settings(PeerSections, InboundSections, WorkflowSections, FilmSections, UpkeepSections):
    facility: FacilitySettings = FacilitySettings()
    dicom: DicomSettings = DicomSettings()
    console: ConsoleSettings = ConsoleSettings()
    labels: LabelSettings = LabelSettings()
    jobs: JobSettings = JobSettings()
    recorders: dict[str, RecorderSettings] = Field(default_factory=dict, validate_default=True)

    @field_validator("recorders")
    @classmethod
    def _at_least_one(cls, recorders: dict[str, RecorderSettings]) -> dict[str, RecorderSettings]:
        check_names(recorders, reserved="any")
        return recorders or {"simulated": SimulatedSettings()}
