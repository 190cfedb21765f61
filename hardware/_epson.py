"""Epson TD Bridge: JDF job files, JCF cancellations and TDBStatus.txt."""

import time
from collections.abc import Set

from hardware._errors import BadDiscError, BurnCancelledError, HardwareError
from hardware._recorder import Medium, Order, Phase, Status, Step, Supply
from hardware._robot import (
    Made,
    News,
    Section,
    blanks_of,
    job_lines,
    media_of,
    number,
    read_sections,
)
from hardware._settings import EpsonSettings

_STATUS_FILE = "TDBStatus.txt"
#: STACKERn_SETTING. STACKERn is how full it is, in per cent.
_OUTPUT, _STACKER_MEDIA = 0, {1: Medium.CD, 4: Medium.DVD, 7: Medium.DVD_DL}
_INKS = {
    "INK_C": "Cyan",
    "INK_M": "Magenta",
    "INK_Y": "Yellow",
    "INK_LC": "Light cyan",
    "INK_LM": "Light magenta",
    "INK_B": "Black",
}
#: STATUS and DETAIL_STATUS of a job, and DRIVEn_STATUS.
_WAITING, _RUNNING, _PAUSED, _COMPLETED, _FAILED, _REJECTED = range(1, 7)
_PUBLISHED, _CANCELLED = (9, 10, 11), 12
_DRIVE_PHASES = {2: Phase.RECORDING, 3: Phase.VERIFYING}
_PRINTING = 2

#: The longest prefix of a code explains it.
_CODES = {
    "SYS": "TD Bridge did not accept the job",
    "SYS002": "TD Bridge cannot reach the robot. Check its cable and power",
    "SYS003": "the robot's PC is out of disk space",
    "JDF": "TD Bridge refused the job file",
    "JDF0100": "the job ID has been used before",
    "JDF02": "TD Bridge does not know which publisher is meant. Check `robot` in the settings",
    "JDF04": "the output stacker is wrong. Check `out_stacker` in the settings",
    "JDF05": "the stacker holds another kind of disc",
    "JDF06": "the speed is not supported. Check `speed` in the settings",
    "JDF13": "TD Bridge cannot use the image",
    "JDF1301": "the image is too large for the disc",
    "JDF1302": "TD Bridge cannot find the image. Check `robot_path` in the settings",
    "JDF1303": "TD Bridge may not read the image. Check the share's permissions",
    "JDF15": "TD Bridge cannot use the label",
    "JDF1501": "TD Bridge cannot find the label. Check `robot_path` in the settings",
    "JDF27": "the input stacker is wrong. Check `in_stacker` in the settings",
    "CAN": "the robot had a fault. See its display",
    "STP": "discs keep failing. Check the blanks, then resume the job at the robot's PC",
    "RTN": "the robot needs attention. See its display",
    "RTN000": "it is out of blanks. Fill the stacker",
    "RTN001": "the output stacker is full. Empty it",
    "RTN002": "the disc cover is open. Close it",
    "RTN003": "the ink cover is open. Close it",
    "RTN004": "an ink has run out. Replace the cartridge",
    "RTN005": "an ink cartridge is missing. Put it in",
    "RTN006": "a stacker is missing. Put it in",
    **dict.fromkeys(("RTN009", "RTN010"), "it picked up two discs at once. Separate the blanks"),
    "RTN012": "it could not pick up a disc. Check the stacker",
    **{f"RTN0{n}": "the maintenance box needs attention" for n in range(14, 18)},
    "HDC000": "a cover is open. Close it",
    "HNW000": "TD Bridge cannot reach the robot. Check its cable and power",
}
_STOPPING_INFO = ("HDC000", "HNW000")


def explain(code: str) -> str:
    prefixes = (code[:length] for length in range(len(code), 2, -1))
    meaning = next((_CODES[p] for p in prefixes if p in _CODES), "see TD Bridge for the reason")
    return f"{meaning} ({code})" if code else meaning


