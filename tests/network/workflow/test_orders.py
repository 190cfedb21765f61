import pytest

from publisher._errors import StorageError, UsageError
from publisher.network.workflow._prefetch import Prefetcher
from tests.network.workflow.messages import PID, message, order, segment
from tests.support.samples import image
from tests.support.tools import free_port

SOMEONE_ELSE = "PID|1||P200||Other^Person"


def only(site):
    (found,) = site.orders.all()
    return found


def test_an_orm_as_ihe_lays_it_out(site):
    site.hl7(
        message(
            "ORM^O01",
            "PID|1||123-45^^^SSA^SS~P100^^^GEN&1.2.3&ISO^MR||Roe^Ann^B^Jr^Dr||197001010830|f",
            segment("PV1", f3="W2^12^A", f8="7^Ref^Rita", f15="B6", f19="V9"),
            "AL1|1||I^Iodine",
            segment("ORC", f1="NW", f2="PL1^HIS", f3="FL1", f7="^^^202402291015^^S"),
            segment(
                "OBR",
                f4="CTH^Head \\T\\ neck\\E\\skull^L^P1^Spiral^L",
                f16="8^Req^Rob",
                f18="A1",
                f19="RP1",
                f20="S1",
                f24="NMR",
                f34="9&Tech&Tom",
            ),
            "OBX|1|NM|^Body Weight||150|lb",
            "ZDS|2.25.100^RIS^Application^DICOM",
        )
    )
    assert only(site).details.model_dump(exclude_defaults=True) == {
        "patient_id": "P100",
        "issuer": "GEN",
        "patient_name": "Roe^Ann^B^Dr^Jr",
        "birth_date": "19700101",
        "sex": "F",
        "accession": "A1",
        "study_uid": "2.25.100",
        "placer_number": "PL1",
        "filler_number": "FL1",
        "requested_procedure_id": "RP1",
        "step_id": "S1",
        "description": "Head & neck/skull",
        "procedure_code": "CTH",
        "procedure_scheme": "L",
        "step_description": "Spiral",
        "protocol_code": "P1",
        "protocol_scheme": "L",
        "modality": "MR",
        "date": "20240229",
        "time": "101500",
        "priority": "STAT",
        "referring_physician": "Ref^Rita",
        "requesting_physician": "Req^Rob",
        "performing_physician": "Tech^Tom",
        "admission_id": "V9",
        "patient_location": "W2 12 A",
        "allergies": ("Iodine",),
        "pregnant": True,
        "weight_kg": 68.039,
    }


def test_an_omi_has_a_step_for_each_ipc_and_a_cancel_takes_them_all(site):
    common = [segment("TQ1", f7="202402291015"), "OBR|1|||PET^PET CT"]
    steps = ["IPC|A1|RP1|2.25.1|S1|CT||Room 1||CT1", "IPC|A1|RP1|2.25.1|S2|PT"]
    site.hl7(message("OMI^O23^OMI_O23", PID, "ORC|NW|PL1", *common, *steps, version="2.5.1"))
    assert [
        (d.step_id, d.modality, d.stations, d.study_uid, d.time)
        for d in (each.details for each in site.orders.all())
    ] == [("S2", "PT", (), "2.25.1", "101500"), ("S1", "CT", ("CT1",), "2.25.1", "101500")]
    site.hl7(message("OMI^O23", "ORC|CA|PL1", version="2.5.1"))
    assert {each.status for each in site.orders.all()} == {"cancelled"}


def test_the_orders_of_one_message_stand_or_fall_together(site):
    two = [PID, "ORC|NW|PL1|FL1", "OBR|1|||A^Chest", "OBR|2|||B^Abdomen", "ORC|NW|PL2|FL2"]
    site.hl7(message("ORM^O01", *two, segment("OBR", f18="X" * 17)), "AE")
    assert site.orders.all() == []
    for _ in range(2):
        site.hl7(message("ORM^O01", *two, "OBR|1|||C^Head"))
        assert [
            (each.details.accession, each.details.description) for each in site.orders.all()
        ] == [
            ("FL2", "Head"),
            ("FL1", "Abdomen"),
            ("FL1", "Chest"),
        ]


@pytest.mark.parametrize(
    ("declared", "codec", "name"),
    [
        ("8859/1", "latin-1", "Müller^Jörg"),
        ("", "latin-1", "Müller^Jörg"),
        ("", "utf-8", "Müller^Jörg"),
        ("8859/2", "iso8859_2", "Dvořák^Łucja"),
        ("8859/5", "iso8859_5", "Иванов^Пётр"),
        ("UNICODE UTF-8", "utf-8", "王^小明"),
        ("GB 18030-2000", "gb18030", "王^億"),  # The last byte is the field separator.
        ("~ISO IR87", "iso2022_jp", "宮本^日向"),  # These bytes hold the escape character.
    ],
)
def test_character_sets(site, declared, codec, name):
    site.hl7(order(pid=f"PID|1||P100||{name}||19700101", tail="|" * 6 + declared), encoding=codec)
    assert (only(site).details.patient_name, only(site).details.birth_date) == (name, "19700101")


