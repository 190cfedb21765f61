"""The home folder, and the settings in it."""

import fcntl
import logging
import os
import threading
import time
from pathlib import Path
from typing import IO

import platformdirs

from jobprofiles._errors import ConfigError
from jobprofiles._toml import read_toml
from jobprofiles._validate import validate
from publisher._errors import DiscpubError, UsageError
from publisher.settings._model import Settings

_log = logging.getLogger(__name__)


class Home:
    def __init__(self, path: Path | None = None) -> None:
        """`path`, else $DISCPUB_HOME, else the user's data folder. Made if it is not there."""
        chosen = path or os.environ.get("DISCPUB_HOME") or platformdirs.user_data_dir("discpub")
        self.path = Path(chosen).expanduser().absolute()
        self.archive = self.path / "archive"
        self.profiles = self.path / "profiles"
        self.labels = self.path / "labels"
        self.output = self.path / "output"
        #: The labels of discs whose recorder has no printer, as PDF.
        self.label_sheets = self.path / "to-print"
        #: Disc images and previews: nothing that cannot be made again.
        self.spool = self.path / "spool"
        #: What recorders must remember across restarts.
        self.state = self.path / "state"
        self._lock = threading.Lock()
        self._settings: Settings | None = None
        self._version: object = None
        #: Why the file's latest change has not been taken up; empty when it has.
        self.settings_problem = ""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A folder that someone made for us, and that is about to get its first patient data.
            if not self.archive.exists() and self._is_ours_alone():
                self.path.chmod(0o700)
            for folder in (self.archive, self.spool, self.state, self.output):
                folder.mkdir(mode=0o700, exist_ok=True)
            self.profiles.mkdir(exist_ok=True)
        except OSError as error:
            raise UsageError(
                f"{self.path} cannot be the home folder: {error.strerror}. Give another --home."
            ) from error

    def _is_ours_alone(self) -> bool:
        ours = {"discpub.toml", "discpub.toml.txt", "profiles", "labels", "output"}
        names = {name.lower() for name in os.listdir(self.path)}
        return self.path.stat().st_uid == os.geteuid() and (
            names <= ours or "discpub.toml" in names
        )

    @property
    def settings_file(self) -> Path:
        """discpub.toml, in any letter case, or with the ".txt" that Notepad adds."""
        usual = self.path / "discpub.toml"
        if usual.exists():
            return usual
        spellings = ("discpub.toml", "discpub.toml.txt")
        return next((p for p in sorted(self.path.iterdir()) if p.name.lower() in spellings), usual)

    @property
    def settings(self) -> Settings:
        """As the file says now. Once it has been read well, a broken change is passed over."""
        with self._lock:
            path = self.settings_file
            try:
                stat = path.stat()
                version: object = (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
                # An editor empties or removes the file for a moment as it saves.
                saving = stat.st_size == 0 and time.time() - stat.st_mtime < 2
            except FileNotFoundError:
                version, saving = None, True
            if self._settings is None or (version != self._version and not saving):
                self._version = version
                try:
                    self._settings, self.settings_problem = self._read(path), ""
                except ConfigError as error:
                    if self._settings is None:
                        raise UsageError(str(error)) from error
                    self.settings_problem = str(error)
                    _log.error("%s The earlier settings stay in force.", error)
            return self._settings

    def _read(self, path: Path) -> Settings:
        if not path.exists():
            return Settings()
        document = read_toml(path)
        if document.notice:
            _log.warning("%s", document.notice)
        return validate(Settings, document.values, path, self.path)

    def claim(self) -> IO[str]:
        """Become this home's one appliance, until the file is closed or the process ends."""
        file = (self.path / "appliance.lock").open("a+")
        # `is_served` holds the lock for an instant, so one refusal proves nothing.
        for _ in range(10):
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
                continue
            file.truncate(0)
            file.write(str(os.getpid()))
            file.flush()
            return file
        with file:
            file.seek(0)
            raise DiscpubError(
                f"An appliance (process {file.read()}) is already running in {self.path}. "
                "Stop it, or name another folder with --home."
            )

    def is_served(self) -> bool:
        try:
            with (self.path / "appliance.lock").open() as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False
