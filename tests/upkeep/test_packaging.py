"""The parts of the package's build that need no package. `make test-deb` tries the whole."""

import itertools
import os
import sys

import pytest

from tests.support.tools import ROOT, run

PLAIN = {"PATH": os.environ["PATH"]}


def script(name, *arguments, check=True, **variables):
    return run("bash", ROOT / "packaging" / name, *arguments, env=PLAIN | variables, check=check)


def test_every_later_state_of_the_sources_is_newer_to_dpkg(tmp_path):
    def git(*words, at=0):
        names = ("-c", "user.name=test", "-c", "user.email=test@example.org")
        env = PLAIN | {"GIT_COMMITTER_DATE": f"{1_700_000_000 + at} +0000"}
        run("git", *names, *words, cwd=tmp_path, env=env)

    def note(folder=tmp_path):
        versions.append(script("deb-version", folder).stdout.strip())

    def commit(version, at):
        (tmp_path / "publisher/__init__.py").write_text(f'__version__ = "{version}"\n')
        git("add", ".")
        git("commit", "--allow-empty", "-m", "Change", at=at)
        note()

    for name in ("publisher", "jobprofiles", "hardware"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").touch()
    versions = ["0.1.0-1"]  # as packages were first numbered
    git("init")
    for at in (100, 100, 50):
        commit("0.1.0", at)
    (tmp_path / "hardware/new.py").touch()
    note()
    commit("0.1.0", 100)
    git("commit", "--allow-empty", "-m", "Change", at=200)
    git("archive", "--prefix=export/", "-o", ".git/export.tar", "HEAD")
    run("tar", "-xf", "export.tar", cwd=tmp_path / ".git")
    note(tmp_path / ".git/export")
    for version in ("0.1.0", "0.2.0.dev1", "0.2.0rc1", "0.2.0", "0.10.0"):
        commit(version, 200)
    for older, newer in itertools.pairwise(versions):
        assert not run("dpkg", "--compare-versions", older, "lt", newer).stderr


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"DEBFULLNAME": "Röntgen & IT", "DEBEMAIL": "it@example.org"}, "Röntgen & IT"),
        ({"DEBEMAIL": "Imaging IT <it@example.org>"}, "Imaging IT"),
        ({"EMAIL": "it@example.org"}, "it"),
        ({"DEB_MAINTAINER": "IT <it@example.org>", "DEBEMAIL": "other@example.org"}, "IT"),
    ],
)
def test_the_builder_is_the_maintainer(variables, expected):
    said = script("deb-maintainer", **variables)
    assert (said.stdout, said.stderr) == (f"{expected} <it@example.org>\n", "")


def test_a_builder_with_no_address_or_a_wrong_one_is_told():
    assert "Set DEBFULLNAME" in script("deb-maintainer").stderr
    for wrong in ({"DEBEMAIL": "nobody"}, {"DEBFULLNAME": "IT\nEssential: yes"}):
        said = script("deb-maintainer", check=False, **wrong)
        assert (said.returncode, said.stdout) == (1, "")


def test_the_copyright_file_names_each_librarys_licence_and_misses_none(tmp_path):
    def library(name, fields, *files):
        (folder := tmp_path / f"{name}-1.0.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: 1.0\n{fields}\n")
        for file in files:
            (tmp_path / file).touch()
        (folder / "RECORD").write_text("".join(f"{file},,\n" for file in files))

    library("one", "License-Expression: MIT", "LICENSE.txt", "license.py")
    library("two", "License: All\n  of it\nClassifier: License :: OSI Approved :: BSD", "COPYING")
    command = (sys.executable, ROOT / "packaging/copyright.py", tmp_path, "/usr/lib/discpub")
    assert run(*command).stdout.endswith(
        "one 1.0: MIT\n    LICENSE.txt\n\ntwo 1.0: BSD\n    COPYING\n"
    )
    library("three", "License: MIT", "three.py")
    assert "three comes without its licence text" in run(*command, check=False).stderr
