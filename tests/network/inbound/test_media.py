import contextlib

import pytest
from pydicom import dcmread
from pydicom.uid import MRImageStorage, generate_uid
from pynetdicom.sop_class import MediaCreationManagement as Media

from publisher.archive._database import Database
from publisher.jobs._job_store import JobStore
from publisher.jobs._states import State
from publisher.network.inbound._media import EXECUTION, _execution
from tests.network.inbound.site import dataset, first_release_catalog, reference
from tests.support.appliance import write_profile
from tests.support.samples import image
from tests.support.tools import check_disc, extract, wait_for


class Order:
    def __init__(self, link, items, **attributes):
        self.link, self.uid = link, generate_uid()
        self.attributes = dataset(ReferencedSOPSequence=items, **attributes)
        self.created = self.create()

    def create(self):
        return self.link.send_n_create(self.attributes, Media, self.uid)[0].Status

    def act(self, action=1, **information):
        information = dataset(**information) if information else None
        return self.link.send_n_action(information, action, Media, self.uid)[0].Status

    def get(self, *tags):
        status, attributes = self.link.send_n_get(list(tags), Media, self.uid)
        return status.Status, attributes

    def execution(self):
        attributes = self.get()[1]
        return attributes.ExecutionStatus, attributes.ExecutionStatusInfo

    def ended(self):
        wait_for(lambda: self.execution()[0] in ("DONE", "FAILURE"))
        return self.get()[1]


def patient(size=16, **attributes):
    uids = {"StudyInstanceUID": generate_uid(), "SeriesInstanceUID": generate_uid()}
    return image(size, **{"PatientID": generate_uid()[-10:]} | uids | attributes)


def last_job(site):
    return site.appliance.queue.jobs.get(site.rows("SELECT max(id) FROM jobs")[0][0])


def images(site):
    discs = site.appliance.queue.discs.of_job(last_job(site).id)
    output = site.appliance.home.output
    return sorted({path for each in discs for path in output.glob(f"*{each.disc.id}*.iso")})


@pytest.fixture
def link(site):
    write_profile(
        site.appliance.home.path, "SMALL", capacity_mb=1.5, viewer=False, web_content=False
    )
    with site.association(Media, called="small") as association:
        yield association


def test_every_job_state_has_an_execution_status():
    assert set(EXECUTION) == set(State)


def test_an_order_for_two_patients_with_its_binding_attributes(site, tmp_path):
    instances = site.store([patient(), patient()])
    with site.association(Media) as link:
        order = Order(
            link,
            [reference(each, RequestedMediaApplicationProfile="STD-GEN-CD") for each in instances],
            SpecificCharacterSet="ISO_IR 100",
            StorageMediaFileSetID="ORDER_1",
            StorageMediaFileSetUID="2.25.4711",
            IncludeNonDICOMObjects="NO",
            LabelText="Für Dr. Weiß",
        )
        assert (order.created, order.create(), order.execution()) == (0, 0x0111, ("IDLE", "NORMAL"))
        assert (order.act(NumberOfCopies=2, RequestPriority="HIGH"), order.act()) == (0, 0xA510)
    with site.association(Media) as order.link:
        result = order.ended()
        assert order.act(2) == 0xC201
        assert order.get(0x21000020) == (0, dataset(ExecutionStatus="DONE"))
        assert order.get(0x21000020, 0x00100010) == (1, dataset(ExecutionStatus="DONE"))
    assert (result.TotalNumberOfPiecesOfMediaCreated, result.LabelText) == (2, "Für Dr. Weiß")
    assert list(result.ReferencedStorageMediaSequence) == [
        dataset(StorageMediaFileSetID="ORDER_1", StorageMediaFileSetUID="2.25.4711")
    ]
    job = last_job(site)
    assert (job.actor, job.priority, job.decisions.label_note) == (
        "peer viewer",
        10,
        "Für Dr. Weiß",
    )
    assert job.peer_ordered
    disc = extract(images(site)[0], tmp_path / "disc")
    directory = dcmread(disc / "DICOMDIR")
    assert directory.FileSetID == "ORDER_1"
    assert directory.file_meta.MediaStorageSOPInstanceUID == "2.25.4711"
    indexes = ("DICOMDIR", "SHA256.TXT")
    files = [path for path in disc.rglob("*") if path.is_file() and path.name not in indexes]
    assert [path.name for path in files if path.read_bytes()[128:132] != b"DICM"] == []
    assert sorted(dcmread(path).PatientID for path in files) == sorted(
        each.PatientID for each in instances
    )


