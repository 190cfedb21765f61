"""Sends files' data sets byte for byte, which DCMTK, re-encoding them, does not."""

import tempfile
from pathlib import Path
from unittest import mock

from pynetdicom import AE, _config

from publisher.dicom._meta import file_header


def send_as_is(port, instances, title):
    sender = AE("MODALITY")
    for context in {(each.sop_class, each.transfer_syntax) for each in instances}:
        sender.add_requested_context(*context)
    association = sender.associate("127.0.0.1", port, ae_title=title)
    assert association.is_established
    chunked = mock.patch.object(_config, "STORE_SEND_CHUNKED_DATASET", True)
    try:
        with chunked, tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "instance"
            for each in instances:
                header = file_header(each.sop_class, each.sop_uid, each.transfer_syntax, "MODALITY")
                path.write_bytes(header + each.path.read_bytes()[each.data_offset :])
                answer = association.send_c_store(path)
                assert answer.get("Status") == 0, f"{each.path.name}: {answer}"
    finally:
        association.release()
