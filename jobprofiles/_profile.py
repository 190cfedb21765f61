"""A job profile: how the studies sent to one AE title become discs."""

from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

MAX_COPIES = 100


class Profile(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", str_strip_whitespace=True, allow_inf_nan=False
    )

    description: str = Field(default="", description="Shown in lists of profiles.")
    auto_record: bool = Field(
        default=False, description="Make a disc as soon as a study is complete."
    )
    quiet_seconds: float = Field(
        default=60,
        ge=0,
        le=7 * 86400,
        description="A study is complete after this long with nothing new.",
    )
    report_wait_minutes: float = Field(
        default=0,
        ge=0,
        le=30 * 1440,
        description="An automatic disc waits for the final HL7 report until this long after the "
        "study's first instance came.",
    )
    media: Literal["auto", "cd", "dvd", "dvd-dl", "dvd-ram", "usb"] = Field(
        default="auto", description="`auto` takes the smallest medium at hand that fits."
    )
    capacity_mb: float | None = Field(
        default=None,
        gt=0,
        le=1e8,
        description="Put at most this many megabytes (1,000,000 bytes) on a disc.",
    )
    application_profile: Literal["auto", "STD-GEN-DVD-JPEG", "STD-GEN-DVD-J2K"] = Field(
        default="auto",
        description="`auto` decompresses everything; the others keep JPEG or JPEG 2000 as it came.",
    )
    copies: int = Field(default=1, ge=1, le=MAX_COPIES, description="How many of each disc.")
    recipients: tuple[str, ...] = Field(
        default=(),
        max_length=MAX_COPIES,
        description='One copy for each, named on its label: `["patient", "physician", "legal"]`.',
    )
    priority: int = Field(default=0, ge=-100, le=100, description="Higher goes first.")
    recorder: str = Field(default="any", min_length=1, description="A recorder's name, or `any`.")
    slot: int | None = Field(
        default=None,
        ge=1,
        description="The changer slot for the finished disc, instead of the mail slot.",
    )
    attempts: int = Field(
        default=3, ge=1, le=10, description="Blanks to try for one disc before failing."
    )
    group_by: Literal["patient", "study"] = Field(
        default="patient",
        description="Whether a patient's studies that arrive together share a disc.",
    )
    verify: bool = Field(default=True, description="Read each disc back before it counts as done.")
    unconvertible: Literal["hold", "keep", "omit"] = Field(
        default="hold",
        description="What cannot be converted: hold the job, keep it as received, or omit.",
    )
    web_content: bool = Field(
        default=True, description="Add IHE PDI pages with previews and reports."
    )
    viewer: bool = Field(default=True, description="Add the browser viewer.")
    extra_folders: tuple[Path, ...] = Field(
        default=(),
        description="Folders to copy onto every disc, such as a site's own viewer.",
        json_schema_extra={"file_only": True},
    )
    deidentify: bool = Field(
        default=False, description="Apply the PS3.15 basic confidentiality profile."
    )
    encrypt: bool = Field(default=False, description="Put the disc's content in an AES-256 ZIP.")
    label: str = Field(default="standard", min_length=1, description="The label template.")
    forward_to: tuple[str, ...] = Field(
        default=(), description="Peers that get each study once it is complete."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.application_profile != "auto" and self.media in ("cd", "dvd-ram"):
            raise ValueError(
                f"application_profile: {self.application_profile} does not cover {self.media}. "
                'Set media = "dvd", or remove the key'
            )
        if self.media == "usb" and len(self.copy_recipients) > 1:
            raise ValueError("copies: a USB folder takes one copy. Set copies = 1")
        return self

    @property
    def copy_recipients(self) -> tuple[str, ...]:
        """The recipient of each copy; empty for a copy that is for nobody in particular."""
        return self.recipients + ("",) * (self.copies - len(self.recipients))
