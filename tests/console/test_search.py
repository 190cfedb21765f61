import contextlib

import pytest

from publisher.archive._archive import Archive
from publisher.archive._finding import Search, find_studies
from publisher.dicom._scan import read_instance
from tests.support import samples

STUDIES = {
    "muller": {"PatientName": "Müller-Lüdenscheidt^Jürgen", "PatientID": "AB-001234"},
    "obrien": {"PatientName": "O'Brien^Seán", "Modality": "MR", "StudyDate": "20230105"},
    "lukasz": {"PatientName": "Sørensen^Łukasz", "AccessionNumber": "X77/9", "StudyDate": ""},
    "yamada": {"PatientName": "Yamada^Tarou=山田^太郎", "PatientBirthDate": "19551231"},
    "greek": {"PatientName": "Διονύσιος^Strauß", "StudyDescription": "Left knee"},
}


def store(archive, folder, uid, **attributes):
    attributes = {"StudyInstanceUID": uid, "StudyDescription": ""} | attributes
    with contextlib.closing(archive.import_delivery()) as delivery:
        return delivery.copy(read_instance(samples.study(folder, 1, **attributes)[0]))


@pytest.fixture(scope="module")
def find(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    with contextlib.closing(Archive(folder / "archive")) as archive:
        names = {
            store(archive, folder, f"2.25.{n}", **values).study.uid: name
            for n, (name, values) in enumerate(STUDIES.items())
        }

        def find(search, *page):
            found = find_studies(archive.database, search, *page)
            return [names[each.study.uid] for each in found.studies], found.total

        yield find


@pytest.mark.parametrize(
    ("name", "queries"),
    [
        ("muller", ["mül", "MULLER", "mueller", "jurgen muller", "Müller, J", "ludensch"]),
        (
            "muller",
            ["mu\u0308ller", "muller^jurgen", "muller - jurgen", "ab-001234", "AB001234", "1234"],
        ),
        ("obrien", ["obrien", "o’brien sean", "mr", "2023-01-05", "5.1.2023", "1/5/2023"]),
        ("lukasz", ["sorensen", "SØRENSEN", "soerensen", "lukasz", "x77/9"]),
        ("yamada", ["山田", "郎", "山田太郎", "tarou", "31.12.1955", "19551231"]),
        ("greek", ["ΔΙΟΝΥΣΙΟΣ", "strauss", "knee"]),
    ],
)
def test_a_study_is_found_however_it_is_typed(find, name, queries):
    for query in queries:
        assert find(Search(query)) == ([name], 1), query


@pytest.mark.parametrize("query", ["%", "_", "\\", '" OR 1=1 --', "muller sean", "ller", "\0"])
def test_signs_are_not_wildcards(find, query):
    assert find(Search(query)) == ([], 0)


def test_filters_and_pages(find):
    assert find(Search(modality="mr"))[0] == ["obrien"]
    assert find(Search(until="20231231"))[0] == ["obrien"]
    assert find(Search(since="20240229", until="20240229"))[1] == 3
    assert find(Search(accession="X77"))[0] == []
    assert find(Search(), 2, 0) == (["greek", "yamada"], 5)
    assert find(Search(), 2, 4) == (["muller"], 5)
    assert find(Search(), 2, 40) == ([], 5)


def test_the_words_follow_the_catalog(tmp_path):
    with contextlib.closing(Archive(tmp_path / "archive")) as archive:

        def count(text):
            return find_studies(archive.database, Search(text)).total

        first = store(archive, tmp_path, "2.25.1", PatientName="Wrong^Name")
        assert count("wrong") == 1
        resent = {"SOPInstanceUID": first.sop_uid, "PatientName": "Right^Name"}
        store(archive, tmp_path, "2.25.1", **resent)
        assert (count("wrong"), count("right"), count("sr")) == (0, 1, 0)
        report = store(archive, tmp_path, "2.25.1", PatientName="Right^Name", Modality="SR")
        assert count("sr") == 1
        archive.delete([report])
        assert count("sr") == 0
        archive.delete(archive.instances("2.25.1"))
        store(archive, tmp_path, "2.25.2", PatientName="Next^Name")
        assert (count("right"), count("name")) == (0, 1)
