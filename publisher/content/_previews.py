"""Everything expensive that the pages and the viewer need, made once for each instance."""

import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from publisher._errors import CancelledError, DiscpubError
from publisher._progress import Progress, unwatched
from publisher.content import _cache
from publisher.content._renderer import Task, render_batch
from publisher.content._rendition import LISTING_BYTES, Rendition
from publisher.dicom._instance import Instance
from publisher.media._record_types import record_type
from publisher.media._workers import Failed, run_in_workers

ENCAPSULATED_PDF = "1.2.840.10008.5.1.4.1.1.104.1"

#: A batch is large enough to hide the cost of a message, and small enough to share out evenly.
_BATCH_INSTANCES, _BATCH_BYTES = 32, 16 * 2**20
#: Rendering has hung when it takes longer than this, plus a second for each megabyte.
_BASE_SECONDS, _MAX_SECONDS = 120, 3600


@dataclass(frozen=True)
class Previews:
    #: By Instance.sha256. Instances that have nothing to show have none.
    renditions: Mapping[str, Rendition] = field(default_factory=dict)
    #: What has no preview, and why. They name no patient.
    warnings: Sequence[str] = ()

    def size_of(self, instance: Instance) -> int:
        """The bytes that the instance's previews, page or PDF add to a disc."""
        rendition = self.renditions.get(instance.sha256)
        return (rendition and rendition.size) or LISTING_BYTES


def render_previews(
    instances: Sequence[Instance], cache: Path, progress: Progress = unwatched
) -> Previews:
    """Raises only what `progress` raises. The result's files stay in `cache` until forgotten."""
    cache = cache.absolute()
    renditions: dict[str, Rendition] = {}
    tasks: dict[str, Task] = {}
    for count, instance in enumerate(instances):
        if not count % 256:
            progress(len(renditions), len(instances))
        if kind := _kind(instance):
            folder = _cache.entry_folder(cache, instance.sha256)
            if rendition := _cache.load(folder):
                renditions[instance.sha256] = rendition
            else:
                path, size = instance.path.absolute(), instance.explicit_size
                tasks[instance.sha256] = Task(path, instance.sha256, kind, size, folder)
    ready = len(instances) - len(tasks)
    if tasks:
        renditions |= _render(
            list(tasks.values()), cache, lambda done, _: progress(ready + done, len(instances))
        )
    progress(len(instances), len(instances))
    return Previews(renditions, _warnings(instances, renditions))


def forget_previews(cache: Path, sha256s: Iterable[str]) -> None:
    """Not while a disc that needs them is being mastered: its previews are read from the cache."""
    for sha256 in sha256s:
        shutil.rmtree(_cache.entry_folder(cache, sha256), ignore_errors=True)


def _kind(instance: Instance) -> str:
    if instance.frames:
        return "image"
    if instance.sop_class == ENCAPSULATED_PDF:
        return "pdf"
    return "report" if record_type(instance) in ("SR DOCUMENT", "KEY OBJECT DOC") else ""


def _render(tasks: list[Task], cache: Path, progress: Progress) -> dict[str, Rendition]:
    made: dict[str, Rendition] = {}

    def run(batches: list[list[Task]]) -> list[list[Task]]:
        """Returns the tasks of batches that failed as a whole, each by itself."""
        before, size = len(made), sum(map(len, batches))
        results = run_in_workers(
            render_batch,
            batches,
            timeout=_time_limit,
            progress=lambda done, total: progress(before + size * done // total, len(tasks)),
        )
        again: list[list[Task]] = []
        for batch, result in zip(batches, results, strict=True):
            if not isinstance(result, Failed):
                made.update((task.sha256, each) for task, each in zip(batch, result, strict=True))
            elif len(batch) > 1:
                again += ([task] for task in batch)
            else:
                made[batch[0].sha256] = Rendition(batch[0].folder, problem=result.reason)
        return again

    problem = ""
    try:
        # Previews show patients, so the folder is its owner's alone.
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        run(run(list(_batches(tasks))))
    except OSError as error:
        problem = f"the preview cache cannot be written: {error.strerror}"
    except CancelledError:
        raise
    except DiscpubError as error:
        problem = str(error).rstrip(".")
    return {t.sha256: made.get(t.sha256) or Rendition(t.folder, problem=problem) for t in tasks}


def _batches(tasks: list[Task]) -> Iterator[list[Task]]:
    batch: list[Task] = []
    size = 0
    for task in tasks:
        if batch and (len(batch) == _BATCH_INSTANCES or size + task.size > _BATCH_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(task)
        size += task.size
    yield batch


def _time_limit(batch: Sequence[Task]) -> float:
    return min(_BASE_SECONDS + sum(task.size for task in batch) / 10**6, _MAX_SECONDS)


def _warnings(instances: Sequence[Instance], renditions: Mapping[str, Rendition]) -> list[str]:
    """One for each cause, however many instances it struck."""
    struck: dict[str, list[str]] = {}
    for instance in instances:
        if (rendition := renditions.get(instance.sha256)) and rendition.problem:
            struck.setdefault(rendition.problem, []).append(instance.sop_uid)
    return [
        f"Instance {uids[0]}{f' (and {len(uids) - 1:,} more)' if uids[1:] else ''} "
        f"is on the disc without a full preview: {problem}."
        for problem, uids in struck.items()
    ]
