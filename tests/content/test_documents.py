from datetime import datetime
from pathlib import Path

import pydicom
import pytest
from pydicom.data import get_charset_files

from publisher._errors import StorageError, UsageError
from publisher.content._documents import encapsulate_pdf
from publisher.dicom._scan import read_instance
from tests.content import discs, objects
from tests.support import samples
from tests.support.tools import run

NOW = datetime(2024, 3, 1, 9, 30)


def like(folder, **attributes):
    return read_instance(samples.save(samples.image(**attributes), folder / "like.dcm"))


@pytest.mark.parametrize("pdf", [objects.PDF, objects.PDF + b"\n"])
def test_an_attachment_is_valid_and_comes_back_unchanged(pdf, tmp_path):
    image, path = like(tmp_path, IssuerOfPatientID="H1", PatientSex=None), tmp_path / "new.dcm"
    encapsulate_pdf(pdf, " Überweisung\n2 ", image, path, NOW)
    verdict = run("dciodvfy", path, check=False).stderr
    assert "EncapsulatedPDF" in verdict and "Error" not in verdict
    run("dcm2pdf", path, tmp_path / "out.pdf")
    assert (tmp_path / "out.pdf").read_bytes().rstrip(b"\n") == pdf.rstrip(b"\n")
    attached = read_instance(path)
    assert (attached.patient, attached.study) == (image.patient, image.study)
    assert attached.series.uid != image.series.uid
    assert pydicom.dcmread(path).DocumentTitle == "Überweisung 2"
    files = discs.by_path(discs.content_of(discs.file_set_of([path], tmp_path), tmp_path))
    assert [data for name, data in files.items() if name.endswith(".PDF")] == [pdf]


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("chrH31.dcm", "紹介状"),
        ("chrRuss.dcm", "Заключение"),
        ("chrX2.dcm", "报告"),
        ("chrI2.dcm", "소견서"),
    ],
)
def test_the_patient_keeps_their_bytes_and_character_set(name, title, tmp_path):
    [source] = get_charset_files(name)
    encapsulate_pdf(objects.PDF, title, read_instance(Path(source)), tmp_path / "new.dcm", NOW)
    original, attached = pydicom.dcmread(source), pydicom.dcmread(tmp_path / "new.dcm")
    assert attached.get_item("PatientName").value == original.get_item("PatientName").value
    assert attached.SpecificCharacterSet == original.SpecificCharacterSet
    assert attached.DocumentTitle == title


@pytest.mark.parametrize(
    ("pdf", "title", "words"),
    [
        (b"", "Letter", "not a PDF"),
        (b"MZ" + bytes(2000) + objects.PDF, "Letter", "not a PDF"),
        (objects.PDF[:-10], "Letter", "cut short"),
        (objects.PDF, " \n", "title"),
        (objects.PDF, "x" * 65, "title"),
        (objects.PDF, "報告", "character set"),
    ],
)
def test_bad_attachments_are_refused(pdf, title, words, tmp_path):
    image = like(tmp_path, SpecificCharacterSet="ISO_IR 100")
    with pytest.raises(UsageError, match=words):
        encapsulate_pdf(pdf, title, image, tmp_path / "new.dcm", NOW)
    assert list(tmp_path.iterdir()) == [image.path]


def test_an_unwritable_place_is_a_storage_error(tmp_path):
    image = like(tmp_path)
    with pytest.raises(StorageError):
        encapsulate_pdf(objects.PDF, "Letter", image, image.path / "new.dcm", NOW)
