"""Run the real appliance under kills and faults, and judge it by its discs."""

import argparse
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from tests.soak.run import soak
from tests.support.tools import run

_FAULTS_SHOWN = 30


def _keep_mounts_private():
    """A container that started meanwhile would hold on to the disk through a power cut."""
    unshare = ["unshare", "--mount"]
    if "SOAK_UNSHARED" not in os.environ and not run(*unshare, "true", check=False).returncode:
        os.execvpe(unshare[0], [*unshare, *sys.orig_argv], os.environ | {"SOAK_UNSHARED": "1"})


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--senders", type=int, default=24)
    parser.add_argument(
        "--calm", type=float, default=60, metavar="SECONDS", help="the phase without kills"
    )
    options = parser.parse_args()
    _keep_mounts_private()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the disk is removed
    folder = Path(tempfile.mkdtemp(prefix="discpub-soak-"))
    print(f"Seed {options.seed}, {options.senders} senders, in {folder}", flush=True)
    result = soak(folder, options.seed, options.kills, options.senders, options.calm)
    for name, figure in result.figures.items():
        print(f"  {name:<32}{figure}")
    if result.faults:
        print(*result.faults[:_FAULTS_SHOWN], sep="\n")
        print(f"FAILED with {len(result.faults)} faults. The log and the home are in {folder}.")
        return 1
    shutil.rmtree(folder)
    print("Passed: nothing lost, altered, mixed, made twice, left half-written or growing.")
    return 0


sys.exit(main())
