"""Rewrites one file as Explicit VR Little Endian. Runs in a worker process."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from publisher._errors import AlteredError, StorageError, UnreadableError
from publisher.dicom import _syntaxes
from publisher.dicom._dataset import DicomFile, open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._meta import file_header
from publisher.dicom._parser import PIXEL_DATA
from publisher.dicom._pixels import OFFSET_TABLE_TAGS, PIXEL_DATA_PROVIDER_URL
from publisher.dicom._scan import hash_source, read_instance
from publisher.dicom._source import Source
from publisher.dicom._writer import Writer
from publisher.media._codestreams import UnsupportedError
from publisher.media._keeping import fit_to_keep

_BUFFER = 2**18


@dataclass(frozen=True, slots=True)
class Task:
    source: Path
    sha256: str
    sop_class: str
    sop_uid: str
    #: About how large the result will be.
    size: int
    target: Path
    source_ae: str
    #: Write nothing if the compressed frames are fit to go on a disc as they are.
    may_stay: bool = False
    #: False to mend the structure only, around pixel data that stays compressed.
    decompress: bool = True


@dataclass(frozen=True, slots=True)
class Outcome:
    #: None with a problem, and when the source stays as it is.
    written: Instance | None = None
    problem: str = ""
    keepable: bool = True
    warnings: tuple[str, ...] = ()


def transcode(task: Task) -> Outcome:
    """Raises AlteredError or StorageError; whatever is wrong with the instance is an Outcome."""
    with contextlib.ExitStack() as stack:
        try:
            source = stack.enter_context(open_source(task.source))
            before = _stamp(source)
            unchanged = hash_source(source) == task.sha256
        except OSError as error:
            raise altered(task.sop_uid, f"can no longer be read ({error.strerror})") from error
        except UnreadableError as error:
            raise altered(task.sop_uid, f"can no longer be read ({error})") from error
        if unchanged:
            outcome = _attempt(task, source)
            if _stamp(source) == before:
                return outcome
        raise altered(task.sop_uid, "has changed since it was first read")


def altered(sop_uid: str, how: str) -> AlteredError:
    return AlteredError(f"The file of instance {sop_uid} {how}. Send the instance again.")


def discard(task: Task) -> None:
    with contextlib.suppress(OSError):
        task.target.unlink()


def _stamp(source: Source) -> tuple[int, int]:
    status = os.fstat(source.descriptor)
    return status.st_size, status.st_mtime_ns


def _attempt(task: Task, source: Source) -> Outcome:
    try:
        file = parse_file(source)
        if task.may_stay and fit_to_keep(file.root, file.transfer_syntax):
            return Outcome()
        warnings = _write(task, file)
        # Reading the result back is what describes it, and proves that it parses.
        written = read_instance(task.target)
        if written.defect:
            raise UnreadableError(written.defect)
    except UnreadableError as error:
        discard(task)
        return Outcome(problem=str(error), keepable=isinstance(error, UnsupportedError))
    except OSError as error:
        discard(task)
        raise StorageError(
            f"A converted instance cannot be written to {task.target.parent}: {error.strerror}. "
            "Make room there, or mend its permissions, and try again."
        ) from error
    return Outcome(written, warnings=warnings)


def _write(task: Task, file: DicomFile) -> tuple[str, ...]:
    root, syntax = file.root, file.transfer_syntax
    _check_pixels_are_understood(file)
    stays = not task.decompress and root.encapsulated
    if stays and syntax in _syntaxes.NATIVE_SYNTAXES:
        raise UnsupportedError("its transfer syntax does not name its compression")
    header = file_header(
        task.sop_class, task.sop_uid, syntax if stays else _syntaxes.EXPLICIT_LITTLE, task.source_ae
    )
    task.target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Opened for reading too, so that going back to fill in a length stays inside the buffer.
    with open(task.target, "w+b", _BUFFER) as out:
        out.write(header)
        writer = _writer(out, file, task.decompress)
        writer.data_set(root, {} if stays else dict.fromkeys(OFFSET_TABLE_TAGS))
    return (*root.parser.warnings, *writer.warnings)


def _writer(out: BinaryIO, file: DicomFile, decompress: bool) -> Writer:
    if not (decompress and (file.root.encapsulated or file.root.parser.met_encapsulated)):
        return Writer(out)
    # Here, so that numpy and the codecs are loaded only by the workers that need them.
    from publisher.media._decompress import DecompressingWriter

    return DecompressingWriter(out, file.transfer_syntax)


def _check_pixels_are_understood(file: DicomFile) -> None:
    root, syntax = file.root, file.transfer_syntax
    if syntax in _syntaxes.NATIVE_SYNTAXES or root.encapsulated:
        return
    name = _syntaxes.syntax_name(syntax)
    if PIXEL_DATA not in root.elements:
        if PIXEL_DATA_PROVIDER_URL in root.elements:
            raise UnreadableError(f"its pixel data is on a server, not in the file ({name})")
    elif syntax != _syntaxes.GE_BIG_ENDIAN_PIXELS:
        raise UnsupportedError(f"its pixel data is not laid out in a known way ({name})")
