"""Generated images and reports, one for each way that they can ask to be shown."""

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from tests.support import samples

ROWS, COLUMNS = 48, 64
AXIAL, SAGITTAL, CORONAL = [1, 0, 0, 0, 1, 0], [0, 1, 0, 0, 0, -1], [1, 0, 0, 0, 0, -1]
PDF = b"%PDF-1.4\n1 0 obj\n<< /Type /Catalog >>\nendobj\ntrailer\n<< /Root 1 0 R >>\n%%EOF\n"


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def ramp(low, high, dtype, turn=0):
    """Smooth, so that JPEG errs little, and unlike itself when flipped or inverted."""
    y, x = np.mgrid[:ROWS, :COLUMNS]
    wave = np.sin(x / 17 + turn) + np.cos(y / 11 + turn / 2) + x / COLUMNS
    return (low + (wave - wave.min()) / np.ptp(wave) * (high - low)).astype(dtype)


def picture(pixels, **attributes):
    """In a series of its own, unless told otherwise."""
    bits = pixels.itemsize * 8
    described = {
        "SeriesInstanceUID": uid.generate_uid(),
        "Rows": ROWS,
        "Columns": COLUMNS,
        "BitsAllocated": bits,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": int(pixels.dtype.kind == "i"),
        "PixelData": pixels.tobytes(),
    }
    return samples.image(**described | attributes)


def grey(**attributes):
    return picture(ramp(0, 4095, "<u2"), **attributes)


def _colour(pixels, photometric, planar=0):
    return picture(
        pixels,
        SOPClassUID=uid.UltrasoundImageStorage,
        Modality="US",
        SamplesPerPixel=3,
        PhotometricInterpretation=photometric,
        PlanarConfiguration=planar,
    )


def _table(first, entries, bits):
    table = Dataset()
    table.add_new("LUTDescriptor", "SS" if first < 0 else "US", [len(entries), first, bits])
    table.add_new("LUTData", "OW", entries.astype("<u2").tobytes())
    return [table]


def _palette():
    dataset = picture(ramp(0, 255, "u1"), PhotometricInterpretation="PALETTE COLOR")
    rising = np.linspace(0, 65535, 200)
    for name, entries in {"Red": rising, "Green": rising[::-1], "Blue": rising / 3}.items():
        dataset.add_new(f"{name}PaletteColorLookupTableDescriptor", "US", [200, 20, 16])
        dataset.add_new(f"{name}PaletteColorLookupTableData", "OW", entries.astype("<u2").tobytes())
    return dataset


def _overlaid():
    dataset = grey(WindowCenter=4000, WindowWidth=8000)
    bits = np.zeros((16, 24), np.uint8)
    bits[:8] = 1
    values = {
        0x0010: ("US", 16),
        0x0011: ("US", 24),
        0x0040: ("CS", "G"),
        0x0050: ("SS", [9, 17]),
        0x0100: ("US", 1),
        0x0102: ("US", 0),
        0x3000: ("OW", np.packbits(bits, bitorder="little").tobytes()),
    }
    for element, (vr, value) in values.items():
        dataset.add_new(0x60000000 | element, vr, value)
    return dataset


def _enhanced():
    def group(intercept, centre, z):
        return item(
            PixelValueTransformationSequence=[item(RescaleIntercept=intercept, RescaleSlope=1)],
            FrameVOILUTSequence=[item(WindowCenter=centre, WindowWidth=1500)],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
        )

    return picture(
        np.stack([ramp(0, 2000, "<u2", turn) for turn in range(2)]),
        SOPClassUID=uid.EnhancedCTImageStorage,
        NumberOfFrames=2,
        SharedFunctionalGroupsSequence=[
            item(PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)])
        ],
        PerFrameFunctionalGroupsSequence=[group(0, 100, 0), group(-1000, -200, 5)],
    )


