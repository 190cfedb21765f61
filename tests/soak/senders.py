"""Modalities that send until they are answered, and note what they were told."""

import contextlib
import hashlib
import re
import shutil
import threading
from collections import Counter

from pydicom.uid import CTImageStorage, ImplicitVRLittleEndian

from tests.soak.judge import Sent, patient_of
from tests.support.dicom_server import RawCaller, association_request, pdu, pdv, store_pdus
from tests.support.samples import image, save
from tests.support.tools import run

#: The called AE titles, with the copies that each makes.
TITLES = {"AUTO": 1, "PLAIN": 1, "TWICE": 2}
#: How a RawCaller fails when the appliance dies under it.
_CUT_OFF = (OSError, AssertionError)
_ANSWER = re.compile(r"Sending file: \S*/([0-9.]+)\.dcm|Received Store Response \((\w+)")


class Traffic:
    """What all senders share."""

    def __init__(self, port, folder):
        self.port, self.folder = port, folder
        self.sent = {}
        self.counts = Counter()
        self.most_at_once = 0
        self.up = threading.Event()
        self.over = threading.Event()
        #: While it is clear, senders finish their studies and rest.
        self.wanted = threading.Event()
        #: While it is clear, the queue is long enough, and senders only repeat themselves.
        self.room = threading.Event()
        self._lock = threading.Lock()

    def count(self, what, by=1):
        with self._lock:
            self.counts[what] += by
            self.most_at_once = max(self.most_at_once, self.counts["associated"])

    @contextlib.contextmanager
    def during(self, what):
        self.count(what)
        try:
            yield
        finally:
            self.count(what, -1)


class Sender:
    def __init__(self, number, random, traffic):
        self._number, self._random, self._traffic = number, random, traffic
        self._send = self._by_storescu if number % 4 == 0 else self._by_hand
        self._made = 0
        self._patient = self._new_patient()
        self._title = list(TITLES)[number % len(TITLES)]
        self._study = []

    def run(self):
        traffic, random = self._traffic, self._random
        while not traffic.over.is_set():
            with traffic.during("busy"):
                if traffic.wanted.is_set() and traffic.up.is_set():
                    self._act()
            traffic.over.wait(random.uniform(0.05, 1))

    def _act(self):
        dice, room = self._random.random(), self._traffic.room.is_set()
        if dice < 0.15:
            self._misbehave()
        elif room and dice < 0.45 and self._study:
            self._traffic.count("late instances")
            self._study.append(self._instance(self._study[0]))
            self._deliver(self._study[-1:])
        elif room or not self._study:
            self._deliver(self._new_study())
        elif dice < 0.5:
            # Never the first instance: a whole study, sent again, is an order for another disc.
            self._traffic.count("resends")
            self._deliver(self._study[1:])

    def _uid(self):
        self._made += 1
        return f"2.25.{self._number + 1}{self._made:08d}"

    def _new_patient(self):
        """Few IDs and few names, so that only all of a patient's details tell who it is."""
        self._uid()
        return {
            "PatientID": f"P{self._random.randrange(4)}",
            "PatientName": f"Sender{self._number}^{self._random.choice(['Ann', 'Änne'])}",
            "PatientBirthDate": f"{1900 + self._made % 100}0101",
        }

    def _new_study(self):
        if self._random.random() < 0.8:
            self._patient = self._new_patient()
        first = image(StudyInstanceUID=self._uid(), SeriesInstanceUID=self._uid(), **self._patient)
        self._study = [self._instance(first) for _ in range(self._random.randint(3, 9))]
        self._traffic.count("studies")
        if self._random.random() < 0.04:
            self._traffic.count("studies of two patients")
            self._study[-1].PatientName = f"Stranger{self._number}^Bo"
            self._traffic.sent[self._study[-1].SOPInstanceUID].patient = patient_of(self._study[-1])
        return self._study

    def _instance(self, sibling):
        shared = ("StudyInstanceUID", "SeriesInstanceUID", *self._patient)
        dataset = image(
            self._random.choice([16, 64, 128]),
            self._random.getrandbits(32),
            SOPInstanceUID=self._uid(),
            InstanceNumber=self._made,
            **{keyword: sibling[keyword].value for keyword in shared},
        )
        pixels = hashlib.sha256(dataset.PixelData).hexdigest()
        self._traffic.sent[dataset.SOPInstanceUID] = Sent(
            dataset.StudyInstanceUID, patient_of(dataset), pixels, TITLES[self._title]
        )
        return dataset

    def _deliver(self, datasets):
        """Go on from the first instance that was not answered with Success."""
        left = list(datasets)
        while left and not self._traffic.over.is_set():
            if self._traffic.up.wait(0.2):
                self._send(left)
                if left:
                    self._traffic.count("interrupted sends")
                    self._traffic.over.wait(self._random.uniform(0.1, 1))

    def _by_hand(self, left):
        traffic = self._traffic
        with contextlib.suppress(*_CUT_OFF), RawCaller(self._traffic.port) as caller:
            caller.associate(calling=b"SOAK%d" % self._number, called=self._title.encode())
            with traffic.during("associated"):
                while left:
                    sent = traffic.sent[left[0].SOPInstanceUID]
                    sent.times += 1
                    if caller.store(left[0]).Status:
                        traffic.count("refused instances")
                        break
                    sent.acknowledged = True
                    del left[0]
                    traffic.over.wait(self._random.uniform(0, 0.2))
                caller.release()

    def _by_storescu(self, left):
        traffic = self._traffic
        folder = traffic.folder / str(self._number)
        files = [save(each, folder / f"{each.SOPInstanceUID}.dcm") for each in left]
        # Half of them send Implicit VR, which has to be converted for the disc.
        flags = ["-v", "-R", "-aec", self._title, *["-xi"] * (self._number % 8 == 4)]
        with traffic.during("associated"):
            said = run("storescu", *flags, "127.0.0.1", traffic.port, *files, check=False)
        shutil.rmtree(folder)
        for uid, status in _ANSWER.findall(said.stdout + said.stderr):
            if uid:
                sent = traffic.sent[uid]
                sent.times += 1
            elif status == "Success":
                sent.acknowledged = True
                del left[0]
            else:
                traffic.count("refused instances")
                break

    def _misbehave(self):
        """None of this may reach a disc, so the judge is not told of its instance."""
        random = self._random
        whole = store_pdus(ghost := image(64, SOPInstanceUID=self._uid()))
        request = association_request()
        before, after = random.choice(
            [
                (request[: random.randrange(len(request))], b""),
                (b"GET / HTTP/1.1\r\n\r\n", b""),
                (association_request([(CTImageStorage, [ImplicitVRLittleEndian])]), whole[:-9]),
                (request, whole[: random.randrange(len(whole))]),
                (request, whole[:300] + pdu(7, bytes(4))),
                (request, store_pdus(ghost, whole[-4000:])),
                (request, pdu(4, pdv(random.randbytes(80), 3))),
                (request, b"\x04\x00\xff\xff\xff\xff"),
                (request, pdu(0x55, random.randbytes(20))),
            ]
        )
        with contextlib.suppress(*_CUT_OFF), RawCaller(self._traffic.port) as caller:
            self._traffic.count("cut or malformed associations")
            caller.send(before)
            if after and caller.read()[0] == 2:
                caller.send(after)
                self._traffic.over.wait(random.uniform(0, 0.2))
