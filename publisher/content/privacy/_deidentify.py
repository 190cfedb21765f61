"""De-identified copies of instances, by the Basic Profile of PS3.15 Annex E."""

import io
import struct
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import AlteredError, HeldError, StorageError, UnreadableError, UsageError
from publisher._progress import Progress, unwatched
from publisher.content.privacy._cleaner import CleaningWriter, Values, text_values
from publisher.content.privacy._pseudonyms import Pseudonyms
from publisher.content.privacy._risks import is_opaque
from publisher.content.privacy._rules import EDITION
from publisher.dicom._dataset import DataSet, open_source, parse_file
from publisher.dicom._instance import Instance
from publisher.dicom._meta import file_header
from publisher.dicom._scan import hash_source, read_instance
from publisher.dicom._syntaxes import EXPLICIT_LITTLE, NATIVE_SYNTAXES, VIDEO_SYNTAXES
from publisher.dicom._writer import Writer
from publisher.media._disc import DiscInstance
from publisher.media._workers import Failed, run_in_workers

MIN_SECRET_BYTES = 16

_NAMED_IN_MESSAGE = 3
#: Hanging protocols, colour palettes and implant templates, which have no patient or study.
_NON_PATIENT_CLASSES = tuple(f"1.2.840.10008.5.1.4.{n}." for n in (38, 39, 43, 44, 45))
_BURNED_IN, _ENCAPSULATED_DOCUMENT, _METHOD_CODES = 0x00280301, 0x00420011, 0x00120064
#: Sequences that the profile would replace whole, and what the file says was done instead.
_PARTLY_KEPT = {
    0x0040A730: "Report text replaced; its codes and numbers kept",
    0x00700001: "Annotation text replaced; its graphics kept",
    0x0040B020: "Waveform annotation text replaced; its codes and numbers kept",
}


class NotDeidentifiableError(HeldError):
    """`instances` cannot be de-identified; the others can, without them."""

    def __init__(self, reason: str, instances: Sequence[Instance] = ()) -> None:
        super().__init__(reason)
        self.instances = instances


@dataclass(frozen=True, slots=True, repr=False)
class _Task:
    instance: Instance
    source: Path
    target: Path
    secret: bytes
    source_ae: str


def deidentify(
    items: Sequence[DiscInstance],
    spool: Path,
    *,
    secret: bytes,
    source_ae: str,
    progress: Progress = unwatched,
) -> list[DiscInstance]:
    """New files in `spool`, in the order of `items`. On any error none is left behind.

    The same secret gives the same UIDs and pseudonyms. Whoever has it can test a guess at the
    originals, so it must be random and stay off the disc.
    """
    if len(secret) < MIN_SECRET_BYTES:
        raise UsageError(f"De-identification needs a random secret of {MIN_SECRET_BYTES} bytes.")
    batch = uuid.uuid4().hex
    tasks = [
        _Task(
            item.instance,
            item.instance.path.absolute(),
            spool.absolute() / f"{batch}-{n}.dcm",
            secret,
            source_ae,
        )
        for n, item in enumerate(items)
    ]
    try:
        results = run_in_workers(
            _copy, tasks, timeout=_time_limit, progress=progress, fatal=(AlteredError, StorageError)
        )
        _hold_for_failures(tasks, results)
    except BaseException:
        for task in tasks:
            if task.target.exists():
                task.target.unlink()
        raise
    return [each for each in results if isinstance(each, DiscInstance)]


def _hold_for_failures(tasks: Sequence[_Task], results: Sequence[DiscInstance | Failed]) -> None:
    pairs = zip(tasks, results, strict=True)
    failed = [(task.instance, each.reason) for task, each in pairs if isinstance(each, Failed)]
    if not failed:
        return
    named = [
        f"Instance {instance.sop_uid} cannot be de-identified: {why}."
        for instance, why in failed[:_NAMED_IN_MESSAGE]
    ]
    if len(failed) > len(named):
        named.append(f"Nor can {len(failed) - len(named)} more.")
    advice = "Leave out what is named, or have it sent again uncompressed."
    raise NotDeidentifiableError(" ".join([*named, advice]), [instance for instance, _ in failed])


