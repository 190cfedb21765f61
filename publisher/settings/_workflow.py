"""The `[mpps]`, `[worklist]` and `[hl7]` sections."""

from publisher.settings._table import Table


class WorkflowSections(Table):
    pass
