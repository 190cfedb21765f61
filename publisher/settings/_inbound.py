"""The sections for the services that peers may use."""

from pydantic import Field

from publisher.settings._table import Table


class OutgoingSettings(Table):
    max_associations: int = Field(
        default=3,
        ge=2,
        le=100,
        description=(
            "Associations that this appliance opens at once, not counting stalled ones. "
            "No peer gets all of them."
        ),
    )


class QueryRetrieveSettings(Table):
    enabled: bool = Field(
        default=True, description="Let registered peers search the archive and retrieve from it."
    )
    max_results: int = Field(
        default=10_000, ge=1, description="A query with more matches ends with a failure here."
    )


class CommitmentSettings(Table):
    enabled: bool = Field(
        default=True, description="Take Storage Commitment requests from registered peers."
    )
    wait_seconds: float = Field(
        default=60, ge=0, le=86400, description="How long a request waits for missing instances."
    )
    keep_days: float = Field(
        default=30, gt=0, description="How long committed instances are kept after the report."
    )
    retry_hours: float = Field(
        default=72, ge=0, description="How long a report that cannot be delivered is tried again."
    )


class MediaCreationSettings(Table):
    enabled: bool = Field(default=True, description="Let registered peers order discs.")


class InboundSections(Table):
    query_retrieve: QueryRetrieveSettings = QueryRetrieveSettings()
    commitment: CommitmentSettings = CommitmentSettings()
    media_creation: MediaCreationSettings = MediaCreationSettings()
    outgoing: OutgoingSettings = OutgoingSettings()
