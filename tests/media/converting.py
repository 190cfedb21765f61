"""Shared by the tests of conversion."""

import io

import numpy as np
import pydicom
from pydicom.encaps import encapsulate

from publisher.dicom._meta import file_header
from publisher.dicom._scan import read_instance
from publisher.media._convert import convert
from tests.support.samples import image

JPEG_FAMILY = "1.2.840.10008.1.2.4."


def file_bytes(item):
    return item.header + item.instance.path.read_bytes()[item.instance.data_offset :]


def converted(path, **options):
    [result] = convert([read_instance(path)], path.parent / "spool", source_ae="TEST", **options)
    return result


def copy_of(path):
    """The file as a receiver reads it from the disc."""
    result = converted(path)
    assert result.item, result.problem
    copy = pydicom.dcmread(io.BytesIO(file_bytes(result.item)))
    assert copy.file_meta.TransferSyntaxUID == pydicom.uid.ExplicitVRLittleEndian
    return copy


def described(pixels, **attributes):
    """An image whose attributes describe one frame like `pixels`."""
    bits, colour = pixels.itemsize * 8, pixels.ndim == 3
    description = {
        "Rows": pixels.shape[0],
        "Columns": pixels.shape[1],
        "SamplesPerPixel": 3 if colour else 1,
        "PhotometricInterpretation": "RGB" if colour else "MONOCHROME2",
        "PlanarConfiguration": 0 if colour else None,
        "BitsAllocated": bits,
        "BitsStored": bits,
        "HighBit": attributes.get("BitsStored", bits) - 1,
        "PixelRepresentation": int(pixels.dtype.kind == "i"),
        "PixelData": pixels.tobytes(),
    }
    return image(**description | attributes)


def set_frames(dataset, frames, fragments=1, table=False):
    dataset.PixelData = encapsulate(list(map(bytes, frames)), fragments, table)
    dataset["PixelData"].VR = "OB"
    dataset["PixelData"].is_undefined_length = True
    return dataset


def save_as(path, dataset, syntax):
    """Under any transfer syntax, also one that pydicom does not know. A number is a JPEG one."""
    syntax = f"{JPEG_FAMILY}{syntax}" if isinstance(syntax, int) else syntax
    out = pydicom.filebase.DicomBytesIO()
    out.is_implicit_VR, out.is_little_endian = False, True
    pydicom.filewriter.write_dataset(out, dataset)
    header = file_header(dataset.SOPClassUID, dataset.SOPInstanceUID, syntax, "SENDER")
    path.write_bytes(header + out.getvalue())
    return path


def compressed(folder, syntax, frames, like, fragments=1, table=False, **attributes):
    dataset = described(like, **{"NumberOfFrames": len(frames)} | attributes)
    return save_as(folder / "source", set_frames(dataset, frames, fragments, table), syntax)


def noise(shape, top, dtype, bottom=0, seed=0):
    return np.random.default_rng(seed).integers(bottom, top, shape).astype(dtype)
