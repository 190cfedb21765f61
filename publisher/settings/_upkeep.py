"""The sections for housekeeping, alerts and the log."""

from publisher.settings._table import Table


class UpkeepSections(Table):
    pass
