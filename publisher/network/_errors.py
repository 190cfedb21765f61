"""What can go wrong between us and another DICOM node."""

from publisher._errors import DiscpubError


class PeerError(DiscpubError):
    """The peer cannot be reached, or refuses us."""


class ConnectionLostError(PeerError):
    """The connection is closed or broken."""


class ProtocolError(PeerError):
    """The peer broke the protocol or a stated limit, so the association cannot go on."""
