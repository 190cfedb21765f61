"""An appliance in this process, and a peer that misbehaves as it is told to."""

import contextlib
import socket
import threading

from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, generate_uid
from pynetdicom import AE, build_context, evt
from pynetdicom import sop_class as classes

from publisher.appliance import Appliance
from publisher.network.outbound._criteria import Criteria
from publisher.network.outbound._desk import Desk
from publisher.settings._home import Home
from tests.support import samples
from tests.support.appliance import write_profile, write_settings
from tests.support.intake import store
from tests.support.tools import wait_for

PLAIN = {"web_content": False, "viewer": False, "quiet_seconds": 0.1}


def datasets(count=3, **attributes):
    shared = {"StudyInstanceUID": generate_uid(), "SeriesInstanceUID": generate_uid()} | attributes
    return [samples.image(seed=n, InstanceNumber=n + 1, **shared) for n in range(count)]


def files(folder, *studies):
    return [samples.save(d, folder / f"{d.SOPInstanceUID}.dcm") for each in studies for d in each]


def uids(study):
    return {each.SOPInstanceUID for each in study}


@contextlib.contextmanager
def own_port(listening=False):
    """A port of ours that refuses, or that takes connections and says nothing."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listening:
            held.listen()
        yield {"ae_title": "DEAD", "host": "127.0.0.1", "port": held.getsockname()[1]}


class Site:
    """DEFAULT records automatically. Jobs stop short of a disc unless `records` is set."""

    def __init__(self, folder, records=False, **sections):
        self.path = folder
        write_settings(folder, **sections)
        write_profile(folder, "DEFAULT", auto_record=True, **PLAIN)
        self.appliance = Appliance(Home(folder))
        self._records = records

    def __enter__(self):
        appliance = self.appliance.__enter__()
        if not self._records:
            appliance.runner.stop(lambda: True)
        self.home, self.queue, self.archive = appliance.home, appliance.queue, appliance.archive
        self.port, self.desk = appliance.dicom.port, Desk(self.home, self.queue)
        return self

    def __exit__(self, *_):
        self.appliance.__exit__()

    def know(self, dicom=None, **peers):
        quick = {name: {"retry_seconds": 0.05} | peer for name, peer in peers.items()}
        write_settings(self.path, peers=quick, dicom=dicom or {})
        assert set(self.home.settings.peers) == set(peers), self.home.settings_problem

    def find(self, *peers, limit=200, **criteria):
        return self.desk.search(Criteria(**criteria), "tester", peers, limit)

    def order(self, study, peer="pacs", series=()):
        found = self.desk.study(peer, study[0].StudyInstanceUID)
        profile = self.appliance.profiles.named("DEFAULT")
        return self.desk.order([found.wanted(*series)], *profile, "tester")

    def retrieved(self, job):
        """The job, once it no longer waits for its images."""

        def over():
            now = self.queue.jobs.get(job.id)
            return not (now.awaiting and now.state == "waiting") and now

        return wait_for(over, "the retrieval")

    def route(self, route, state):
        def reached():
            now = self.desk.routes.get(route.id)
            assert now.state == state or now.state not in ("done", "failed"), now
            return now.state == state and now

        return wait_for(reached, f"a route to be {state}")

    def settle(self):
        def settled():
            self.appliance.completer.tick()
            return not self.archive.arrivals.pending()

        wait_for(settled, "studies to be complete")

    def automatic_jobs(self, study):
        self.settle()
        return [j for j in self.queue.jobs.for_studies([study[0].StudyInstanceUID]) if j.automatic]

    def keep(self, study):
        """Into the archive, with no disc and no route."""
        with contextlib.closing(self.archive.import_delivery()) as delivery:
            return store(self.archive, *study, delivery=delivery)

    def push(self, study, called="DISCPUB", calling="MODALITY"):
        push(study, self.port, called, calling)


def push(study, port, called, calling):
    contexts = [build_context(CTImageStorage)]
    link = AE(calling).associate("127.0.0.1", port, contexts, ae_title=called)
    assert [link.send_c_store(each).Status for each in study] == [0] * len(study)
    link.release()


class Scripted:
    """A PACS that ignores every matching key. Tests replace its attributes and methods."""

    def __init__(self, study=(), destination=0):
        self.listed, self.sent = list(study), list(study)
        self.levels = ("STUDY", "SERIES", "IMAGE")
        self.claimed_count = None
        self.destination = destination
        self.stored, self.queries, self.events = [], [], []
        self.cancelled = threading.Event()

    def __enter__(self):
        self._ae = AE("SCRIPTED")
        for each in (
            classes.Verification,
            CTImageStorage,
            classes.StudyRootQueryRetrieveInformationModelFind,
            classes.StudyRootQueryRetrieveInformationModelMove,
            classes.StorageCommitmentPushModel,
            classes.ModalityPerformedProcedureStep,
        ):
            self._ae.add_supported_context(each)
        names = ("c_echo", "c_find", "c_move", "c_store", "n_action", "n_create", "n_set")
        handlers = [
            (getattr(evt, f"EVT_{name.upper()}"), lambda e, name=name: getattr(self, name)(e))
            for name in names
        ]
        handlers.append((evt.EVT_PDU_SENT, lambda event: self.pdu_sent(event)))
        server = self._ae.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
        self.port = server.server_address[1]
        return self

    def __exit__(self, *_):
        self._ae.shutdown()

    def settings(self, **more):
        return {"ae_title": "SCRIPTED", "host": "127.0.0.1", "port": self.port} | more

    def pdu_sent(self, event):
        pass

    def c_echo(self, event):
        self.events.append("echo")
        return 0

    def c_store(self, event):
        self.events.append("store")
        self.stored.append(event.request.AffectedSOPInstanceUID)
        return 0

    def c_find(self, event):
        query = event.identifier
        self.queries.append(query)
        level = query.QueryRetrieveLevel
        if level not in self.levels:
            yield 0xC000, None
            return
        key = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID"}.get(level)
        for source in {d[key or "SOPInstanceUID"].value: d for d in self.listed}.values():
            answer = Dataset()
            for tag in (0x00080005, *query.keys()):
                if tag in source:
                    answer.add(source[tag])
            if level == "STUDY":
                answer.NumberOfStudyRelatedInstances = self.claimed_count
            yield 0xFF00, answer

    def c_move(self, event):
        yield "127.0.0.1", self.destination, {"contexts": [build_context(CTImageStorage)]}
        yield len(self.sent)
        for each in self.sent:
            yield self.before_sending(event, each), each

    def before_sending(self, event, dataset):
        return 0xFF00
