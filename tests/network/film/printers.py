"""DCMTK's print SCP, and a stand-in that misbehaves to order. Both listen on loopback only."""

import collections
import contextlib
import threading
from io import BytesIO

from pydicom import Dataset, dcmread
from pydicom.uid import generate_uid
from pynetdicom import AE, evt
from pynetdicom import sop_class as classes
from pynetdicom.dimse_primitives import N_EVENT_REPORT
from pynetdicom.dsutils import encode

from tests.support.peers import Peer, places, running
from tests.support.tools import free_port

FULL = r"""
BorderDensity = 150\BLACK\WHITE
EmptyImageDensity = BLACK\WHITE
FilmDestination = MAGAZINE\PROCESSOR
MagnificationType = REPLICATE\CUBIC
MediumType = PAPER\CLEAR FILM\BLUE FILM
SmoothingType = NONE\SHARP
Configuration_1 = Curve=3
MinDensity = 20
MaxDensity = 320
Supports12Bit = true
SupportsTrim = true
"""
PLAIN = """
FilmDestination = MAGAZINE
MediumType = BLUE FILM
Supports12Bit = false
OmitSOPClassUIDFromCreateResponse = true
"""


@contextlib.contextmanager
def dcmprscp(folder, abilities=FULL):
    peer = Peer("DCMPRSCP", free_port(), *places(folder))
    (folder / "print.cfg").write_text(
        f"[[GENERAL]]\n[DATABASE]\nDirectory = {peer.folder}\n[PRINT]\nDirectory = {folder}\n"
        f"[[COMMUNICATION]]\n[FILM]\nType = LOCALPRINTER\nAetitle = {peer.title}\n"
        f"Hostname = localhost\nPort = {peer.port}\nMaxPDU = 16384\nDisplayFormat = 1,1\n"
        f"FilmSizeID = 14INX17IN\\8INX10IN{abilities}"
    )
    with running(peer, ["dcmprscp", "+d", "-c", folder / "print.cfg", "-p", "FILM"]):
        yield peer


def printed_by(peer):
    """Each film's Stored Print object, with the Hardcopy Grayscale Image that it holds."""
    stored = {each.SOPInstanceUID: each for each in map(dcmread, peer.folder.glob("*.dcm"))}
    films = []
    for each in stored.values():
        for box in each.get("ImageBoxContentSequence", ()):
            films.append((each, stored[box.ReferencedImageSequence[0].ReferencedSOPInstanceUID]))
    return films


def dataset(**values):
    made = Dataset()
    made.update(values)
    return made


class StandIn:
    """`script` says what happens at a step, such as ("print", 2): a status, or a function."""

    def __init__(self, tls=None):
        self.script = {}
        self.state = ("NORMAL", "NORMAL")
        self.steps, self.images, self.asked, self.callers = [], [], [], []
        self.event_answers, self.deleted = [], []
        self._counts = collections.Counter()
        self._over = threading.Event()
        self._entity = AE("STANDIN")
        self._entity.require_called_aet = True
        self._entity.maximum_pdu_size = 0
        self._entity.add_supported_context(classes.BasicGrayscalePrintManagementMeta)
        handlers = [
            (evt.EVT_N_GET, self._get),
            (evt.EVT_N_CREATE, self._create),
            (evt.EVT_N_SET, self._set),
            (evt.EVT_N_ACTION, lambda event: (self._step("print", event), None)),
            (evt.EVT_N_DELETE, self._delete),
        ]
        server = self._entity.start_server(
            ("127.0.0.1", 0), block=False, evt_handlers=handlers, ssl_context=tls
        )
        self.port = server.server_address[1]

    def settings(self, **more):
        return {"ae_title": "STANDIN", "host": "127.0.0.1", "port": self.port} | more

    def close(self):
        self._over.set()
        self._entity.shutdown()

    def hang(self, event):
        self._over.wait()

    def abort(self, event):
        event.assoc.abort(block=False)

    def report(self, kind, info, then=lambda event: None):
        """An N-EVENT-REPORT before the response. Its own answer is awaited."""

        def act(event):
            request = N_EVENT_REPORT()
            request.MessageID, request.EventTypeID = 1, kind
            request.AffectedSOPClassUID = classes.Printer
            request.AffectedSOPInstanceUID = classes.PrinterInstance
            request.EventInformation = BytesIO(encode(dataset(PrinterStatusInfo=info), True, True))
            event.assoc.dimse.send_msg(request, event.context.context_id)
            self.event_answers.append(event.assoc.dimse.get_msg(block=True)[1].Status)
            then(event)

        return act

    def _step(self, name, event):
        self.steps.append(name)
        self._counts[name] += 1
        action = self.script.get((name, self._counts[name]), 0)
        return (action(event) or 0) if callable(action) else action

    def _get(self, event):
        self.asked.append(event.attribute_identifiers)
        self.callers.append(event.assoc.requestor.ae_title)
        status = self._step("status", event)
        state, info = self.state
        return status, dataset(
            PrinterStatus=state,
            PrinterStatusInfo=info,
            Manufacturer="Acme",
            SoftwareVersions=["1", "2"],
        )

    def _create(self, event):
        if event.request.AffectedSOPClassUID == classes.BasicFilmSession:
            return self._step("session", event), event.attribute_list
        box = dataset(
            ReferencedSOPClassUID=classes.BasicGrayscaleImageBox,
            ReferencedSOPInstanceUID=generate_uid(),
        )
        return self._step("box", event), dataset(ReferencedImageBoxSequence=[box])

    def _set(self, event):
        self.images.append(event.modification_list)
        return self._step("image", event), None

    def _delete(self, event):
        self.deleted.append(event.request.RequestedSOPInstanceUID)
        return self._step("delete", event)
