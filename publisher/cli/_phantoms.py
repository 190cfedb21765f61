"""Generated studies of fictitious patients, for `discpub demo`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag

from publisher.cli import _anatomy as anatomy
from publisher.cli._anatomy import Field

_Values = dict[str, Any]

#: Name, ID, birth date and sex.
_ALEX = ("Demo^Alex", "DEMO-1001", "19680412", "F")
_ROBIN = ("Phantom^Robin", "DEMO-1002", "19550930", "M")
_ZOE = ("Démo-Fantôme^Zoë", "DEMO-1003", "19910207", "F")
_TARO = ("Demo^Taro=見本^太郎=みほん^たろう", "DEMO-1004", "19791123", "M")
_SAM = ("Phantom^Sam", "DEMO-1005", "19620618", "M")

_AXIAL, _SAGITTAL = (1, 0, 0, 0, 1, 0), (0, 1, 0, 0, 0, -1)
#: Signal of each tissue, orientation, repetition time and echo time.
_MR_SEQUENCES = {
    "T1 axial": (anatomy.T1_SIGNAL, _AXIAL, 550, 12),
    "T2 sagittal": (anatomy.T2_SIGNAL, _SAGITTAL, 4200, 98),
}
#: Each heading's code and meaning (PS3.16 Annex D), and its text.
_REPORT = (
    ("121060", "History", "Headache for three weeks. This patient and this study are fictitious."),
    ("121071", "Finding", "A round, dense lesion of 18 mm in the left frontal lobe. No oedema."),
    ("121073", "Impression", "Solitary left frontal lesion. MR of the brain is advised."),
)


@dataclass(frozen=True, slots=True)
class DemoStudy:
    description: str
    files: tuple[Path, ...]


def write_demo_studies(folder: Path) -> list[DemoStudy]:
    """Write six studies with fresh UIDs. The first two are one patient's; no others share one."""
    studies = (
        ("CT head", _ALEX, 50, _reported(_ct(40, 512))),
        ("MR brain", _ALEX, 26, _mr("T1 axial", "T2 sagittal", count=18)),
        ("Chest radiograph", _ROBIN, 5, _chest()),
        ("Right hand radiograph", _ZOE, 4, _hand()),
        ("MR brain, follow-up", _TARO, 3, _mr("T1 axial", count=6)),
        ("Carotid ultrasound", _SAM, 2, _ultrasound()),
    )
    written = []
    for number, (description, patient, hours_ago, objects) in enumerate(studies, 1):
        shared = _study(description, patient, datetime.now() - timedelta(hours=hours_ago), number)
        place = folder / f"study{number}"
        place.mkdir(parents=True, exist_ok=True)
        files = (_save(shared, each, place / f"{n:03}.dcm") for n, each in enumerate(objects, 1))
        written.append(DemoStudy(description, tuple(files)))
    return written


def _new_uid() -> str:
    return uid.generate_uid(prefix=None)


