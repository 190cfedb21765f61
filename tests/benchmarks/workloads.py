"""The benchmarks' inputs, generated once into build/bench."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from pydicom.datadict import DicomDictionary

from tests.support import samples
from tests.support.tools import ROOT, run

FOLDER = ROOT / "build/bench"


def _once(name, make):
    folder = FOLDER / name
    if not folder.exists():
        partial = FOLDER / "partial"
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        make(partial)
        partial.rename(folder)
    return folder


def _body(size):
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    radius = np.hypot(x / 0.85, y / 0.7)
    return np.select([radius < 0.85, radius < 0.93, radius < 1], [1060, 2000, 980], 24)


def _write(folder, count, size, uid, **attributes):
    """One series of noisy slices."""
    body, noise = _body(size), np.random.default_rng(0)
    geometry = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [0.7, 0.7]}
    window = {"RescaleIntercept": -1024, "RescaleSlope": 1, "WindowCenter": 40, "WindowWidth": 400}
    dataset = samples.image(
        size, StudyInstanceUID=uid, SeriesInstanceUID=f"{uid}.1", **attributes | geometry | window
    )
    for n in range(count):
        dataset.SOPInstanceUID, dataset.InstanceNumber = f"{uid}.0.{n + 1}", n + 1
        dataset.ImagePositionPatient = [0, 0, n]
        pixels = (body + noise.normal(0, 12, body.shape)).clip(0, 4095)
        dataset.PixelData = pixels.astype("<u2").tobytes()
        samples.save(dataset, folder / f"I{n:05}")


def ct():
    """1,000 slices of 512x512: 525 MB."""
    return _once("ct", lambda folder: _write(folder, 1000, 512, "2.25.11"))


def small(count=3000):
    """Instances of 40 KB with about 280 attributes."""
    values = {"DS": "1.5", "IS": "2", "LO": "Some text of a usual length", "FD": 1.5, "CS": "YES"}
    acquisition = [
        (keyword, values[vr])
        for tag, (vr, vm, _, retired, keyword) in DicomDictionary.items()
        if tag >> 16 == 0x0018 and vr in values and vm == "1" and not retired
    ]
    attributes = dict(acquisition[:248])
    return _once(
        f"small-{count}", lambda folder: _write(folder, count, 132, "2.25.12", **attributes)
    )


def converted_ct(name, *command):
    """The CT slices after a DCMTK program."""
    source = ct()

    def make(folder):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda file: run(*command, file, folder / file.name), source.iterdir()))

    return _once(name, make)
