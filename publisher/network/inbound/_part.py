"""The services that registered peers may use."""

from publisher.jobs._core import Core
from publisher.network._part import Part
from publisher.network._sending import clear_leftovers


class Inbound(Part):
    def __init__(self, core: Core) -> None:
        self._core = core
        clear_leftovers(core.archive)

    def start(self, dicom_port: int) -> None:
        pass

    def stop(self) -> None:
        pass
