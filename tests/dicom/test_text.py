from pathlib import Path

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from publisher.dicom._scan import read_instance
from publisher.dicom._text import decode_text, display_name

CHARSET_FILES = Path(pydicom.__file__).parent / "data/charset_files"
NAMED = sorted(path for path in CHARSET_FILES.glob("*.dcm") if "SQEncoding" not in path.name)


@pytest.mark.parametrize("path", NAMED, ids=lambda path: path.stem)
def test_names_read_as_pydicom_reads_them(path):
    expected = str(pydicom.dcmread(path).PatientName)
    assert read_instance(path).patient.name.rstrip("=") == expected


@pytest.mark.parametrize(
    ("value", "declared", "expected"),
    [
        (b"Zhang=\x1b$)A\xd5\xc5^\x1b$)A\xd0\xa1\xb6\xab ", b"\\ISO 2022 IR 58", "Zhang=张^小东"),
        (b"\x1b$B;3ED\x1b(B^\x1b$(D0!\x1b(B", b"", "山田^丂"),
        (b"\x1b-A\xe9^\x1b-L\xb6", b"ISO 2022 IR 100\\ISO 2022 IR 144", "é^Ж"),
        ("김^희중".encode("euc_kr"), b"\\ISO 2022 IR 149", "김^희중"),
        ("𠀀^乗".encode("gb18030"), b"GB18030 ", "𠀀^乗"),
        ("สมชาย".encode("tis_620"), b"ISO_IR 166", "สมชาย"),
        ("Œuf".encode("iso8859_15"), b"ISO_IR 203", "Œuf"),
        ("Жук".encode("iso8859_5"), b"iso-ir 144", "Жук"),
        ("Жук".encode(), b"ISO IR 192", "Жук"),
        ("Жук".encode(), b"ISO_IR 144", "Жук"),
        ("Müller".encode(), b"ISO_IR 100", "Müller"),
        ("Müller".encode("latin_1"), b"ISO_IR 192", "Müller"),
        ("Šimek".encode("cp1252"), b"", "Šimek"),
        ("Müller".encode("latin_1"), b"NO SUCH SET", "Müller"),
        ("A\x07\r\nB\u202e\0".encode(), b"ISO_IR 192", "A B"),
    ],
)
def test_text_is_decoded_whatever_is_declared(value, declared, expected):
    assert decode_text(value, declared) == expected


@pytest.mark.parametrize("declared", [b"", b"ISO_IR 192", b"GB18030", b"ISO_IR 138"])
def test_undecodable_names_stay_different(declared):
    names = {decode_text(b"M%c^A" % byte, declared) for byte in range(0x80, 0x100)}
    assert len(names) == 128


@given(
    st.lists(st.binary(max_size=5) | st.sampled_from([b"\x1b$B", b"\x1b$)C", b"\x1b(I", b"\x1b"])),
    st.sampled_from([b"", b"ISO_IR 13", b"GB18030", b"ISO_IR 192", b"\xff\\"]),
)
def test_any_bytes_give_text_without_controls(parts, declared):
    text = decode_text(b"".join(parts), declared)
    assert all(char >= " " and not "\x7f" <= char <= "\x9f" for char in text)
    assert text.encode().decode() == text


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("Doe^Jane^Q", "Doe, Jane Q"),
        ("Doe^Jane^^Dr^Jr", "Doe, Dr Jane, Jr"),
        ("Doe^^^^", "Doe"),
        ("^Jane", "Jane"),
        ("", ""),
        ("Yamada^Tarou=山田^太郎=やまだ^たろう", "Yamada, Tarou (山田 太郎 / やまだ たろう)"),
        ("=山田^太郎", "山田 太郎"),
    ],
)
def test_display_name(name, shown):
    assert display_name(name) == shown
