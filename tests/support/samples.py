"""Small generated DICOM objects."""

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid


def image(size=16, seed=0, **attributes):
    """A CT slice. Keywords set attributes; None removes one."""
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    pixels = np.random.default_rng(seed).integers(0, 4096, (size, size), dtype="<u2")
    values = {
        "SpecificCharacterSet": "ISO_IR 192",
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "SOPClassUID": CTImageStorage,
        "SOPInstanceUID": generate_uid(),
        "StudyDate": "20240229",
        "StudyTime": "101500",
        "AccessionNumber": "A100",
        "Modality": "CT",
        "StudyDescription": "CT head",
        "PatientName": "Test^Patient",
        "PatientID": "P100",
        "PatientBirthDate": "19700101",
        "PatientSex": "F",
        "StudyInstanceUID": "2.25.100",
        "SeriesInstanceUID": "2.25.100.1",
        "StudyID": "1",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": size,
        "Columns": size,
        "BitsAllocated": 16,
        "BitsStored": 12,
        "HighBit": 11,
        "PixelRepresentation": 0,
        "PixelData": pixels.tobytes(),
    } | attributes
    for keyword, value in values.items():
        if value is not None:
            setattr(dataset, keyword, value)
    return dataset


def save(dataset, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def study(folder, count=3, **attributes):
    """The files of a new study of one series."""
    uid = attributes.pop("StudyInstanceUID", None) or generate_uid()
    shared = {"StudyInstanceUID": uid, "SeriesInstanceUID": generate_uid()} | attributes
    datasets = (image(seed=n, InstanceNumber=n + 1, **shared) for n in range(count))
    return [save(each, folder / f"{each.SOPInstanceUID}.dcm") for each in datasets]
