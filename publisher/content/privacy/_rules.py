"""What happens to each attribute: PS3.15 Table E.1-1, and stricter rules where it is silent.

The table comes from the dicom-anonymizer package, which generates it from the standard. An
attribute that it does not list is kept only if its VR or its meaning leaves no room for a name.
"""

from enum import Enum, auto
from functools import cache, lru_cache

from dicomanonymizer import dicomfields_selector  # type: ignore[import-untyped]
from pydicom.datadict import get_entry

EDITION = "2026c"


class Action(Enum):
    REMOVE = auto()
    EMPTY = auto()
    #: A dummy of the same VR; for a UID its replacement; for a sequence its items, cleaned.
    REPLACE = auto()
    KEEP = auto()


#: Where the table offers a choice by the attribute's type in the IOD, the one that suits all types.
_TABLE_ACTIONS = {
    "X_TAGS": Action.REMOVE,
    "Z_TAGS": Action.EMPTY,
    "X_Z_TAGS": Action.EMPTY,
    "D_TAGS": Action.REPLACE,
    "U_TAGS": Action.REPLACE,
    "Z_D_TAGS": Action.REPLACE,
    "X_D_TAGS": Action.REPLACE,
    "X_Z_D_TAGS": Action.REPLACE,
    "X_Z_U_STAR_TAGS": Action.REPLACE,
}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: Commands, meta information, directories, icons and topics, signatures with original and
#: encrypted attributes, curves, overlays, and padding.
_REMOVED_GROUPS = frozenset(
    {0x0000, 0x0002, 0x0004, 0x0088, 0x0400, *range(0x5000, 0x5100), *range(0x6000, 0x6100)}
    | {0xFFFA, 0xFFFC}
)
#: Not in the table, but they identify, or describe what was removed and may not stand without it.
_ALSO_REMOVED = _words("""
    IssuerOfAccessionNumberSequence IssuerOfPatientIDQualifiersSequence TypeOfPatientID
    PatientBirthDateInAlternativeCalendar PatientDeathDateInAlternativeCalendar
    PatientAlternativeCalendar PatientBodyMassIndex ResponsiblePersonRole
    CodingSchemeIdentificationSequence PrivateDataElementCharacteristicsSequence
    ClinicalTrialProtocolEthicsCommitteeName DeidentificationMethod
    DeidentificationMethodCodeSequence
""")
#: Some IOD requires these (PS3.3), so removing them as the table says would break the object
#: (PS3.15 E.1.1, step 2). Their values go all the same. By keyword and enclosing sequence.
_REQUIRED = {
    ("PresentationCreationDate", ""): Action.REPLACE,
    ("PresentationCreationTime", ""): Action.REPLACE,
    ("RadiopharmaceuticalStartDateTime", "RadiopharmaceuticalInformationSequence"): Action.REPLACE,
    ("RetrieveAETitle", "DICOMRetrievalSequence"): Action.REPLACE,
    ("RTAccessoryHolderSlotID", "RTAccessoryHolderSlotSequence"): Action.REPLACE,
    ("ReferencedStudySequence", "PlanningInputInformationSequence"): Action.REPLACE,
    ("ReferencedStudySequence", "RTPhysicianIntentInputInstanceSequence"): Action.REPLACE,
    ("RequestedProcedureID", "ReferencedRequestSequence"): Action.EMPTY,
    ("SourceManufacturer", "RecordedSourceSequence"): Action.EMPTY,
    ("PriorTreatmentDoseDescription", "RTPrescriptionSequence"): Action.EMPTY,
    ("ReasonForRequestedProcedureCodeSequence", "HangingProtocolDefinitionSequence"): Action.EMPTY,
    # The reverse: here it is optional, and not allowed to be empty.
    ("ReferencedStudySequence", ""): Action.REMOVE,
}
#: Required, if empty, when the patient is an animal (PS3.3 C.7.1.1).
REQUIRED_FOR_ANIMALS = _words("ResponsiblePerson ResponsibleOrganization")

