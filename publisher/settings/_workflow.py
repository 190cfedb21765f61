"""The `[mpps]`, `[worklist]` and `[hl7]` sections."""

from typing import Literal

from pydantic import Field, field_validator

from publisher.settings._dicom import AeTitle, Network
from publisher.settings._table import Table


class ModalityService(Table):
    enabled: bool = Field(default=False, description="Offer this service on the DICOM port.")
    addresses: tuple[Network, ...] = Field(
        default=(),
        description="Addresses or networks of the modalities that may use it, beside registered "
        "peers and this machine.",
    )


class MppsSettings(ModalityService):
    wait_minutes: float = Field(
        default=120,
        ge=0,
        le=7 * 1440,
        description="A step in progress keeps its study from completing for this long after its "
        "last message.",
    )
    wrong_entry: Literal["keep", "delete"] = Field(
        default="keep",
        description="What becomes of the files of a step under the wrong worklist entry. Either "
        "way they go on no disc and to no peer.",
    )
    forward_to: tuple[str, ...] = Field(
        default=(), description="Peers that get each accepted message."
    )


class WorklistSettings(ModalityService):
    stations: dict[str, tuple[AeTitle, ...]] = Field(
        default_factory=dict,
        description='Stations for orders that name none, by modality: `{CT = ["CT1", "CT2"]}`. '
        "Other such orders are offered to every station.",
    )


class Hl7Settings(Table):
    enabled: bool = Field(default=False, description="Take orders and reports over MLLP.")
    bind: str = Field(default="127.0.0.1", min_length=1, description="The address to listen on.")
    port: int = Field(default=2575, ge=0, le=65535, description="0 takes any free port.")
    senders: tuple[Network, ...] = Field(
        default=("127.0.0.0/8", "::1"), description="The addresses or networks that may connect."
    )
    max_message_mb: float = Field(
        default=32, gt=0, le=256, description="A larger message is rejected."
    )
    message_seconds: float = Field(
        default=60, gt=0, le=3600, description="How long one message may take to arrive."
    )
    encoding: str = Field(
        default="",
        description="The encoding of messages with an empty MSH-18, such as `cp1251`. Empty tries "
        "UTF-8, then Windows-1252.",
    )
    disc_profile: str = Field(
        default="", description="Orders that do not say otherwise ask for a disc with this profile."
    )
    prefetch_from: str = Field(
        default="",
        description="Orders that do not say otherwise fetch prior studies from this peer.",
    )
    prefetch_to: str = Field(
        default="", description="The peer that gets those studies; empty means this appliance."
    )
    prefetch_studies: int = Field(
        default=3, ge=1, le=100, description="How many prior studies to fetch, newest first."
    )

    @field_validator("encoding")
    @classmethod
    def _can_carry_hl7(cls, encoding: str) -> str:
        try:
            if not encoding or b"MSH|^\r".decode(encoding) == "MSH|^\r":
                return encoding
        except (LookupError, ValueError):
            pass
        raise ValueError(f"{encoding!r} is no encoding for HL7: name one like utf-8 or cp1251")


class WorkflowSections(Table):
    mpps: MppsSettings = MppsSettings()
    worklist: WorklistSettings = WorklistSettings()
    hl7: Hl7Settings = Hl7Settings()
