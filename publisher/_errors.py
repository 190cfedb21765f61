"""The error family. Each message says what happened and what to do.

Only the edges turn an error into a DICOM status, an HTTP status or an exit code. Messages reach
the ordinary log, so they name files and UIDs, never patients.
"""


class DiscpubError(Exception):
    """Base of every error that the product raises on purpose."""


class UsageError(DiscpubError):
    """The command, request or settings are wrong; trying again unchanged cannot help."""


class NotFoundError(UsageError):
    """No such job, study or disc."""


class UnreadableError(DiscpubError):
    """A data set that cannot be parsed to its end, or that has no usable identity."""


class NotDicomError(UnreadableError):
    """A file that is no DICOM instance at all. A DICOMDIR counts as none."""


class StorageError(DiscpubError):
    """The disk is full or cannot be written."""


class AlteredError(DiscpubError):
    """A file no longer has the bytes that it had when it was first read."""


class CancelledError(DiscpubError):
    """Long work stopped because its caller asked for that."""


class HeldError(DiscpubError):
    """Work that cannot go on until a person decides; `choices` name the ways to go on."""

    def __init__(self, reason: str, choices: tuple[str, ...] = ()) -> None:
        super().__init__(reason)
        self.choices = choices
