"""The ordinary log: one line an event, and no patient details."""

import logging
import warnings

from publisher.cli._terminal import inert


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return inert(super().formatMessage(record)).replace("\n", " | ")


def start_logging(level: int = logging.INFO, pattern: str = "%(asctime)s %(levelname)s") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(f"{pattern} %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for ours in ("publisher", "jobprofiles", "hardware"):
        logging.getLogger(ours).setLevel(level)
    # These quote the values that they find fault with, and a value may be a name.
    for library in ("pydicom", "pynetdicom"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="pydicom|pynetdicom")
    logging.getLogger("apscheduler").setLevel(logging.ERROR)


def log_warnings() -> None:
    """For a command that a person is watching."""
    start_logging(logging.WARNING, "Warning:")
