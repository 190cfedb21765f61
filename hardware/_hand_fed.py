"""A drive that a person loads and unloads."""

import contextlib
import threading
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from hardware import _files
from hardware._burners import BurnerSettings
from hardware._claim import state_file
from hardware._drive import Drive, Probe, Tray
from hardware._errors import HardwareError, NotReadyError
from hardware._memory import Memory
from hardware._orders import MEDIUM_NAMES, check_order, require_blank
from hardware._recorder import Order, Receipt, Report, Status
from hardware._settings import STDIO
from hardware._writer import Writer, spoilt


class _LastBurn(BaseModel):
    token: str = ""
    outcome: Literal["begun", "finished", "reject"] = "begun"
    verified: bool = False
    #: The drive has not been seen without that disc since.
    in_tray: bool = False


_TAKE_OUT = {
    "begun": "The burn in {name} was cut short. Take the disc out and destroy it.",
    "finished": "Take the finished disc out of {name}.",
    "reject": "The disc in {name} is a reject. Take it out and destroy it.",
}


class HandFedRecorder:
    hand_fed = True

    def __init__(self, name: str, settings: BurnerSettings, drive: Drive, state: Path) -> None:
        self.name = name
        self.simulated = settings.device.startswith(STDIO)
        self.description = f"{settings.driver}, {settings.device}"
        if self.simulated:
            self.description += " (a simulated drive)"
        self._settings = settings
        self._writer = Writer(name, settings, drive, state)
        self._memory = Memory(state_file(state, settings.device, "tray.json"), _LastBurn)

    def status(self) -> Status:
        try:
            with self._writer.claim.looking():
                return self._status()
        except HardwareError as error:
            return Status(problem=str(error))

    def record(self, order: Order, report: Report, cancel: threading.Event) -> Receipt:
        check_order(order, cancel)
        with self._writer.claim.working() as lock:
            self._writer.settle()
            status = self._status()
            require_blank(self.name, order, status.blanks, status.problem)
            self._memory.save(_LastBurn(token=order.token, in_tray=True))
            try:
                self._writer.write(order, report, cancel, lock)
            except HardwareError as error:
                if spoilt(error):
                    self._reject(order)
                else:
                    self._memory.save(_LastBurn())
                raise
            return self._finish(order, order.verify)

    def resume(self, order: Order, report: Report, cancel: threading.Event) -> Receipt | None:
        # An earlier copy has the same bytes, so the hash alone does not tell whose disc it is.
        if self._memory.load().token != order.token:
            return None
        with self._writer.claim.taking_over(report, cancel):
            last = self._memory.load()
            if last.token != order.token or last.outcome == "reject":
                return None
            if last.outcome == "finished":
                return self._receipt(last.verified)
            if last.in_tray and self._writer.holds(order, report, cancel):
                return self._finish(order, verified=True)
            return None

    def erase(self) -> None:
        with self._writer.claim.working():
            found = self._writer.settle()
            if not found.erasable:
                raise NotReadyError(f"There is no used rewritable disc in {self.name} to erase.")
            try:
                self._writer.drive.erase()
            except OSError as error:
                raise HardwareError(
                    f"The disc in {self.name} cannot be erased: {_files.cause(error)}. Destroy it."
                ) from error
            self._memory.save(_LastBurn())
            if self._writer.settle().tray != Tray.BLANK:
                raise HardwareError(f"The disc in {self.name} is not blank after erasing.")

    def _status(self) -> Status:
        last = self._memory.load()
        try:
            found = self._writer.probe()
            self._writer.burner()
        except NotReadyError as error:
            return Status(problem=str(error), holds_disc=last.in_tray)
        if last.in_tray and found.tray in (Tray.EMPTY, Tray.BLANK):
            last.in_tray = False
            self._memory.save(last)
        # A drive cannot see into its open tray: the disc counts as there until the tray is shut.
        holds_disc = last.in_tray or found.tray == Tray.USED
        problem = self._problem(found, last)
        return Status(found.blanks, found.media, problem, holds_disc, found.erasable)

    def _problem(self, found: Probe, last: _LastBurn) -> str:
        if found.tray == Tray.LOADING:
            return f"Recorder {self.name} is reading its disc. Wait a moment."
        if last.in_tray:
            then = " Then put in a blank and close the tray." if found.tray == Tray.OPEN else ""
            return _TAKE_OUT[last.outcome].format(name=self.name) + then
        if found.tray == Tray.OPEN:
            return f"The tray of {self.name} is open. Put in a blank and close it."
        if found.tray == Tray.USED:
            erase = ", or have it erased" if found.erasable else ""
            return f"The disc in {self.name} is not blank. Change it for a blank{erase}."
        if not found.media:
            return f"The drive of {self.name} writes no disc that its driver can. Use another."
        if found.tray == Tray.UNUSABLE:
            kinds = " or ".join(MEDIUM_NAMES[medium] for medium in found.media)
            return f"Recorder {self.name} cannot write the disc it holds. Put in a blank {kinds}."
        return ""

    def _reject(self, order: Order) -> None:
        self._memory.save(_LastBurn(token=order.token, outcome="reject", in_tray=True))
        with contextlib.suppress(NotReadyError):
            # Until its tray has moved, a drive may offer a half-written disc as a blank.
            self._release(self._settings.eject or self._writer.probe().tray == Tray.BLANK)

    def _finish(self, order: Order, verified: bool) -> Receipt:
        last = _LastBurn(token=order.token, outcome="finished", verified=verified, in_tray=True)
        self._memory.save(last)
        self._release(self._settings.eject)
        return self._receipt(verified)

    def _release(self, eject: bool) -> None:
        # A tray that sticks does not make the disc any worse.
        with contextlib.suppress(OSError):
            if eject:
                self._writer.drive.eject()
            else:
                self._writer.drive.unlock()

    def _receipt(self, verified: bool) -> Receipt:
        if self.simulated:
            place = f"simulated, in {self._settings.device.removeprefix(STDIO)}"
        else:
            place = f"in the tray of {self.name}"
        return Receipt(place, verified, labelled=False)
