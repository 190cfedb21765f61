"""The `[console]` section."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from publisher.settings._table import Table


class ConsoleSettings(Table):
    bind: str = Field(
        default="127.0.0.1", min_length=1, description="Address to listen on; 0.0.0.0 for all."
    )
    port: int = Field(default=8104, ge=0, le=65535, description="TCP port; 0 takes any free one.")
    certificate: Path | None = Field(
        default=None,
        description="PEM file with a certificate and any intermediates. Turns HTTPS on.",
        json_schema_extra={"file_only": True},
    )
    key: Path | None = Field(
        default=None,
        description="PEM file with the unencrypted private key, if not in `certificate`.",
        json_schema_extra={"file_only": True},
    )
    idle_minutes: float = Field(
        default=30, ge=1, le=1440, description="A login ends after this long without use."
    )
    max_upload_mb: float = Field(
        default=10_000, gt=0, le=1e6, description="The largest upload, in millions of bytes."
    )
    max_unpacked_mb: float = Field(
        default=20_000,
        gt=0,
        le=1e6,
        description="The most that the ZIP files and disc images of one upload may unpack to.",
    )

    @model_validator(mode="after")
    def _key_needs_certificate(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("HTTPS needs `certificate` as well as `key`")
        return self
