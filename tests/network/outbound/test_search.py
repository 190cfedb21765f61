import pytest
from pydicom.dataset import Dataset

from publisher._errors import UsageError
from publisher.network._errors import PeerError
from publisher.network.outbound._criteria import Criteria
from tests.network.outbound.rig import Scripted, datasets, files, own_port
from tests.support.peers import dcmqrscp

PEOPLE = {
    "1": {"PatientName": "Smith^Anna", "StudyDate": "20240105", "AccessionNumber": "A1"},
    "2": {"PatientName": "SMITH^JOHN", "StudyDate": "20240210", "Modality": "MR"},
    "3": {"PatientName": "Jones^Anna", "StudyDate": "20240315"},
}
SEARCHES = [
    ({"name": "smith"}, "21"),
    ({"name": "anna SMI"}, "1"),
    ({"name": "Smith, john"}, "2"),
    ({"name": "anna"}, "31"),
    ({"name": "J?nes*"}, "3"),
    ({"name": "nobody"}, ""),
    ({"patient_id": "2"}, "2"),
    ({"accession": "A1"}, "1"),
    ({"date_from": "2024-02-10"}, "32"),
    ({"date_to": "20240210"}, "21"),
    ({"date_from": "20240210", "date_to": "20240210"}, "2"),
    ({"modality": "mr"}, "2"),
]


def people():
    return [datasets(2, PatientID=key, **values) for key, values in PEOPLE.items()]


def ids(results):
    assert not results.errors
    return "".join(each.patient.id for each in results.studies)


def check_searches(site):
    assert [(keys, ids(site.find(**keys))) for keys, _ in SEARCHES] == SEARCHES
    limited = site.find(date_from="20240101", limit=2)
    assert (len(limited.studies), limited.truncated) == (2, ("pacs",))
    assert not site.find(date_from="20240101", limit=3).truncated
    (found,) = site.find(patient_id="2").studies
    assert (found.patient.name, found.patient.birth_date) == ("SMITH^JOHN", "19700101")
    assert [each.series.modality for each in site.desk.series(found)] == ["MR"]


@pytest.mark.parametrize("model", ["study", "patient"])
def test_orthanc(site, pacs, tmp_path, model):
    pacs.send(files(tmp_path, *people()))
    site.know(pacs=pacs.settings(query_model=model))
    check_searches(site)
    assert site.find(accession="A1").studies[0].instances == 2


@pytest.mark.parametrize("model", ["study", "patient"])
def test_dcmqrscp_which_minds_letter_case_and_knows_no_modalities(site, tmp_path, model):
    with dcmqrscp(tmp_path / "qr") as peer:
        peer.send(files(tmp_path, *people()))
        site.know(pacs=peer.settings(query_model=model))
        check_searches(site)


def test_a_peer_that_ignores_every_key_offers_no_other_patients(site):
    with Scripted([d for study in people() for d in study]) as peer:
        site.know(pacs=peer.settings())
        check_searches(site)


def test_names_in_other_scripts(site, pacs, tmp_path):
    names = {
        "ISO_IR 100": ("Müller^Jürgen", "müller"),
        "ISO_IR 144": ("Иванов^Иван", "иванов"),
        "ISO_IR 192": ("Yamada^Tarou=山田^太郎", "山田"),
    }
    for term, (name, typed) in names.items():
        study = datasets(1, SpecificCharacterSet=term, PatientName=name, PatientID=term)
        pacs.send(files(tmp_path, study))
        assert [each.patient.name for each in site.find(name=typed).studies] == [name]


def test_a_peer_that_names_no_character_set(site):
    answer = Dataset()
    answer.StudyInstanceUID = "1.2"
    answer.add_new("PatientName", "PN", "Иванов".encode("iso8859_5"))

    def c_find(event):
        peer.queries.append(event.identifier)
        yield 0xFF00, answer

    with Scripted() as peer:
        peer.c_find = c_find
        site.know(pacs=peer.settings(character_set="ISO_IR 144"))
        assert site.find(name="Иванов").studies[0].patient.name == "Иванов"
    assert peer.queries[0].SpecificCharacterSet == "ISO_IR 144"


def test_each_failure_stands_beside_the_other_results(site, pacs, tmp_path):
    pacs.send(files(tmp_path, datasets(1)))
    with own_port() as dead, own_port(listening=True) as mute, Scripted() as declining:
        declining.levels = ()
        site.know(
            dead=dead,
            mute=mute | {"timeout": 1},
            declining=declining.settings(),
            unasked=dead | {"search": False},
            pacs=pacs.settings(),
        )
        results = site.find(patient_id="P100")
        with pytest.raises(PeerError, match="Cannot reach DEAD"):
            site.desk.echo("dead")
    assert site.desk.echo("PACS") > 0
    assert [each.peer for each in results.studies] == ["pacs"]
    assert set(results.errors) == {"dead", "mute", "declining"}
    assert "Cannot reach" in results.errors["dead"]
    assert "C000H" in results.errors["declining"]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"name": " * "},
        {"name": "a\\b"},
        {"name": "a\x1bb"},
        {"name": "a b c d e f"},
        {"patient_id": "x" * 65},
        {"date_from": "20240230"},
        {"date_from": "20240302", "date_to": "20240301"},
        {"study_uid": "1.2.*"},
        {"modality": "CT MR"},
    ],
)
def test_what_cannot_be_asked_for(keys):
    with pytest.raises(UsageError):
        Criteria(**keys)


def test_a_peer_that_does_not_know_us(site, pacs):
    pacs.rest("/modalities/discpub", method="DELETE")
    assert "allows this to DISCPUB" in site.find(name="test").errors["pacs"]
