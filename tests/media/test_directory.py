import dataclasses
import random

import pytest
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from publisher._errors import UsageError
from publisher.dicom._keytags import KEY_TAGS
from publisher.media import _records as table
from publisher.media._fileset import build_file_set
from publisher.media._profiles import profile_for, profile_met
from tests.media.mastering import (
    NO_PIXELS,
    STORAGE,
    code,
    directory_errors,
    file_set,
    nested,
    records,
    reference,
    stored,
)
from tests.support import samples

CLASSES = {
    "1.1.88.11": "SR DOCUMENT",
    "1.1.88.76": "SR DOCUMENT",
    "1.1.78.6": "SR DOCUMENT",
    "1.1.88.59": "KEY OBJECT DOC",
    "1.1.11.12": "PRESENTATION",
    "1.1.9.100.1": "WF PRESENTATION",
    "1.1.104.1": "ENCAP DOC",
    "1.1.9.1.4": "WAVEFORM",
    "1.1.481.2": "RT DOSE",
    "1.1.481.3": "RT STRUCTURE SET",
    "1.1.481.8": "RT PLAN",
    "1.1.481.4": "RT TREAT RECORD",
    "1.1.481.10": "RADIOTHERAPY",
    "34.7": "PLAN",
    "1.1.4.2": "SPECTROSCOPY",
    "1.1.66": "RAW DATA",
    "1.1.66.1": "REGISTRATION",
    "1.1.66.2": "FIDUCIAL",
    "1.1.66.5": "SURFACE",
    "1.1.66.6": "TRACT",
    "1.1.67": "VALUE MAP",
    "1.1.68.2": "SURFACE SCAN",
    "1.1.77.1.5.3": "STEREOMETRIC",
    "1.1.78.1": "MEASUREMENT",
    "1.1.90.1": "ASSESSMENT",
    "1.1.91.1": "ANNOTATION",
    "1.1.201.1": "INVENTORY",
    "38.1": "HANGING PROTOCOL",
    "39.1": "PALETTE",
    "43.1": "IMPLANT",
    "44.1": "IMPLANT ASSY",
    "45.1": "IMPLANT GROUP",
    "1.1.200.2": "PRIVATE",
}


def with_bytes(folder, **values):
    """An image whose elements hold these very bytes."""
    dataset = samples.image()
    dataset["PixelData"].VR = "OW"
    dataset.set_original_encoding(False, True, dataset._character_set)
    for keyword, value in values.items():
        tag, value = Tag(keyword), value + b" " * (len(value) % 2)
        dataset[tag] = RawDataElement(tag, dictionary_VR(tag), len(value), value, 0, False, True)
    return stored(folder, dataset)


def declaring(item, character_set):
    """The item as if it had come with that Specific Character Set, valid or not."""
    keys = item.instance.keys
    assert keys.startswith(b"\x08\x00\x05\x00CS\x0a\x00")
    keys = keys[:6] + bytes([len(character_set), 0]) + character_set + keys[18:]
    return dataclasses.replace(item, instance=dataclasses.replace(item.instance, keys=keys))


def all_keys(keys):
    for key in keys:
        yield key
        yield from all_keys(key.members)


def test_records_use_only_keys_that_are_kept():
    tables = (*table.RECORD_KEYS.values(), *table.COMPRESSION_PROFILE_KEYS.values())
    keys = [key for keys in tables for key in keys]
    used = {tag for key in keys for tag in (key.tag, *key.instead)}
    used |= {table.VERIFYING_OBSERVERS, table.SHARED_GROUPS, table.RELATED_CLASS}
    # The time of verification is taken from within Verifying Observer Sequence.
    assert used - KEY_TAGS == {table.VERIFICATION_TIME.tag}
    assert [key for key in all_keys(keys) if key.vr != dictionary_VR(key.tag)] == []


@pytest.mark.parametrize("profile", ["STD-GEN-CD", "STD-GEN-DVD-J2K"])
def test_every_record_type_is_valid_even_when_the_instance_has_no_keys(tmp_path, profile):
    assert {*CLASSES.values(), "PATIENT", "STUDY", "SERIES", "IMAGE"} == table.RECORD_KEYS.keys()
    bare = NO_PIXELS | {"InstanceNumber": None, "ImageType": None}
    # No one can make up what a presentation state applies to.
    shown = nested(SeriesInstanceUID="2.25.1", ReferencedInstanceSequence=[reference("2.25.2")])
    bare["ReferencedSeriesSequence"] = [shown]
    items = [stored(tmp_path, SOPClassUID=STORAGE + end, **bare) for end in CLASSES]
    made = file_set(items, application_profile=profile)
    leaves = [record for record in records(made) if "ReferencedFileID" in record]
    found = {each.ReferencedSOPClassUIDInFile: each.DirectoryRecordType for each in leaves}
    assert found == {STORAGE + end: kind for end, kind in CLASSES.items()}
    assert directory_errors(made, tmp_path) == []


