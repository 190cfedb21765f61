"""What goes wrong around the appliance: its disk, its clock and its drive."""

import contextlib
import fcntl
import os
import resource
import shutil
import struct
import threading
from pathlib import Path

from tests.support.tools import run, wait_for

_DISK_BYTES = 8 << 30
_LOOP_MAJOR = 7
#: EXT4_IOC_SHUTDOWN, and the flag by which it flushes neither data nor the journal.
_SHUTDOWN, _NO_FLUSH = 0x8004587D, 2


class MountedDisk:
    """An ext4 file system in a file of its own, which can be filled and can lose its power."""

    kind = "ext4 on a loop device"
    can_lose_power = True

    def __init__(self, folder):
        self._folder = folder
        self._ballast = folder / "ballast"
        self.backing = folder.with_suffix(".ext4")
        self.full = False

    def make(self):
        """False where that is not allowed."""
        with self.backing.open("xb") as file:
            file.truncate(_DISK_BYTES)
        run("mkfs.ext4", "-q", "-m", "0", self.backing)
        return not self._mount(check=False).returncode

    def fill(self, process, spare):
        self.full = True
        with self._ballast.open("ab", buffering=0) as file:
            with contextlib.suppress(OSError):
                os.posix_fallocate(file.fileno(), 0, _DISK_BYTES)
            file.truncate(max(0, os.fstat(file.fileno()).st_size - spare))

    def free(self, process):
        self._ballast.unlink(missing_ok=True)
        self.full = False

    def cut_power(self):
        """Whatever was not synced is lost, and the file system recovers by its journal."""
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            # Any other file system is somebody's real one.
            if not self._folder.is_mount() or os.major(os.fstat(descriptor).st_dev) != _LOOP_MAJOR:
                raise RuntimeError(f"{self._folder} is not the soak's own disk")
            fcntl.ioctl(descriptor, _SHUTDOWN, struct.pack("I", _NO_FLUSH))
        finally:
            os.close(descriptor)
        wait_for(
            lambda: not run("umount", self._folder, check=False).returncode,
            "the appliance's workers to end",
        )
        self._mount()
        if not self.full:
            self.free(None)

    def _mount(self, **options):
        # With no commits by the clock, the journal saves nothing that nobody asked it to.
        return run("mount", "-o", "loop,commit=600", self.backing, self._folder, **options)


class LimitedDisk:
    """Where nothing may be mounted: the kernel refuses the appliance's writes past an offset."""

    kind = "a file size limit"
    can_lose_power = full = False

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
    disk = MountedDisk(folder)
    if not mount or os.geteuid() or not disk.make():
        disk.backing.unlink(missing_ok=True)
        yield LimitedDisk()
        return
    try:
        yield disk
    except BaseException:
        with contextlib.suppress(OSError):
            disk.free(None)
            shutil.copytree(folder, folder.with_name("evidence"))
        raise
    finally:
        run("umount", "--lazy", folder, check=False)
        disk.backing.unlink()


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
