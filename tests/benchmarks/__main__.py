"""`make bench`, or `make bench BENCH="receive master"`. ROUNDS sets how often each is run."""

import subprocess
import sys

from tests.benchmarks import publishing


def _script(name):
    return lambda: subprocess.run([sys.executable, "-m", f"tests.benchmarks.{name}"], check=True)


BENCHMARKS = {
    "receive": publishing.receive,
    "master": publishing.master,
    "whole": publishing.whole,
    "burn": publishing.burn,
    "convert": publishing.convert,
    "idle": publishing.idle,
    "find": _script("find"),
    "search": _script("search"),
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"No benchmark {', '.join(unknown)}. There are: {', '.join(BENCHMARKS)}.")
for name in sys.argv[1:] or BENCHMARKS:
    BENCHMARKS[name]()
