"""Rimage Network Publisher: NWP order files, with no status file and no way to stop an order."""

from collections.abc import Set

from hardware._errors import HardwareError
from hardware._recorder import Medium, Order, Phase, Status, Step
from hardware._robot import Made, News, blanks_of, job_lines, media_of, plain, read_text
from hardware._settings import RimageSettings

_MEDIA = {Medium.CD: "CDR", Medium.DVD: "DVDR", Medium.DVD_DL: "DVDR-DL"}


class Rimage:
    software = "Rimage Network Publisher"
    submitted = "NWP"
    label_format = "pdf"

    def __init__(self, name: str, settings: RimageSettings) -> None:
        self._name = name
        self._settings = settings

    def status(self) -> Status:
        media = media_of(self._settings.media)
        return Status(blanks_of(media), media)

    def job(self, order: Order, image: str, label: str | None) -> list[str]:
        pairs = {
            "order_id": order.token,
            "filetype": "IMAGE",
            "file": image,
            "media": _MEDIA[order.medium],
            "copies": 1,
            "label": label,
        }
        return job_lines(pairs, " = ")

    def cancellation(self, token: str) -> None:
        return None

    def remembers(self, token: str) -> bool:
        return False

    def progress(self, order: Order, stages: Set[str], *, cancelled: bool) -> News:
        if "ERR" in stages:
            log = read_text(self._settings.path / f"{order.token}.LOG", self._settings.encoding)
            reason = plain(log[-300:]).rstrip(".") or "see its log for the reason"
            return HardwareError(f"Robot {self._name} made no disc: {reason}.")
        if "DON" in stages:
            return Made(f"in the output of {self._name}", self._settings.robot_verifies)
        if "INP" in stages:
            message = f"Robot {self._name} cannot stop an order it has begun." if cancelled else ""
            return Step(Phase.RECORDING, None, message)
        return None
