import json
import sys

import pytest

from hardware._errors import HardwareError
from hardware._printers import print_label


@pytest.fixture
def pdf(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    path = tmp_path / "-a label.pdf"
    path.write_bytes(b"%PDF")
    return path


def stand_in(pdf, code):
    program = pdf.with_name("lp")
    program.write_text(f"#!{sys.executable}\nimport json, signal, sys\n{code}\n")
    program.chmod(0o755)


@pytest.mark.parametrize(("printer", "named"), [("a; b", ["-d", "a; b"]), ("", [])])
def test_arguments_arrive_as_given(pdf, printer, named):
    stand_in(pdf, "open(sys.argv[-1] + '.json', 'w').write(json.dumps(sys.argv[1:]))")
    print_label(pdf, printer, ["media=Disc $HOME"])
    assert json.loads(pdf.with_suffix(".pdf.json").read_text()) == [
        *named,
        *("-t", "Disc label", "-o", "print-scaling=none", "-o", "media=Disc $HOME", "--", str(pdf)),
    ]


@pytest.mark.parametrize(
    ("said", "remedy"),
    [
        ("lp: Error - The printer or class does not exist.", "lpstat -e"),
        ('lp: Destination "front" is not accepting jobs.', "cupsaccept"),
        ("lp: Error - scheduler not responding.", "Start CUPS"),
        ("lp: Error - No default destination.", "lpstat -e"),
        ("lp: Something new", "lpstat -t"),
    ],
)
def test_refusal_has_cause_and_remedy(pdf, said, remedy):
    stand_in(pdf, f"sys.exit({said!r})")
    with pytest.raises(HardwareError, match=remedy) as raised:
        print_label(pdf, "front")
    assert said in str(raised.value)


def test_hung_program(pdf):
    stand_in(pdf, "signal.pause()")
    with pytest.raises(HardwareError, match="did not take the label"):
        print_label(pdf, "front", timeout=0.2)


def test_cups_is_not_installed(pdf):
    with pytest.raises(HardwareError, match="cups-client"):
        print_label(pdf, "front")


def test_label_is_gone(pdf):
    with pytest.raises(HardwareError, match="not there"):
        print_label(pdf.with_name("gone.pdf"), "front")
