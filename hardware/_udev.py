"""Finding optical drives and noticing changes: through udev where it runs, else through sysfs."""

import contextlib
import logging
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_log = logging.getLogger(__name__)

_ROOT = Path("/")
#: Links that survive a restart and a replug, best first.
_STABLE = ("dev/disk/by-id", "dev/disk/by-path")


@dataclass(frozen=True, slots=True)
class DriveInfo:
    #: What to put in the settings: a stable name if the drive has one.
    device: str
    #: Its name for now, such as /dev/sr0.
    node: str
    model: str


def _attribute(folder: Path, name: str) -> str:
    try:
        return (folder / name).read_text(errors="replace").strip()
    except OSError:
        return ""


def _folders(root: Path) -> list[Path]:
    """The sysfs folder of each drive."""
    found = list((root / "sys/block").glob("sr[0-9]*"))
    if root == _ROOT:
        with contextlib.suppress(ImportError, OSError):
            import pyudev

            # udev also knows drives that have other names than srN.
            devices = pyudev.Context().list_devices(subsystem="block", ID_CDROM="1")
            found += [Path(device.sys_path) for device in devices]
    by_name = {folder.name: folder for folder in found}
    return [by_name[name] for name in sorted(by_name, key=lambda name: (len(name), name))]


def find_drives(root: Path = _ROOT) -> list[DriveInfo]:
    # "ata-" and "usb-" names, which tell the model, sort before "wwn-" ones.
    links = [link for folder in _STABLE for link in sorted((root / folder).glob("*"))]
    drives = []
    for folder in _folders(root):
        node = root / "dev" / folder.name
        stable = (link for link in links if os.path.realpath(link) == os.path.realpath(node))
        model = " ".join(_attribute(folder, f"device/{name}") for name in ("vendor", "model"))
        drives.append(DriveInfo(str(next(stable, node)), str(node), model.strip()))
    return drives


def _snapshot(root: Path) -> list[tuple[str, ...]]:
    """Changes with the drives and their discs, and is taken without touching a drive."""
    return [
        (folder.name, _attribute(folder, "diskseq"), _attribute(folder, "size"))
        for folder in (root / "sys/block").glob("*")
        if folder.name.startswith(("sr", "sd", "mmcblk"))
    ]


def _monitor() -> Any:
    try:
        import pyudev

        monitor = pyudev.Monitor.from_netlink(pyudev.Context())
        for subsystem in ("block", "scsi_generic"):
            monitor.filter_by(subsystem)
        monitor.start()
    except (ImportError, OSError):
        return None
    return monitor


def watch(
    on_change: Callable[[], None], *, root: Path = _ROOT, seconds: float = 2
) -> Callable[[], None]:
    """Call `on_change`, from another thread, when a drive, disc or stick may have come or gone.

    Returns the function that stops it. Not every change shows, so recorders must be polled too.
    """
    stopped = threading.Event()
    monitor = _monitor() if root == _ROOT else None

    def heard() -> bool:
        # A burst of events can overflow the socket, which is as good as an event.
        try:
            return bool(list(iter(lambda: monitor.poll(0), None))) if monitor else False
        except OSError:
            return True

    def loop(before: list[tuple[str, ...]]) -> None:
        while not stopped.wait(min(seconds, 0.5) if monitor else seconds):
            now = _snapshot(root)
            if heard() or now != before:
                before = now
                try:
                    on_change()
                except Exception:  # noqa: BLE001 - one failed call must not end the watch
                    _log.exception("A change of drives could not be handled")

    thread = threading.Thread(target=loop, args=(_snapshot(root),), name="udev", daemon=True)
    thread.start()

    def stop() -> None:
        stopped.set()
        if thread is not threading.current_thread():
            thread.join()

    return stop
