"""Burning and reading back the disc that is in a drive, however it got there."""

import dataclasses
import errno
import threading
import time
from collections.abc import Collection
from pathlib import Path

from hardware import _burners, _files, _process
from hardware._burners import Burner, BurnerSettings, Failure
from hardware._claim import Claim, state_file
from hardware._drive import Drive, Probe, Tray
from hardware._errors import BadDiscError, HardwareError, NotReadyError
from hardware._orders import check_cancel, check_image, meter
from hardware._recorder import Medium, Order, Phase, Report, Step

#: How long a drive may take to recognise a disc.
_SETTLE_SECONDS = 60

_REMEDIES = {
    errno.ENOENT: "Plug it in, or correct `device` in the settings.",
    errno.EACCES: _burners.PERMISSION_REMEDY,
    errno.EPERM: _burners.PERMISSION_REMEDY,
    errno.EBUSY: "Close the other program that uses it, or unmount the disc.",
    errno.ENOTBLK: "Set `device` to a drive, such as /dev/sr0.",
}


class UnburntError(HardwareError):
    """The burner gave up before it wrote anything, for a reason that needs a person."""


def spoilt(error: HardwareError) -> bool:
    """Whether the disc is a reject. A drive may still call a half-written disc blank."""
    return not isinstance(error, UnburntError | NotReadyError)


class _Progress:
    """Reports what a burner prints, and tells real progress from a stuck burner's chatter."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._step = Step(Phase.RECORDING, 0.0)
        report(self._step)

    @property
    def begun(self) -> bool:
        return bool(self._step.fraction)

    def __call__(self, line: str) -> bool:
        fraction = _burners.written(line)
        if fraction is not None and fraction > (self._step.fraction or 0):
            self._step = Step(Phase.RECORDING, fraction)
        elif _burners.closing(line) and not self._step.message:
            self._step = Step(Phase.RECORDING, 1.0, "Closing the disc")
        else:
            return False
        self._report(self._step)
        return True


class Writer:
    def __init__(self, name: str, settings: BurnerSettings, drive: Drive, state: Path) -> None:
        self.name = name
        self.drive = drive
        self._settings = settings
        self._state = state

    @property
    def claim(self) -> Claim:
        """On the device, since two recorders may name one drive."""
        return Claim(self.name, state_file(self._state, self.drive.address(), "lock"))

    def burner(self) -> Burner:
        return _burners.find_burner(self.name, self._settings)

    def writes(self, medium: Medium) -> bool:
        return medium != Medium.CD or self._settings.driver != "growisofs"

    def probe(self, *, exclusive: bool = True) -> Probe:
        try:
            found = self.drive.probe(exclusive=exclusive)
        except OSError as error:
            remedy = _REMEDIES.get(error.errno or 0, "Check the device and its cable.")
            raise NotReadyError(
                f"Recorder {self.name} cannot use {self._settings.device}: "
                f"{_files.cause(error)}. {remedy}"
            ) from error
        blanks = tuple(blank for blank in found.blanks if self.writes(blank.medium))
        tray = Tray.UNUSABLE if found.blanks and not blanks else found.tray
        media = tuple(filter(self.writes, found.media))
        return dataclasses.replace(found, tray=tray, media=media, blanks=blanks)

    def settle(
        self,
        passing: Collection[Tray] = (Tray.LOADING,),
        seconds: float = _SETTLE_SECONDS,
        *,
        exclusive: bool = True,
    ) -> Probe:
        """Probe until the drive is in none of the `passing` states, or time is up."""
        deadline = time.monotonic() + min(seconds, self._settings.timeout_seconds)
        while True:
            found = self.probe(exclusive=exclusive)
            if found.tray not in passing or time.monotonic() > deadline:
                return found
            time.sleep(0.1)

    def write(self, order: Order, report: Report, cancel: threading.Event, lock: int) -> None:
        """Burn the blank that the caller has just probed, and read it back if the order says so."""
        burner = self.burner()
        progress = _Progress(report)
        failure = self._run(burner, order, progress, cancel, lock)
        after = self._afterwards()
        refused = failure and failure.reason == _burners.MODE_REFUSED
        if refused and burner.chooses_mode and after.tray == Tray.BLANK and not progress.begun:
            burner = dataclasses.replace(burner, extra_args=(*burner.extra_args, "-tao"))
            failure = self._run(burner, order, progress, cancel, lock)
            after = self._afterwards()
        if failure:
            kind = failure.kind
            if progress.begun:
                kind = BadDiscError
            elif kind is HardwareError:
                kind = UnburntError if after.tray == Tray.BLANK else BadDiscError
            said = f" ({burner.name}: {failure.line})" if failure.line else ""
            raise kind(f"The burn in {self.name} failed: {failure.reason}{said}. {failure.remedy}")
        if after.tray == Tray.BLANK:
            raise UnburntError(
                f"{burner.name} reported success, but the disc in {self.name} is still blank. "
                "Check `extra_args` in the settings."
            )
        if after.tray != Tray.USED or after.unfinished:
            raise BadDiscError(f"The disc in {self.name} was not closed properly.")
        if order.verify:
            self.verify(order, report, cancel)

    def verify(self, order: Order, report: Report, cancel: threading.Event) -> None:
        advance = meter(Phase.VERIFYING, order.size, report, cancel)
        try:
            found = self.drive.read_back(order.size, advance)
        except OSError as error:
            raise BadDiscError(
                f"The disc in {self.name} cannot be read back: {_files.cause(error)}."
            ) from error
        if found != order.sha256:
            check_image(order)
            raise BadDiscError(f"The disc in {self.name} differs from its image when read back.")

    def holds(self, order: Order, report: Report, cancel: threading.Event) -> bool:
        """Whether a burn that nobody saw the end of left a whole, closed disc."""
        try:
            found = self.settle(exclusive=False)
            if found.tray != Tray.USED or found.unfinished:
                return False
            self.verify(order, report, cancel)
        except HardwareError:
            check_cancel(cancel)
            return False
        return True

    def _afterwards(self) -> Probe:
        try:
            # A desktop may have mounted the new disc already.
            return self.settle(exclusive=False)
        except NotReadyError as error:
            raise HardwareError(f"The drive was lost during a burn. {error}") from error

    def _run(
        self, burner: Burner, order: Order, progress: _Progress, cancel: threading.Event, lock: int
    ) -> Failure | None:
        timeout = self._settings.timeout_seconds
        try:
            finished = _process.run(
                burner.command(self.drive.address(), str(order.image.absolute())),
                timeout,
                advanced=progress,
                check=lambda: check_cancel(cancel),
                inherit=[lock],
            )
        except _process.StalledError:
            raise HardwareError(
                f"{burner.name} made no progress on {self.name} for {timeout:g} seconds and was "
                "stopped. Discard the disc, and switch the drive off and on."
            ) from None
        except OSError as error:
            raise UnburntError(
                f"Recorder {self.name} cannot run {burner.program}: {_files.cause(error)}."
            ) from error
        return _burners.failure(finished)
