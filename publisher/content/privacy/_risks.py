"""Objects that may still identify a patient once their attributes are cleaned."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from publisher.dicom._dictionary import uid_name
from publisher.dicom._instance import Instance
from publisher.dicom._keys import key_text
from publisher.dicom._syntaxes import VIDEO_SYNTAXES

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_IMAGE_TYPE, _PHOTOMETRIC, _BURNED_IN = 0x00080008, 0x00280004, 0x00280301

_PIXELS = "If included, its pixels are unchanged."
_REPORT = "If included, its text, names and dates are replaced; codes and numbers stay."
_VENDOR = "If included, its pixels stay and its private elements go, which may leave it useless."
_SOUND = "A sound recording, which may hold a voice and names. If included, it is unchanged."

#: Classes below _STORAGE that a person must always decide on; the first match counts.
_DOCUMENTS = {
    r"104\..*": "A document, such as a PDF. If included, it is unchanged, with any names in it.",
    r"88\..*|78\.6|79\.1": f"A report. {_REPORT}",
    r"11\..*|131": "A presentation state. If included, its text is replaced; its drawings stay.",
    r"9\.4\..*": _SOUND,
    r"66": f"Raw data. {_VENDOR}",
    r"68\..*": "A surface scan, which may show a face. If included, its shape is unchanged.",
}
#: Classes that may show a person or a label even when they state that no text is burnt in.
_PHOTOGRAPHS = r"77\.1\.4(\.1)?|77\.1\.7"
#: Classes whose pixels often hold text, unless they state that they do not.
_TEXT_CLASSES = {
    r"3(\.1)?|6(\..*)?": "An ultrasound image",
    r"7(\..*)?": "A secondary capture, such as a screenshot or scanned film",
    r"77\..*|14\..*|8[12]\.1": "A camera, microscope or optical image",
    r"12\..*": "An angiography or fluoroscopy image",
    r"481\.1": "A radiotherapy image",
}
#: The same, for objects that sit in the class of another kind of image.
_TEXT_MODALITIES = frozenset({"DOC", "ES", "GM", "HC", "IVUS", "OT", "SC", "SM", "US", "XC"})
_CAPTURE_WORDS = re.compile(
    r"SCREEN(?!ING)|CAPTURE|SNAPSHOT|DOSE.?(REP|INFO|REC|SUM)|PATIENT.?PROTOCOL|CT_SOM\d.PROT"
    r"|REPORT|SUMMARY|SCANNED|DIGITI[SZ]ED|PAPERWORK|REQUISITION|DOCUMENT",
    re.IGNORECASE,
)
_RADIOGRAPHS = r"1(\..*)?"
#: Label map and height map segmentations, which are newer than the dictionary. Their pixels are
#: labels and distances, even when a palette colours them.
_MAP_SEGMENTATIONS = r"66\.[78]"


@dataclass(frozen=True, slots=True)
class Risk:
    instance: Instance
    #: What the object is and what including it does. It quotes nothing from the object.
    reason: str


def risks(instances: Sequence[Instance]) -> list[Risk]:
    """Those of the original instances that a person should look at, in their order."""
    return [Risk(each, reason) for each in instances if (reason := _reason(each))]


def is_opaque(sop_class: str) -> bool:
    """Whether the object's content is sound, or means what only its vendor knows."""
    return not sop_class.startswith("1.2.840.10008.") or _is(sop_class, r"9\.4\..*")


def _is(sop_class: str, pattern: str) -> bool:
    return bool(re.fullmatch(f"{re.escape(_STORAGE)}(?:{pattern})", sop_class))


def _reason(instance: Instance) -> str:
    burned_in = key_text(instance, _BURNED_IN).upper()
    if instance.frames and burned_in == "YES":
        return f"An image that states that it has burnt-in text. {_PIXELS}"
    if _is(instance.sop_class, _MAP_SEGMENTATIONS):
        return ""
    if not uid_name(instance.sop_class):
        return f"An object of a private or unknown class. {_VENDOR}"
    for pattern, reason in _DOCUMENTS.items():
        if _is(instance.sop_class, pattern):
            return reason
    if instance.transfer_syntax in VIDEO_SYNTAXES:
        return "A video, which may hold text, sound and metadata. If included, it is unchanged."
    if _is(instance.sop_class, _PHOTOGRAPHS):
        return f"A photograph, which may show a face or a label. {_PIXELS}"
    image_type = key_text(instance, _IMAGE_TYPE).upper()
    if instance.frames and "LABEL" in image_type.split("\\"):
        return f"A picture of a slide's label. {_PIXELS}"
    if not instance.frames or burned_in == "NO":
        return ""
    kind = _likely_text(instance, image_type, key_text(instance, _PHOTOMETRIC))
    return kind and f"{kind}, which may have burnt-in text. {_PIXELS}"


def _likely_text(instance: Instance, image_type: str, photometric: str) -> str:
    for pattern, kind in _TEXT_CLASSES.items():
        if _is(instance.sop_class, pattern):
            return kind
    if not instance.sop_class.startswith(_STORAGE):
        return "A printed page or another unusual image"
    if instance.series.modality.upper() in _TEXT_MODALITIES:
        return "A captured or scanned image"
    if _CAPTURE_WORDS.search(f"{image_type} {instance.series.description}"):
        return "A screenshot, dose screen or scanned page"
    if not photometric.startswith("MONOCHROME"):
        return "A colour rendering"
    if _is(instance.sop_class, _RADIOGRAPHS) and "SECONDARY" in image_type:
        return "A copy of a radiograph"
    return ""