def test_objects_of_no_patient_are_listed_at_the_root(tmp_path):
    made = file_set([stored(tmp_path, SOPClassUID=STORAGE + "39.1", **NO_PIXELS)])
    assert [record.DirectoryRecordType for record in records(made)] == ["PALETTE"]


def test_an_unknown_class_is_an_image_only_with_pixels(tmp_path):
    private = {"SOPClassUID": "2.25.9", "RelatedGeneralSOPClassUID": STORAGE + "1.1.2"}
    made = file_set([stored(tmp_path, **private), stored(tmp_path, **private, **NO_PIXELS)])
    (image,), (other,) = records(made, "IMAGE"), records(made, "PRIVATE")
    assert image.ReferencedRelatedGeneralSOPClassUIDInFile == STORAGE + "1.1.2"
    assert other.PrivateRecordUID.is_valid


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("keyword", "raw", "wanted"),
    [
        ("StudyDate", b"1997.04.24", "19970424"),
        ("StudyDate", b"***", "19000101"),
        ("StudyDate", b"20230230", "19000101"),
        ("StudyTime", b"9:05:07", "090507"),
        ("StudyTime", b"251000", "000000"),
        ("StudyID", b"", "1"),
        ("StudyID", b"x" * 30, "x" * 16),
        ("AccessionNumber", b"A\\B", "A/B"),
        ("StudyDescription", b"a\r\nb\x07" + b"c" * 90, "a b" + "c" * 61),
        ("PatientName", b"a^b^c^d^e^f^g", "a^b^c^d^e f g"),
        ("Modality", b"ct-pet", "CT_PET"),
        ("Modality", b"", "OT"),
        ("SeriesNumber", b"99999999999", 1),
        ("InstanceNumber", b"N/A", 1),
        ("InstanceNumber", b"7.0", 7),
        ("InstanceNumber", b"0", 0),
    ],
)
def test_invalid_keys_become_valid(tmp_path, keyword, raw, wanted):
    made = file_set([with_bytes(tmp_path, **{keyword: raw})])
    assert [each[keyword].value for each in records(made) if keyword in each] == [wanted]
    assert directory_errors(made, tmp_path) == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("profile", ["STD-GEN-CD", "STD-GEN-DVD-JPEG"])
def test_odd_values_in_optional_keys_leave_the_directory_valid(tmp_path, profile):
    items = [
        stored(tmp_path, ReferencedImageSequence=[nested(ReferencedSOPInstanceUID="2.25.1")]),
        stored(tmp_path, ReferencedImageSequence=[], ImageType="", PixelSpacing="1"),
        stored(tmp_path, StudyInstanceUID="2.25.2", StudyDescription="頭" * 70, StudyID="é" * 16),
        stored(tmp_path, StudyInstanceUID="2.25.3", PatientName="=".join(["é" * 40] * 3)),
        stored(tmp_path, StudyInstanceUID="2.25.4", PatientID="é" * 64, PatientSex="U"),
        stored(tmp_path, ImageOrientationPatient=[0] * 6, PixelSpacing=[0, 0]),
        with_bytes(
            tmp_path,
            ImagePositionPatient=b"1.23456789012345678\\-0\\1e3",
            ImageOrientationPatient=b"1,0\\0\\0\\0\\1\\nan",
            AcquisitionDateTime=b"20240229251000",
            LossyImageCompressionRatio=b"10:1",
            NumberOfFrames=b"1A",
        ),
    ]
    assert directory_errors(file_set(items, application_profile=profile), tmp_path) == []


def test_long_text_is_cut_between_characters_and_long_ids_stay_apart(tmp_path):
    name = "Yamada^Tarou=" + "山" * 10 + "=" + "や" * 10
    items = [
        stored(tmp_path, PatientID="山" * 30 + end, PatientName=name, StudyDescription="頭" * 30)
        for end in "AB"
    ]
    made = file_set(items)
    first, second = records(made, "PATIENT")
    assert first.PatientID != second.PatientID
    assert first.PatientName == "Yamada^Tarou=" + "山" * 10
    assert records(made, "STUDY")[0].StudyDescription == "頭" * 21