def renderings():
    """By name: an image, and the options with which dcmj2pnm shows its last frame likewise."""
    window = {"WindowCenter": [1800, 50], "WindowWidth": [2500, 10]}
    curve = np.linspace(0, 1, 3000) ** 2
    rgb = np.stack([ramp(60, 200, "u1", turn) for turn in range(3)], axis=2)
    pairs = rgb.reshape(-1, 6)[:, [0, 3, 1, 2]]
    signed = ramp(-2000, 2000, "<i2")
    junk = (signed.view("<u2") & 0x0FFF | 0x5000).view("<i2")
    twelve = {"BitsStored": 12, "HighBit": 11}
    mask = np.packbits(
        np.ones((3, 5, 7), bool) & (np.arange(3) == 2)[:, None, None], None, "little"
    )
    stated = ["+Wi", 1]
    return {
        "window": (grey(**window), stated),
        "no window": (grey(), ["+Wm"]),
        "rescale": (grey(RescaleSlope=2, RescaleIntercept=-1024, **window), stated),
        "signed, with other bits set": (picture(junk, **twelve), ["+Wm"]),
        "high bits": (picture(ramp(0, 65535, "<u2"), BitsStored=12, **window), stated),
        "32 bits": (picture(ramp(0, 10**6, "<u4")), ["+Wm"]),
        "monochrome1": (grey(PhotometricInterpretation="MONOCHROME1", **window), stated),
        "inverted only once": (
            grey(PhotometricInterpretation="MONOCHROME1", PresentationLUTShape="INVERSE", **window),
            stated,
        ),
        "sigmoid": (grey(VOILUTFunction="SIGMOID", **window), stated),
        "voi lut": (grey(VOILUTSequence=_table(500, curve * 4095, 12)), ["+Wl", 1]),
        "modality lut": (
            picture(signed, ModalityLUTSequence=_table(-1500, curve * 4000, 16), **window),
            stated,
        ),
        "palette": (_palette(), []),
        "rgb": (_colour(rgb, "RGB"), []),
        "rgb by plane": (_colour(np.moveaxis(rgb, 2, 0), "RGB", planar=1), []),
        "ybr": (_colour(rgb, "YBR_FULL"), []),
        "ybr 422": (_colour(pairs, "YBR_FULL_422"), []),
        "overlay": (_overlaid(), stated),
        "cine": (
            picture(np.stack([ramp(9, 200, "u1", turn) for turn in range(3)]), NumberOfFrames=3),
            ["+F", 3],
        ),
        "one bit": (
            picture(
                mask, Rows=5, Columns=7, NumberOfFrames=3, BitsAllocated=1, BitsStored=1, HighBit=0
            ),
            ["+Fr", 1, 3],
        ),
        # DCMTK reads no frame's own groups, so it gets the last frame's window in stored values.
        "enhanced": (_enhanced(), ["+F", 2, "+Ww", 800, 1500]),
    }


def code(meaning, value="1", scheme="99TEST"):
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def content(kind, name, relationship="CONTAINS", **values):
    return item(
        RelationshipType=relationship, ValueType=kind, ConceptNameCodeSequence=code(name), **values
    )


def without_pixels(sop_class, modality, **attributes):
    dataset = samples.image(
        SOPClassUID=sop_class, Modality=modality, SeriesInstanceUID=uid.generate_uid()
    )
    del dataset[0x00280000:]
    dataset.update({"ContentDate": "20240229", "ContentTime": "113000"} | attributes)
    return dataset


def report(*items, title="Imaging Report", **attributes):
    root = {
        "ValueType": "CONTAINER",
        "ConceptNameCodeSequence": code(title),
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "UNVERIFIED",
        "ContentSequence": list(items),
    }
    return without_pixels(uid.ComprehensiveSRStorage, "SR", **root | attributes)


def document(data=PDF, **attributes):
    values = {
        "DocumentTitle": "Referral letter",
        "MIMETypeOfEncapsulatedDocument": "application/pdf",
        "EncapsulatedDocument": data,
    }
    return without_pixels(uid.EncapsulatedPDFStorage, "DOC", **values | attributes)