class Epson:
    software = "Epson TD Bridge"
    submitted = "JDF"
    label_format = "bmp"

    def __init__(self, name: str, settings: EpsonSettings) -> None:
        self._name = name
        self._settings = settings
        self._path = settings.path / _STATUS_FILE
        self._modified: float | None = None
        self._alive_at = 0.0

    def status(self) -> Status:
        settings = self._settings
        sections = self._sections()
        publisher = self._publisher(sections, settings.robot)
        if not self._alive():
            return Status(media=media_of(settings.media), problem=self._silent())
        if not publisher:
            problem = (
                f"TD Bridge lists no publisher {settings.robot or 'at all'} for {self._name}. "
                "Register it there, or correct `robot` in the settings."
            )
            return Status(media=media_of(settings.media), problem=problem)
        supplies, told, stocked = [], [], []
        for stacker in range(1, 5):
            use = number(publisher, f"STACKER{stacker}_SETTING")
            level = number(publisher, f"STACKER{stacker}")
            medium = _STACKER_MEDIA.get(use or 0)
            if medium and settings.in_stacker in (None, stacker):
                told.append(medium)
                stocked += [medium] if level != 0 else []
            if level is not None and (medium or use == _OUTPUT):
                title = f"Stacker {stacker} ({medium.upper() if medium else 'output'})"
                supplies.append(Supply(title, f"{level}%", level <= 10 if medium else level >= 90))
        codes = [code for key, code in publisher.items() if key.startswith("INFO")]
        troubles = [explain(code) for code in codes if code in _STOPPING_INFO]
        for key, colour in _INKS.items():
            if (level := number(publisher, key)) is not None:
                supplies.append(Supply(f"{colour} ink", f"{level}%", low=level <= 10))
                if level == 0:
                    troubles.append(f"the {colour.lower()} ink has run out. Replace the cartridge")
        if told and not stocked:
            troubles.append(_CODES["RTN000"])
        media = media_of(told or settings.media)
        blanks = () if troubles else blanks_of(media_of(stocked) or media)
        problem = f"Robot {self._name} cannot work: {troubles[0]}." if troubles else ""
        return Status(blanks, media, problem, supplies=tuple(supplies))

    def job(self, order: Order, image: str, label: str | None) -> list[str]:
        pairs = {
            "JOB_ID": order.token,
            "PUBLISHER": self._settings.robot or None,
            "COPIES": 1,
            "DISC_TYPE": order.medium.upper(),
            "IN_STACKER": self._settings.in_stacker,
            "OUT_STACKER": self._settings.out_stacker,
            "WRITING_SPEED": self._settings.speed or None,
            "COMPARE": "YES" if order.verify else "NO",
            "CLOSE_DISC": "YES",
            "IMAGE": image,
            "LABEL": label,
        }
        return job_lines(pairs, "=")

    def cancellation(self, token: str) -> tuple[str, list[str]]:
        return "JCF", ["[CANCEL]", f"JOB_ID={token}"]

    def remembers(self, token: str) -> bool:
        return token in self._sections()

    def progress(self, order: Order, stages: Set[str], *, cancelled: bool) -> News:
        sections = self._sections()
        job = sections.get(order.token, {})
        state = number(job, "STATUS")
        if state == _COMPLETED and "ERR" not in stages:
            return self._completed(order, job, cancelled)
        if state in (_FAILED, _REJECTED):
            kind = BadDiscError if number(job, "ERRORDISC_NUMBER") else HardwareError
            return kind(f"Robot {self._name} made no disc: {explain(job.get('ERROR', ''))}.")
        if not stages & {"RJD", "INP", "STP"}:
            # DON proves nothing, and the status file lags behind it by some seconds.
            return None
        if not self._alive():
            return Step(Phase.WAITING, message=self._silent())
        if "STP" in stages or state == _PAUSED:
            reason = explain(job.get("ERROR", ""))
            return Step(Phase.WAITING, message=f"Robot {self._name} has paused: {reason}.")
        if state == _WAITING:
            return Step(Phase.WAITING, message=f"The job is in the queue of {self._name}.")
        return self._running(sections, job)

    def _completed(self, order: Order, job: Section, cancelled: bool) -> News:
        """A cancelled job is "completed" too, with no disc made."""
        made, detail = number(job, "COMPLETION_NUMBER"), number(job, "DETAIL_STATUS")
        if made or (made is None and detail in _PUBLISHED):
            stacker = number(job, "OUT_STACKER")
            place = f"in stacker {stacker}" if stacker else "in the output"
            return Made(f"{place} of {self._name}", order.verify)
        if made is None and detail != _CANCELLED:
            return None
        if cancelled:
            return BurnCancelledError(f"Robot {self._name} cancelled the job.")
        return HardwareError(f"The job was cancelled at robot {self._name}, which made no disc.")

    def _running(self, sections: dict[str, Section], job: Section) -> Step:
        # The drives and the printer are not listed by job, so they tell only of a lone one.
        if len(sections.get("ACTIVE_JOB", {})) == 1:
            publisher = self._publisher(sections, job.get("PUBLISHER", ""))
            for drive in ("DRIVE1", "DRIVE2"):
                if phase := _DRIVE_PHASES.get(number(publisher, f"{drive}_STATUS") or 0):
                    percent = number(publisher, f"{drive}_PROGRESS")
                    return Step(phase, None if percent is None else min(1, percent / 100))
            if number(publisher, "PRINTER_STATUS") == _PRINTING:
                return Step(Phase.LABELLING)
        return Step(Phase.RECORDING)

    def _sections(self) -> dict[str, Section]:
        return read_sections(self._path, self._settings.encoding)

    def _publisher(self, sections: dict[str, Section], name: str) -> Section:
        publishers = (body for title, body in sections.items() if title.startswith("PUBLISHER"))
        return next((p for p in publishers if name.upper() in ("", p.get("NAME", "").upper())), {})

    def _alive(self) -> bool:
        """TD Bridge rewrites its file every five seconds, and leaves it behind when it exits."""
        try:
            modified = self._path.stat().st_mtime
        except OSError:
            return False
        if modified != self._modified:
            # The PC's clock may be wrong, so it is trusted only until a change has been seen.
            age = max(0, time.time() - modified) if self._modified is None else 0
            self._modified, self._alive_at = modified, time.monotonic() - age
        return time.monotonic() - self._alive_at < max(self._settings.timeout_seconds, 15)

    def _silent(self) -> str:
        return f"TD Bridge is not updating {self._path} for {self._name}. Start it on its PC."
