"""A part of the appliance with a life of its own."""

from collections.abc import Sequence
from typing import Protocol

from publisher.network._service import Service


class Part(Protocol):
    """Inherit from this to get the defaults. A part hooks into the core when it is built."""

    @property
    def services(self) -> Sequence[Service]:
        """What the DICOM listener offers on its behalf."""
        return ()

    def start(self, dicom_port: int) -> None:
        """Called once the DICOM listener and the job runner are up."""

    def stop(self) -> None:
        """Returns promptly. What is unfinished is taken up again after a restart."""

    def dead(self) -> list[str]:
        """The names of its threads that have died. Any stops the appliance."""
        return []
