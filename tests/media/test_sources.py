import os
import zipfile

import pytest

from publisher._errors import NotFoundError
from publisher.media._sources import find_files
from tests.media.mastering import foreign_folder, udf_only
from tests.support.tools import run


def found(tmp_path, *paths, **options):
    """The bytes of each file, or its problem, by name."""
    files = list(find_files(paths, tmp_path / "scratch", **options))
    names = [each.name.removeprefix(f"{tmp_path}/") for each in files]
    assert len(set(names)) == len(names)
    return dict(zip(names, (f.problem or f.path.read_bytes() for f in files), strict=True))


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def test_folders_with_loops_and_entries_that_cannot_be_read(tmp_path):
    folder = tmp_path / "in"
    (folder / "a/b").mkdir(parents=True)
    (folder / "a/b/x").write_bytes(b"x")
    (folder / "a/b/loop").symlink_to(folder)
    (folder / "alias").symlink_to(folder / "a")
    (folder / "broken").symlink_to("nowhere")
    os.mkfifo(folder / "pipe")
    assert found(tmp_path, folder, folder / "a/b/x") == {
        "in/a/b/x": b"x",
        "in/broken": "it cannot be read: No such file or directory",
        "in/pipe": "it is not an ordinary file",
    }


def test_a_path_that_does_not_exist_is_refused_at_once(tmp_path):
    with pytest.raises(NotFoundError, match="absent"):
        find_files([tmp_path, tmp_path / "absent"], tmp_path / "scratch")


@pytest.mark.parametrize("form", ["folder", "dicomdir", "iso", "udf", "zip", "iso in zip"])
def test_a_listed_file_that_is_absent_is_reported(tmp_path, form):
    path = folder = foreign_folder(tmp_path / "disc", lower_case=True)
    (folder / "images/i1").unlink()
    if form == "dicomdir":
        path = folder / "dicomdir"
    elif form == "zip":
        files = {f"top\\{name}": (folder / name).read_bytes() for name in ("dicomdir", "images/i0")}
        path = zipped(tmp_path / "packed", files)
    elif form != "folder":
        path = tmp_path / "image"
        run("genisoimage", "-quiet", "-udf", "-o", path, folder)
        if form == "udf":
            udf_only(path)
        if form == "iso in zip":
            path = zipped(tmp_path / "packed", {"disc.iso": path.read_bytes()})
    files = {name.upper()[-9:]: value for name, value in found(tmp_path, path).items()}
    assert files["IMAGES/I0"] == (folder / "images/i0").read_bytes()
    assert files["IMAGES/I1"] == "DICOMDIR lists it, but it is absent"


def test_names_in_an_archive_never_become_paths(tmp_path):
    path = zipped(tmp_path / "a.zip", {"../../out": b"1", f"{tmp_path}/abs": b"2", "\x1b[2J": b"3"})
    files = list(find_files([path], tmp_path / "scratch"))
    assert [each.path.read_bytes() for each in files] == [b"1", b"2", b"3"]
    assert all(tmp_path / "scratch" in each.path.resolve().parents for each in files)
    assert files[2].name.endswith("a.zip/?[2J")


def test_expansion_and_nesting_are_limited(tmp_path):
    path = zipped(tmp_path / "a.zip", {"zeros": bytes(3_000_000)})
    assert "limit of 2 MB" in found(tmp_path, path, max_bytes=2_000_000)["a.zip"]
    assert not (tmp_path / "scratch").exists()
    for _ in range(3):
        zipped(path, {"in": path.read_bytes()})
    assert "too deeply" in found(tmp_path, path)["a.zip/in/in/in"]


def test_damaged_and_encrypted_archives_are_reported(tmp_path):
    path = zipped(tmp_path / "a.zip", {"bad": os.urandom(500), "good": b"good"})
    data = path.read_bytes()
    path.write_bytes(data[:100] + bytes(50) + data[150:])
    files = found(tmp_path, path)
    assert "cannot be unpacked" in files["a.zip/bad"]
    assert files["a.zip/good"] == b"good"
    path.write_bytes(data[:300])
    assert "cut short" in found(tmp_path, path)["a.zip"]
    run("7z", "a", "-tzip", "-psecret", "-mem=AES256", tmp_path / "b.zip", path)
    assert "password" in found(tmp_path, tmp_path / "b.zip")["b.zip/a.zip"]


def test_a_truncated_image_yields_no_partial_file(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/BIG").write_bytes(bytes(100_000))
    image = tmp_path / "a.iso"
    run("genisoimage", "-quiet", "-no-pad", "-o", image, tmp_path / "in")
    image.write_bytes(image.read_bytes()[:-50_000])
    assert found(tmp_path, image)["a.iso/BIG"] == "the disc or image ends too soon"


def test_a_viewers_libraries_stay_packed(tmp_path):
    path = zipped(tmp_path / "viewer.jar", {"META-INF/MANIFEST.MF": b"", "A.class": b""})
    assert list(found(tmp_path, path)) == ["viewer.jar"]