def test_the_sites_encoding_hexadecimal_escapes_and_name_groups(site):
    site.restart(hl7={"encoding": "cp1251"})
    name = "Alias^^^^^^A~Ivanov^Petr^^^^^L^A~Иванов^\\XCF\\етр^^^^^L^I"
    site.hl7(order(pid=f"PID|1||P100||{name}"), encoding="cp1251")
    assert only(site).details.patient_name == "Ivanov^Petr=Иванов^Петр"


@pytest.mark.parametrize("line_end", ["\r", "\n", "\r\n"])
def test_other_delimiters_and_line_ends(site, line_end):
    text = order(obr={"f4": "CTH^Head \\F\\ neck"}).translate(str.maketrans("|^~\\&", "#$*!%"))
    site.hl7(text.replace("\r", line_end))
    details = only(site).details
    assert (details.patient_name, details.description) == ("Test^Patient", "Head # neck")


def test_changes_keep_what_they_omit_and_stale_or_repeated_messages_change_nothing(site):
    site.hl7(first := order("ZDP|AUTO", obr={"f13": "Pacemaker"}))
    study_uid = only(site).details.study_uid
    site.hl7(order(control="XO", start="20240301", obr={"f13": '""'}, at="20240229092000"))
    site.hl7(order(control="XO", start="20240302", at="20240229091000"))
    details = only(site).details
    assert (details.date, details.medical_alerts) == ("20240301", "")
    assert (details.study_uid, details.disc_profile) == (study_uid, "AUTO")
    site.hl7(order(control="CA", at="20240229093000"))
    site.restart()
    site.hl7(first.replace("20240229090000", "20240229094000"))
    assert only(site).status == "cancelled"
    site.hl7(order(at="20240229095000"))
    assert only(site).status == "scheduled"
    site.hl7(message("ORM^O01", "ORC|SC|PL100|||CM", at="20240229100000"))
    assert only(site).status == "completed"


