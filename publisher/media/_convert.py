"""Brings instances into the form in which they go on a disc."""

import dataclasses
import os
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import AlteredError, StorageError, UnreadableError
from publisher._progress import Progress, unwatched
from publisher.dicom._dictionary import uid_name
from publisher.dicom._instance import Instance
from publisher.dicom._meta import file_header
from publisher.dicom._syntaxes import EXPLICIT_LITTLE, VIDEO_SYNTAXES, syntax_name
from publisher.media._disc import DiscInstance
from publisher.media._transcode import Outcome, Task, altered, discard, transcode
from publisher.media._workers import Failed, run_in_workers

#: A conversion has hung when it takes longer than this, plus a second for each megabyte.
BASE_SECONDS = 120
_MAX_TIMED_MEGABYTES = 4300
#: Where the elements after the group length start, in a header of ours.
_AFTER_GROUP_LENGTH = 144
_AS_IT_IS = Outcome()


@dataclass(frozen=True, slots=True)
class Converted:
    original: Instance
    #: None when the instance cannot be converted; `problem` then says why.
    item: DiscInstance | None
    problem: str = ""
    #: An unconvertible instance is whole, as far as can be told, and may go on as received.
    keepable: bool = True
    warnings: tuple[str, ...] = ()


def convert(
    instances: Sequence[Instance],
    spool: Path,
    *,
    source_ae: str,
    keep_syntaxes: Collection[str] = (),
    progress: Progress = unwatched,
) -> list[Converted]:
    """Each instance as Explicit VR Little Endian, or in its own syntax if that is to be kept.

    Raises AlteredError or StorageError, and then leaves nothing of its own in `spool`.
    """
    results: dict[int, Converted] = {}
    tasks: dict[int, Task] = {}
    batch = uuid.uuid4().hex[:12]
    for index, instance in enumerate(instances):
        syntax = instance.transfer_syntax
        if instance.defect:
            results[index] = Converted(instance, None, instance.defect, keepable=False)
        elif instance.verbatim and syntax == EXPLICIT_LITTLE:
            results[index] = _converted(instance, _AS_IT_IS, source_ae)
        elif syntax in VIDEO_SYNTAXES and instance.frames and syntax not in keep_syntaxes:
            problem = f"it is video ({syntax_name(syntax)}), which is not decompressed"
            results[index] = Converted(instance, None, problem)
        else:
            target = spool.absolute() / f"{batch}-{index:06}.dcm"
            tasks[index] = _task(instance, target, source_ae, may_stay=syntax in keep_syntaxes)

    def report(done: int, _: int) -> None:
        progress(len(instances) - len(tasks) + done, len(instances))

    report(0, 0)
    try:
        outcomes = run_in_workers(
            transcode,
            tasks.values(),
            timeout=_time_limit,
            progress=report,
            fatal=(AlteredError, StorageError),
        )
    except BaseException:
        for task in tasks.values():
            discard(task)
        raise
    for (index, task), outcome in zip(tasks.items(), outcomes, strict=True):
        if isinstance(outcome, Failed):
            discard(task)
            outcome = Outcome(problem=f"it could not be converted: {outcome.reason}")
        results[index] = _converted(instances[index], outcome, source_ae)
    return [results[index] for index in range(len(instances))]


def as_received(instance: Instance, spool: Path, source_ae: str) -> DiscInstance:
    """The instance with its pixel data as it came, for the `keep` policy.

    Faults in the structure around compressed pixel data are mended in a copy in `spool`.
    """
    if instance.defect:
        raise UnreadableError(f"Instance {instance.sop_uid} cannot be kept: {instance.defect}.")
    if not instance.verbatim and instance.frames:
        task = _task(instance, spool.absolute() / f"{uuid.uuid4().hex}.dcm", source_ae)
        outcome = transcode(dataclasses.replace(task, decompress=False))
        if item := _converted(instance, outcome, source_ae).item:
            return item
    return _untouched(instance, source_ae)


def _task(instance: Instance, target: Path, source_ae: str, may_stay: bool = False) -> Task:
    return Task(
        source=instance.path.absolute(),
        sha256=instance.sha256,
        sop_class=instance.sop_class,
        sop_uid=instance.sop_uid,
        size=instance.explicit_size,
        target=target,
        source_ae=source_ae,
        may_stay=may_stay and instance.verbatim,
    )


def _time_limit(task: Task) -> float:
    return BASE_SECONDS + min(task.size // 10**6, _MAX_TIMED_MEGABYTES)


def _converted(original: Instance, outcome: Outcome, source_ae: str) -> Converted:
    if outcome.problem:
        return Converted(original, None, outcome.problem, outcome.keepable)
    warnings = outcome.warnings
    if not original.frames and "Image Storage" in uid_name(original.sop_class):
        # All that shows of a file that was cut between two elements, or stripped on purpose.
        warnings += ("it is an image without pixel data",)
    if outcome.written is None:
        return Converted(original, _untouched(original, source_ae), warnings=warnings)
    written = dataclasses.replace(
        outcome.written, patient=original.patient, study=original.study, series=original.series
    )
    header = file_header(written.sop_class, written.sop_uid, written.transfer_syntax, source_ae)
    return Converted(original, DiscInstance(written, header), warnings=warnings)


def _untouched(instance: Instance, source_ae: str) -> DiscInstance:
    """With the file's own header if we wrote that one: the disc's file is then the archive's."""
    header = file_header(instance.sop_class, instance.sop_uid, instance.transfer_syntax, source_ae)
    if len(header) < instance.data_offset <= len(header) + 48:
        # Ours differs only by the sending and receiving AE titles at its end.
        try:
            descriptor = os.open(instance.path, os.O_RDONLY)
            try:
                own = os.read(descriptor, instance.data_offset)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise altered(instance.sop_uid, f"can no longer be read ({error.strerror})") from error
        rest = own[len(header) :]
        if (
            own[:140] == header[:140]
            and int.from_bytes(own[140:144], "little") == len(own) - _AFTER_GROUP_LENGTH
            and own[_AFTER_GROUP_LENGTH : len(header)] == header[_AFTER_GROUP_LENGTH:]
            and rest[:4] in (b"\2\0\x17\0", b"\2\0\x18\0")
        ):
            header = own
    return DiscInstance(instance, header)
