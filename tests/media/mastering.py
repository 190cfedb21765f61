"""Short ways from generated data sets to File-sets and images."""

import io
import re
from datetime import datetime, timedelta, timezone

import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import generate_uid

from publisher.dicom._meta import file_header
from publisher.dicom._scan import read_instance
from publisher.media._disc import DiscInstance
from publisher.media._fileset import build_file_set
from publisher.media._image import write_image
from tests.support import samples
from tests.support.tools import run

CREATED = datetime(2024, 3, 5, 14, 30, 15, tzinfo=timezone(timedelta(hours=-5)))
STORAGE = "1.2.840.10008.5.1.4."
NO_PIXELS = dict.fromkeys(("PixelData", "Rows", "Columns"))


def item_of(path):
    instance = read_instance(path)
    header = file_header(instance.sop_class, instance.sop_uid, instance.transfer_syntax, "TEST")
    return DiscInstance(instance, header)


def stored(folder, dataset=None, **attributes):
    dataset = dataset or samples.image(**attributes)
    return item_of(samples.save(dataset, folder / "in" / generate_uid()))


def nested(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def reference(uid):
    return nested(ReferencedSOPClassUID=STORAGE + "1.1.2", ReferencedSOPInstanceUID=uid)


def code(meaning):
    return [nested(CodeValue="1", CodingSchemeDesignator="99TEST", CodeMeaning=meaning)]


def file_set(items, **options):
    return build_file_set(items, "DISC_1", generate_uid(), source_ae="TEST", **options)


def master(fileset, path, extras=(), udf=False, **options):
    return write_image(
        fileset, extras, path, volume_id="DISC_1", created=CREATED, udf=udf, **options
    )


def records(fileset, kind=None):
    """As pydicom reads them."""
    found = pydicom.dcmread(io.BytesIO(fileset.dicomdir)).DirectoryRecordSequence
    return [record for record in found if kind in (None, record.DirectoryRecordType)]


def directory_errors(fileset, folder):
    """What dciodvfy objects to, but for the record types and keys that it is too old for."""
    (folder / "DICOMDIR").write_bytes(fileset.dicomdir)
    said = run("dciodvfy", folder / "DICOMDIR", check=False).stderr.splitlines()
    too_new = re.compile(
        r"<(ANNOTATION|ASSESSMENT|INVENTORY|PLAN|SURFACE SCAN|TRACT|WF PRESENTATION)>"
        r"|\(0x0008,0x04..\)|ReferencedImageEvidence"
    )
    return sorted({line for line in said if line.startswith("Error") and not too_new.search(line)})


def foreign_folder(folder, *flags, lower_case=False):
    """A File-set of two images, made by DCMTK."""
    for number in range(2):
        samples.save(samples.image(InstanceNumber=number + 1), folder / f"IMAGES/I{number}")
    run("dcmmkdir", *flags, "IMAGES/I0", "IMAGES/I1", cwd=folder)
    if lower_case:
        for path in sorted(folder.rglob("*"), reverse=True):
            path.rename(path.with_name(path.name.lower()))
    return folder


def udf_only(image):
    """Take ISO 9660 off a bridge disc."""
    data = bytearray(image.read_bytes())
    start = data.index(b"\0BEA01")
    data[16 * 2048 : 32 * 2048] = data[start : start + 3 * 2048].ljust(16 * 2048, b"\0")
    image.write_bytes(data)