@pytest.mark.parametrize(
    ("text", "code", "cause"),
    [
        ("hello", "AR", "MSH segment"),
        (message("ADT^A01", PID), "AR", "Only ORM"),
        (order(version="3.0"), "AR", "MSH-12"),
        (order(tail="||||||EBCDIC"), "AR", "MSH-18"),
        (order(tail="||||||UNICODE UTF-8").encode() + b"NTE|\xff", "AR", "not valid utf_8"),
        (order("NTE" + "|" * 200_001), "AR", "200000 fields"),
        (order() + order(), "AR", "frame of its own"),
        (message("ORM^O01", PID), "AE", "ORC"),
        (order(number="2", pid="PID|1||||No^Id"), "AE", "PID-3"),
        (order(number="2", pid="PID|1||P2"), "AE", "patient_name: is missing"),
        (order(start="20241341"), "AE", "start is no date"),
        (order(control="ZZ"), "AE", "order control"),
        (order(control="CA", number="2"), "AE", "no order with those numbers"),
        (order(control="XO", pid=SOMEONE_ELSE), "AE", "another patient ID"),
        (order(control="CA", pid=SOMEONE_ELSE), "AE", "another patient ID"),
        (order("ZDS|2.25.100", number="2", pid=SOMEONE_ELSE), "AE", "has that study UID"),
        (order("ZDS|not a uid"), "AE", "is no UID"),
        (order("ZDP|NOWHERE"), "AE", "no profile"),
        (order("ZDP||nowhere"), "AE", "no peer"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_refusal_names_its_cause_and_changes_nothing(site, caplog, text, code, cause):
    site.hl7(order("ZDS|2.25.100"))
    before = site.orders.all()
    assert cause in site.hl7(text, code)
    assert site.orders.all() == before
    assert "P100" not in caplog.text
    assert "Patient" not in caplog.text


@pytest.mark.parametrize(
    ("modes", "good", "bad"),
    [
        ("|", ["AA"], ["AE"]),
        ("AL|NE", ["CA"], ["CE"]),
        ("AL|", ["CA"], ["CE"]),
        ("AL|AL", ["CA", "AA"], ["CE"]),
        ("NE|AL", ["AA"], ["AE"]),
        ("|AL", ["AA"], ["AE"]),
        ("ER|SU", ["AA"], ["CE"]),
        ("SU|ER", ["CA"], ["AE"]),
        ("NE|NE", [], []),
    ],
)
def test_acknowledgement_modes(site, modes, good, bad):
    for control, expected in (("NW", good), ("ZZ", bad)):
        text = order(control=control, tail=f"|||{modes}", version="2.5.1")
        answers = site.answers(text)
        assert [each["MSA.1"] for each in answers] == expected
        for each in answers:
            assert (each["MSA.2"], each["MSH.5"]) == (text.split("|")[9], "RIS")
            assert control == "NW" or each["ERR.3"] == "103"


def test_what_cannot_be_stored_is_not_accepted_and_can_be_sent_again(site, monkeypatch):
    def full(*_, **__):
        raise StorageError("The disk is full.")

    text = order()
    with monkeypatch.context() as patch:
        patch.setattr("publisher.network.workflow._orders.audit", full)
        assert "again later" in site.hl7(text, "AR")
    assert site.orders.all() == []
    site.hl7(text)
    assert only(site).status == "scheduled"


@pytest.mark.parametrize(
    ("profile", "title"), [("AUTO", "DEFAULT"), ("AUTO", "AUTO"), ("DEFAULT", "DEFAULT")]
)
@pytest.mark.parametrize("order_first", [True, False])
def test_an_order_gets_its_disc_exactly_once(site, profile, title, order_first):
    heard = []
    site.completer.listeners.append(heard.append)
    if order_first:
        site.hl7(order(f"ZDP|{profile.lower()}"))
    site.send(first := image(), image(), title=title)
    assert site.wait(59) == []
    site.wait(1)
    site.hl7(order(f"ZDP|{profile}"))
    (job,) = site.wait(0)
    assert (job.profile_name, job.instances, len(heard)) == (profile, 2, 1)
    site.send(first, title="DEFAULT")
    site.hl7(order(control="XO", start="20240301"))
    site.restart()
    assert len(site.wait(600)) == 1


def test_a_late_instance_supersedes_the_ordered_disc(site):
    site.restart(hl7={"disc_profile": "AUTO"})
    site.hl7(order())
    for _ in range(2):
        site.send(image(), title="DEFAULT")
        site.wait(60)
    assert [(job.state, job.instances) for job in site.jobs] == [("cancelled", 1), ("queued", 2)]


def test_an_order_can_decline_the_default_or_be_cancelled_while_its_disc_waits(site):
    site.restart(hl7={"disc_profile": "AUTO"})
    site.profile("AUTO", report_wait_minutes=10)
    site.hl7(order("ZDP|NONE"))
    site.hl7(order(number="200"))
    site.send(image(), image(StudyInstanceUID="2.25.200", AccessionNumber="A200"), title="DEFAULT")
    site.wait(60)
    assert [each.study_uid for each in site.archive.arrivals.pending()] == ["2.25.200"]
    site.orders.cancel(2, "tester")
    assert site.wait(3600) == []


@pytest.mark.parametrize(
    "other", [{"PatientID": "P200"}, {"PatientName": "Test^Twin"}, {"PatientBirthDate": "19700102"}]
)
def test_no_disc_for_another_patients_study(site, other):
    site.hl7(order("ZDS|2.25.100", "ZDP|AUTO"))
    site.send(image(**other), title="DEFAULT")
    assert site.wait(600) == []
    assert "is not the order's" in only(site).problem


def test_no_disc_when_the_study_changes_patient_while_the_request_waits(site):
    site.profile("AUTO", report_wait_minutes=10)
    site.hl7(order("ZDP|AUTO"))
    site.send(first := image(), title="DEFAULT")
    site.wait(60)
    site.send(image(SOPInstanceUID=first.SOPInstanceUID, PatientID="P200"), title="DEFAULT")
    assert site.wait(3600) == []


def test_the_functions_for_the_console(site):
    values = {"patient_id": "P1", "patient_name": "A^B", "modality": "ct", "time": "9:3"}
    with pytest.raises(UsageError, match="time: is no time of day"):
        site.orders.create(values, "tester")
    made = site.orders.create(values | {"date": "2024-02-29", "time": "09:30"}, "tester")
    assert (made.details.date, made.details.time, made.details.modality) == (
        "20240229",
        "093000",
        "CT",
    )
    changed = site.orders.update(made.id, {"description": "Head", "accession": ""}, "tester")
    assert changed.details == made.details.model_copy(update={"description": "Head"})
    with pytest.raises(UsageError, match="another patient ID"):
        site.orders.update(made.id, {"patient_id": "P2"}, "tester")
    assert site.orders.cancel(made.id, "tester").status == "cancelled"
    with site.archive.database.read() as db:
        actions = [row[0] for row in db.execute("SELECT action FROM audit WHERE actor = 'tester'")]
    assert actions == ["created order", "changed order", "cancelled order"]


def test_one_placer_number_with_several_accession_numbers(site):
    def send(control, accession, expect="AA"):
        site.hl7(
            message("ORM^O01", PID, f"ORC|{control}|PL1", segment("OBR", f18=accession)), expect
        )

    send("NW", "")
    send("XO", "A1")
    send("NW", "A2")
    send("CA", "A3", "AE")
    send("CA", "A2")
    assert [(each.details.accession, each.status) for each in site.orders.all()] == [
        ("A2", "cancelled"),
        ("A1", "scheduled"),
    ]


def test_a_search_for_priors_that_fails_is_tried_again_and_then_given_up(site):
    down = {"ae_title": "PACS", "host": "127.0.0.1", "port": free_port(), "retry_hours": 1}
    site.restart(peers={"pacs": down})
    site.hl7(order("ZDP||pacs"))
    prefetcher = Prefetcher(site.home, site.archive)
    for ending in ("It is tried again.", "Given up."):
        assert site.orders.store.to_prefetch() == [only(site)]
        prefetcher.step()
        assert only(site).prefetch_note.endswith(ending)
        assert site.orders.store.to_prefetch() == []
        site.now += 3600
    assert site.orders.store.to_prefetch() == []
