import fnmatch
from io import BytesIO

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.filereader import read_dataset
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from publisher._errors import UnreadableError
from publisher.network._matching import Query, QueryError
from publisher.network._records import encode_record, read_record, record_of, tag_of
from tests.network.inbound.site import dataset


def record(**values):
    return {tag_of(keyword): value for keyword, value in values.items()}


CASES = {
    "PatientID": [
        ("P1", ["P1"], ["p1", "P10", ""]),
        ("*", ["", "P1"], []),
        ("P?", ["P1"], ["P", "P10"]),
        ("[a].%_+*", ["[a].%_+x"], ["a.%_+", "[a]x%_+"]),
        ("*a" * 30 + "b", ["a" * 30 + "b"], ["a" * 64]),
    ],
    "PatientName": [
        ("doe^JOHN", ["DOE^John", "Doe^John^^^"], ["Doe^Johnny", "Doe"]),
        ("Doe^*", ["Doe", "Doe^Jane"], ["Doer^Jane"]),
        ("Doe^Jo?", ["Doe^Jon"], ["Doe^Jo"]),
        ("*^*", ["Doe", ""], []),
        ("MÜLLER*", ["Müller^A", "Mu\u0308ller"], ["Muller"]),
        ("STRA?E", ["Straße"], ["Strasse"]),
        ("ΟΔΥΣΣΕΥΣ", ["Οδυσσευς"], []),
        ("YILMAZ^İPEK", ["Y\u0131lmaz^ipek"], []),
        ("山田*", ["Yamada^Tarou=山田^太郎"], ["Yamada^Tarou"]),
        ("=山田^太郎", ["Yamada^Tarou=山田^太郎"], ["山田^太郎=X"]),
        ("ヤマダ", ["ﾔﾏﾀﾞ"], []),
    ],
    "StudyInstanceUID": [("1.2\\1.3", ["1.2", "1.3"], ["1.22"]), ("1.*", [], ["1.2"])],
    "ModalitiesInStudy": [("MR\\US", ["CT\\MR", "US"], ["CT"])],
    "PatientComments": [("a\\b", ["a\\b"], ["a"])],
    "SeriesNumber": [("007", ["7", "+7"], ["70", "x", ""])],
    "StudyDate": [
        ("20240229", ["20240229", "2024.02.29"], ["20240301", ""]),
        ("20240101-20240229", ["20240101", "20240229"], ["20231231", "20240301", "junk"]),
        ("-20240101", ["19000101"], ["20240102", ""]),
        ("20240101-", ["20990101"], ["20231231"]),
    ],
    "StudyTime": [
        ("10-1130", ["10", "113059.999", "10:15:00"], ["095959", "1131"]),
        ("1015", ["101500", "101530"], ["1016"]),
        ("2200-0200", ["2300", "0100"], ["1200"]),
    ],
    "AcquisitionDateTime": [
        ("2023-2024", ["2023", "20241231235959"], ["2025", "20221231"]),
        ("202401011200-0500", ["20240101170030+0000", "202401011200"], ["202401011200+0000"]),
        ("2024010112-0500-2024010113-0500", ["202401011830+0000"], ["202401011900+0000"]),
    ],
}


@pytest.mark.parametrize(
    ("keyword", "key", "matching", "others"), [(k, *case) for k in CASES for case in CASES[k]]
)
def test_one_key(keyword, key, matching, others):
    query = Query(record(**{keyword: key}))
    assert [v for v in matching + others if query.matches(record(**{keyword: v}))] == matching


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("ab*?", min_size=1, max_size=7), st.text("ab", max_size=7))
def test_wildcards_agree_with_fnmatch(pattern, value):
    found = Query(record(PatientID=pattern)).matches(record(PatientID=value))
    assert found == fnmatch.fnmatchcase(value, pattern)


def test_dates_and_times_combined_or_apart():
    keys = record(StudyDate="20240705-20240707", StudyTime="1000-1800")
    moments = [("20240705", "0900"), ("20240706", "0300"), ("20240707", "18"), ("20240706", "")]
    records = [record(StudyDate=date, StudyTime=time) for date, time in moments]
    assert [*map(Query(keys).matches, records)] == [False, True, True, True]
    assert [*map(Query(keys, combined=False).matches, records)] == [False, False, True, False]


def test_a_sequence_matches_within_one_item_and_returns_the_items_that_do():
    steps = [
        record(Modality="CT", ScheduledStationAETitle="A", ScheduledProcedureStepID="1"),
        record(Modality="MR", ScheduledStationAETitle="B", ScheduledProcedureStepID="2"),
    ]
    entry = record(ScheduledProcedureStepSequence=steps, PatientID="P")

    def ask(**keys):
        return Query(record_of(dataset(ScheduledProcedureStepSequence=[dataset(**keys)])))

    assert not ask(Modality="CT", ScheduledStationAETitle="B").matches(entry)
    assert ask(Modality="MR", ScheduledProcedureStepID="").response(entry) == record(
        ScheduledProcedureStepSequence=[record(Modality="MR", ScheduledProcedureStepID="2")]
    )
    assert ask().response(entry) == record(ScheduledProcedureStepSequence=steps)
    assert ask(Modality="").matches({})


@pytest.mark.parametrize(
    "keys",
    [
        {"StudyDate": "2024*"},
        {"StudyTime": "1-2-3"},
        {"SeriesNumber": "one"},
        {"ProcedureCodeSequence": [{}, {}]},
        {"PatientID": "\\".join("x" * 300)},
    ],
)
def test_keys_that_cannot_be_matched(keys):
    with pytest.raises(QueryError) as caught:
        Query(record(**keys))
    assert [caught.value.tag] == list(record(**keys))


@pytest.mark.parametrize(
    ("name", "preferred", "chosen"),
    [
        ("Doe^J", "ISO_IR 100", None),
        ("Müller", "", "ISO_IR 100"),
        ("Müller", "ISO_IR 192", "ISO_IR 192"),
        ("Müller", "nonsense", "ISO_IR 192"),
        ("Иванов", "ISO_IR 100", "ISO_IR 192"),
        ("Иванов", "ISO_IR 144", "ISO_IR 144"),
        ("Wang=王^小东", "GB18030", "GB18030"),
        ("Yamada=山田^太郎", "\\ISO 2022 IR 87", ["", "ISO 2022 IR 87"]),
        ("Hong=홍^길동", "\\ISO 2022 IR 149", ["", "ISO 2022 IR 149"]),
        ("Müller=山田", "\\ISO 2022 IR 87", "ISO_IR 192"),
    ],
)
def test_the_character_set_fits(name, preferred, chosen):
    data = encode_record(record(PatientName=name), ExplicitVRLittleEndian, preferred)
    read = read_dataset(BytesIO(data), False, True)
    assert (read.PatientName, read.get("SpecificCharacterSet")) == (name, chosen)
    assert read_record(data, ExplicitVRLittleEndian)[tag_of("PatientName")] == name


@pytest.mark.parametrize(
    "syntax", [ExplicitVRLittleEndian, ImplicitVRLittleEndian, ExplicitVRBigEndian]
)
def test_each_syntax(syntax):
    values = record(Rows="512", SOPInstanceUID="1.2", ProcedureCodeSequence=[record(CodeValue="X")])
    data = encode_record(values, syntax)
    read = read_dataset(BytesIO(data), syntax.is_implicit_VR, syntax.is_little_endian)
    assert (read.Rows, read.ProcedureCodeSequence[0].CodeValue) == (512, "X")
    assert read_record(data, syntax) == values
    with pytest.raises(UnreadableError):
        read_record(data[:-1], syntax)
