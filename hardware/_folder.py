"""The files of a disc, written into a mounted folder: a USB stick, a card or a share."""

import contextlib
import dataclasses
import errno
import os
import threading
from pathlib import Path, PurePosixPath

from hardware import _files
from hardware._claim import Claim, state_file
from hardware._errors import BadDiscError, HardwareError, NotReadyError, StaleOrderError
from hardware._folder_update import FolderUpdate, inside
from hardware._image_files import ImageFile, list_files
from hardware._orders import check_cancel, check_image, check_order, meter
from hardware._recorder import SECTOR, Blank, Medium, Order, Phase, Receipt, Report, Status, Supply
from hardware._settings import FolderSettings

#: Left free for folders and the journal.
_RESERVE = 1 << 20
_FAILURES: dict[int | None, tuple[type[HardwareError], str]] = {
    errno.EIO: (BadDiscError, "Use another stick."),
    errno.EFBIG: (HardwareError, "FAT takes no file of 4 GiB or more: format the stick as exFAT."),
    errno.ENOSPC: (HardwareError, "Make room, or use a larger stick."),
}


class FolderRecorder:
    simulated = False
    hand_fed = False

    def __init__(self, name: str, settings: FolderSettings, state: Path) -> None:
        self.name = name
        self.description = f"folder, {settings.path}"
        self._settings = settings
        self._folder = settings.path
        self._update = FolderUpdate(settings.path)
        self._claim = Claim(name, state_file(state, os.path.realpath(settings.path), "lock"))

    def status(self) -> Status:
        try:
            with self._claim.looking():
                free, _ = self._space()
        except HardwareError as error:
            return Status(media=(Medium.USB,), problem=str(error), folder=self._folder)
        supply = Supply("Free space", f"{free / 1e6:,.0f} MB", low=free < 100e6)
        blanks = (Blank(Medium.USB, free // SECTOR),)
        return Status(blanks, (Medium.USB,), supplies=(supply,), folder=self._folder)

    def record(self, order: Order, report: Report, cancel: threading.Event) -> Receipt:
        check_order(order, cancel)
        if order.medium != Medium.USB:
            raise NotReadyError(f'Recorder {self.name} is a folder. Use it with media = "usb".')
        with self._claim.working():
            self._space()
            try:
                with order.image.open("rb", buffering=0) as image:
                    self._update.recover()
                    self._write(order, image.fileno(), report, cancel)
            except OSError as error:
                kind, remedy = _FAILURES.get(error.errno, (HardwareError, "Check the stick."))
                raise kind(
                    f"Recorder {self.name} cannot write to {self._folder}: "
                    f"{_files.cause(error)}. {remedy}"
                ) from error
            finally:
                # If the stick has gone, its next use finishes this.
                with contextlib.suppress(OSError):
                    self._update.recover()
        return self._receipt(order.verify)

    def resume(self, order: Order, report: Report, cancel: threading.Event) -> Receipt | None:
        with self._claim.taking_over(report, cancel):
            try:
                self._update.recover()
                check_image(order)
                with order.image.open("rb", buffering=0) as image:
                    missing = self._plan(order, image.fileno(), cancel)
            except (OSError, HardwareError):
                check_cancel(cancel)
                return None
        return None if missing else self._receipt(verified=True)

    def erase(self) -> None:
        raise NotReadyError(f"Recorder {self.name} is a folder. Delete its files by hand.")

    def _receipt(self, verified: bool) -> Receipt:
        return Receipt(f"in the folder {self._folder}", verified, labelled=False)

    def _space(self) -> tuple[int, int]:
        """The bytes free, and the size of a cluster."""
        try:
            _files.require_writable(self._folder, mounted=self._settings.require_mount)
            found = os.statvfs(self._folder)
        except OSError as error:
            raise NotReadyError(
                f"Recorder {self.name} cannot use {self._folder}: {_files.cause(error)}. "
                "Plug the stick in and mount it for writing."
            ) from error
        return max(0, found.f_bavail * found.f_frsize - _RESERVE), found.f_frsize

    def _stale(self, path: PurePosixPath, what: str) -> StaleOrderError:
        return StaleOrderError(
            f"Nothing was written: {self._folder / path} {what}. "
            "Retry the job if the stick was changed, or use an empty one."
        )

    def _present(self, path: PurePosixPath, cancel: threading.Event) -> str | None:
        """The hash of what the folder has under this name."""
        check_cancel(cancel)
        if (target := inside(self._folder, path)) is None:
            raise self._stale(path, "is blocked by a link, a folder or a file")
        return _files.read_back(target) if target.exists() else None

    def _spelling(self, name: str) -> PurePosixPath:
        """A disc that was copied into the folder may have got its names in lower case."""
        found = (each for each in (name, name.lower()) if os.path.lexists(self._folder / each))
        return PurePosixPath(next(found, name))

    def _plan(self, order: Order, image: int, cancel: threading.Event) -> list[ImageFile]:
        """The files that the folder lacks, with the DICOMDIR last."""
        allowed = {name.upper(): (self._spelling(name), h) for name, h in order.replaces.items()}
        wanted = []
        for file in list_files(order.image):
            path, expected = allowed.pop(str(file.path).upper(), (file.path, None))
            present = self._present(path, cancel)
            if present and present == _files.digest(file.pieces(image)):
                continue
            if present != expected:
                raise self._stale(path, "has changed" if expected else "would be overwritten")
            wanted.append(dataclasses.replace(file, path=path))
        for path, expected in allowed.values():
            if self._present(path, cancel) != expected:
                raise self._stale(path, "has changed")
        return sorted(wanted, key=lambda file: str(file.path).upper() == "DICOMDIR")

    def _write(self, order: Order, image: int, report: Report, cancel: threading.Event) -> None:
        files = self._plan(order, image, cancel)
        free, cluster = self._space()
        needed = sum(-(-file.size // cluster) * cluster for file in files)
        if needed > free:
            raise NotReadyError(
                f"{self._folder} has {free / 1e6:.1f} MB free and {self.name} needs "
                f"{needed / 1e6:.1f} MB. Make room, or use a larger stick."
            )
        total = sum(file.size for file in files)
        advance = meter(Phase.RECORDING, total, report, cancel)
        check_image(order, _files.digest(_files.chunks(image, order.size)))
        if not files:
            return
        self._update.begin()
        for index, file in enumerate(files):
            with self._update.staged(index).open("xb", buffering=0) as target:
                _files.write_all(target.fileno(), file.pieces(image), advance)
        # One sync after another is far quicker than one after each write.
        for index in range(len(files)):
            _files.sync_file(self._update.staged(index))
            check_cancel(cancel)
        if order.verify:
            advance = meter(Phase.VERIFYING, total, report, cancel)
            for index, file in enumerate(files):
                found = _files.read_back(self._update.staged(index), advance)
                if found != _files.digest(file.pieces(image)):
                    raise BadDiscError(
                        f"{file.path} differs when read back from {self._folder}. "
                        "Use another stick."
                    )
        self._update.commit([file.path for file in files])
