"""Primera PTBurn: JRQ job files, PTM messages and the files in its Status folder."""

from collections.abc import Set
from pathlib import PureWindowsPath

from hardware._errors import BadDiscError, BurnCancelledError, HardwareError
from hardware._recorder import Order, Phase, Status, Step, Supply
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
from hardware._settings import PrimeraSettings

#: Only the client that sent a job may abort it.
_CLIENT = "discpub"
_BINS = {"DISCSINLEFTBIN": "Left bin", "DISCSINRIGHTBIN": "Right bin"}
_LOW_INK = (5, 6, 7)
#: JobState.
_NOT_STARTED, _SUCCEEDED, _FAILED = 0, 2, 3
#: CurrentStatusState.
_PHASES = {2: Phase.VERIFYING, 3: Phase.LABELLING, 6: Phase.LABELLING, 11: Phase.WAITING}
_ABORTED = 13


class Primera:
    software = "Primera PTBurn"
    submitted = "JRQ"
    label_format = "jpg"

    def __init__(self, name: str, settings: PrimeraSettings) -> None:
        self._name = name
        self._settings = settings

    def status(self) -> Status:
        media = media_of(self._settings.media)
        robots = self._robots()
        if not robots and self._settings.robot and self._read("SystemStatus.txt"):
            problem = (
                f"PTBurn lists no robot {self._settings.robot} for {self._name}. "
                "Switch it on, or correct `robot` in the settings."
            )
            return Status(media=media, problem=problem)
        system = robots[0][0] if robots else {}
        counts = {title: number(system, key) for key, title in _BINS.items()}
        supplies = [
            Supply(title, f"{count} disc{'s' * (count != 1)}", low=count < 5)
            for title, count in counts.items()
            if count is not None
        ]
        if number(system, "SYSERRORNUMBER") in _LOW_INK:
            supplies.append(Supply("Ink", "low", low=True))
        problem = self._trouble(system)
        if not problem and set(counts.values()) == {0}:
            problem = f"Robot {self._name} is out of blanks. Fill its bin."
        return Status(() if problem else blanks_of(media), media, problem, supplies=tuple(supplies))

    def job(self, order: Order, image: str, label: str | None) -> list[str]:
        settings = self._settings
        pairs = {
            "JobID": order.token,
            "ClientID": _CLIENT,
            "RobotName": settings.robot or None,
            "ImageFile": image,
            "ImageType": "MODE_1_2048",
            "Copies": 1,
            "BinID": next((n for kind, n in settings.bins.items() if kind == order.medium), None),
            "BurnSpeed": settings.speed or None,
            "VerifyDisc": "YES" if order.verify else "NO",
            "CloseDisc": "YES",
            # By default PTBurn appends to a used disc.
            "RejectIfNotBlank": "YES",
            # YES would remove the whole folder, with other jobs' images.
            "DeleteFiles": "NO",
            "PrintLabel": label,
            "PrintQuality": settings.print_quality if label else None,
        }
        return job_lines(pairs, " = ")

    def cancellation(self, token: str) -> tuple[str, list[str]]:
        return "PTM", ["Message = ABORT", f"ClientID = {_CLIENT}"]

    def remembers(self, token: str) -> bool:
        return bool(self._job(token)[1])

    def progress(self, order: Order, stages: Set[str], *, cancelled: bool) -> News:
        system, job = self._job(order.token)
        state, doing = number(job, "JOBSTATE"), number(job, "CURRENTSTATUSSTATE")
        if "ERR" in stages or state == _FAILED:
            if cancelled:
                return BurnCancelledError(f"Robot {self._name} cancelled the job.")
            if job and state != _FAILED:
                # The status file will have the reason in a moment.
                return None
            if doing == _ABORTED:
                return HardwareError(f"The job was cancelled at robot {self._name}.")
            kind = BadDiscError if number(job, "BADDISCS") else HardwareError
            reason = job.get("JOBERRORSTRING", "").rstrip(".") or "see PTBurn for the reason"
            return kind(f"Robot {self._name} made no disc: {reason}.")
        if "DON" in stages or state == _SUCCEEDED:
            if number(job, "GOODDISCS") == 0:
                return None
            return Made(f"in the output of {self._name}", order.verify)
        if not stages & {"QRJ", "INP"}:
            return None
        if trouble := self._trouble(system):
            return Step(Phase.WAITING, message=trouble)
        if "INP" not in stages or state == _NOT_STARTED:
            return Step(Phase.WAITING, message=f"The job is in the queue of {self._name}.")
        return Step(_PHASES.get(doing or 0, Phase.RECORDING), None, job.get("CURRENTSTATUS", ""))

    def _trouble(self, system: Section) -> str:
        if not (code := number(system, "SYSERRORNUMBER")):
            return ""
        words = system.get("SYSERRORSTRING", "").rstrip(".") or "see PTBurn"
        return f"Robot {self._name} needs attention: {words} (error {code})."

    def _read(self, name: str) -> dict[str, Section]:
        return read_sections(self._settings.path / "Status" / name, self._settings.encoding)

    def _robots(self) -> list[tuple[Section, str]]:
        """The state of each robot that may get our jobs, and the name of its file of jobs."""
        overview = self._read("SystemStatus.txt")
        if not overview:
            # Before version 3 there is one robot and one file.
            old = self._read("PTStatus.txt")
            return [(old.get("SYSTEM", {}), "PTStatus.txt")] if old else []
        robots = []
        for name in overview.get("ROBOTLIST", {}).values():
            if self._settings.robot.upper() in ("", name.upper()):
                system = overview.get(name.upper(), {})
                robots.append(
                    (system, PureWindowsPath(system.get("STATUSFILE") or f"{name}.txt").name)
                )
        return robots

    def _job(self, token: str) -> tuple[Section, Section]:
        for system, file in self._robots():
            if job := self._read(file).get(token):
                return system, job
        return {}, {}