def _time_limit(task: _Task) -> float:
    return 300 + task.instance.size / 1e6


def _copy(task: _Task) -> DiscInstance:
    instance = task.instance
    try:
        with open_source(task.source) as source:
            # The copy gets a checksum of its own, so this is the last place to notice damage.
            if hash_source(source) == instance.sha256:
                header = _write(task, parse_file(source).root)
                return DiscInstance(read_instance(task.target), header)
            fault = "has changed since it was first read"
    except OSError as error:
        fault = f"can no longer be read ({error.strerror})"
    raise AlteredError(f"The file of instance {instance.sop_uid} {fault}. Send it again.")


def _write(task: _Task, root: DataSet) -> bytes:
    instance, names = task.instance, Pseudonyms(task.secret)
    _refuse_embedded_overlays(root)
    syntax = instance.transfer_syntax
    syntax = EXPLICIT_LITTLE if syntax in NATIVE_SYNTAXES else syntax
    header = file_header(instance.sop_class, names.uid(instance.sop_uid), syntax, task.source_ae)
    added = text_values(SOPInstanceUID=names.uid(instance.sop_uid))
    if not instance.sop_class.startswith(_NON_PATIENT_CLASSES):
        added |= _identity(names, instance) | _claim(root, instance)
    try:
        task.target.parent.mkdir(parents=True, exist_ok=True)
        with task.target.open("wb") as target:
            target.write(header)
            CleaningWriter(target, names, instance).data_set(root, added)
    except OSError as error:
        raise StorageError(
            f"A de-identified copy cannot be written in {task.target.parent}: {error.strerror}. "
            "Make room in that folder and check that it can be written to."
        ) from error
    return header


def _refuse_embedded_overlays(root: DataSet) -> None:
    """A retired form keeps an overlay in spare bits of the pixels (PS3.5 8.1.2)."""
    for group in range(0x6000_0000, 0x6020_0000, 0x2_0000):
        bits_allocated = root.integer(group | 0x0100) or 0
        if bits_allocated > 1 and group | 0x3000 not in root.elements:
            raise UnreadableError("it has an overlay inside its pixel values")


def _identity(names: Pseudonyms, instance: Instance) -> Values:
    """Set even where the original has none, so that the copies group as the originals did."""
    patient_id = names.patient(instance.patient_key)
    return text_values(
        PatientName=f"Anonymous^{patient_id}",
        PatientID=patient_id,
        StudyInstanceUID=names.uid(instance.study.uid),
        SeriesInstanceUID=names.uid(instance.series.uid),
    )


def _claim(root: DataSet, instance: Instance) -> Values:
    """What the file says was done to it (PS3.3 C.7.1.1), which is never more than was done."""
    untouched = {
        "Burnt-in text kept": root.code(_BURNED_IN).upper() == "YES",
        "Encapsulated document kept unchanged": _ENCAPSULATED_DOCUMENT in root.elements,
        "Video stream kept unchanged": instance.transfer_syntax in VIDEO_SYNTAXES,
        "Recorded or vendor content not examined": is_opaque(instance.sop_class),
    }
    identifying = [what for what, present in untouched.items() if present]
    partly = [what for tag, what in _PARTLY_KEPT.items() if any(root.items(tag))]
    method = [f"discpub: attributes by PS3.15 {EDITION} Table E.1-1", *identifying, *partly]
    if instance.frames:
        method.append("Pixel values unchanged")
    claim = text_values(
        PatientIdentityRemoved="NO" if identifying else "YES",
        DeidentificationMethod="\\".join(method),
        LongitudinalTemporalInformationModified="REMOVED",
    )
    return claim if identifying or partly else claim | {_METHOD_CODES: ("SQ", _basic_profile())}


def _basic_profile() -> bytes:
    """The profile's code (PS3.16 CID 7050), as an encoded sequence item."""
    code = text_values(
        CodeValue="113100",
        CodingSchemeDesignator="DCM",
        CodeMeaning="Basic Application Confidentiality Profile",
    )
    item = io.BytesIO()
    for tag, (vr, value) in code.items():
        Writer(item).value(tag, vr, value)
    return struct.pack("<HHI", 0xFFFE, 0xE000, item.tell()) + item.getvalue()
