"""What a DICOM service other than Storage and Verification tells the listener."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from pynetdicom.events import Event, InterventionEvent
from pynetdicom.presentation import PresentationContext

from publisher.network._commands import Command


@dataclass(frozen=True, slots=True)
class Direct:
    """A handler that sends its own responses, where pynetdicom's provider would get them wrong."""

    #: Given the Link, the context, the command and its data set.
    answer: Callable[[Any, PresentationContext, Command, bytes], None]


Handlers = Mapping[InterventionEvent, Callable[[Event], Any] | Direct]


@dataclass(frozen=True, slots=True)
class Caller:
    """The requestor of an association. Titles are printable ASCII, unpadded and maybe empty."""

    title: str
    address: str
    #: The title that it called.
    called: str = ""
    encrypted: bool = False

    def __str__(self) -> str:
        return f"{self.title!r} at {self.address}"


class Service(Protocol):
    """Inherit from this to get the defaults.

    Handlers are pynetdicom's ordinary ones for EVT_C_FIND, EVT_N_ACTION and the like. Each gets
    only requests for its service's SOP classes from callers that the service permits, one at a
    time on a thread of the association's own. `link_of(event).caller` says who is asking.
    """

    @property
    def sop_classes(self) -> Collection[str]: ...

    @property
    def handlers(self) -> Handlers: ...

    def permits(self, caller: Caller) -> bool:
        """Asked once, at negotiation. To anyone else the SOP classes are not supported."""

    @property
    def role(self) -> Literal["scp", "scu"]:
        """Our role (PS3.7 D.3.3.4): "scu" takes reports on an association that the SCP opens.

        Two services may share a SOP class if they handle different events.
        """
        return "scp"

    @property
    def sends_instances(self) -> bool:
        """Whether its callers may take the SCP role for storage classes, as C-GET needs."""
        return False
