"""The Query/Retrieve Information Models and their keys (PS3.4 C.6)."""

from collections.abc import Mapping

from publisher.archive._search import COLUMNS, Level
from publisher.dicom._keytags import KEY_TAGS
from publisher.network._matching import QueryError
from publisher.network._records import Record, tag_of, tags_of, text_at

_ROOT = "1.2.840.10008.5.1.4.1.2"
_MODELS = {
    f"{_ROOT}.1": tuple(Level),  # Patient Root
    f"{_ROOT}.2": (Level.STUDY, Level.SERIES, Level.IMAGE),  # Study Root
    f"{_ROOT}.3": (Level.PATIENT, Level.STUDY),  # Patient/Study Only
}
FIND_CLASSES, MOVE_CLASSES, GET_CLASSES = (
    tuple(f"{model}.{number}" for model in _MODELS) for number in (1, 2, 3)
)

LEVEL, RETRIEVE_TITLE = tag_of("QueryRetrieveLevel"), tag_of("RetrieveAETitle")
AVAILABILITY = tag_of("InstanceAvailability")
UNIQUE_KEYS = {
    Level.PATIENT: tag_of("PatientID"),
    Level.STUDY: tag_of("StudyInstanceUID"),
    Level.SERIES: tag_of("SeriesInstanceUID"),
    Level.IMAGE: tag_of("SOPInstanceUID"),
}

#: Beside the catalog's columns: what is read from the keys that are kept of each instance.
_FROM_INSTANCES = {
    Level.PATIENT: tags_of(
        "ReferencedPatientSequence PatientBirthTime OtherPatientIDs OtherPatientNames"
        " OtherPatientIDsSequence EthnicGroup PatientComments"
    ),
    Level.STUDY: tags_of(
        "IssuerOfAccessionNumberSequence ReferringPhysicianName ProcedureCodeSequence"
        " NameOfPhysiciansReadingStudy AdmittingDiagnosesDescription ReferencedStudySequence"
        " PatientAge PatientSize PatientWeight Occupation AdditionalPatientHistory"
        " OtherStudyNumbers InterpretationAuthor InstitutionName TimezoneOffsetFromUTC"
    ),
    Level.SERIES: tags_of(
        "SeriesDate SeriesTime Manufacturer InstitutionAddress StationName"
        " InstitutionalDepartmentName PerformingPhysicianName OperatorsName ManufacturerModelName"
        " ReferencedPerformedProcedureStepSequence BodyPartExamined ProtocolName Laterality"
        " PerformedProcedureStepStartDate PerformedProcedureStepStartTime"
        " PerformedProcedureStepID RequestAttributesSequence FrameOfReferenceUID"
    ),
    # Only a part of the functional groups is kept.
    Level.IMAGE: KEY_TAGS - tags_of("SpecificCharacterSet SharedFunctionalGroupsSequence"),
}

#: A level's own keys and those of the levels above it.
KEYS: Mapping[Level, frozenset[int]] = {
    level: frozenset({LEVEL, RETRIEVE_TITLE, AVAILABILITY}).union(
        (tag for tag, (own, _) in COLUMNS.items() if own <= level),
        *(tags for own, tags in _FROM_INSTANCES.items() if own <= level),
    )
    for level in Level
}


def levels_to(identifier: Record, sop_class: str) -> list[Level]:
    """The model's levels from its root down to the one that is asked for."""
    levels = _MODELS[sop_class.rpartition(".")[0]]
    for depth, level in enumerate(levels, 1):
        if level.name == text_at(identifier, LEVEL).upper():
            return list(levels[:depth])
    raise QueryError(f"The level must be one of {', '.join(each.name for each in levels)}", LEVEL)
