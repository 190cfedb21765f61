import dataclasses
import math
import re

import pytest

from publisher._errors import AlteredError, CancelledError, HeldError, StorageError, UsageError
from publisher.content.privacy._encrypt import (
    encrypt,
    encrypted_sizes,
    new_password,
    password_sheet,
)
from publisher.dicom._scan import read_instance
from publisher.media._convert import as_received
from publisher.media._disc import DiscFile, Facility
from publisher.media._fileset import build_file_set
from tests.support.samples import study
from tests.support.tools import run

PASSWORD = "XKFM-A3WG-R7KR-9FWG-K67K"


@pytest.fixture
def file_set(tmp_path):
    files = study(tmp_path / "in", 5, size=64, PatientName="Zqxplant^Anna")
    items = [as_received(read_instance(path), tmp_path, "DISCPUB") for path in files]
    return build_file_set(items, "DISC1", "2.25.1", source_ae="DISCPUB")


def test_passwords_are_long_and_unmistakable():
    passwords = {new_password() for _ in range(200)}
    signs = set("".join(passwords)) - {"-"}
    assert len(passwords) == 200 and not signs & set("0O1IL5S8B")
    assert all(re.fullmatch(r"(\w{4}-){4}\w{4}", each) for each in passwords)
    assert 20 * math.log2(len(signs)) >= 80


@pytest.mark.parametrize(("limit", "count"), [(2**32 - 1, 1), (22_000, 3)])
def test_7zip_opens_the_whole_disc(tmp_path, file_set, limit, count):
    (tmp_path / "logo").write_bytes(b"logo")
    extras = [
        DiscFile("README.TXT", b"Zqxplant"),
        DiscFile("SITE/Klinik für alle.png", tmp_path / "logo"),
        DiscFile("EMPTY", b""),
    ]
    zips = encrypt(file_set, extras, tmp_path / "spool", PASSWORD, max_bytes=limit)
    sizes = {each.path: each.source.stat().st_size for each in zips}
    assert list(sizes) == [f"IMAGES{n + 1}.ZIP" for n in range(count)]
    assert sizes == encrypted_sizes(file_set, extras, max_bytes=limit)
    assert max(sizes.values()) <= limit
    out = tmp_path / "out"
    for each in zips:
        assert not re.search(b"Zqxplant|DICM", each.source.read_bytes())
        methods = re.findall("Method = (.*)", run("7z", "l", "-slt", each.source).stdout)
        assert set(methods) == {"AES-256 Store"}
        assert run("7z", "t", "-pWRONG", each.source, check=False).returncode
        run("7z", "x", f"-p{PASSWORD}", f"-o{out}", each.source, env={"LC_ALL": "C.UTF-8"})
    assert run("sha256sum", "-c", "SHA256.TXT", cwd=out).stdout.count(": OK") == 9
    assert (out / "DICOMDIR").read_bytes() == file_set.dicomdir
    for entry in file_set.entries:
        instance = entry.item.instance
        data_set = instance.path.read_bytes()[instance.data_offset :]
        assert (out / entry.file_id).read_bytes() == entry.item.header + data_set


def test_planning_reads_nothing_and_keeps_under_4_gib(file_set):
    def sized(size):
        entries = []
        for entry in file_set.entries:
            entry.item.instance.path.unlink(missing_ok=True)
            instance = dataclasses.replace(entry.item.instance, size=size)
            item = dataclasses.replace(entry.item, instance=instance)
            entries.append(dataclasses.replace(entry, item=item))
        return dataclasses.replace(file_set, entries=entries)

    sizes = encrypted_sizes(sized(1_400_000_000), [])
    assert len(sizes) == 2 and max(sizes.values()) < 2**32
    assert 0 < sum(sizes.values()) - 7_000_000_000 < 10_000
    with pytest.raises(HeldError, match=file_set.entries[0].item.instance.sop_uid):
        encrypted_sizes(sized(2**32), [])


@pytest.mark.parametrize(
    "change",
    [lambda data: data[:-1] + b"\xff", lambda data: data[:-2], lambda data: data + b"00", None],
)
def test_an_altered_instance_is_refused(tmp_path, file_set, change):
    instance = file_set.entries[-1].item.instance
    if change:
        instance.path.write_bytes(change(instance.path.read_bytes()))
    else:
        instance.path.unlink()
    with pytest.raises(AlteredError, match=instance.sop_uid):
        encrypt(file_set, [], tmp_path / "spool", PASSWORD, max_bytes=22_000)
    assert not list((tmp_path / "spool").iterdir())


def test_damage_after_writing_is_found(tmp_path, file_set):
    def damage(done, total):
        if total // 2 < done < total * 0.6:
            with next((tmp_path / "spool").iterdir()).open("r+b") as file:
                file.seek(40_000)
                file.write(bytes(16))

    with pytest.raises(StorageError, match="does not decrypt") as error:
        encrypt(file_set, [], tmp_path / "spool", PASSWORD, damage)
    assert PASSWORD not in str(error.value) and not list((tmp_path / "spool").iterdir())


def test_cancelling_leaves_nothing(tmp_path, file_set):
    def cancel(done, total):
        if done > total // 4:
            raise CancelledError

    with pytest.raises(CancelledError):
        encrypt(file_set, [], tmp_path / "spool", PASSWORD, cancel)
    assert not list((tmp_path / "spool").iterdir())


@pytest.mark.parametrize(
    ("name", "password"), [("A", ""), ("../A", PASSWORD), ("SHA256.TXT", PASSWORD)]
)
def test_bad_passwords_and_names_are_refused(tmp_path, file_set, name, password):
    with pytest.raises(UsageError):
        encrypt(file_set, [DiscFile(name, b"")], tmp_path / "spool", password)


@pytest.mark.parametrize("discs", [1, 300])
def test_the_password_sheet_is_one_readable_page(tmp_path, discs):
    sheet, ids = tmp_path / "sheet.pdf", [f"DISC_(){n}" for n in range(discs)]
    sheet.write_bytes(password_sheet(PASSWORD, ids, Facility("<Hôpital> & $name 東京\0", "A\nB")))
    read = run("pdftotext", sheet, "-")
    assert not read.stderr and read.stdout.count("\f") == 1
    assert all(each in read.stdout for each in (PASSWORD, ids[0], "7-Zip", "DICOMDIR"))
    assert sheet.read_bytes() != password_sheet(PASSWORD, ids, Facility())
