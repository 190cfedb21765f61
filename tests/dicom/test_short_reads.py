import os

from publisher.dicom._scan import read_instance
from tests.support.samples import image, save


def test_a_file_system_that_gives_a_little_at_a_time(tmp_path, monkeypatch):
    path = save(image(128), tmp_path / "file")
    expected, pread = read_instance(path), os.pread
    monkeypatch.setattr(os, "pread", lambda file, length, at: pread(file, min(length, 999), at))
    assert read_instance(path) == expected
