"""Rewrites one file as Explicit VR Little Endian. Runs in a worker process."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import AlteredError, StorageError, UnreadableError
from publisher.dicom._dataset import DataSet, DicomFile, open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._meta import file_header
from publisher.dicom._scan import hash_source, read_instance
from publisher.dicom._syntaxes import EXPLICIT_LITTLE, NATIVE_SYNTAXES
from publisher.dicom._writer import Writer


@dataclass(frozen=True, slots=True)
class Task:
    source: Path
    sha256: str
    sop_class: str
    sop_uid: str
    size: int
    target: Path
    source_ae: str
    may_stay: bool = False
    decompress: bool = True


@dataclass(frozen=True, slots=True)
class Outcome:
    written: Instance | None = None
    problem: str = ""
    keepable: bool = True
    warnings: tuple[str, ...] = ()


def transcode(task: Task) -> Outcome:
    with open_source(task.source) as source:
        file = parse_file(source)
        if file.root.encapsulated:
            return Outcome(problem="its pixel data is compressed")
        task.target.parent.mkdir(parents=True, exist_ok=True)
        with open(task.target, "wb") as out:
            out.write(file_header(task.sop_class, task.sop_uid, EXPLICIT_LITTLE, task.source_ae))
            Writer(out).data_set(file.root)
    return Outcome(read_instance(task.target))
