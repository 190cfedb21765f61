"""Makes the home folder and the backup that every later version must open.

    python -m tests.formats.make_home /srv/discpub N

Run it once for a release that changes what is stored, and keep the earlier files. The first
argument is a folder that does not exist yet; its name ends up in the jobs' history.
"""

import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support import samples
from tests.support.appliance import Served, write_profile
from tests.support.tools import discpub

PASSWORD = "a password for the fixture"


def make(home, inputs):
    def study(number, **attributes):
        names = {"PatientName": f"Fixture^Nº {number}", "PatientID": f"F{number}"}
        uid = f"2.25.{number}"
        return samples.study(inputs / uid, 2, StudyInstanceUID=uid, **names | attributes)

    write_profile(home, "WARD", auto_record=True, quiet_seconds=3600, copies=2)
    write_profile(home, "AUTO", quiet_seconds=0, viewer=False)
    sections = {
        "facility": {"name": "Fixture Hospital"},
        "recorders": {"front": {"driver": "simulated"}},
        "peers": {"pacs": {"ae_title": "PACS", "host": "127.0.0.1", "port": 1}},
        "jobs": {"keep_images_minutes": 0},
    }
    with Served(home, **sections) as served:
        served.command("user", "add", "desk", "--password-stdin", input=PASSWORD)
        served.send(study(1))
        served.wait_for_jobs("done")
        served.send(study(2))
        served.wait_for_jobs("done", "done")
        served.command("recorders", "simulate", "front", "no-disc")
        served.send(study(3))
        served.wait_for_jobs("done", "done", "waiting")
        served.send(study(4) + study(4, PatientID="OTHER"))
        served.wait_for_jobs("done", "done", "waiting", "held")
        served.send(study(5), "WARD")
        served.stop()
    served.log.unlink()


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    folder, number, here = Path(sys.argv[1]), int(sys.argv[2]), Path(__file__).parent
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        make(folder, Path(scratch))
    shutil.rmtree(folder / "output")
    with tarfile.open(here / f"home-{number}.tar.xz", "x:xz") as archive:
        archive.add(folder, "home", filter=anonymous)
    discpub("backup", here / f"backup-{number}.zip", "--images", "--home", folder)
    shutil.rmtree(folder)
