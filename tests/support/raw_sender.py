"""Sends files' data sets byte for byte, invalid UIDs and all, which DCMTK and pynetdicom do not."""

from types import SimpleNamespace

from tests.support.dicom_server import RawCaller


def send_as_is(port, instances, title):
    for each in instances:
        with RawCaller(port) as caller:
            caller.associate([(each.sop_class, [each.transfer_syntax])], called=title.encode())
            uids = SimpleNamespace(SOPClassUID=each.sop_class, SOPInstanceUID=each.sop_uid)
            answer = caller.store(uids, each.path.read_bytes()[each.data_offset :])
            assert answer.Status == 0, f"{each.path.name}: {answer}"
            caller.release()
