"""Publishing with no appliance: the same mastering, and recording in the caller's thread."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from hardware._errors import BadDiscError, NotReadyError
from hardware._recorder import Medium, Order, Receipt, Recorder, Report
from publisher._errors import CancelledError, DiscpubError, HeldError
from publisher.dicom._instance import Instance
from publisher.jobs._disc_store import burn_token
from publisher.jobs._job import Disc
from publisher.jobs._master import Layout, plan
from publisher.jobs._orders import order_for
from publisher.jobs._prepare import Prepared, Recipe, Stages, prepare
from publisher.jobs._stock import Stock, choose, waiting_reason

_POLL_SECONDS = 2


@dataclass(frozen=True)
class Publication:
    """One patient's discs, planned."""

    prepared: Prepared
    layouts: Sequence[Layout]


class DirectRun:
    """`wait` is told what the recorders need; it returns to wait for that, or raises."""

    def __init__(
        self,
        recipe: Recipe,
        recorders: Sequence[Recorder],
        scratch: Path,
        stages: Stages,
        wait: Callable[[str], None],
    ) -> None:
        self._recipe, self._recorders, self._scratch = recipe, recorders, scratch
        self._stages, self._wait = stages, wait
        #: Stops a burn under way.
        self.cancel = threading.Event()

    def plan_all(self, groups: Sequence[Sequence[Instance]]) -> list[Publication]:
        """Plan everything before anything is burned, and report all holds at once."""
        recipe, cache = self._recipe, self._scratch / "previews"
        while (choice := choose(recipe.profile, stocks := self._stocks())) is None:
            self._pause(waiting_reason(recipe.profile, stocks, Medium.USB, 0))
        if choice.folder and len(groups) > 1:
            raise HeldError("A USB stick takes one patient, and these are several.", ("mix",))
        publications, holds = [], []
        for number, group in enumerate(groups):
            try:
                prepared = prepare(group, recipe, self._scratch / str(number), cache, self._stages)
                layouts = []
                if prepared.items:
                    layouts = plan(prepared, recipe, choice, datetime.now().astimezone(), cache)
                publications.append(Publication(prepared, layouts))
            except HeldError as error:
                holds.append(error)
        if holds:
            choices = dict.fromkeys(choice for error in holds for choice in error.choices)
            raise HeldError("\n".join(map(str, holds)), tuple(choices))
        return publications

    def record(
        self, disc: Disc, copy_number: int, report: Report, rejected: Callable[[str], None]
    ) -> tuple[Order, Receipt]:
        profile = self._recipe.profile
        attempt = 1
        while True:
            recorder = self._ready_for(disc)
            token = burn_token(disc.id, copy_number, attempt)
            order = order_for(disc, copy_number, token, profile, self._scratch)
            try:
                receipt = recorder.record(order, report, self.cancel)
            except NotReadyError as error:
                self._pause(str(error))
                continue
            except BadDiscError as error:
                rejected(f"{error} Burn {token} is a reject; destroy that disc.")
                if attempt >= profile.attempts:
                    raise DiscpubError(f"No good disc after {attempt} attempts.") from error
                attempt += 1
                continue
            if profile.verify and not receipt.verified:
                raise DiscpubError(f"Disc {disc.id} was not read back. It is {receipt.place}.")
            return order, receipt

    def _stocks(self) -> list[Stock]:
        return [Stock(r.name, r.hand_fed, r.simulated, r.status()) for r in self._recorders]

    def _ready_for(self, disc: Disc) -> Recorder:
        while True:
            stocks = self._stocks()
            for recorder, stock in zip(self._recorders, stocks, strict=True):
                if (
                    stock.takes(disc.medium, disc.size)
                    and str(stock.status.folder or "") == disc.folder
                ):
                    return recorder
            self._pause(waiting_reason(self._recipe.profile, stocks, disc.medium, disc.size))

    def _pause(self, reason: str) -> None:
        self._wait(reason)
        if self.cancel.wait(_POLL_SECONDS):
            raise CancelledError("Stopped while waiting for a recorder.")
