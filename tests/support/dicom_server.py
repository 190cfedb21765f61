"""A listener with an archive of its own, and a caller that speaks in bytes."""

import contextlib
import socket
import struct
from io import BytesIO

from pydicom import dcmread
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian
from pynetdicom import AE
from pynetdicom.dsutils import encode

from publisher.archive._archive import Archive
from publisher.network._server import DicomServer
from publisher.settings._dicom import DicomSettings
from tests.support.tools import run


class Listener:
    def __init__(self, folder, services=(), **settings):
        """`services` may be a function of the archive."""
        self.folder = folder
        self.settings = DicomSettings(**{"port": 0} | settings)
        self.archive = Archive(folder)
        services = services(self.archive) if callable(services) else services
        self.server = DicomServer(self.settings, self.archive, services)

    def __enter__(self):
        self.server.start()
        self.port = self.server.port
        return self

    def __exit__(self, *error):
        self.server.stop()
        self.archive.close()

    def instances(self):
        studies = self.archive.studies()
        return [each for summary in studies for each in self.archive.instances(summary.study.uid)]

    def datasets(self):
        return {each.sop_uid: dcmread(each.path) for each in self.instances()}

    def dcmtk(self, program, *arguments, **options):
        return run(program, "127.0.0.1", self.port, *arguments, **options)

    @contextlib.contextmanager
    def association(self, contexts, calling="TESTER", **options):
        """From pynetdicom as it comes."""
        association = AE(calling).associate("127.0.0.1", self.port, contexts, **options)
        try:
            yield association
        finally:
            association.release()


def item(kind, value):
    return struct.pack(">BxH", kind, len(value)) + value


def pdu(kind, body):
    return struct.pack(">BxL", kind, len(body)) + body


def pdv(data, flags, context=1):
    return struct.pack(">LBB", len(data) + 2, context, flags) + data


RELEASE = pdu(5, bytes(4))


def association_request(
    contexts=((CTImageStorage, [ExplicitVRLittleEndian]),),
    calling=b"RAW",
    called=b"AUTO",
    user=b"",
    max_pdu=16384,
    version=1,
    application="1.2.840.10008.3.1.1.1",
):
    body = struct.pack(">H2x16s16s32x", version, called.ljust(16), calling.ljust(16))
    body += item(0x10, application.encode())
    for index, (sop_class, syntaxes) in enumerate(contexts):
        offered = b"".join(item(0x40, syntax.encode()) for syntax in syntaxes)
        head = bytes([2 * index + 1, 0, 0, 0])
        body += item(0x20, head + item(0x30, sop_class.encode()) + offered)
    user = item(0x51, struct.pack(">L", max_pdu)) + item(0x52, b"2.25.1") + user
    return pdu(1, body + item(0x50, user))


def command(**elements):
    dataset = Dataset()
    dataset.update({k: v for k, v in elements.items() if v is not None})
    body = encode(dataset, True, True)
    return struct.pack("<LLL", 0, 4, len(body)) + body


def store_command(dataset, **changes):
    elements = {
        "AffectedSOPClassUID": dataset.SOPClassUID,
        "CommandField": 1,
        "MessageID": 7,
        "Priority": 0,
        "CommandDataSetType": 0,
        "AffectedSOPInstanceUID": dataset.SOPInstanceUID,
    }
    return command(**elements | changes)


def store_pdus(dataset, data=None, **changes):
    data = encode(dataset, False, True) if data is None else data
    starts = range(0, len(data) or 1, 16000)
    fragments = (pdv(data[at : at + 16000], 2 * (at == starts[-1])) for at in starts)
    return b"".join(
        pdu(4, each) for each in [pdv(store_command(dataset, **changes), 3), *fragments]
    )


class RawCaller:
    def __init__(self, port, source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), 60, (source, 0))
        self.send = self.socket.sendall
        self._reader = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def close(self):
        self._reader.close()
        self.socket.close()

    def read(self):
        """The type and body of the next PDU; (None, b"") once the connection is closed."""
        with contextlib.suppress(ConnectionResetError):
            if header := self._reader.read(6):
                return header[0], self._reader.read(int.from_bytes(header[2:]))
        return None, b""

    def request(self, *contexts, **options):
        self.send(association_request(*contexts, **options))
        return self.read()

    def associate(self, *contexts, **options):
        kind, body = self.request(*contexts, **options)
        assert kind == 2, (kind, body)
        return self

    def response(self):
        encoded = b""
        while True:
            kind, body = self.read()
            assert kind == 4 and body[5] & 1, (kind, body)
            encoded += body[6:]
            if body[5] & 2:
                return read_dataset(BytesIO(encoded), True, True)

    def store(self, dataset, data=None, **changes):
        self.send(store_pdus(dataset, data, **changes))
        return self.response()

    def release(self):
        self.send(RELEASE)
        assert self.read()[0] == 6
        self.close()
