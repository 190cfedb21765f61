"""The programs that burn: their command lines, and what their output means."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hardware._errors import BadDiscError, HardwareError, NotReadyError
from hardware._process import Finished, find_program
from hardware._settings import STDIO, CdrecordSettings, GrowisofsSettings

BurnerSettings = CdrecordSettings | GrowisofsSettings

#: Best first: wodim is old, and needs more locked memory than a service has.
_CDRECORDS = ("xorriso", "cdrskin", "wodim", "cdrecord")
_WRITE_MODES = frozenset({"-tao", "-sao", "-dao", "-raw", "-raw96r", "-raw96p", "-raw16"})

PERMISSION_REMEDY = "Add the user that runs discpub to the group that owns the device."
MEMLOCK_REMEDY = "Set LimitMEMLOCK=infinity for the service, or use xorriso."


@dataclass(frozen=True, slots=True)
class Burner:
    program: str
    #: Whose arguments it takes: "growisofs", "xorriso", "cdrskin" or "cdrecord".
    family: str
    speed: int = 0
    extra_args: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return os.path.basename(self.program)

    @property
    def chooses_mode(self) -> bool:
        return self.family != "growisofs" and _WRITE_MODES.isdisjoint(self.extra_args)

    def command(self, device: str, image: str) -> list[str]:
        """One closed session."""
        speed = [f"speed={self.speed}"] if self.speed else []
        if self.family == "growisofs":
            # Without notray, the exit status is that of the helper that reloads the tray.
            options = ["-dvd-compat", "-use-the-force-luke=notray", *(f"-{s}" for s in speed)]
            return [self.program, *options, *self.extra_args, "-Z", f"{device}={image}"]
        # Linux reads ahead into the run-out of a CD track, unless the track is padded.
        padded = ["gracetime=0", "padsize=300k"]
        if self.family == "xorriso":
            options = ["-no_rc", "-as", "cdrecord"]
        elif self.family == "cdrskin":
            emulated = ["--allow_emulated_drives"] if device.startswith(STDIO) else []
            options = ["--no_rc", *emulated, *padded]
        else:
            options = [*padded, "driveropts=burnfree", *(["-sao"] if self.chooses_mode else [])]
        options += ["-v", f"dev={device}", *speed, *self.extra_args]
        return [self.program, *options, "-data", image]


def find_burner(name: str, settings: BurnerSettings) -> Burner:
    wanted = (settings.program,) if settings.program else _CDRECORDS
    program = next(filter(None, map(find_program, wanted)), None)
    if program is None:
        package = "dvd+rw-tools" if settings.driver == "growisofs" else "xorriso"
        remedy = (
            f"Install the package {package}."
            if settings.program in ("", "growisofs")
            else "Install it, or correct `program` in the settings."
        )
        raise NotReadyError(f"Recorder {name} needs {wanted[0]}, which is not installed. {remedy}")
    names = os.path.basename(program) + os.path.basename(os.path.realpath(program))
    if settings.driver == "growisofs":
        family = "growisofs"
    else:
        family = next((known for known in ("xorriso", "cdrskin") if known in names), "cdrecord")
    if family == "cdrecord" and settings.device.startswith(STDIO):
        raise NotReadyError(
            f"Recorder {name} has a stdio: target, which {program} cannot write. Use xorriso."
        )
    return Burner(program, family, settings.speed, settings.extra_args)


_WRITTEN = re.compile(r"(\d+) of +(\d+) MB written|^(\d+)/(\d+) +\( *[\d.]+%\)")
_CLOSING = re.compile(r"Fixating\.\.\.|Closing track/session|: (flushing cache|closing \w+)$")


def written(line: str) -> float | None:
    """The fraction of the image that a progress line tells of."""
    if not (match := _WRITTEN.search(line)):
        return None
    done, total = (int(number) for number in match.groups() if number)
    return min(1.0, done / total) if total else 0.0


def closing(line: str) -> bool:
    return bool(_CLOSING.search(line))


@dataclass(frozen=True, slots=True)
class Failure:
    #: What it amounts to if the disc is still blank afterwards.
    kind: type[HardwareError]
    reason: str
    remedy: str
    #: The burner's own words.
    line: str = ""


#: growisofs can exit with 0 after one of these.
_WRITE_ERROR = (
    r":-\( write failed|WRITE@LBA.* failed|(CLOSE \w+|FLUSH CACHE|SYNCHRONOUS FLUSH).* failed"
    r"|SCSI error on write|A write error occur"
)
MODE_REFUSED = "the drive refused the write mode"

#: The first row that matches a line wins.
_FAILURES: Sequence[tuple[str, type[HardwareError], str, str]] = (
    (
        r"(?i)power calibration|OPC failed",
        BadDiscError,
        "the drive could not calibrate its laser for this disc",
        "Try another make of disc, or clean the drive.",
    ),
    (
        _WRITE_ERROR,
        BadDiscError,
        "there was a write error",
        "If it happens again, try a lower speed or another make of disc.",
    ),
    (
        r"Cannot get mmap|Cannot allocate memory|unable to anonymously mmap",
        HardwareError,
        "the burner may not lock enough memory",
        MEMLOCK_REMEDY,
    ),
    (
        r"unable to O_EXCL|Device or resource busy|Cannot open busy device",
        NotReadyError,
        "the drive is busy",
        "Close the other program that uses it, or unmount the disc.",
    ),
    (r"Permission denied", HardwareError, "permission was denied", PERMISSION_REMEDY),
    (
        r"No media detected|Media : no media|No disk / Wrong disk|recordable DVD: 0$",
        NotReadyError,
        "there is no disc",
        "Put in a blank.",
    ),
    (
        r"Closed media with data|\*\* closed \*\*|recordable DVD: |not appendable|carries isofs",
        NotReadyError,
        "the disc is not blank",
        "Change it for a blank.",
    ),
    (
        r"blocks are free|exceeds free space|does not fit|may not fit",
        HardwareError,
        "the disc is too small",
        "Change it for a larger one.",
    ),
    (
        r"space will be \*wasted\*",
        HardwareError,
        "growisofs puts no image that fits one layer on a dual-layer disc",
        "Use a single-layer DVD, or the cdrecord driver.",
    ),
    (
        r"Cannot reserve track|reserve track scsi|Cannot send CUE sheet|does not support SAO",
        HardwareError,
        MODE_REFUSED,
        'Try extra_args = ["-tao"].',
    ),
    (
        r"No such file or directory|File object .* not found|among accessible drive"
        r"|Cannot open SCSI driver",
        HardwareError,
        "the drive cannot be opened",
        "Check its cable and power, and `device` in the settings.",
    ),
)
_COMPLAINT = re.compile(r"FAILURE|FATAL|SORRY|^:-\(|[Ee]rror|Cannot|Bad Option")


def failure(finished: Finished) -> Failure | None:
    """Why a burn failed, or None if the burner knows of no fault."""
    if finished.status == 0 and not any(re.search(_WRITE_ERROR, ln) for ln in finished.lines):
        return None
    for pattern, kind, reason, remedy in _FAILURES:
        if line := next((line for line in finished.lines if re.search(pattern, line)), None):
            return Failure(kind, reason, remedy, line[:200])
    line = next(filter(_COMPLAINT.search, finished.lines), "".join(finished.lines[-1:]))
    ending = f"signal {-finished.status}" if finished.status < 0 else f"status {finished.status}"
    remedy = "Check the drive, and `extra_args` in the settings."
    return Failure(HardwareError, f"the burner ended with {ending}", remedy, line[:200])
