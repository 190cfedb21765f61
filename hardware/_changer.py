"""A drive that a SCSI changer loads and unloads."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from hardware._burners import BurnerSettings
from hardware._claim import Claim, state_file
from hardware._drive import Drive, Probe, Tray
from hardware._errors import HardwareError, NotReadyError
from hardware._ledger import Disc, Kind, Ledger, Loan
from hardware._memory import Memory
from hardware._mtx import Inventory, Mtx
from hardware._orders import MEDIUM_NAMES, check_cancel, check_order, fits
from hardware._recorder import (
    CAPACITY,
    Blank,
    Medium,
    Order,
    Phase,
    Receipt,
    Report,
    Status,
    Step,
    Supply,
)
from hardware._writer import Writer, spoilt

#: How long a look at the changer waits for another drive's move.
_MOVE_SECONDS = 30
_NO_DISC = (Tray.EMPTY, Tray.OPEN)
_SHELVES: dict[str, Kind] = {
    "Finished discs": "finished",
    "Rejects": "reject",
    "Used discs": "used",
}


def _slots(numbers: list[int]) -> str:
    return f"slot{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


class ChangerRecorder:
    simulated = False
    hand_fed = False

    def __init__(self, name: str, settings: BurnerSettings, drive: Drive, state: Path) -> None:
        assert settings.changer
        self.name = name
        self.description = f"{settings.driver}, {settings.device} in changer {settings.changer}"
        self._settings = settings
        self._number = settings.changer_drive
        self._writer = Writer(name, settings, drive, state)
        self._mtx = Mtx(name, settings.changer, settings.timeout_seconds)
        # The recorders of a changer's several drives share its arm and its ledger.
        self._arm = Claim(name, state_file(state, str(settings.changer), "arm.lock"))
        self._memory = Memory(state_file(state, str(settings.changer), "slots.json"), Ledger)

    def status(self) -> Status:
        try:
            with self._writer.claim.looking(), self._books(_MOVE_SECONDS) as (ledger, inventory):
                self._writer.burner()
                return self._status(ledger, inventory, self._writer.probe().media)
        except HardwareError as error:
            return Status(problem=str(error))

    def record(self, order: Order, report: Report, cancel: threading.Event) -> Receipt:
        check_order(order, cancel)
        with self._writer.claim.working() as lock:
            self._writer.burner()
            self._clear_drive()
            blank = self._load_blank(order, report, cancel)
            self._note(kind="begun", token=order.token, blank=None)
            try:
                self._writer.write(order, report, cancel, lock)
            except HardwareError as error:
                raise type(error)(f"{error} {self._give_up(blank, error)}") from error
            return self._finish(order, order.verify)

    def resume(self, order: Order, report: Report, cancel: threading.Event) -> Receipt | None:
        with self._writer.claim.taking_over(report, cancel):
            with self._books() as (ledger, inventory):
                for slot, disc in ledger.slots.items():
                    if (disc.token, disc.kind) == (order.token, "finished"):
                        return Receipt(self._place(slot, inventory), disc.verified, False)
                loan = ledger.loans.get(self._number)
            if loan is None or loan.disc.token != order.token:
                return None
            if loan.disc.kind == "finished":
                return self._finish(order, loan.disc.verified)
            if loan.disc.kind == "begun" and self._writer.holds(order, report, cancel):
                return self._finish(order, verified=True)
            self._unload()
            return None

    def erase(self) -> None:
        raise NotReadyError(f"Recorder {self.name} is a changer. Erase discs in a hand-fed drive.")

    @contextlib.contextmanager
    def _books(self, patience: float = 0) -> Iterator[tuple[Ledger, Inventory]]:
        """The arm, and the ledger as of now. Nothing has moved yet if this fails."""
        with self._arm.queueing(patience or self._settings.timeout_seconds):
            try:
                inventory = self._mtx.inventory()
            except HardwareError as error:
                raise NotReadyError(str(error)) from error
            if self._number not in inventory.drives:
                raise NotReadyError(
                    f"The changer of {self.name} has no drive {self._number}. "
                    "Correct `changer` or `changer_drive` in the settings."
                )
            ledger = self._memory.load()
            before = ledger.model_copy(deep=True)
            ledger.reconcile(inventory)
            if ledger != before:
                self._memory.save(ledger)
            yield ledger, inventory

    def _note(self, wish: int | None = None, **facts: object) -> None:
        """Write down what has been learnt of the disc in the drive."""
        with self._arm.queueing(self._settings.timeout_seconds):
            ledger = self._memory.load()
            loan = ledger.loans.setdefault(self._number, Loan(disc=Disc()))
            loan.disc = loan.disc.model_copy(update={**facts, "seen": time.time()})
            loan.wish = wish
            if loan.disc.blank:
                ledger.medium = loan.disc.blank.medium
            self._memory.save(ledger)

    def _sources(self, ledger: Ledger, inventory: Inventory) -> list[int]:
        return ledger.sources(inventory, self._settings.reject_slots, time.time())

    def _obstacle(self, ledger: Ledger, inventory: Inventory) -> str:
        rejects = list(self._settings.reject_slots)
        if wrong := [n for n in rejects if n not in inventory.slots or inventory.slots[n].mail]:
            return f"Changer {self.name} cannot keep rejects in {_slots(wrong)}: set reject_slots."
        if rejects and all(number in ledger.slots for number in rejects):
            return f"Changer {self.name} has no room for a reject. Empty {_slots(rejects)}."
        return ""

    def _status(self, ledger: Ledger, inventory: Inventory, media: tuple[Medium, ...]) -> Status:
        discs = [ledger.slots[number] for number in self._sources(ledger, inventory)]
        if (loan := ledger.loans.get(self._number)) and loan.disc.kind in ("blank", "unknown"):
            discs.append(loan.disc)
        blanks = {disc.blank for disc in discs if disc.blank}
        if any(disc.blank is None for disc in discs):
            guesses = {Medium(self._settings.changer_media), ledger.medium}
            blanks |= {Blank(medium, CAPACITY[medium]) for medium in media if medium in guesses}
        count = sum(disc.kind in ("blank", "unknown") for disc in discs)
        supplies = [Supply("Blanks", f"{count} disc{'s' * (count != 1)}", low=count < 3)]
        for title, kind in _SHELVES.items():
            if numbers := ledger.holding(kind):
                supplies.append(Supply(title, _slots(numbers)))
        problem = self._obstacle(ledger, inventory)
        if not problem and not discs:
            problem = self._refill(ledger, "disc")
        offered = () if problem else tuple(sorted(blanks, key=lambda blank: blank.sectors))
        holds_disc = bool(loan and loan.disc.token)
        return Status(offered, media, problem, holds_disc, supplies=tuple(supplies))

    def _refill(self, ledger: Ledger, wanted: str) -> str:
        used = ledger.holding("used")
        out = f", and take the used discs out of {_slots(used)}" if used else ""
        return f"Changer {self.name} has no blank {wanted}. Put some in{out}."

    def _clear_drive(self) -> None:
        """Put away what a crash or a person left in the drive."""
        with self._books() as (ledger, _):
            loaded = self._number in ledger.loans
        self._writer.probe()
        if loaded:
            self._unload()

    def _choose(self, order: Order, ledger: Ledger, inventory: Inventory, tried: set[int]) -> int:
        if obstacle := self._obstacle(ledger, inventory):
            raise NotReadyError(obstacle)
        sources = [
            number
            for number in self._sources(ledger, inventory)
            if number not in tried
            and ((blank := ledger.slots[number].blank) is None or fits(order, blank))
        ]
        if order.slot is not None:
            if order.slot not in inventory.slots or order.slot in self._settings.reject_slots:
                raise HardwareError(
                    f"Changer {self.name} has no slot {order.slot} for finished discs. "
                    "Name another."
                )
            if order.slot in sources:
                return order.slot
            if order.slot not in ledger.free(inventory, self._number):
                raise NotReadyError(f"Slot {order.slot} of {self.name} is taken. Empty it.")
        if not sources:
            wanted = f"{MEDIUM_NAMES[order.medium]} that takes {order.size / 1e6:.0f} MB"
            raise NotReadyError(self._refill(ledger, wanted))
        return sources[0]

    def _load_blank(self, order: Order, report: Report, cancel: threading.Event) -> Blank:
        tried: set[int] = set()
        while True:
            check_cancel(cancel)
            self._require_empty_drive()
            with self._books() as (ledger, inventory):
                slot = self._choose(order, ledger, inventory, tried)
                report(Step(Phase.RECORDING, None, f"Loading the disc from slot {slot}"))
                disc = ledger.slots.pop(slot)
                ledger.loans[self._number] = Loan(disc=disc, home=slot, wish=slot)
                self._memory.save(ledger)
                self._move(self._mtx.load, slot)
            tried.add(slot)
            found = self._writer.settle((Tray.LOADING, *_NO_DISC))
            self._learn(slot, disc, found)
            if blank := next((blank for blank in found.blanks if fits(order, blank)), None):
                return blank
            self._unload()
            if found.tray in _NO_DISC:
                raise HardwareError(
                    f"The drive of {self.name} did not see the disc from slot {slot}. Check that "
                    "disc, and that `device` is the changer's own drive."
                )

    def _require_empty_drive(self) -> None:
        """Else we would burn a disc in some other drive, and deliver a blank as finished."""
        full = [tray for tray in Tray if tray not in _NO_DISC]
        if self._writer.settle(full, seconds=10).tray in full:
            raise HardwareError(
                f"{self._settings.device} holds a disc while the changer of {self.name} says that "
                "its drive is empty. Correct `device` or `changer_drive` in the settings."
            )

    def _learn(self, slot: int, disc: Disc, found: Probe) -> None:
        if found.blanks:
            self._note(slot, kind="blank", blank=found.blanks[0], token="")
        else:
            kind = disc.kind if disc.kind in ("finished", "reject") else "used"
            self._note(slot, kind=kind, blank=None)

    def _give_up(self, blank: Blank, error: HardwareError) -> str:
        """Put the disc of a failed burn away, and say where."""
        try:
            if not spoilt(error) and self._writer.probe(exclusive=False).tray == Tray.BLANK:
                self._note(kind="blank", blank=blank, token="")
                return f"The blank is {self._unload()}."
            self._note(kind="reject")
            return f"The reject is {self._unload()}."
        except HardwareError as second:
            return f"The disc is still in the drive: {second}"

    def _finish(self, order: Order, verified: bool) -> Receipt:
        try:
            self._note(order.slot, kind="finished", verified=verified)
            place = self._unload()
        except HardwareError as error:
            # Never NotReadyError, which would have the disc made again.
            raise HardwareError(f"The disc is finished, but still in the drive. {error}") from error
        return Receipt(place, verified, labelled=False)

    def _target(self, loan: Loan, ledger: Ledger, inventory: Inventory) -> int:
        free = ledger.free(inventory, self._number)
        rejects = self._settings.reject_slots
        mail = [number for number in free if inventory.slots[number].mail]
        shelf = [number for number in free if number not in mail and number not in rejects]
        home = [loan.home] if loan.home in shelf else []
        if loan.disc.kind == "reject":
            choices = [*rejects, *reversed(shelf)]
        elif loan.disc.kind == "finished":
            choices = [*mail, *home, *shelf]
        else:
            choices = [*home, *shelf]
        for number in (loan.wish, *choices):
            if number is not None and number in free:
                return number
        raise NotReadyError(f"Changer {self.name} has no free slot. Take a disc out.")

    def _unload(self) -> str:
        """Move the disc in the drive to where its kind belongs, and say where that is."""
        with self._books() as (ledger, inventory):
            loan = ledger.loans.get(self._number)
            if loan is None:
                raise HardwareError(f"The disc has gone from the drive of {self.name}. Find it.")
            if loan.disc.kind == "begun":
                loan.disc.kind = "reject"
            loan.target = self._target(loan, ledger, inventory)
            self._memory.save(ledger)
            self._move(self._mtx.unload, loan.target)
            ledger.slots[loan.target] = ledger.loans.pop(self._number).disc
            self._memory.save(ledger)
            return self._place(loan.target, inventory)

    def _move(self, move: Callable[[int, int], None], slot: int) -> None:
        drive = self._writer.drive
        # udev may lock the tray at any moment, even an empty one. Some arms need it open.
        for release in (drive.unlock, drive.unlock, drive.eject):
            with contextlib.suppress(OSError):
                release()
            try:
                return move(slot, self._number)
            except HardwareError as error:
                failure = error
        raise failure

    def _place(self, slot: int, inventory: Inventory) -> str:
        if not inventory.slots[slot].mail:
            return f"in slot {slot} of {self.name}"
        several = sum(element.mail for element in inventory.slots.values()) > 1
        return f"in {f'mail slot {slot}' if several else 'the mail slot'} of {self.name}"
