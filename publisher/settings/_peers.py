"""The sections that name other DICOM systems and say how we call them."""

from pydantic import Field, field_validator

from publisher.settings._dicom import AeTitle, Network
from publisher.settings._table import Table, check_names


class PeerSettings(Table):
    ae_title: AeTitle = Field(description="The peer's AE title.")
    host: str = Field(min_length=1, description="Its name or address.")
    port: int = Field(default=104, ge=1, le=65535, description="Where it listens.")
    tls: bool = Field(default=False, description="Call it over TLS, as `[dicom.tls]` sets out.")
    addresses: tuple[Network, ...] = Field(
        default=(), description="Addresses or networks that it calls from, beside `host`."
    )


class PeerSections(Table):
    peers: dict[str, PeerSettings] = Field(default_factory=dict)

    @field_validator("peers")
    @classmethod
    def _named_well(cls, peers: dict[str, PeerSettings]) -> dict[str, PeerSettings]:
        check_names(peers)
        return peers
