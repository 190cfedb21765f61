"""Real files from many vendors, judged by a program that shares no code or decoder with us."""

import json
import os
import subprocess
from pathlib import Path

import data_store
import pydicom

from publisher._errors import NotDicomError, UnreadableError
from publisher.dicom._scan import read_instance
from publisher.media._convert import convert
from tests.media.converting import file_bytes
from tests.support.tools import ROOT, missing

UNSOUND = {
    "MR_truncated.dcm": "cut short",
    "rtplan_truncated.dcm": "cut short",
    "emri_small_jpeg_2k_lossless_too_short.dcm": "cut short",
    "JPEG2000-embedded-sequence-delimiter.dcm": "damaged",
    "DICOMDIR-empty.dcm": "DICOMDIR",
    "no_meta.dcm": "not a DICOM file",
    "UN_sequence.dcm": "no SOP Class UID",
    "chrSQEncoding.dcm": "no SOP Class UID",
    "chrSQEncoding1.dcm": "no SOP Class UID",
    "empty_charset_LEI.dcm": "no SOP Class UID",
    "meta_missing_tsyntax.dcm": "no SOP Class UID",
    "nested_priv_SQ.dcm": "no SOP Class UID",
    "no_meta_group_length.dcm": "no SOP Class UID",
    "priv_SQ.dcm": "no SOP Class UID",
}


def sample_files():
    folders = [Path(package.__file__).parent / "data" for package in (pydicom, data_store)]
    if more := os.environ.get("DISCPUB_FIELD_FILES"):
        folders.append(Path(more))
    return sorted(path for folder in folders for path in folder.rglob("*") if path.is_file())


def test_every_sound_sample_converts_unharmed_and_every_other_gets_a_reason(tmp_path):
    python = ROOT / ".venv-check/bin/python"
    if not python.exists():
        missing("the checker's environment")
    instances, reasons = [], {}
    for path in sample_files():
        try:
            instances.append(read_instance(path))
        except UnreadableError as error:
            if path.suffix == ".dcm" or not isinstance(error, NotDicomError):
                reasons[path.name] = str(error)

    pairs = []
    for number, result in enumerate(convert(instances, tmp_path, source_ae="TEST")):
        if result.item is None:
            reasons[result.original.path.name] = result.problem
            continue
        assert result.item.instance.verbatim
        assert abs(result.original.explicit_size - result.item.size) < 400 + result.item.size / 50
        copy = result.item.instance.path
        if copy == result.original.path:
            copy = tmp_path / str(number)
            copy.write_bytes(file_bytes(result.item))
        pairs.append((str(result.original.path), str(copy)))
    assert len(pairs) > 200
    assert reasons.keys() == UNSOUND.keys()
    assert not {name: why for name, why in reasons.items() if UNSOUND[name] not in why}

    command = [python, Path(__file__).with_name("copy_judge.py")]
    judged = subprocess.run(command, input=json.dumps(pairs), capture_output=True, text=True)
    assert (judged.returncode, judged.stdout) == (0, ""), judged.stderr
    for _, copy in pairs:
        os.unlink(copy)