@pytest.mark.filterwarnings("ignore")
def test_a_uid_with_impossible_characters_stays_one_ascii_value(tmp_path):
    made = file_set([with_bytes(tmp_path, StudyInstanceUID=b"1.\xe9\\2")])
    assert records(made, "STUDY")[0].StudyInstanceUID == "1.??2"


def test_a_missing_study_date_is_taken_from_the_images(tmp_path):
    made = file_set([stored(tmp_path, StudyDate=None, AcquisitionDate="20200102")])
    assert records(made, "STUDY")[0].StudyDate == "20200102"


@pytest.mark.filterwarnings("ignore")
def test_each_record_has_its_own_valid_character_set(tmp_path):
    cases = [
        (b"ISO_IR 144", "Люкс", "iso8859_5", "ISO_IR 144"),
        (b"ISO IR 192", "王^小東", "utf-8", "ISO_IR 192"),
        (b"", "Müller", "latin-1", "ISO_IR 100"),
        (b"ISO_IR 192", "Søren", "latin-1", "ISO_IR 192"),
        (b"\\ISO 2022 IR 87 ", "Yamada=山田", "iso2022_jp", ["", "ISO 2022 IR 87"]),
        (b"ISO_IR 100", "Plain", "ascii", None),
    ]
    items = [
        declaring(with_bytes(tmp_path, PatientName=name.encode(codec), PatientID=b"%d" % n), said)
        for n, (said, name, codec, _) in enumerate(cases)
    ]
    made = file_set(items)
    patients = sorted(records(made, "PATIENT"), key=lambda record: record.PatientID)
    found = [(str(each.PatientName), each.get("SpecificCharacterSet")) for each in patients]
    assert found == [(name, wanted) for _, name, _, wanted in cases]
    assert directory_errors(made, tmp_path) == []


def test_people_who_share_an_id_or_have_none_never_merge(tmp_path):
    people = [("P1", "A"), ("P1", "B"), ("p1", "C"), ("", "D"), ("", "D"), ("P1", "a^")]
    items = [
        stored(tmp_path, PatientID=number, PatientName=name, StudyInstanceUID=f"2.25.{n + 1}")
        for n, (number, name) in enumerate(people)
    ]
    ids = [record.PatientID for record in records(file_set(items), "PATIENT")]
    assert ids[0] == "P1"
    assert len({each.lower() for each in ids if each}) == len(ids) == 5
    assert records(file_set(items[3:4]), "PATIENT")[0].PatientID in ids


def test_order_is_by_date_then_by_number(tmp_path):
    items = [
        stored(
            tmp_path,
            StudyInstanceUID=study,
            StudyDate=date,
            SeriesInstanceUID=f"{study}.{20 - series}",
            SeriesNumber=series,
            InstanceNumber=number,
        )
        for study, date in (("2.25.2", "20010101"), ("2.25.1", "20020101"))
        for series in (2, 10)
        for number in (9, 10, None)
    ]
    made = file_set(random.Random(1).sample(items, len(items)))
    assert [entry.item for entry in made.entries] == items
    assert made.entries[-1].file_id == "DICOM/ST000002/SE000002/IM000003"


def test_a_report_lists_its_last_verification_and_only_its_title_modifiers(tmp_path):
    content = [
        nested(
            RelationshipType=relationship,
            ValueType="CODE",
            ConceptNameCodeSequence=code("Language"),
            ConceptCodeSequence=code("Français"),
        )
        for relationship in ("CONTAINS", "HAS CONCEPT MOD")
    ]
    report = stored(
        tmp_path,
        SOPClassUID=STORAGE + "1.1.88.11",
        VerificationFlag="VERIFIED",
        VerifyingObserverSequence=[nested(VerificationDateTime=f"202{n}0101") for n in (1, 3, 2)],
        ConceptNameCodeSequence=code("Report"),
        ContentSequence=content,
        **NO_PIXELS,
    )
    made = file_set([report])
    (record,) = records(made, "SR DOCUMENT")
    assert record.VerificationDateTime == "20230101"
    (modifier,) = record.ContentSequence
    assert modifier.ConceptCodeSequence[0].CodeMeaning == "Français"
    assert directory_errors(made, tmp_path) == []


