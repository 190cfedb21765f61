"""The sections for the services that peers may use."""

from pydantic import Field

from publisher.settings._table import Table


class OutgoingSettings(Table):
    max_associations: int = Field(
        default=3,
        ge=2,
        le=100,
        description="Associations that this appliance opens at once. No peer gets all of them.",
    )


class InboundSections(Table):
    outgoing: OutgoingSettings = OutgoingSettings()
