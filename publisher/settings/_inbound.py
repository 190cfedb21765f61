"""The sections for the services that peers may use."""

from publisher.settings._table import Table


class InboundSections(Table):
    pass
