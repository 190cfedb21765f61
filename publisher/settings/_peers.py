"""The sections that name other DICOM systems and say how we call them."""

from typing import Literal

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
    search: bool = Field(default=True, description="Include it in a search that names no peer.")
    query_model: Literal["study", "patient"] = Field(
        default="study", description="Query and retrieve with Study Root or Patient Root."
    )
    retrieve: Literal["move", "get"] = Field(
        default="move", description="C-MOVE, for which it must know this appliance, or C-GET."
    )
    character_set: str = Field(
        default="",
        description="The Specific Character Set of our queries, and of answers that name none.",
    )
    timeout: float = Field(
        default=30, gt=0, le=3600, description="Seconds to wait for a connection or an answer."
    )
    retrieve_timeout: float = Field(
        default=300, gt=0, le=86400, description="Seconds for which a retrieval may stand still."
    )
    echo_first: bool = Field(default=False, description="Test with C-ECHO before sending to it.")
    commitment: bool = Field(
        default=False, description="Ask it for Storage Commitment of what was sent."
    )
    commitment_timeout: float = Field(
        default=3600, gt=0, description="Seconds to wait for its commitment report."
    )
    retry_seconds: float = Field(
        default=10, gt=0, le=900, description="The first pause after a failure; later ones double."
    )
    retry_hours: float = Field(
        default=72, ge=0, description="How long a route is tried before it counts as failed."
    )

    @field_validator("character_set")
    @classmethod
    def _defined_terms(cls, name: str) -> str:
        if name:
            from pydicom.charset import python_encoding

            if not all(term in python_encoding for term in name.split("\\")):
                raise ValueError("is no Specific Character Set: write it like ISO_IR 100")
        return name


class PeerSections(Table):
    peers: dict[str, PeerSettings] = Field(default_factory=dict)

    @field_validator("peers")
    @classmethod
    def _named_well(cls, peers: dict[str, PeerSettings]) -> dict[str, PeerSettings]:
        check_names(peers)
        return peers
