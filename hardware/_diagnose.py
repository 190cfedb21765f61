"""What is missing or misconfigured for a recorder, found without touching its device."""

import grp
import os
import resource
import stat
from collections.abc import Iterator
from pathlib import Path

from hardware import _burners, _files, _staging
from hardware._drive import FileDrive
from hardware._errors import HardwareError
from hardware._optical import require_drive
from hardware._process import find_program
from hardware._settings import (
    STDIO,
    CdrecordSettings,
    FolderSettings,
    GrowisofsSettings,
    HotFolderSettings,
    RecorderSettings,
    RimageSettings,
)
from hardware._udev import find_drives

#: wodim locks its 12 MiB buffer and all of itself in memory.
_WODIM_MEMLOCK = 64 << 20


def diagnose(name: str, settings: RecorderSettings) -> list[str]:
    """Each finding names the recorder and ends with its remedy. Safe during a burn."""
    if isinstance(settings, CdrecordSettings | GrowisofsSettings):
        findings = [*_burner(name, settings), *_drive(name, settings.device)]
        return findings + (list(_changer(name, settings.changer)) if settings.changer else [])
    if isinstance(settings, HotFolderSettings):
        return list(_robot(name, settings))
    if isinstance(settings, FolderSettings):
        return list(_folder(name, settings.path, mounted=settings.require_mount))
    return []


def _burner(name: str, settings: _burners.BurnerSettings) -> Iterator[str]:
    try:
        burner = _burners.find_burner(name, settings)
    except HardwareError as error:
        yield str(error)
        return
    privileged = os.geteuid() == 0 or os.stat(burner.program).st_mode & stat.S_ISUID
    limit, _ = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    if burner.family == "cdrecord" and not privileged and 0 <= limit < _WODIM_MEMLOCK:
        yield (
            f"Recorder {name} uses {burner.name}, which needs more than the {limit >> 10} KiB of "
            f"locked memory allowed. {_burners.MEMLOCK_REMEDY}"
        )


def _drive(name: str, device: str) -> Iterator[str]:
    if device.startswith(STDIO):
        path = Path(device.removeprefix(STDIO))
        try:
            FileDrive(path).probe()
            _files.require_writable(path.parent)
        except OSError as error:
            yield f"Recorder {name} cannot use {path}: {_files.cause(error)}. Correct `device`."
        return
    try:
        require_drive(device)
    except OSError as error:
        drives = ", ".join(f"{drive.device} ({drive.model})" for drive in find_drives())
        remedy = f"Set `device` to one of: {drives}." if drives else "No drive is plugged in."
        yield f"Recorder {name} cannot use {device}: {_files.cause(error)}. {remedy}"
    else:
        yield from _access(name, Path(device))


def _changer(name: str, device: Path) -> Iterator[str]:
    if not find_program("mtx"):
        yield f"Recorder {name} needs mtx. Install the package mtx."
    if device.is_char_device():
        yield from _access(name, device)
    else:
        yield (
            f"Recorder {name} finds no changer at {device}. "
            "Switch it on, or set `changer` to its node under /dev/tape/by-id."
        )


def _access(name: str, device: Path) -> Iterator[str]:
    if not os.access(device, os.R_OK | os.W_OK):
        owner = device.stat().st_gid
        group = next((g.gr_name for g in grp.getgrall() if g.gr_gid == owner), str(owner))
        yield (
            f"Recorder {name} may not use {device}. "
            f"Add the user that runs discpub to the group {group}, and restart discpub."
        )


def _folder(name: str, path: Path, *, mounted: bool = False) -> Iterator[str]:
    try:
        _files.require_writable(path, mounted=mounted)
    except OSError as error:
        yield (
            f"Recorder {name} cannot use {path}: {_files.cause(error)}. "
            "Mount it so that the user that runs discpub may write there."
        )


def _robot(name: str, settings: HotFolderSettings) -> Iterator[str]:
    for path in filter(None, (settings.path, settings.data_path)):
        yield from _folder(name, path)
    if isinstance(settings, RimageSettings) and not settings.robot_verifies:
        yield (
            f"Discs from {name} count as not read back, so that a profile with `verify` cannot "
            "finish on it. Turn on comparison at the robot, then set `robot_verifies`."
        )
    data = _staging.data_folder(settings)
    if not (
        settings.robot_data_path or (settings.robot_path and data.is_relative_to(settings.path))
    ):
        key = "robot_path" if data.is_relative_to(settings.path) else "robot_data_path"
        yield (
            f"Recorder {name} tells its robot to read from {data}, which a Windows PC cannot find. "
            f"Set `{key}` to the folder's name on that PC."
        )