def test_the_dvd_profiles_add_keys_from_shared_functional_groups(tmp_path):
    groups = nested(
        PixelMeasuresSequence=[nested(PixelSpacing=["0.5", "0.25"])],
        ReferencedImageSequence=[reference("2.25.5")],
    )
    items = [stored(tmp_path, SharedFunctionalGroupsSequence=[groups], InstitutionName="Clinic")]
    patient, _, series, image = records(file_set(items, application_profile="STD-GEN-DVD-JPEG"))
    assert (patient.PatientBirthDate, series.InstitutionName) == ("19700101", "Clinic")
    assert (image.Rows, image.PixelSpacing) == (16, [0.5, 0.25])
    assert image.ReferencedImageSequence[0].ReferencedSOPInstanceUID == "2.25.5"
    assert "Rows" not in records(file_set(items), "IMAGE")[0]


def test_an_empty_file_set_or_an_invalid_id_is_refused(tmp_path):
    with pytest.raises(UsageError, match="at least one"):
        file_set([])
    with pytest.raises(UsageError, match="File-set ID"):
        build_file_set([stored(tmp_path)], "disc 1", "2.25.1", source_ae="TEST")


@pytest.mark.parametrize(
    ("medium", "wanted", "syntax", "keys", "met"),
    [
        ("cd", "auto", "1", "STD-GEN-CD", "STD-GEN-CD"),
        ("cd", "STD-GEN-DVD-JPEG", "1", "STD-GEN-DVD-JPEG", "STD-GEN-CD"),
        ("cd", "STD-GEN-DVD-JPEG", "4.70", "STD-GEN-DVD-JPEG", ""),
        ("dvd", "auto", "1", "STD-GEN-DVD-JPEG", "STD-GEN-DVD-JPEG"),
        ("dvd", "auto", "4.90", "STD-GEN-DVD-JPEG", "STD-GEN-DVD-J2K"),
        ("dvd", "auto", "4.102", "STD-GEN-DVD-JPEG", ""),
        ("dvd-dl", "STD-GEN-DVD-J2K", "1", "STD-GEN-DVD-J2K", "STD-GEN-DVD-J2K"),
        ("dvd-ram", "auto", "1", "STD-GEN-DVD-RAM", "STD-GEN-DVD-RAM"),
        ("usb", "STD-GEN-DVD-J2K", "4.91", "STD-GEN-USB-J2K", "STD-GEN-USB-J2K"),
    ],
)
def test_profiles(tmp_path, medium, wanted, syntax, keys, met):
    item = stored(tmp_path)
    instance = dataclasses.replace(item.instance, transfer_syntax=f"1.2.840.10008.1.2.{syntax}")
    items = [item, dataclasses.replace(item, instance=instance)]
    assert (profile_for(medium, wanted), profile_met(medium, wanted, items)) == (keys, met)


def test_a_private_class_is_outside_the_profiles(tmp_path):
    assert profile_met("cd", "auto", [stored(tmp_path, SOPClassUID="2.25.9")]) == ""


def test_presentation_records_name_only_what_the_state_names(tmp_path):
    def series(keyword="ReferencedInstanceSequence"):
        return [nested(SeriesInstanceUID="2.25.1", **{keyword: [reference("2.25.2")]})]

    def study(*keyword):
        return nested(StudyInstanceUID="2.25.3", ReferencedSeriesSequence=series(*keyword))

    blended = [study("ReferencedImageSequence") for _ in range(2)]
    states = [
        ("11.6", {"ReferencedSeriesSequence": series()}),
        ("131", {"StudiesContainingOtherReferencedInstancesSequence": [study()]}),
        ("11.4", {"BlendingSequence": blended[:1]}),
        ("11.4", {"BlendingSequence": blended, "ReferencedSeriesSequence": series()}),
        ("11.1", {}),
        ("104.2", {}),
        ("104.1", {"HL7InstanceIdentifier": "2.25.4"}),
    ]
    made = file_set(
        [
            stored(
                tmp_path, SOPClassUID=f"{STORAGE}1.1.{end}", InstanceNumber=n, **NO_PIXELS, **own
            )
            for n, (end, own) in enumerate(states, 1)
        ]
    )
    *plain, blending = records(made, "PRESENTATION")
    images = [each.ReferencedSeriesSequence[0].ReferencedImageSequence[0] for each in plain]
    assert [each.ReferencedSOPInstanceUID for each in images] == ["2.25.2"] * 3
    assert len(blending.BlendingSequence) == 2
    assert len(records(made, "PRIVATE")) == 1
    assert directory_errors(made, tmp_path) == []
