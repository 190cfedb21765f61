"""Directory record types and their keys (PS3.3 F.5), with those that PS3.11 adds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum


class Need(Enum):
    VALUE = "Type 1: supplied when the instance has no valid value"
    ALWAYS = "Type 2: written even if empty"
    IF_PRESENT = "written, even if empty, when the instance has the element"
    IF_VALUED = "written when the instance has a valid value"


@dataclass(frozen=True, slots=True)
class Key:
    tag: int
    vr: str
    need: Need = Need.IF_VALUED
    #: For a Type 1 key that neither the instance nor `instead` gives.
    default: str = ""
    #: Elements whose value will do when this one has none, the best first.
    instead: tuple[int, ...] = ()
    #: The enumerated values, where there are such.
    choices: tuple[str, ...] = ()
    #: The number of values; 0 for any.
    count: int = 1
    #: For a sequence: the keys of its items. `count` is then the most items that it may have.
    members: tuple["Key", ...] = ()
    #: For numbers: whether they mean anything. Some writers put zeros for "unknown".
    sensible: Callable[[list[float]], bool] | None = None


_1, _2, _PRESENT = Need.VALUE, Need.ALWAYS, Need.IF_PRESENT
#: Plainly no real date, yet one that every reader can sort and show.
NO_DATE, NO_TIME, UNKNOWN = "19000101", "000000", "UNKNOWN"
# Of the study, series, acquisition, content and instance.
_DATES = (0x00080020, 0x00080021, 0x00080022, 0x00080023, 0x00080012)
_TIMES = (0x00080030, 0x00080031, 0x00080032, 0x00080033, 0x00080013)


def _dated(date: int, time: int, *, widest_first: bool = False) -> tuple[Key, ...]:
    step = 1 if widest_first else -1
    return (
        Key(date, "DA", _1, NO_DATE, _DATES[::step]),
        Key(time, "TM", _1, NO_TIME, _TIMES[::step]),
    )


def _sequence(tag: int, *members: Key, need: Need = Need.IF_VALUED, count: int = 0) -> Key:
    return Key(tag, "SQ", need, count=count, members=members)


def _codes(tag: int, need: Need = Need.IF_VALUED, count: int = 1) -> Key:
    return _sequence(tag, *CODE, need=need, count=count)


def _text(tag: int, vr: str = "LO") -> Key:
    return Key(tag, vr, _1, UNKNOWN)


def _are_axes(cosines: list[float]) -> bool:
    """Two unit vectors at a right angle, allowing for coarse rounding."""
    row, column = cosines[:3], cosines[3:]
    product = sum(a * b for a, b in zip(row, column, strict=True))
    return max(abs(math.hypot(*row) - 1), abs(math.hypot(*column) - 1), abs(product)) < 0.01


CODE_VALUE = _text(0x00080100, "SH")
#: Long Code Value and URN Code Value, either of which takes the place of Code Value.
OTHER_CODE_VALUES = (Key(0x00080119, "UC"), Key(0x00080120, "UR"))
CODE = (
    CODE_VALUE,
    Key(0x00080102, "SH", _1, "99DISCPUB"),  # Coding Scheme Designator
    Key(0x00080103, "SH"),  # Coding Scheme Version
    _text(0x00080104),  # Code Meaning
    *OTHER_CODE_VALUES,
)

PATIENT_ID = _text(0x00100020)
STUDY_UID = Key(0x0020000D, "UI", _1)
STUDY_ID = Key(0x00200010, "SH", _1, "1")
SERIES_UID = Key(0x0020000E, "UI", _1)
SERIES_NUMBER = Key(0x00200011, "IS", _1, "1")
INSTANCE_NUMBER = Key(0x00200013, "IS", _1, "1")
VERIFICATION_FLAG = Key(0x0040A493, "CS", _1, "UNVERIFIED", choices=("UNVERIFIED", "VERIFIED"))
VERIFICATION_TIME = Key(0x0040A030, "DT")
VERIFYING_OBSERVERS = 0x0040A073
SHARED_GROUPS = 0x52009229
RELATED_CLASS = 0x0008001A
RELATIONSHIP = Key(0x0040A010, "CS")
IMAGE_TYPE = Key(0x00080008, "CS", _PRESENT, count=0)
ROWS = Key(0x00280010, "US", _1, "0")

_CONTENT_TIME = _dated(0x00080023, 0x00080033)
_TITLE = _codes(0x0040A043, _1)  # Concept Name Code Sequence
_LABEL = _text(0x00700080, "CS")  # Content Label
_DESCRIPTION = Key(0x00700081, "LO", _2)  # Content Description
_CREATOR = Key(0x00700084, "PN", _2)  # Content Creator's Name
_IDENTIFIED = (INSTANCE_NUMBER, _LABEL, _DESCRIPTION, _CREATOR)
_SIZE = (ROWS, Key(0x00280011, "US", _1, "0"))
_FRAMES = Key(0x00280008, "IS")
_REFERENCE = (Key(0x00081150, "UI", _1), Key(0x00081155, "UI", _1))
_IMAGES = _sequence(0x00081140, *_REFERENCE, need=_PRESENT)
# Volumetric states and structured displays name their images in Referenced Instance Sequence.
SHOWN_SERIES = _sequence(0x00081115, SERIES_UID, replace(_IMAGES, need=_1, instead=(0x0008114A,)))
BLENDING = _sequence(0x00700402, STUDY_UID, replace(SHOWN_SERIES, need=_1, count=1))
#: Studies Containing Other Referenced Instances Sequence (PS3.3 C.12.2).
OTHER_STUDIES = 0x00081200
HL7_IDENTIFIER = _text(0x0040E001, "ST")
CDA_CLASS = "1.2.840.10008.5.1.4.1.1.104.2"
#: Only the items that modify the title belong in the record.
TITLE_MODIFIERS = _sequence(
    0x0040A730,
    RELATIONSHIP,
    Key(0x0040A040, "CS", _1, "CODE"),  # Value Type
    _TITLE,
    Key(0x0040A160, "UT"),  # Text Value
    _codes(0x0040A168),  # Concept Code Sequence
)

RECORD_KEYS: Mapping[str, tuple[Key, ...]] = {
    "PATIENT": (Key(0x00100010, "PN", _2), PATIENT_ID),
    "STUDY": (
        *_dated(0x00080020, 0x00080030, widest_first=True),
        Key(0x00080050, "SH", _2),  # Accession Number
        Key(0x00081030, "LO", _2),  # Study Description
        STUDY_UID,
        STUDY_ID,
    ),
    "SERIES": (Key(0x00080060, "CS", _1, "OT"), SERIES_UID, SERIES_NUMBER),
    "IMAGE": (IMAGE_TYPE, _IMAGES, INSTANCE_NUMBER),
    "SR DOCUMENT": (
        INSTANCE_NUMBER,
        *_CONTENT_TIME,
        _TITLE,
        Key(0x0040A491, "CS", _1, "PARTIAL", choices=("PARTIAL", "COMPLETE")),
        VERIFICATION_FLAG,
        VERIFICATION_TIME,
        TITLE_MODIFIERS,
    ),
    "KEY OBJECT DOC": (INSTANCE_NUMBER, *_CONTENT_TIME, _TITLE, TITLE_MODIFIERS),
    "PRESENTATION": (
        *_IDENTIFIED,
        *_dated(0x00700082, 0x00700083),
        SHOWN_SERIES,
        BLENDING,
    ),
    "WF PRESENTATION": (
        *_IDENTIFIED,
        *_dated(0x00700082, 0x00700083),
        _sequence(
            0x00081115,
            SERIES_UID,
            _sequence(0x0008113A, *_REFERENCE),  # Referenced Waveform Sequence
            _sequence(0x0008114A, *_REFERENCE),  # Referenced Instance Sequence
        ),
    ),
    "ENCAP DOC": (
        INSTANCE_NUMBER,
        Key(0x00080023, "DA", _2),
        Key(0x00080033, "TM", _2),
        _codes(0x0040A043, _2),
        HL7_IDENTIFIER,
        Key(0x00420010, "ST", _2),  # Document Title
        Key(0x00420012, "LO", _1, "application/octet-stream"),  # MIME Type
    ),
    "WAVEFORM": (INSTANCE_NUMBER, *_CONTENT_TIME),
    "RT DOSE": (INSTANCE_NUMBER, _text(0x3004000A, "CS")),
    "RT STRUCTURE SET": (
        INSTANCE_NUMBER,
        _text(0x30060002, "SH"),
        Key(0x30060008, "DA", _2),
        Key(0x30060009, "TM", _2),
    ),
    "RT PLAN": (
        INSTANCE_NUMBER,
        _text(0x300A0002, "SH"),
        Key(0x300A0006, "DA", _2),
        Key(0x300A0007, "TM", _2),
    ),
    "RT TREAT RECORD": (INSTANCE_NUMBER, Key(0x30080250, "DA", _2), Key(0x30080251, "TM", _2)),
    "RADIOTHERAPY": (
        INSTANCE_NUMBER,
        _DESCRIPTION,
        _CREATOR,
        Key(0x30100033, "SH"),  # User Content Label
        Key(0x30100034, "LO"),  # User Content Long Label
    ),
    "SPECTROSCOPY": (
        replace(IMAGE_TYPE, need=_1, default="ORIGINAL\\PRIMARY\\SPECTROSCOPY\\NONE"),
        *_CONTENT_TIME,
        _sequence(  # Referenced Image Evidence Sequence
            0x00089092,
            STUDY_UID,
            _sequence(0x00081115, SERIES_UID, _sequence(0x00081199, *_REFERENCE)),
        ),
        INSTANCE_NUMBER,
        replace(_FRAMES, need=_1, default="1"),
        *_SIZE,
        Key(0x00289001, "UL", _1, "0"),  # Data Point Rows
        Key(0x00289002, "UL", _1, "0"),  # Data Point Columns
    ),
    "RAW DATA": (*_CONTENT_TIME, replace(INSTANCE_NUMBER, need=_2)),
    **dict.fromkeys(
        ("REGISTRATION", "FIDUCIAL", "VALUE MAP", "SURFACE", "TRACT", "MEASUREMENT", "ANNOTATION"),
        (*_CONTENT_TIME, *_IDENTIFIED),
    ),
    "SURFACE SCAN": _CONTENT_TIME,
    "ASSESSMENT": (INSTANCE_NUMBER, _dated(0x00080012, 0x00080013)[0], Key(0x00080013, "TM", _2)),
    "PLAN": (),
    "STEREOMETRIC": _IDENTIFIED,
    "PRIVATE": (),
    "HANGING PROTOCOL": (
        _text(0x00720002, "SH"),  # Name
        _text(0x00720004),  # Description
        Key(
            0x00720006,  # Level
            "CS",
            _1,
            "SITE",
            choices=("MANUFACTURER", "SITE", "USER_GROUP", "SINGLE_USER"),
        ),
        _text(0x00720008),  # Creator
        Key(0x0072000A, "DT", _1, NO_DATE),
        _sequence(  # Definition Sequence
            0x0072000C,
            Key(0x00080060, "CS", _1, "OT"),
            # Its two Type 2 sequences are valid to dciodvfy only with an item.
            _codes(0x00081032, _1, 0),  # Procedure Code Sequence
            _codes(0x00082218, count=0),  # Anatomic Region Sequence
            Key(0x00200060, "CS", _PRESENT),  # Laterality
            _codes(0x0040100A, _1, 0),  # Reason for Requested Procedure Code Sequence
            need=_1,
        ),
        _codes(0x0072000E, _2),  # User Identification Code Sequence
        Key(0x00720014, "US", _1, "0"),  # Number of Priors Referenced
    ),
    "PALETTE": (_LABEL, _DESCRIPTION),
    # Manufacturer, Implant Name, Part Number and Size.
    "IMPLANT": (_text(0x00080070), _text(0x00221095), _text(0x00221097), Key(0x00686210, "LO")),
    "IMPLANT ASSY": (
        _text(0x00760001),  # Template Name
        Key(0x00080070, "LO", _1, UNKNOWN, (0x00760003,)),  # Manufacturer, or the issuer
        _codes(0x00760020, _1, 0),  # Procedure Type Code Sequence
    ),
    "IMPLANT GROUP": (_text(0x00780001), _text(0x00780020)),  # Group Name and Issuer
    "INVENTORY": (
        *_CONTENT_TIME,
        _sequence(0x00080400, need=_2),  # Scope of Inventory Sequence
        Key(0x00080401, "LT", _2),  # Purpose
        Key(0x00080403, "CS", _1, "STUDY"),  # Level
        _text(0x00080426, "CS"),  # Completion Status
        Key(0x00080428, "UV", _1, "0"),  # Total Number of Study Records
    ),
}

#: Records of objects that belong to no patient (PS3.3 F.4).
ROOT_RECORDS = frozenset(
    {"HANGING PROTOCOL", "PALETTE", "IMPLANT", "IMPLANT ASSY", "IMPLANT GROUP", "INVENTORY"}
)

_SHARED = (
    # Referenced Image Sequence, with the frames, segments and purpose of each reference.
    replace(
        _IMAGES,
        members=(
            *_REFERENCE,
            Key(0x00081160, "IS", count=0),
            _codes(0x0040A170),
            Key(0x0062000B, "US", count=0),
        ),
    ),
    Key(0x00200032, "DS", count=3),  # Image Position (Patient)
    Key(0x00200037, "DS", count=6, sensible=_are_axes),  # Image Orientation (Patient)
    Key(0x00280030, "DS", count=2, sensible=lambda spacing: min(spacing) > 0),  # Pixel Spacing
)
#: Keys that an enhanced object has in its shared functional groups, not at the top level.
SHARED_TAGS = frozenset(key.tag for key in _SHARED)
_GEOMETRY = (
    *_SIZE,
    *_SHARED,
    Key(0x0008002A, "DT"),  # Acquisition DateTime
    Key(0x00181800, "CS", choices=("Y", "N")),  # Acquisition Time Synchronized
    Key(0x00200052, "UI"),  # Frame of Reference UID
    Key(0x00200200, "UI"),  # Synchronization Frame of Reference UID
)

#: What the profiles with compression add (PS3.11 H.3.3.1 and J.3.3.1).
COMPRESSION_PROFILE_KEYS: Mapping[str, tuple[Key, ...]] = {
    "PATIENT": (Key(0x00100030, "DA"), Key(0x00100040, "CS", choices=("M", "F", "O"))),
    # Institution Name and Address, Performing Physician's Name.
    "SERIES": (Key(0x00080080, "LO"), Key(0x00080081, "ST"), Key(0x00081050, "PN", count=0)),
    "IMAGE": (
        *_GEOMETRY,
        _FRAMES,
        Key(0x00282112, "DS", count=0),  # Lossy Image Compression Ratio
        Key(0x00500004, "CS", choices=("YES", "NO")),  # Calibration Image
    ),
    "SPECTROSCOPY": _GEOMETRY,
}