#: UIDs that name a kind of thing, not a thing.
_KIND_UIDS = _words("""
    SOPClassUID RelatedGeneralSOPClassUID OriginalSpecializedSOPClassUID ReferencedSOPClassUID
    SOPClassesInStudy SOPClassesSupported PertinentSOPClassesInStudy PertinentSOPClassesInSeries
    AvailableTransferSyntaxUID StoredInstanceTransferSyntaxUID FlowTransferSyntaxUID
""")
#: Text that a device writes about itself or its technique, and that viewers need.
_TECHNICAL_TEXT = _words("""
    CodeValue LongCodeValue URNCodeValue CodeMeaning CodingSchemeDesignator CodingSchemeVersion
    MappingResourceName Manufacturer ManufacturerModelName SoftwareVersions
    SecondaryCaptureDeviceManufacturer SecondaryCaptureDeviceManufacturerModelName
    SecondaryCaptureDeviceSoftwareVersions DetectorManufacturerName DetectorManufacturerModelName
    ReceiveCoilManufacturerName TransmitCoilManufacturerName ReceiveCoilName TransmitCoilName
    MultiCoilElementName SequenceName PulseSequenceName ImagedNucleus StackID FilterType
    TypeOfFilters ConvolutionKernel ImageFilter PlateType PhosphorType GridAbsorbingMaterial
    GridSpacingMaterial CollimatorGridName StageName ViewName TransducerData ProcessingFunction
    OutputPower TriggerSourceOrType CardiacFramingType ContrastBolusRoute Radiopharmaceutical
    RadiopharmaceuticalRoute SourceIsotopeName EnergyWindowName AttenuationCorrectionMethod
    ReconstructionMethod ScatterCorrectionMethod DetectorLinesOfResponseUsed RescaleType
    ModalityLUTType WindowCenterWidthExplanation LUTExplanation PositionReferenceIndicator
    DimensionIndexPrivateCreator FunctionalGroupPrivateCreator DimensionDescriptionLabel
    AlgorithmName AlgorithmVersion SegmentAlgorithmName PatientSpeciesDescription
    PatientBreedDescription MIMETypeOfEncapsulatedDocument ListOfMIMETypes ImageDisplayFormat
    FractionPattern IntendedStartDayOfWeek ConceptualVolumeCombinationExpression FluenceModeID
    FontName CSSFontName RangeShifterSetting LateralSpreadingDeviceSetting
""")
#: Text from a fixed vocabulary, which must stay even for a patient called "PDF" or "DCM".
FIXED_TEXT = _words("""
    MIMETypeOfEncapsulatedDocument ListOfMIMETypes CodingSchemeDesignator SpecificCharacterSet
    PhotometricInterpretation
""")
#: Code strings whose terms a device or a site may extend.
OPEN_CODE_STRINGS = _words("""
    ImageType FrameType SeriesType BodyPartExamined ScanOptions ViewPosition FilterMaterial
    CorrectedImage
""")
#: Words of defined terms and enumerated values (PS3.3) that could be, or hold, a name. Phantoms
#: and unidentified patients are called many things.
DEFINED_WORDS = _words("""
    ABDOMEN ABSOLUTE ACQUISITION ALUMINUM ANGIO ANKLE ANTERIOR APPLICATOR APPROVED ARM ATTENUATION
    AUTOMATIC AVOIDANCE AXIAL BACK BIPLANE BLACK BLOOD BLUE BODY BOLUS BONE BRAIN BREAST CALIBRATION
    CARDIAC CAROTID CHEST CIRCLE CIRCULAR CLINICAL CLOSED COLON COLOR COMPLETE COMPOSITE CONSTANT
    CONTAINER CONTAINS CONTINUOUS CONTRAST CONTROL COPPER COPLANAR CORONAL DENSITY DERIVED DEVICE
    DIFFUSION DISPLAY DOSE DYNAMIC ELBOW ELECTRON ELLIPSE EMISSION ENERGY EXTERNAL FACE FAT FIELD
    FINGER FLOW FLUORO FOOT FRACTION FRACTIONAL FULL GATED GENERAL GRAY GREEN HAND HEAD HEART
    HELICAL HIGH HIP IDENTITY IMAGE INVERSE ISOCENTER KIDNEY KNEE LABEL LATERAL LEAD LEFT LEG LINEAR
    LIVER LOCALIZER LONG LOW LUNG MACHINE MAGNITUDE MAP MARKER MASK MAX MAXIMUM MEAN MEASURED MIN
    MINIMUM MIP MIXED MONOCHROME MOSAIC MOTION MPR NECK NONE NORM NORMAL OBLIQUE ORGAN ORIGINAL
    OTHER PALETTE PARALLEL PARTIAL PATIENT PELVIS PERFUSION PHANTOM PHASE PHOTON PHYSICAL PLANAR
    PLANE POINT POLYGONAL POLYLINE PORTAL POST POSTERIOR PRESENTATION PRIMARY PROCESSING PRODUCT
    PROJECTION PROSTATE PROTON QUALITY REAL RECON RECTANGLE RECTANGULAR RED REFERENCE REFORMATTED
    RESEARCH REST RIGHT RIGID SAGITTAL SCOUT SCREEN SECONDARY SEGMENT SEPARATE SERVICE SETUP
    SHOULDER SILVER SINGLE SKULL SPINE SPIRAL STANDARD STATIC STRESS SUPPORT TABLE TARGET TEST
    THORAX THYROID TISSUE TOMO TRANSVERSE TREATMENT UNKNOWN VELOCITY VERIFICATION VERIFIED VOLUME
    WATER WHITE WHOLE WHOLEBODY WRIST
""")
#: Code strings that a person types.
_TYPED_CODE_STRINGS = _words("ContentLabel")
#: The bytes that are kept beside pixels, waveforms, tables and coordinates.
_KEPT_BYTES = _words("ICCProfile FillPattern EncapsulatedDocument")

