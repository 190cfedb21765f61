"""From a recorder's settings to its driver."""

from pathlib import Path

from hardware._recorder import Recorder
from hardware._settings import RecorderSettings, SimulatedSettings
from hardware._simulated import SimulatedRecorder


def open_recorder(name: str, settings: RecorderSettings, *, output: Path, state: Path) -> Recorder:
    """Never fails because a device is absent: the recorder's status says so.

    `output` is for the simulated recorder's images. `state` is for lock files and for what a driver
    remembers across restarts; all recorders of a home share it.
    """
    assert isinstance(settings, SimulatedSettings)
    return SimulatedRecorder(name, settings, output, state)
