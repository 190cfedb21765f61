"""Everything expensive that the pages and the viewer need, made once for each instance."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from publisher._progress import Progress, unwatched
from publisher.dicom._instance import Instance


@dataclass(frozen=True)
class Previews:
    warnings: Sequence[str] = ()

    def size_of(self, instance: Instance) -> int:
        return 0


def render_previews(
    instances: Sequence[Instance], cache: Path, progress: Progress = unwatched
) -> Previews:
    progress(len(instances), len(instances))
    return Previews()


def forget_previews(cache: Path, sha256s: Iterable[str]) -> None:
    for sha256 in sha256s:
        (cache / sha256).unlink(missing_ok=True)