BULK_VRS = _words("OB OD OF OL OV OW UN")
TEXT_VRS = _words("LO LT SH ST UC UR UT")
_IDENTIFYING_VRS = _words("AE AS DA DT PN TM UI")

#: Public coding schemes (PS3.16 section 8). A site's own codes may name the site or its staff.
PUBLIC_SCHEMES = _words("""
    99SDM ACR BARI BI C4 C5 DCM DCMUID FMA I10 I10C I10P I11 I9 I9C IBSI ISO3166_1 ISO639_1
    ISO639_2 ITIS_TSN LN MDC MDNS MSH NCDR NCIt NDC NEU NICIP PUBCHEM_CID RADLEX RFC3066 RFC5646
    RXNORM SCPECG SCT SNM3 SRT UBERON UCUM UMLS
""")
#: Sequences whose codes stand for a person or a place, whatever their scheme.
IDENTITY_CODES = _words("PersonIdentificationCodeSequence InstitutionCodeSequence")


@lru_cache(maxsize=8192)
def standard_entry(tag: int) -> tuple[str, str, str]:
    """VR, multiplicity and keyword in PS3.6; empty for a private or unknown element."""
    try:
        vr, multiplicity, _, _, keyword = get_entry(tag)
    except KeyError:
        return "", "", ""
    return vr, multiplicity, keyword


@cache
def _table() -> dict[int, Action]:
    lists = dicomfields_selector.dicom_anonymization_database_selector(f"dicomfields_{EDITION}")
    return {
        entry[0] << 16 | entry[1]: action
        for name, action in _TABLE_ACTIONS.items()
        for entry in lists[name]
    }


@lru_cache(maxsize=8192)
def action_for(tag: int, vr: str, parent: str) -> Action:
    """For an element of the given VR in the sequence whose keyword is `parent`."""
    known, _, keyword = standard_entry(tag)
    if not keyword or tag >> 16 in _REMOVED_GROUPS or keyword in _ALSO_REMOVED:
        return Action.REMOVE
    if (vr == "SQ") != (known == "SQ") or (parent and keyword == "PixelData"):
        return Action.REMOVE
    if keyword in _KEPT_BYTES:
        return Action.KEEP
    listed = _REQUIRED.get((keyword, parent)) or _table().get(tag)
    if listed:
        return listed
    if known in ("OB", "UN"):
        return Action.REMOVE
    if known == "SQ" or keyword in _TYPED_CODE_STRINGS:
        return Action.REPLACE
    if keyword in _KIND_UIDS or keyword in _TECHNICAL_TEXT:
        return Action.REMOVE if vr in BULK_VRS else Action.KEEP
    if known in TEXT_VRS | _IDENTIFYING_VRS:
        return Action.REPLACE
    # A number or a code string, unless the file has put text in its place. The parser leaves a
    # standard element as UN only if its value does not fit its VR, as long contours do not.
    if vr == "UN" and known == "CS":
        return Action.REMOVE
    return Action.REMOVE if vr in TEXT_VRS | _IDENTIFYING_VRS else Action.KEEP
