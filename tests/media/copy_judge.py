"""Runs in the checker's environment: pairs of (source, copy) paths in, their faults out."""

import json
import sys
import warnings
from pathlib import Path

import pydicom

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
import check_disc


def faults(source, copy):
    yield from check_disc.copy_faults(Path(source), pydicom.dcmread(copy))


warnings.simplefilter("ignore")
found = [check_disc.guarded(Path(pair[0]).name, faults(*pair)) for pair in json.load(sys.stdin)]
print(*(fault for each in found for fault in each), sep="\n", end="")
