"""The services that registered peers may use."""

from collections.abc import Sequence

from publisher.jobs._core import Core
from publisher.network._part import Part
from publisher.network._sending import clear_leftovers
from publisher.network._service import Service
from publisher.network.inbound._commitment import CommitmentService
from publisher.network.inbound._media import MediaService
from publisher.network.inbound._query import QueryService
from publisher.network.inbound._reporter import Reporter
from publisher.network.inbound._retrieve import GetService, MoveService


class Inbound(Part):
    def __init__(self, core: Core) -> None:
        home, archive = core.home, core.archive
        clear_leftovers(archive)
        self._reporter = Reporter(home, archive)
        self._services = (
            QueryService(home, archive),
            MoveService(home, archive),
            GetService(home, archive),
            CommitmentService(home, archive.database, self._reporter),
            MediaService(core),
        )

    @property
    def services(self) -> Sequence[Service]:
        return self._services

    def start(self, dicom_port: int) -> None:
        self._reporter.start()

    def stop(self) -> None:
        self._reporter.stop()

    def dead(self) -> list[str]:
        return [] if self._reporter.alive() else ["Storage Commitment"]
