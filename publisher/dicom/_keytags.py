"""The top-level elements that are kept of each instance, for directory records and queries."""

KEY_TAGS: frozenset[int] = frozenset(
    {
        # Every object
        0x00080005,  # Specific Character Set
        0x00080016,  # SOP Class UID
        0x00080018,  # SOP Instance UID
        0x0008001A,  # Related General SOP Class UID
        0x00080201,  # Timezone Offset From UTC
        # Patient
        0x00081120,  # Referenced Patient Sequence
        0x00100010,  # Patient's Name
        0x00100020,  # Patient ID
        0x00100021,  # Issuer of Patient ID
        0x00100030,  # Patient's Birth Date
        0x00100032,  # Patient's Birth Time
        0x00100040,  # Patient's Sex
        0x00101000,  # Other Patient IDs
        0x00101001,  # Other Patient Names
        0x00101002,  # Other Patient IDs Sequence
        0x00102160,  # Ethnic Group
        0x00104000,  # Patient Comments
        # Study
        0x00080020,  # Study Date
        0x00080030,  # Study Time
        0x00080050,  # Accession Number
        0x00080051,  # Issuer of Accession Number Sequence
        0x00080090,  # Referring Physician's Name
        0x00081030,  # Study Description
        0x00081032,  # Procedure Code Sequence
        0x00081060,  # Name of Physician(s) Reading Study
        0x00081080,  # Admitting Diagnoses Description
        0x00081110,  # Referenced Study Sequence
        0x00101010,  # Patient's Age
        0x00101020,  # Patient's Size
        0x00101030,  # Patient's Weight
        0x00102180,  # Occupation
        0x001021B0,  # Additional Patient History
        0x0020000D,  # Study Instance UID
        0x00200010,  # Study ID
        0x00201070,  # Other Study Numbers
        # Series
        0x00080021,  # Series Date
        0x00080031,  # Series Time
        0x00080060,  # Modality
        0x00080070,  # Manufacturer
        0x00080080,  # Institution Name
        0x00080081,  # Institution Address
        0x00081010,  # Station Name
        0x0008103E,  # Series Description
        0x00081040,  # Institutional Department Name
        0x00081050,  # Performing Physician's Name
        0x00081070,  # Operators' Name
        0x00081090,  # Manufacturer's Model Name
        0x00081111,  # Referenced Performed Procedure Step Sequence
        0x00180015,  # Body Part Examined
        0x00181030,  # Protocol Name
        0x0020000E,  # Series Instance UID
        0x00200011,  # Series Number
        0x00200060,  # Laterality
        0x00400244,  # Performed Procedure Step Start Date
        0x00400245,  # Performed Procedure Step Start Time
        0x00400253,  # Performed Procedure Step ID
        0x00400275,  # Request Attributes Sequence
        # Image and spectroscopy, with the keys that PS3.11 D.3.3 and H.3.3 add
        0x00080008,  # Image Type
        0x00080012,  # Instance Creation Date
        0x00080013,  # Instance Creation Time
        0x00080022,  # Acquisition Date
        0x00080023,  # Content Date
        0x0008002A,  # Acquisition DateTime
        0x00080032,  # Acquisition Time
        0x00080033,  # Content Time
        0x00081140,  # Referenced Image Sequence
        0x00089092,  # Referenced Image Evidence Sequence
        0x00180010,  # Contrast/Bolus Agent
        0x00181800,  # Acquisition Time Synchronized
        0x00200012,  # Acquisition Number
        0x00200013,  # Instance Number
        0x00200032,  # Image Position (Patient)
        0x00200037,  # Image Orientation (Patient)
        0x00200052,  # Frame of Reference UID
        0x00200200,  # Synchronization Frame of Reference UID
        0x00201041,  # Slice Location
        0x00280002,  # Samples per Pixel
        0x00280004,  # Photometric Interpretation
        0x00280008,  # Number of Frames
        0x00280010,  # Rows
        0x00280011,  # Columns
        0x00280030,  # Pixel Spacing
        0x00280100,  # Bits Allocated
        0x00280101,  # Bits Stored
        0x00280102,  # High Bit
        0x00280103,  # Pixel Representation
        0x00280301,  # Burned In Annotation
        0x00282110,  # Lossy Image Compression
        0x00282112,  # Lossy Image Compression Ratio
        0x00289001,  # Data Point Rows
        0x00289002,  # Data Point Columns
        0x00500004,  # Calibration Image
        0x52009229,  # Shared Functional Groups Sequence
        # Documents
        0x0040A032,  # Observation DateTime
        0x0040A043,  # Concept Name Code Sequence
        0x0040A073,  # Verifying Observer Sequence
        0x0040A375,  # Current Requested Procedure Evidence Sequence
        0x0040A491,  # Completion Flag
        0x0040A493,  # Verification Flag
        0x0040A730,  # Content Sequence
        0x0040E001,  # HL7 Instance Identifier
        0x00420010,  # Document Title
        0x00420012,  # MIME Type of Encapsulated Document
        # Presentation states, and others with a Content Identification
        0x00081115,  # Referenced Series Sequence
        0x00700080,  # Content Label
        0x00700081,  # Content Description
        0x00700082,  # Presentation Creation Date
        0x00700083,  # Presentation Creation Time
        0x00700084,  # Content Creator's Name
        0x00700402,  # Blending Sequence
        # Radiotherapy
        0x3004000A,  # Dose Summation Type
        0x30060002,  # Structure Set Label
        0x30060008,  # Structure Set Date
        0x30060009,  # Structure Set Time
        0x30080250,  # Treatment Date
        0x30080251,  # Treatment Time
        0x300A0002,  # RT Plan Label
        0x300A0006,  # RT Plan Date
        0x300A0007,  # RT Plan Time
        0x30100033,  # User Content Label
        0x30100034,  # User Content Long Label
        # Objects that belong to no patient
        0x00080400,  # Scope of Inventory Sequence
        0x00080401,  # Inventory Purpose
        0x00080403,  # Inventory Level
        0x00080426,  # Inventory Completion Status
        0x00080428,  # Total Number of Study Records
        0x00221095,  # Implant Name
        0x00221097,  # Implant Part Number
        0x00686210,  # Implant Size
        0x00720002,  # Hanging Protocol Name
        0x00720004,  # Hanging Protocol Description
        0x00720006,  # Hanging Protocol Level
        0x00720008,  # Hanging Protocol Creator
        0x0072000A,  # Hanging Protocol Creation DateTime
        0x0072000C,  # Hanging Protocol Definition Sequence
        0x0072000E,  # Hanging Protocol User Identification Code Sequence
        0x00720014,  # Number of Priors Referenced
        0x00760001,  # Implant Assembly Template Name
        0x00760003,  # Implant Assembly Template Issuer
        0x00760020,  # Procedure Type Code Sequence
        0x00780001,  # Implant Template Group Name
        0x00780020,  # Implant Template Group Issuer
        0x4008010C,  # Interpretation Author
    }
)
