"""The distribution, built and installed somewhere else, runs the demo."""

import os
import shutil
import subprocess
import sys

from tests.support.tools import ROOT, check_disc


def test_a_wheel_holds_everything_and_runs_the_demo(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    packages = ("publisher", "jobprofiles", "hardware")
    for name in packages:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    files = {
        p.relative_to(source) for n in packages for p in (source / n).rglob("*") if p.is_file()
    }
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
    subprocess.run(
        [*pip, "--no-build-isolation", "--no-compile", "--target", site, source], check=True
    )
    assert [each for each in files if not (site / each).exists()] == []
    done = subprocess.run(
        [sys.executable, site / "bin/discpub", "demo", "--exit", "--home", tmp_path / "demo"],
        env={**os.environ, "PYTHONPATH": str(site)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    images = list((tmp_path / "demo/output").glob("*.iso"))
    assert len(images) == 2
    assert all(str(each) in done.stdout for each in images)
    check_disc(images, (), "--pdi")
