"""An appliance in this process, with registered peers."""

import os
import re

from pydicom import dcmread
from pydicom.dataset import Dataset
from pynetdicom import build_context

from publisher.appliance import Appliance
from publisher.archive._archive import CATALOG
from publisher.archive._database import _MIGRATIONS, Database
from publisher.network._outgoing import Destination, associate
from publisher.settings._dicom import DicomSettings
from publisher.settings._home import Home
from tests.support.appliance import write_settings
from tests.support.samples import save
from tests.support.tools import free_port, run


def dataset(**attributes):
    made = Dataset()
    made.update(attributes)
    return made


def reference(instance, **more):
    uids = {"ReferencedSOPClassUID": instance.SOPClassUID}
    return dataset(**uids | {"ReferencedSOPInstanceUID": instance.SOPInstanceUID} | more)


def first_release_catalog(folder):
    (scripts := folder / "migrations").mkdir()
    for script in _MIGRATIONS.glob("000[1-8]_*"):
        (scripts / script.name).write_bytes(script.read_bytes())
    return Database(folder / CATALOG, scripts)


class Site:
    """It always knows the peer "viewer", whose title is VIEWER."""

    def __init__(self, folder, **sections):
        self.folder, self._sections, self._count = folder, sections, 0
        self.viewer = {"ae_title": "VIEWER", "host": "127.0.0.1", "port": free_port()}
        self.configure()

    def __enter__(self):
        self.appliance = Appliance(Home(self.folder / "home")).__enter__()
        self.port, self.archive = self.appliance.dicom.port, self.appliance.archive
        return self

    def __exit__(self, *error):
        self.appliance.__exit__(*error)

    def configure(self, peers=None, **sections):
        peers = {"viewer": self.viewer} | (peers or {})
        write_settings(self.folder / "next", peers=peers, **self._sections | sections)
        (self.folder / "home").mkdir(exist_ok=True)
        os.replace(self.folder / "next/discpub.toml", self.folder / "home/discpub.toml")

    def scratch(self):
        self._count += 1
        folder = self.folder / f"scratch{self._count}"
        folder.mkdir()
        return folder

    def dcmtk(self, program, *arguments, title="VIEWER", **options):
        return run(program, "-aet", title, "127.0.0.1", self.port, *arguments, **options)

    def store(self, datasets, *flags):
        folder = self.scratch()
        files = [save(each, folder / f"{n}.dcm") for n, each in enumerate(datasets)]
        self.dcmtk("storescu", "-R", *flags, *files)
        return datasets

    def find(self, level, *keys, model="-S", flags=()):
        """findscu's answers, and its log."""
        folder = self.scratch()
        options = ["-d", model, *flags, "-X", "-od", folder, *key_flags(level, keys)]
        done = self.dcmtk("findscu", *options)
        return [dcmread(path) for path in sorted(folder.iterdir())], done.stdout + done.stderr

    def rows(self, sql, *values):
        with self.archive.database.read() as db:
            return [tuple(row) for row in db.execute(sql, values)]

    def association(self, *sop_classes, **options):
        return association(self.port, *sop_classes, **options)


def association(port, *sop_classes, title="VIEWER", called="DISCPUB", **options):
    """Through our own loops: on a busy machine pynetdicom's now and then lose a response."""
    contexts = [build_context(each) for each in sop_classes]
    target = Destination(called, "127.0.0.1", port)
    return associate(DicomSettings(ae_title=title), target, contexts, **options)


def key_flags(level, keys):
    return [part for key in (f"QueryRetrieveLevel={level}", *keys) for part in ("-k", key)]


def statuses(log):
    """From a DCMTK program's debug log, those of the responses to its own request."""
    pattern = r"Message Type +: C-(?:FIND|MOVE|GET) RSP.*?DIMSE Status +: 0x(\w{4})"
    return [int(code, 16) for code in re.findall(pattern, log, re.DOTALL)]


def final_counts(log):
    """Completed, failed and warning sub-operations."""
    names = ("Completed", "Failed", "Warning")
    return tuple(int(re.findall(rf"{name} Suboperations +: (\d+)", log)[-1]) for name in names)
