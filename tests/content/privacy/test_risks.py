import dataclasses

import pytest
from pydicom import uid

from publisher.content.privacy._risks import risks
from publisher.dicom._scan import read_instance
from tests.support.samples import image, save

NO = {"BurnedInAnnotation": "NO"}
NO_PIXELS = {"PixelData": None, "Rows": None}


@pytest.mark.parametrize(
    ("sop_class", "attributes", "reason"),
    [
        (uid.CTImageStorage, {}, None),
        (
            uid.DigitalMammographyXRayImageStorageForPresentation,
            {"SeriesDescription": "Screening"},
            None,
        ),
        (uid.RTPlanStorage, NO_PIXELS, None),
        (uid.SegmentationStorage, {}, None),
        ("1.2.840.10008.5.1.4.1.1.66.7", {"PhotometricInterpretation": "PALETTE COLOR"}, None),
        (uid.UltrasoundImageStorage, NO, None),
        (uid.SecondaryCaptureImageStorage, NO, None),
        (uid.CTImageStorage, {"BurnedInAnnotation": "YES"}, "states that it has burnt-in text"),
        (uid.CTImageStorage, {"ImageType": ["DERIVED", "SECONDARY", "SCREEN SAVE"]}, "screenshot"),
        (uid.CTImageStorage, {"SeriesDescription": "Dose Report"}, "dose screen"),
        (uid.CTImageStorage, {"Modality": "OT"}, "captured"),
        (uid.MRImageStorage, {"PhotometricInterpretation": "PALETTE COLOR"}, "colour"),
        (uid.ComputedRadiographyImageStorage, {"ImageType": ["DERIVED", "SECONDARY"]}, "copy"),
        (uid.UltrasoundMultiFrameImageStorage, {}, "ultrasound"),
        (uid.SecondaryCaptureImageStorage, {"BurnedInAnnotation": ""}, "secondary capture"),
        (uid.XRayAngiographicImageStorage, {}, "angiography"),
        (uid.VLEndoscopicImageStorage, {}, "camera"),
        (uid.VLPhotographicImageStorage, NO, "face"),
        (uid.VLWholeSlideMicroscopyImageStorage, NO | {"ImageType": ["A", "B", "LABEL"]}, "label"),
        ("1.2.840.10008.5.1.1.29", {}, "printed page"),
        (uid.EncapsulatedPDFStorage, NO_PIXELS | NO, "it is unchanged"),
        (uid.EncapsulatedCDAStorage, NO_PIXELS, "it is unchanged"),
        (uid.XRayRadiationDoseSRStorage, NO_PIXELS, "report"),
        (uid.GrayscaleSoftcopyPresentationStateStorage, NO_PIXELS, "presentation state"),
        (uid.BasicVoiceAudioWaveformStorage, NO_PIXELS, "voice"),
        (uid.RawDataStorage, NO_PIXELS, "Raw data"),
        ("1.3.12.2.1107.5.9.1", NO, "private"),
    ],
)
def test_what_a_person_must_decide_on(tmp_path, sop_class, attributes, reason):
    instance = read_instance(save(image(SOPClassUID=sop_class, **attributes), tmp_path / "a.dcm"))
    found = risks([instance])
    assert [each.instance for each in found] == ([instance] if reason else [])
    assert all(reason in each.reason and "If included" in each.reason for each in found)


def test_video_is_a_risk_whatever_it_states(tmp_path):
    instance = read_instance(save(image(**NO), tmp_path / "a.dcm"))
    [risk] = risks([instance, dataclasses.replace(instance, transfer_syntax=uid.MPEG4HP41)])
    assert "video" in risk.reason