def _item(**values: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def _study(description: str, patient: tuple[str, ...], when: datetime, number: int) -> _Values:
    keywords = ("PatientName", "PatientID", "PatientBirthDate", "PatientSex")
    return dict(zip(keywords, patient, strict=True)) | {
        "SpecificCharacterSet": "ISO_IR 192",
        "StudyInstanceUID": _new_uid(),
        "StudyDescription": description,
        "StudyID": str(number),
        "AccessionNumber": f"D{when:%y%m%d}{number:02}",
        "ReferringPhysicianName": "Demo^Doctor",
        "InstitutionName": "Demo Hospital",
        "Manufacturer": "discpub",
        **{f"{level}Date": f"{when:%Y%m%d}" for level in ("Study", "Series", "Content")},
        **{f"{level}Time": f"{when:%H%M%S}" for level in ("Study", "Series", "Content")},
    }


def _save(study: _Values, values: _Values, path: Path) -> Path:
    dataset = _item(**{"SOPInstanceUID": _new_uid(), "InstanceNumber": 1} | study | values)
    for evidence in dataset.get("CurrentRequestedProcedureEvidenceSequence", ()):
        evidence.StudyInstanceUID = dataset.StudyInstanceUID
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
    return path


def _series(sop_class: str, modality: str, number: int, description: str) -> _Values:
    return {
        "SOPClassUID": sop_class,
        "Modality": modality,
        "SeriesInstanceUID": _new_uid(),
        "SeriesNumber": number,
        "SeriesDescription": description,
    }


def _grey(picture: Field, window: tuple[int, int]) -> _Values:
    return {
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": picture.shape[0],
        "Columns": picture.shape[1],
        "BitsAllocated": 16,
        "BitsStored": 12,
        "HighBit": 11,
        "PixelRepresentation": 0,
        "WindowCenter": window[0],
        "WindowWidth": window[1],
        "PixelData": picture.round().clip(0, 4095).astype("<u2").tobytes(),
    }


def _noise(like: Field, seed: int) -> NDArray[np.float32]:
    return np.random.default_rng(seed).standard_normal(like.shape, np.float32)


def _head_slices(
    orientation: tuple[int, ...], count: int, size: int, tissues: tuple[int, ...]
) -> Iterator[tuple[Field, _Values]]:
    """Slices through the head, each with the attributes that say where it lies."""
    spacing = (230.4 if orientation == _AXIAL else 256) / size
    step = round((120 if orientation == _AXIAL else 105) / count, 1)
    across, down = anatomy.grid(size, spacing)
    for n in range(count):
        offset = np.full((1, 1), (n - (count - 1) / 2) * step, np.float32)
        x, y, z = (
            (across, down, offset + 20) if orientation == _AXIAL else (offset, across, -down - 15)
        )
        yield (
            anatomy.head(x, y, z, tissues),
            {
                "SOPInstanceUID": _new_uid(),
                "InstanceNumber": n + 1,
                "BodyPartExamined": "HEAD",
                "PatientPosition": "HFS",
                "PositionReferenceIndicator": "",
                "ImageOrientationPatient": list(orientation),
                "ImagePositionPatient": [f"{each[0, 0]:.3f}" for each in (x, y, z)],
                "PixelSpacing": [f"{spacing:.4f}"] * 2,
                "SliceThickness": min(step, 5),
            },
        )


def _ct(count: int, size: int) -> Iterator[_Values]:
    series = _series(uid.CTImageStorage, "CT", 1, "Head 3 mm axial") | {
        "FrameOfReferenceUID": _new_uid(),
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "KVP": 120,
        "AcquisitionNumber": 1,
        "RescaleIntercept": -1024,
        "RescaleSlope": 1,
    }
    for n, (units, place) in enumerate(_head_slices(_AXIAL, count, size, anatomy.HOUNSFIELD)):
        yield series | place | _grey(units + 1024 + 7 * anatomy.blur(_noise(units, n)), (38, 90))


def _mr(*names: str, count: int) -> Iterator[_Values]:
    frame_of_reference = _new_uid()
    for number, name in enumerate(names, 1):
        tissues, orientation, repetition, echo = _MR_SEQUENCES[name]
        series = _series(uid.MRImageStorage, "MR", number, name) | {
            "FrameOfReferenceUID": frame_of_reference,
            "ImageType": ["ORIGINAL", "PRIMARY", "OTHER"],
            "ScanningSequence": "SE",
            "SequenceVariant": "NONE",
            "ScanOptions": "",
            "MRAcquisitionType": "2D",
            "RepetitionTime": repetition,
            "EchoTime": echo,
            "EchoTrainLength": 1,
            "MagneticFieldStrength": 1.5,
        }
        for n, (signal, place) in enumerate(_head_slices(orientation, count, 256, tissues)):
            # A magnitude image has Rician noise.
            noisy = np.hypot(signal + 14 * _noise(signal, n), 14 * _noise(signal, n + count))
            yield series | place | _grey(noisy, (500, 1000))


def _radiograph(shadow: Field, spacing: float, description: str, **values: Any) -> _Values:
    transmitted = 3800 - 3400 * shadow + 22 * _noise(shadow, 0)
    return (
        _series(uid.ComputedRadiographyImageStorage, "CR", 1, description)
        | _grey(transmitted, (2200, 3300))
        | {
            "ImageType": ["ORIGINAL", "PRIMARY"],
            "PhotometricInterpretation": "MONOCHROME1",
            "ViewPosition": "PA",
            "ImagerPixelSpacing": [spacing, spacing],
            "PixelSpacing": [spacing, spacing],
            "BurnedInAnnotation": "NO",
        }
        | values
    )


def _chest() -> Iterator[_Values]:
    shadow = anatomy.chest(*anatomy.grid(900, 0.4))
    yield _radiograph(
        shadow, 0.4, "Chest PA", BodyPartExamined="CHEST", PatientOrientation=["L", "F"]
    )


def _hand() -> Iterator[_Values]:
    shadow = anatomy.hand(*anatomy.grid(640, 0.4))
    yield _radiograph(
        shadow,
        0.4,
        "Hand PA",
        BodyPartExamined="HAND",
        Laterality="R",
        PatientOrientation=["R", "H"],
    )


def _ultrasound() -> Iterator[_Values]:
    size, frames, spacing = 256, 16, 0.15
    cine = [anatomy.carotid(*anatomy.grid(size, spacing), n / frames) for n in range(frames)]
    centimetres = 3  # PS3.3 C.8.5.5.1.15
    region = _item(
        RegionSpatialFormat=1,
        RegionDataType=2,
        RegionFlags=2,
        RegionLocationMinX0=0,
        RegionLocationMinY0=0,
        RegionLocationMaxX1=size - 1,
        RegionLocationMaxY1=size - 1,
        PhysicalUnitsXDirection=centimetres,
        PhysicalUnitsYDirection=centimetres,
        PhysicalDeltaX=spacing / 10,
        PhysicalDeltaY=spacing / 10,
    )
    yield _series(uid.UltrasoundMultiFrameImageStorage, "US", 1, "Left carotid, colour Doppler") | {
        "ImageType": ["ORIGINAL", "PRIMARY"],
        "BodyPartExamined": "NECK",
        "PatientOrientation": "",
        "SequenceOfUltrasoundRegions": [region],
        "NumberOfFrames": frames,
        "FrameIncrementPointer": Tag("FrameTime"),
        "FrameTime": 55,
        "SamplesPerPixel": 3,
        "PhotometricInterpretation": "RGB",
        "PlanarConfiguration": 0,
        "Rows": size,
        "Columns": size,
        "BitsAllocated": 8,
        "BitsStored": 8,
        "HighBit": 7,
        "PixelRepresentation": 0,
        "PixelData": np.stack(cine).tobytes(),
    }


def _code(value: str, scheme: str, meaning: str) -> list[Dataset]:
    return [_item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def _reported(images: Iterable[_Values]) -> Iterator[_Values]:
    """The images of one series, then a report that cites them as its evidence."""
    series = _item(ReferencedSOPSequence=[])
    for image in images:
        series.SeriesInstanceUID = image["SeriesInstanceUID"]
        series.ReferencedSOPSequence.append(
            _item(
                ReferencedSOPClassUID=image["SOPClassUID"],
                ReferencedSOPInstanceUID=image["SOPInstanceUID"],
            )
        )
        yield image
    yield _series(uid.BasicTextSRStorage, "SR", 99, "Report") | {
        "ReferencedPerformedProcedureStepSequence": [],
        "PerformedProcedureCodeSequence": [],
        "CurrentRequestedProcedureEvidenceSequence": [_item(ReferencedSeriesSequence=[series])],
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "UNVERIFIED",
        "ValueType": "CONTAINER",
        "ContinuityOfContent": "SEPARATE",
        "ConceptNameCodeSequence": _code("18748-4", "LN", "Diagnostic Imaging Report"),
        "ContentSequence": [
            _item(
                RelationshipType="CONTAINS",
                ValueType="TEXT",
                ConceptNameCodeSequence=_code(code, "DCM", heading),
                TextValue=text,
            )
            for code, heading, text in _REPORT
        ],
    }
