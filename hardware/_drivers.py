"""From a recorder's settings to its driver."""

from pathlib import Path

from hardware._changer import ChangerRecorder
from hardware._drive import FileDrive
from hardware._epson import Epson
from hardware._folder import FolderRecorder
from hardware._hand_fed import HandFedRecorder
from hardware._hot_folder import HotFolderRecorder
from hardware._optical import OpticalDrive
from hardware._primera import Primera
from hardware._recorder import Recorder
from hardware._rimage import Rimage
from hardware._settings import STDIO, RecorderSettings
from hardware._simulated import SimulatedRecorder


def open_recorder(name: str, settings: RecorderSettings, *, output: Path, state: Path) -> Recorder:
    """Never fails because a device is absent: the recorder's status says so.

    `output` is for the simulated recorder's images. `state` is for lock files and for what a driver
    remembers across restarts; all recorders of a home share it.
    """
    if settings.driver == "simulated":
        return SimulatedRecorder(name, settings, output, state)
    if settings.driver == "folder":
        return FolderRecorder(name, settings, state)
    if settings.driver == "epson":
        return HotFolderRecorder(name, settings, Epson(name, settings), state)
    if settings.driver == "primera":
        return HotFolderRecorder(name, settings, Primera(name, settings), state)
    if settings.driver == "rimage":
        return HotFolderRecorder(name, settings, Rimage(name, settings), state)
    if settings.device.startswith(STDIO):
        target = FileDrive(Path(settings.device.removeprefix(STDIO)))
        return HandFedRecorder(name, settings, target, state)
    feeder = ChangerRecorder if settings.changer else HandFedRecorder
    return feeder(name, settings, OpticalDrive(settings.device), state)
