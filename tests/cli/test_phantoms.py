from datetime import date, timedelta

import numpy as np
import pydicom
import pytest
from pydicom.pixels import apply_modality_lut

from publisher.cli._phantoms import write_demo_studies
from tests.support.tools import run


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    written = write_demo_studies(tmp_path_factory.mktemp("demo") / "new")
    return [[pydicom.dcmread(path) for path in study.files] for study in written]


def value_at(slices, place):
    """The value nearest to a place in the patient, found through the stated geometry alone."""

    def offsets(image):
        across, down = np.reshape(image.ImageOrientationPatient, (2, 3))
        axes = np.array([across, down, np.cross(across, down)])
        return axes @ (np.array(place) - image.ImagePositionPatient)

    image = min(slices, key=lambda each: abs(offsets(each)[2]))
    column, row = np.round(offsets(image)[:2] / image.PixelSpacing[0]).astype(int)
    values = apply_modality_lut(image.pixel_array, image)
    return values[row - 2 : row + 3, column - 2 : column + 3].mean()


def test_studies_are_recent_and_only_the_first_two_share_a_patient(studies):
    modalities = [sorted({each.Modality for each in study}) for study in studies]
    assert modalities == [["CT", "SR"], ["MR"], ["CR"], ["CR"], ["MR"], ["US"]]
    patients = [study[0].PatientID for study in studies]
    assert patients[0] == patients[1] and len(set(patients)) == 5
    assert studies[4][0].PatientName.ideographic == "見本^太郎"
    everything = [each for study in studies for each in study]
    assert len({each.SOPInstanceUID for each in everything}) == len(everything)
    assert min(each.StudyDate for each in everything) > f"{date.today() - timedelta(5):%Y%m%d}"


def test_every_series_is_valid(studies):
    for each in {each.SeriesInstanceUID: each for study in studies for each in study}.values():
        findings = run("dciodvfy", each.filename).stderr
        assert "Error" not in findings and "Warning" not in findings, findings


def test_the_lesion_is_where_the_report_says_in_every_plane(studies):
    left, right = (35, -36, 26), (-35, -36, 26)
    ct = studies[0][:-1]
    assert value_at(ct, left) == pytest.approx(72, abs=5)
    assert value_at(ct, right) < 45
    assert value_at(ct, (-105, -105, 26)) == pytest.approx(-1000, abs=5)
    for number, signal in ((1, 300), (2, 760)):
        series = [each for each in studies[1] if each.SeriesNumber == number]
        assert value_at(series, left) == pytest.approx(signal, abs=20)


def test_lungs_are_dark_once_monochrome1_is_inverted(studies):
    chest = studies[2][0]
    assert chest.PhotometricInterpretation == "MONOCHROME1"
    assert chest.pixel_array[350:450, 200:300].mean() > chest.pixel_array[800:, 400:500].mean()
