"""What goes wrong around the appliance: its disk, its clock and its drive."""

import contextlib
import os
import resource
import shutil
import struct
import threading
from pathlib import Path

from tests.support.tools import run

_ROOMY = "8g"


class MountedDisk:
    """A tmpfs that is shrunk and then filled to its last page."""

    kind = "a full tmpfs"

    def __init__(self, folder):
        self._folder = folder
        self._ballast = folder / "ballast"
        self.full = False

    def fill(self, process, spare):
        self.full = True
        self._resize(shutil.disk_usage(self._folder).used + (16 << 20))
        with self._ballast.open("ab", buffering=0) as file:
            with contextlib.suppress(OSError):
                for _ in range(512):
                    file.write(bytes(1 << 18))
            file.truncate(max(0, file.tell() - spare))

    def free(self, process):
        self._resize(_ROOMY)
        self._ballast.unlink(missing_ok=True)
        self.full = False

    def _resize(self, size):
        run("mount", "-o", f"remount,size={size}", self._folder)


class LimitedDisk:
    """Where nothing may be mounted: the kernel refuses the appliance's writes past an offset."""

    kind = "a file size limit"
    full = False

    def fill(self, process, spare):
        self.full = True
        self._limit(process, spare)

    def free(self, process):
        self._limit(process, resource.getrlimit(resource.RLIMIT_FSIZE)[0])
        self.full = False

    @staticmethod
    def _limit(process, size):
        if process.poll() is None:
            hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, hard))


@contextlib.contextmanager
def disk_at(folder, mount):
    folder.mkdir()
    command = ("-t", "tmpfs", "-o", f"size={_ROOMY},mode=700", "soak", folder)
    if not mount or os.geteuid() or run("mount", *command, check=False).returncode:
        yield LimitedDisk()
        return
    try:
        yield MountedDisk(folder)
    except BaseException:
        with contextlib.suppress(OSError):
            shutil.copytree(folder, folder.with_name("evidence"))
        raise
    finally:
        run("umount", "--lazy", folder)


class Clock:
    """The wall clock of processes that are started with `environment`."""

    def __init__(self, folder):
        self._file, library = folder / "clock", folder / "clock.so"
        self._file.write_bytes(bytes(8))
        run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("clock.c"), "-ldl")
        self.environment = os.environ | {"LD_PRELOAD": str(library), "SOAK_CLOCK": str(self._file)}

    def set_off_by(self, seconds):
        with self._file.open("r+b") as file:
            file.write(struct.pack("q", seconds))


class Drive:
    """The `stdio:` target that xorriso burns, in a folder that can be pulled away."""

    def __init__(self, folder):
        self.tray = folder / "drive" / "tray"
        self.tray.parent.mkdir()
        self._elsewhere = folder / "unplugged"
        self.hands = threading.Lock()

    def unplug(self):
        with self.hands:
            if not self._elsewhere.exists():
                self.tray.parent.rename(self._elsewhere)

    def plug_in(self):
        with self.hands:
            if self._elsewhere.exists():
                self._elsewhere.rename(self.tray.parent)
