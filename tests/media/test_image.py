import hashlib
import random
import re
import resource
import subprocess
import sys

import pytest
from pydicom.fileset import FileSet

from publisher._errors import AlteredError, CancelledError, HeldError, StorageError, UsageError
from publisher.media._disc import SECTOR, DiscFile
from publisher.media._image import image_sectors
from tests.media.mastering import file_set, item_of, master, stored
from tests.support import samples
from tests.support.tools import ROOT, check_disc, extract, run

AWKWARD = {
    "README.TXT": b"read me",
    "IHE_PDI/INDEX.HTM": b"<html/>",
    "Site Viewer/empty": b"",
    "Site Viewer/A_1.TXT": b"short already",
    "Site Viewer/a.txt_": b"would be shortened to the same",
    "Site Viewer/.hidden": b"dot",
    "Site Viewer/a/b/c/d/e/f/g/h/Längerer 名前.properties": b"deep",
    "Site Viewer/a/b/c/d/e/f/x.js": b"one",
    "Site Viewer/a/b/c/d/e/g/x.js": b"two",
    "Site Viewer/a/b/c/d/e/x.js": b"three",
}


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.mark.parametrize("udf", [False, True])
def test_other_programs_read_the_image(tmp_path, out, udf):
    sources = samples.study(tmp_path / "a", 3) + samples.study(tmp_path / "b", 1, size=1100)
    made = file_set([item_of(path) for path in sources])
    extras = [DiscFile(path, data) for path, data in AWKWARD.items()]
    image = master(made, out / "disc.iso", extras, udf)

    assert list(out.iterdir()) == [image.path]
    assert hashlib.sha256(image.path.read_bytes()).hexdigest() == image.sha256
    check_disc([image.path], sources)
    folder = extract(image.path, tmp_path / "joliet")
    files = files_in(folder)
    assert files.items() >= AWKWARD.items()
    assert {name: hashlib.sha256(data).hexdigest() for name, data in files.items()} == image.files
    checked = run("sha256sum", "--strict", "-c", "SHA256.TXT", cwd=folder).stdout
    assert len(checked.splitlines()) == len(files) - 1
    assert len(FileSet(folder / "DICOMDIR")) == len(sources)
    run("dcmdump", folder / "DICOMDIR")
    if udf:
        run("7z", "x", "-tudf", f"-o{tmp_path / 'udf'}", image.path, env={"LC_ALL": "C.UTF-8"})
        assert files_in(tmp_path / "udf") == files
        anchors = re.findall(
            r"start=(\d+), blocks=1, type=ANCHOR", run("udfinfo", image.path).stdout
        )
        assert anchors == ["256", str(image.size // SECTOR - 1)]
        assert image.size % (16 * SECTOR) == 0


@pytest.mark.parametrize("kind", ["iso", "udf"])
def test_files_bear_the_date_of_the_disc(tmp_path, out, kind):
    image = master(file_set([stored(tmp_path)]), out / "disc.iso", udf=True)
    listing = run("7z", "l", f"-t{kind}", image.path, env={"TZ": "UTC"}).stdout
    dates = re.findall(r"^(\d{4}-\S+ \S+) [.D]", listing, re.MULTILINE)
    assert set(dates) == {"2024-03-05 19:30:15"}


@pytest.mark.parametrize("seed", range(8))
def test_the_size_is_known_exactly_beforehand(tmp_path, out, seed):
    chance = random.Random(seed)
    made = file_set([stored(tmp_path)] * chance.randrange(1, 150)) if seed else None
    extras = [
        DiscFile(
            f"{'sub/' * chance.randrange(9)}{'n' * chance.randrange(50)}{n}",
            bytes(chance.choice([0, 1, SECTOR - 1, SECTOR, SECTOR + 1])),
        )
        for n in range(chance.randrange(1, 150))
    ]
    udf = bool(seed % 2)
    image = master(made, out / "disc.iso", extras, udf)
    assert image.path.stat().st_size == image.size == image_sectors(made, extras, udf=udf) * SECTOR
    run("7z", "t", "-tudf" if udf else "-tiso", image.path)


def test_measuring_reads_no_instance(tmp_path):
    item = stored(tmp_path)
    item.instance.path.unlink()
    assert image_sectors(file_set([item]), [], udf=False) > 16


@pytest.mark.parametrize("own_header", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: b"x" + data[1:],
        lambda data: data[:-2],
        lambda data: data + b"\0\0",
    ],
    ids=["pixel", "header", "shorter", "longer"],
)
def test_an_instance_that_changed_is_never_published(tmp_path, out, change, own_header):
    item = stored(tmp_path)
    data = item.instance.path.read_bytes()
    if own_header:
        item = type(item)(item.instance, data[: item.instance.data_offset])
    master(file_set([item]), out / "disc.iso").path.unlink()
    item.instance.path.write_bytes(change(data))
    with pytest.raises(AlteredError, match=item.instance.path.name):
        master(file_set([item]), out / "disc.iso")
    assert not list(out.iterdir())


def test_cancelling_leaves_nothing(tmp_path, out):
    def cancel(done, total):
        assert 0 < done < total
        raise CancelledError

    with pytest.raises(CancelledError):
        master(None, out / "disc.iso", [DiscFile("A.ZIP", bytes(5 << 20))], progress=cancel)
    assert not list(out.iterdir())


def test_a_failed_write_is_a_storage_error_and_many_files_need_few_handles(tmp_path, out):
    (tmp_path / "page").write_bytes(b"page")
    script = f"""
import resource
from datetime import datetime
from pathlib import Path
from publisher.media._disc import DiscFile
from publisher.media._image import write_image
pages = [DiscFile(f"P/{{n}}", Path("page")) for n in range(200)]
options = dict(volume_id="A", created=datetime.now(), udf=False)
resource.setrlimit({resource.RLIMIT_NOFILE}, (12, 12))
write_image(None, pages, Path("out/whole.iso"), **options)
resource.setrlimit({resource.RLIMIT_FSIZE}, (100_000, 100_000))
write_image(None, pages, Path("out/cut.iso"), **options)
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, env={"PYTHONPATH": ROOT}, capture_output=True)
    assert f"{StorageError.__name__}: The disc image out/cut.iso" in done.stderr.decode()
    assert [path.name for path in out.iterdir()] == ["whole.iso"]


def test_a_file_of_4_gib_is_refused(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(2**32)
    with pytest.raises(HeldError, match=r"A\.ZIP.*4 GiB"):
        image_sectors(None, [DiscFile("A.ZIP", tmp_path / "huge")], udf=True)


@pytest.mark.parametrize(
    "paths",
    [
        ["x" * 65],
        ["folder/" * 40 + "x"],
        ["a:b"],
        ["a\nb"],
        ["../x"],
        ["/x"],
        ["a//b"],
        ["\N{GRINNING FACE}"],
        ["a", "a"],
        ["a", "A"],
        ["a", "a/b"],
        ["a/b", "A/c"],
        ["sha256.txt"],
        ["SHA256.TXT"],
    ],
)
def test_names_that_no_disc_can_carry_are_refused(paths):
    with pytest.raises(UsageError, match="Rename"):
        image_sectors(None, [DiscFile(path, b"x") for path in paths], udf=False)
