"""Study-level C-FIND beside Orthanc: `python -m tests.benchmarks.find`.

Both hold the same studies and get the same queries from DCMTK's findscu, whose whole run is
timed. Orthanc answers from its index alone, its fastest setting. Exits with 1 if we are slower.
"""

import argparse
import contextlib
import random
import re
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from pathlib import Path

from publisher.archive._archive import Archive
from publisher.dicom._scan import read_instance
from publisher.settings._home import Home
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


def import_studies(folder, home):
    with contextlib.closing(Archive(home.archive)) as archive:
        delivery = archive.import_delivery()
        for path in folder.iterdir():
            delivery.copy(read_instance(path))
        delivery.close()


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
    rounds = [[find(port, key, "-q")[0] for port in ports] for _ in range(runs)]
    return len(ours), *map(statistics.median, zip(*rounds, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=11)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_studies(folder / "studies", options.studies)
        pacs = stack.enter_context(
            orthanc(folder / "orthanc", DicomAlwaysAllowFind=True, StorageAccessOnFind="Never")
        )
        with ThreadPoolExecutor() as pool:
            imported = pool.submit(import_studies, folder / "studies", Home(folder / "home"))
            run("storescu", "+sd", "127.0.0.1", pacs.port, folder / "studies", timeout=3600)
            imported.result()
        viewer = {"ae_title": "VIEWER", "host": "127.0.0.1"}
        served = stack.enter_context(Served(folder / "home", peers={"viewer": viewer}))
        ports = (served.port, pacs.port)
        print(f"{options.studies} studies, median of {options.runs} runs")
        print(f"{'query':14}{'matches':>8}{'discpub':>11}{'Orthanc':>11}")
        slower = False
        for name, key in QUERIES.items():
            matches, ours, theirs = compare(ports, key, options.runs)
            print(f"{name:14}{matches:8}{ours * 1000:8.1f} ms{theirs * 1000:8.1f} ms", flush=True)
            slower |= ours > theirs
    return int(slower)


if __name__ == "__main__":
    sys.exit(main())
