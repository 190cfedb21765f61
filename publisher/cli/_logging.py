"""The ordinary log: one line an event, and no patient details."""

import logging
import warnings
from typing import TYPE_CHECKING

from publisher.cli._terminal import inert

if TYPE_CHECKING:
    from publisher.settings._upkeep import LogSettings

_OURS = ("publisher", "jobprofiles", "hardware")


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return inert(super().formatMessage(record)).replace("\n", " | ")


class _OneLineWithTraceback(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return inert(super().format(record)).replace("\n", " | ")


def start_logging(level: int = logging.INFO, pattern: str = "%(asctime)s %(levelname)s") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(f"{pattern} %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for ours in _OURS:
        logging.getLogger(ours).setLevel(level)
    # These quote the values that they find fault with, and a value may be a name.
    for library in ("pydicom", "pynetdicom"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="pydicom|pynetdicom")
    logging.getLogger("apscheduler").setLevel(logging.ERROR)


def follow_log_settings(settings: "LogSettings") -> None:
    """After `start_logging`. The level is ours alone: libraries stay as quiet as they were."""
    for ours in _OURS:
        logging.getLogger(ours).setLevel(settings.level.upper())
    if settings.syslog:
        from publisher.settings._upkeep import syslog_address
        from publisher.upkeep._syslog import Syslog

        handler = Syslog(syslog_address(settings.syslog))
        handler.setLevel(settings.level.upper())
        handler.setFormatter(_OneLineWithTraceback())
        logging.getLogger().addHandler(handler)


def log_warnings() -> None:
    """For a command that a person is watching."""
    start_logging(logging.WARNING, "Warning:")
