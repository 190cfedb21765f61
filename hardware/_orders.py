"""What every driver does with an order: check it, measure progress and notice a cancel."""

import contextlib
import re
import threading
from collections.abc import Iterable, Mapping

from hardware._errors import BurnCancelledError, HardwareError, NotReadyError
from hardware._files import Advance, cause, read_back
from hardware._recorder import SECTOR, Blank, Medium, Order, Phase, Report, Step

MEDIUM_NAMES: Mapping[Medium, str] = {
    Medium.CD: "CD",
    Medium.DVD_RAM: "DVD-RAM",
    Medium.DVD: "DVD",
    Medium.DVD_DL: "dual-layer DVD",
    Medium.USB: "USB stick",
}


def check_token(order: Order) -> None:
    if not re.fullmatch(r"[A-Z0-9_-]{1,32}", order.token):
        raise HardwareError(f"{order.token!r} cannot name a disc: use A-Z, 0-9, - and _.")


def check_order(order: Order, cancel: threading.Event) -> None:
    """Refuse, before a blank is spent, an order that cannot succeed."""
    check_token(order)
    check_cancel(cancel)
    try:
        size = order.image.stat().st_size
        if order.label:
            order.label.stat()
    except OSError as error:
        raise HardwareError(
            f"Nothing was written: {error.filename} cannot be read ({cause(error)}). "
            "Retry the job, to make it again."
        ) from error
    if size != order.size:
        raise HardwareError(
            f"Nothing was written: the image has {size} bytes instead of {order.size}. "
            "Retry the job, to make it again."
        )


def check_image(order: Order, found: str | None = None) -> None:
    """Tell a damaged image, which would spoil any number of blanks, from a bad disc."""
    with contextlib.suppress(OSError):
        found = found or read_back(order.image)
    if found != order.sha256:
        raise HardwareError(
            "The disc image has been damaged since it was made. Retry the job, to make it again."
        )


def check_cancel(cancel: threading.Event) -> None:
    if cancel.is_set():
        raise BurnCancelledError("The burn was cancelled.")


def fits(order: Order, blank: Blank) -> bool:
    return blank.medium == order.medium and order.size <= blank.sectors * SECTOR


def require_blank(name: str, order: Order, blanks: Iterable[Blank], problem: str = "") -> None:
    blanks = tuple(blanks)
    if any(fits(order, blank) for blank in blanks):
        return
    if problem:
        raise NotReadyError(problem)
    wanted = MEDIUM_NAMES[order.medium]
    if room := [blank.sectors * SECTOR for blank in blanks if blank.medium == order.medium]:
        raise NotReadyError(
            f"The {wanted} in {name} is too small: it takes {max(room) / 1e6:.1f} MB and "
            f"{order.size / 1e6:.1f} MB are needed. Change it for a larger one."
        )
    if blanks:
        held = " and ".join(dict.fromkeys(MEDIUM_NAMES[blank.medium] for blank in blanks))
        raise NotReadyError(f"Recorder {name} has only a blank {held}. Put in a blank {wanted}.")
    raise NotReadyError(f"There is no disc in {name}. Put in a blank {wanted}.")


def meter(phase: Phase, total: int, report: Report, cancel: threading.Event) -> Advance:
    """Start a phase of `total` bytes."""
    done = 0
    reported = 0.0

    def advance(count: int) -> None:
        nonlocal done, reported
        done += count
        fraction = min(1.0, done / max(total, 1))
        if fraction - reported >= 0.005 or reported < fraction == 1:
            reported = fraction
            report(Step(phase, fraction))
        check_cancel(cancel)

    report(Step(phase, 0.0))
    return advance
