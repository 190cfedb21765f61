"""The paths that a web form may give a recorder. Any other is set in the file.

A recorder reads and writes its path as the service, which a console login must not amount to.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from publisher.console._errors import RefusedError

#: Where sticks and robots' shares are mounted.
MOUNTS = (Path("/media"), Path("/mnt"), Path("/run/media"), Path("/srv"))
#: Not all of /dev, which has disks, terminals, open files and a folder of plain files.
_DRIVE = re.compile(
    r"/dev/((sr|scd|sg|sch|cdrom|cdrw|dvd|dvdrw|changer)[0-9]*"
    r"|(disk|tape)/by-(id|path)/\w[\w.:+#=@-]*)"
)
#: By the `place` in a field's schema.
HINTS: Mapping[str, str] = {
    "drive": "Here, only a device such as /dev/sr0 or /dev/sg1, or a name in /dev/disk/by-id.",
    "folder": "Here, only a folder under /media, /mnt, /run/media or /srv.",
}


def check_place(key: str, place: str, value: object, home: Path) -> None:
    allowed = _DRIVE.fullmatch(str(value)) if place == "drive" else _is_mounted(str(value), home)
    if not allowed:
        raise RefusedError(403, "file_only", f"{key}: {HINTS[place]} Set any other in the file.")


def _is_mounted(path: str, home: Path) -> bool:
    if "\0" in path:
        return False
    # A stick can carry a link that leads out of it.
    folder, home = Path(os.path.realpath(path)), home.resolve()
    apart = not (folder.is_relative_to(home) or home.is_relative_to(folder))
    return apart and any(each.resolve() in folder.parents for each in MOUNTS)
