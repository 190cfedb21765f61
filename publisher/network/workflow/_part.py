"""The workflow services, each off until it is configured."""

from publisher.jobs._core import Core
from publisher.network._part import Part


class Workflow(Part):
    def __init__(self, core: Core) -> None:
        self._core = core

    def start(self, dicom_port: int) -> None:
        pass

    def stop(self) -> None:
        pass
