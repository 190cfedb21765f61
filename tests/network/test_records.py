import pytest
from pydicom.dataset import Dataset
from pynetdicom.dsutils import encode

from publisher._errors import UnreadableError
from publisher.dicom._syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE
from publisher.network import _records


@pytest.mark.parametrize("syntax", [EXPLICIT_LITTLE, IMPLICIT_LITTLE])
@pytest.mark.filterwarnings("ignore:Unknown encoding")
def test_a_flat_identifier_is_read_as_pydicom_reads_it_even_if_cut_short(syntax, monkeypatch):
    keys = Dataset()
    keys.SpecificCharacterSet, keys.PatientName = "ISO_IR 144", "Иванов^*"
    keys.StudyDate, keys.ModalitiesInStudy, keys.Rows, keys.Columns = "", ["CT", "MR"], 512, None
    keys.StudyInstanceUID = "1.2.3"
    data = encode(keys, syntax == IMPLICIT_LITTLE, True)

    def read(length):
        try:
            return _records.read_record(data[:length], syntax)
        except UnreadableError:
            return None

    assert _records._read_flat(data, syntax == IMPLICIT_LITTLE)[0x00100010] == "Иванов^*"
    quickly = list(map(read, range(len(data) + 1)))
    monkeypatch.setattr(_records, "_read_flat", lambda *_: None)
    assert quickly == list(map(read, range(len(data) + 1)))
