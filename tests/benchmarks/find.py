"""Study-level C-FIND beside Orthanc: `python -m tests.benchmarks.find`.

Both hold the same studies and get the same queries from DCMTK's findscu, whose whole run is
timed. Orthanc answers from its index alone, its fastest setting. The two take turns in going first.
The studies are stored once, and kept under build/bench.
"""

import argparse
import contextlib
import hashlib
import random
import re
import shutil
import statistics
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

from publisher.archive._archive import Archive
from publisher.archive._database import _MIGRATIONS
from publisher.dicom._scan import read_instance
from publisher.settings._home import Home
from tests.benchmarks.workloads import FOLDER
from tests.support.appliance import Served
from tests.support.peers import orthanc
from tests.support.samples import image, save
from tests.support.tools import run

SYLLABLES = ("ba", "ke", "li", "mo", "nu", "ra", "se", "ti", "vo", "zu")
RETURNED = (
    *("PatientName", "PatientID", "PatientBirthDate", "StudyInstanceUID", "StudyDate", "StudyTime"),
    *("AccessionNumber", "StudyDescription", "ReferringPhysicianName", "ModalitiesInStudy"),
    "NumberOfStudyRelatedInstances",
)
INDEX_ONLY = {"DicomAlwaysAllowFind": True, "StorageAccessOnFind": "Never"}
QUERIES = {
    "exact": "AccessionNumber=A000042",
    "wildcard": "PatientName=*keli*",
    "many results": "StudyDate=20200101-20201231",
}


def write_studies(folder, count):
    chance, dataset = random.Random(0), image(size=2, ReferringPhysicianName="Referrer^R")
    for number in range(count):
        patient = number // 2
        family = "".join(random.Random(patient).choices(SYLLABLES, k=4)).title()
        dataset.PatientName, dataset.PatientID = f"{family}^Test", f"P{patient}"
        dataset.StudyDate = date(2020, 1, 1) + timedelta(chance.randrange(5 * 365))
        dataset.AccessionNumber = f"A{number:06}"
        dataset.StudyInstanceUID = uid = f"2.25.{number + 1}"
        dataset.SeriesInstanceUID, dataset.SOPInstanceUID = f"{uid}.1", f"{uid}.1.1"
        save(dataset, folder / f"{number}.dcm")


def fill_archive(folder, studies):
    with contextlib.closing(Archive(Home(folder / "home").archive)) as archive:
        delivery = archive.import_delivery()
        for path in studies.iterdir():
            delivery.copy(read_instance(path))
        delivery.close()


def fill_orthanc(folder, studies):
    with orthanc(folder, **INDEX_ONLY) as pacs:
        run("storescu", "+sd", "127.0.0.1", pacs.port, studies, timeout=3600)


def stores(count):
    """Our home and Orthanc's folder. One that is unfinished or of another schema is made anew."""
    schema = b"".join(path.read_bytes() for path in sorted(_MIGRATIONS.glob("*.sql")))
    ours, theirs = (FOLDER / f"find-{count}" / name for name in ("discpub", "orthanc"))
    with tempfile.TemporaryDirectory() as scratch:
        studies = Path(scratch) / "studies"
        for folder, fill, version in (
            (ours, fill_archive, hashlib.sha256(schema).hexdigest()),
            (theirs, fill_orthanc, "1"),
        ):
            if not (done := folder / f"done-{version}").exists():
                if not studies.exists():
                    write_studies(studies, count)
                shutil.rmtree(folder, ignore_errors=True)
                fill(folder, studies)
                done.touch()
    return ours / "home", theirs


def find(port, key, verbosity):
    keys = [part for each in ("QueryRetrieveLevel=STUDY", *RETURNED, key) for part in ("-k", each)]
    began = time.perf_counter()
    done = run("findscu", verbosity, "-S", "-aet", "VIEWER", *keys, "127.0.0.1", port)
    return time.perf_counter() - began, done.stdout + done.stderr


def compare(ports, key, runs):
    """The number of matches, and each provider's median seconds."""
    logs = [find(port, key, "-v")[1] for port in ports]
    ours, theirs = (sorted(re.findall(r"\(0020,000d\) UI \[([\d.]+)", log)) for log in logs)
    assert ours == theirs, f"the answers to {key} differ: {len(ours)} and {len(theirs)} studies"
    seconds = {port: [] for port in ports}
    for number in range(runs):
        for port in ports[:: -1 if number % 2 else 1]:
            seconds[port].append(find(port, key, "-q")[0])
    return len(ours), *map(statistics.median, seconds.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=60)
    options = parser.parse_args()
    home, folder = stores(options.studies)
    viewer = {"ae_title": "VIEWER", "host": "127.0.0.1"}
    with orthanc(folder, **INDEX_ONLY) as pacs, Served(home, peers={"viewer": viewer}) as served:
        print(f"{options.studies} studies, median of {options.runs} runs")
        print(f"{'query':14}{'matches':>8}{'discpub':>11}{'Orthanc':>11}{'ratio':>7}")
        for name, key in QUERIES.items():
            matches, ours, theirs = compare((served.port, pacs.port), key, options.runs)
            times = f"{ours * 1000:8.1f} ms{theirs * 1000:8.1f} ms"
            print(f"{name:14}{matches:8}{times}{ours / theirs:7.2f}", flush=True)
        served.stop()


if __name__ == "__main__":
    main()
