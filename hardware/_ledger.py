"""Which disc is where in a changer.

The changer knows only which places are full. Each move is written down before it is made, so that
after a crash the places that are full tell whether it happened.
"""

from collections.abc import Collection
from typing import Literal

from pydantic import BaseModel

from hardware._mtx import Inventory
from hardware._recorder import Blank, Medium

Kind = Literal["unknown", "blank", "used", "begun", "finished", "reject"]

#: Without barcodes, a disc changed between two looks goes unseen. After this long, a slot that held
#: a written disc is worth another try when nothing else is left.
DOUBT_SECONDS = 3600


class Disc(BaseModel):
    kind: Kind = "unknown"
    tag: str = ""
    blank: Blank | None = None
    token: str = ""
    verified: bool = False
    #: When a drive last looked at it, in seconds since 1970.
    seen: float = 0


class Loan(BaseModel):
    """A disc that is in a drive, or on its way in or out."""

    disc: Disc
    #: The slot that it came from, which is kept free for it.
    home: int | None = None
    #: The slot that it should go to, whatever its kind.
    wish: int | None = None
    #: The slot that it is being moved to.
    target: int | None = None


class Ledger(BaseModel):
    slots: dict[int, Disc] = {}
    loans: dict[int, Loan] = {}
    #: The medium of the last blank found: the best guess for discs not yet loaded.
    medium: Medium | None = None

    def reconcile(self, inventory: Inventory) -> None:
        """Take in finished moves, and what people have put in and taken out."""
        for number, drive in inventory.drives.items():
            if drive.full:
                self.loans.setdefault(number, Loan(disc=Disc(tag=drive.tag), home=drive.source))
            elif loan := self.loans.pop(number, None):
                slot = loan.target or loan.home
                if slot is not None and loan.disc.kind != "begun":
                    self.slots[slot] = loan.disc
        known, self.slots = self.slots, {}
        for number, element in inventory.slots.items():
            if element.full:
                disc = known.get(number)
                same = disc and (disc.tag == element.tag or not (disc.tag and element.tag))
                self.slots[number] = disc if disc and same else Disc(tag=element.tag)

    def sources(self, inventory: Inventory, barred: Collection[int], now: float) -> list[int]:
        """The slots that may hold a blank, likeliest first."""
        usable = {
            number: disc
            for number, disc in self.slots.items()
            if number not in barred and not inventory.slots[number].mail
        }
        ranks = {"blank": 0, "unknown": 1}
        return sorted(
            (
                number
                for number, disc in usable.items()
                if disc.kind in ranks or (not disc.tag and now - disc.seen > DOUBT_SECONDS)
            ),
            key=lambda number: (ranks.get(usable[number].kind, 2), number),
        )

    def free(self, inventory: Inventory, drive: int) -> list[int]:
        """The empty slots that no other drive's disc is to return to."""
        kept = {loan.home for number, loan in self.loans.items() if number != drive}
        return [n for n in sorted(inventory.slots) if n not in self.slots and n not in kept]

    def holding(self, *kinds: Kind) -> list[int]:
        return sorted(number for number, disc in self.slots.items() if disc.kind in kinds)
