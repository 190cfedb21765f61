"""A recorder whose discs are image files: for trials, tests and `discpub burn --output`."""

import contextlib
import errno
import hashlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from hardware import _files
from hardware._claim import Claim, state_file, try_lock
from hardware._errors import BadDiscError, HardwareError, NotReadyError
from hardware._orders import (
    check_cancel,
    check_image,
    check_order,
    check_token,
    meter,
    require_blank,
)
from hardware._recorder import (
    CAPACITY,
    SECTOR,
    Blank,
    Medium,
    Order,
    Phase,
    Receipt,
    Report,
    Status,
)
from hardware._settings import Fault, SimulatedSettings

#: Bytes a second at 1x.
_CD_RATE, _DVD_RATE = 153_600, 1_385_000
_PARTIAL = ".discpub-part"


def set_fault(state: Path, name: str, fault: Fault, burns: int = 0) -> None:
    """Change the fault of a simulated recorder, from any process. "none" inserts a blank."""
    state.mkdir(parents=True, exist_ok=True)
    _files.write_whole(state_file(state, name, "fault"), f"{fault} {burns}\n".encode())


class SimulatedRecorder:
    simulated = True
    hand_fed = False

    def __init__(self, name: str, settings: SimulatedSettings, output: Path, state: Path) -> None:
        self.name = name
        self.description = f"simulated, images in {output}"
        self._settings = settings
        self._output = output
        self._state = state
        self._spoilt = 0
        # Writing into another folder is another recorder, whatever its name.
        folder = hashlib.sha256(os.fsencode(output.absolute())).hexdigest()[:8]
        self._claim = Claim(name, state_file(state, name, f"{folder}.lock"))
        self._sweep()

    def status(self) -> Status:
        try:
            with self._claim.looking():
                return self._status()
        except HardwareError as error:
            return Status(media=self._media(), problem=str(error))

    def record(self, order: Order, report: Report, cancel: threading.Event) -> Receipt:
        check_order(order, cancel)
        with self._claim.working():
            status = self._status()
            require_blank(f"{self.name} (simulated)", order, status.blanks, status.problem)
            self._sweep()
            try:
                self._output.mkdir(parents=True, exist_ok=True)
                self._refuse_to_overwrite(order)
                with self._partial(order) as (partial, descriptor):
                    self._burn(order, partial, descriptor, report, cancel)
                    self._publish(order, partial)
            except OSError as error:
                full = error.errno in (errno.ENOSPC, errno.EDQUOT)
                raise HardwareError(
                    f"Simulated recorder {self.name} cannot write to {self._output}: "
                    f"{_files.cause(error)}. "
                    + ("Make room there." if full else "Check that folder.")
                ) from error
        return self._receipt(order, order.verify)

    def resume(self, order: Order, report: Report, cancel: threading.Event) -> Receipt | None:
        check_token(order)
        self._sweep()
        image = self._output / f"{order.token}.iso"
        try:
            if not image.is_file():
                return None
            found = _files.read_back(image, meter(Phase.VERIFYING, order.size, report, cancel))
        except OSError:
            return None
        return self._receipt(order, True) if found == order.sha256 else None

    def erase(self) -> None:
        with self._claim.working():
            if self._fault()[0] != "used-disc":
                raise NotReadyError(f"Simulated recorder {self.name} holds no disc to erase.")
            set_fault(self._state, self.name, "none")

    def _media(self) -> tuple[Medium, ...]:
        return tuple(medium for medium in Medium if medium in self._settings.media)

    def _status(self) -> Status:
        media = self._media()
        fault, _ = self._fault()
        if fault == "no-disc":
            return Status(media=media)
        if fault == "used-disc":
            problem = f"The disc in {self.name} (simulated) is not blank. Change it for a blank."
            return Status(media=media, problem=problem, holds_disc=True, erasable=True)
        megabytes = self._settings.capacity_mb
        limit = int(megabytes * 1e6) // SECTOR if megabytes else max(CAPACITY.values())
        return Status(tuple(Blank(medium, min(limit, CAPACITY[medium])) for medium in media), media)

    def _fault(self) -> tuple[Fault, int | None]:
        """The fault now, and the burns left of it if the control file set it."""
        path = state_file(self._state, self.name, "fault")
        try:
            words = path.read_text(errors="replace").lower().split()
        except OSError:
            words = []
        if not words:
            over = 0 < self._settings.fault_burns <= self._spoilt
            return "none" if over else self._settings.fault, None
        fault: Fault
        for fault in get_args(Fault):
            if words[0] == fault and all(word.isdecimal() for word in words[1:]):
                return fault, int(words[1]) if words[1:] else 0
        raise NotReadyError(
            f"Simulated recorder {self.name} does not understand {path}. "
            f"Write one of these in it: {', '.join(get_args(Fault))}."
        )

    def _spend_fault(self) -> Fault:
        fault, left = self._fault()
        if left is None:
            self._spoilt += 1
        elif left:
            set_fault(self._state, self.name, fault if left > 1 else "none", left - 1)
        return fault

    def _burn(
        self, order: Order, partial: Path, descriptor: int, report: Report, cancel: threading.Event
    ) -> None:
        fault = self._spend_fault()
        with order.image.open("rb", buffering=0) as image:
            length = order.size // 2 if fault == "write-error" else order.size
            advance = self._paced(Phase.RECORDING, order, report, cancel)
            _files.write_synced(descriptor, _files.chunks(image.fileno(), length), advance)
        if fault == "write-error":
            raise BadDiscError(f"Simulated recorder {self.name} had a write error, as it was told.")
        if not order.verify:
            return
        if fault == "bad-read-back":
            middle = order.size // 2
            os.pwrite(descriptor, bytes([os.pread(descriptor, 1, middle)[0] ^ 0xFF]), middle)
        advance = self._paced(Phase.VERIFYING, order, report, cancel)
        if _files.read_back(partial, advance) != order.sha256:
            check_image(order)
            raise BadDiscError(
                f"The disc in {self.name} (simulated) differs from its image when read back."
            )

    def _paced(
        self, phase: Phase, order: Order, report: Report, cancel: threading.Event
    ) -> _files.Advance:
        advance = meter(phase, order.size, report, cancel)
        rate = self._settings.speed * (_CD_RATE if order.medium == Medium.CD else _DVD_RATE)
        if not rate:
            return advance
        due = time.monotonic()
        step = max(1, int(rate / 10))

        def slowly(count: int) -> None:
            nonlocal due
            for start in range(0, count, step):
                piece = min(step, count - start)
                due += piece / rate
                cancel.wait(max(0, due - time.monotonic()))
                check_cancel(cancel)
                advance(piece)

        return slowly

    def _refuse_to_overwrite(self, order: Order) -> None:
        for path in (self._output / f"{order.token}.{suffix}" for suffix in ("iso", "png")):
            if os.path.lexists(path):
                raise HardwareError(f"{path} is there already and was kept. Move it away.")

    @contextlib.contextmanager
    def _partial(self, order: Order) -> Iterator[tuple[Path, int]]:
        """The image under a hidden name, locked so that no sweep takes it for abandoned."""
        partial = self._output / f".{order.token}{_PARTIAL}"
        while True:
            with partial.open("x+b", buffering=0) as file:
                if not (try_lock(file.fileno()) and partial.exists()):
                    # A sweep saw it before it was locked.
                    _files.discard(partial)
                    continue
                try:
                    yield partial, file.fileno()
                finally:
                    self._remove(partial)
                return

    def _publish(self, order: Order, partial: Path) -> None:
        if order.label:
            with (self._output / f"{order.token}.png").open("xb", buffering=0) as file:
                _files.write_synced(file.fileno(), [order.label.read_bytes()], _files.unwatched)
        image = self._output / f"{order.token}.iso"
        try:
            os.link(partial, image)
        except OSError:
            # FAT has no links.
            if os.path.lexists(image):
                raise
            partial.rename(image)
        _files.sync_folder(self._output)

    def _remove(self, partial: Path) -> None:
        token = partial.name[1:].removesuffix(_PARTIAL)
        if not os.path.lexists(self._output / f"{token}.iso"):
            _files.discard(self._output / f"{token}.png")
        _files.discard(partial)

    def _sweep(self) -> None:
        """Remove what a crash left. Several recorders may share the folder."""
        with contextlib.suppress(OSError):
            for name in os.listdir(self._output):
                if name.startswith(".") and name.endswith(_PARTIAL):
                    partial = self._output / name
                    with contextlib.suppress(OSError), partial.open("r+b") as file:
                        if try_lock(file.fileno()):
                            self._remove(partial)

    def _receipt(self, order: Order, verified: bool) -> Receipt:
        place = f"simulated, in {self._output / order.token}.iso"
        return Receipt(place, verified, labelled=order.label is not None)