def test_jobs_of_the_first_release_keep_their_origin_and_cause(tmp_path):
    with contextlib.closing(first_release_catalog(tmp_path)) as old, old.write() as db:
        for actor, state, reason in (
            ("peer viewer", "failed", "It does not fit one CD, and may not be split."),
            ("desk", "failed", "Nothing is left for a disc."),
        ):
            db.execute(
                "INSERT INTO jobs (actor, state, reason, profile_name, profile, decisions,"
                " priority, position, automatic, created_at, updated_at, subjects, instances, size,"
                " newest_file) VALUES (?, ?, ?, 'AUTO', '{}', '{}', 0, 0, 0, 0, 0, '[]', 0, 0, 0)",
                (actor, state, reason),
            )
    with contextlib.closing(Database(old.path)) as database:
        found = [(job.peer_ordered, _execution(job)[1]) for job in JobStore(database).all()]
    assert found == [(False, "PROC_FAILURE"), (True, "SET_OVERSIZED")]


def test_splitting(site, link, tmp_path):
    study = {"PatientID": "BIG", "StudyInstanceUID": generate_uid()}
    items = [reference(each) for each in site.store([patient(640, **study) for _ in range(2)])]
    whole = Order(link, items, AllowMediaSplitting="NO")
    whole.act()
    result = whole.ended()
    assert (result.ExecutionStatus, result.ExecutionStatusInfo) == ("FAILURE", "SET_OVERSIZED")
    split = Order(link, items, AllowMediaSplitting="YES")
    split.act()
    volumes = split.ended().ReferencedStorageMediaSequence
    assert last_job(site).profile_name == "SMALL"
    directories = [dcmread(extract(i, tmp_path / i.stem) / "DICOMDIR") for i in images(site)]
    on_discs = {d.file_meta.MediaStorageSOPInstanceUID: d.FileSetID for d in directories}
    assert {v.StorageMediaFileSetUID: v.StorageMediaFileSetID for v in volumes} == on_discs
    assert len(on_discs) == 2
    check_disc(images(site))


def test_a_study_of_two_patients_is_held_and_can_be_cancelled_by_its_orderer_alone(site, link):
    uid = generate_uid()
    instances = site.store([patient(StudyInstanceUID=uid) for _ in range(2)])
    order = Order(link, [reference(each) for each in instances])
    order.act()
    wait_for(lambda: last_job(site).state == State.HELD)
    assert order.execution() == ("PENDING", "CHECK_MCD_OP")
    site.configure({"other": site.viewer | {"ae_title": "OTHER"}})
    with site.association(Media, title="OTHER") as order.link:
        assert (order.get()[0], order.act(2)) == (0x0112, 0x0112)
    order.link = link
    assert (order.act(2), order.get()[0], last_job(site).state) == (0, 0x0112, State.CANCELLED)


def test_requests_that_make_no_job(site, link):
    first, second = site.store([patient(), patient()])
    jobs = site.rows("SELECT id FROM jobs")

    def wanting(instance, profile):
        return reference(instance, RequestedMediaApplicationProfile=profile)

    misnamed = reference(second, ReferencedSOPClassUID=MRImageStorage)
    for items, info, reasons in (
        ([reference(first), reference(patient()), misnamed], "NO_INSTANCE", [0x0112, 0x0119]),
        ([reference(first)] * 2, "DUPL_REF_INST", []),
        ([wanting(first, "STD-XA1K-CD")], "NOT_SUPPORTED", [0x0204]),
        (
            [wanting(first, "STD-GEN-CD"), wanting(second, "STD-GEN-DVD-J2K")],
            "INST_AP_CONFLICT",
            [0x0201] * 2,
        ),
    ):
        order = Order(link, items)
        assert (order.act(), order.execution()) == (0, ("FAILURE", info))
        assert [each.FailureReason for each in order.get()[1].FailedSOPSequence] == reasons
    assert site.rows("SELECT id FROM jobs") == jobs


def test_bad_values(site, link):
    items = [reference(site.store([patient()])[0])]
    assert Order(link, []).created == 0x0120
    assert Order(link, items, StorageMediaFileSetID="../x").created == 0x0106
    assert Order(link, items, AllowMediaSplitting="MAYBE").created == 0x0106
    order = Order(link, items)
    refused = [order.act(NumberOfCopies=0), order.act(RequestPriority="NOW"), order.act(3)]
    assert (refused, order.execution()[0]) == ([0x0115, 0x0115, 0x0123], "IDLE")


def test_the_provider_names_a_request_that_has_no_uid(site, link):
    attributes = dataset(ReferencedSOPSequence=[reference(patient())])
    before = site.rows("SELECT uid FROM media_requests")
    assert link.send_n_create(attributes, Media)[0].Status == 0
    assert len(site.rows("SELECT uid FROM media_requests")) == len(before) + 1
