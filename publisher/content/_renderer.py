"""Makes the renditions of a few instances. Runs in a worker process."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from publisher._errors import AlteredError, DiscpubError
from publisher.content import _cache
from publisher.content._attributes import Attributes
from publisher.content._display import Shader
from publisher.content._image import DicomImage
from publisher.content._pictures import MAX_FRAMES, make_picture
from publisher.content._rendition import Rendition
from publisher.content._reports import pdf_report, structured_report
from publisher.dicom._dataset import DicomFile, open_source, parse_file
from publisher.dicom._scan import hash_source
from publisher.dicom._syntaxes import DEFLATED_SYNTAXES, EXPLICIT_BIG


@dataclass(frozen=True, slots=True)
class Task:
    path: Path
    sha256: str
    #: "image", "report" or "pdf".
    kind: str
    #: Of the instance with its pixels decoded.
    size: int
    folder: Path


def render_batch(tasks: Sequence[Task]) -> list[Rendition]:
    shader = Shader()
    return [_cache.load(task.folder) or _render(task, shader) for task in tasks]


def _render(task: Task, shader: Shader) -> Rendition:
    """Only a failure that would come again is remembered."""
    try:
        with open_source(task.path) as source:
            # Otherwise another file's picture would be kept under this one's checksum for good.
            if hash_source(source) != task.sha256:
                raise AlteredError("its file has changed")
            task.folder.mkdir(exist_ok=True)
            rendition = _content(task, parse_file(source), shader)
        _cache.save(rendition)
    except OSError as error:
        return Rendition(task.folder, problem=f"a file cannot be read or written: {error.strerror}")
    except MemoryError:
        return Rendition(task.folder, problem="there is not enough memory")
    except DiscpubError as error:
        return Rendition(task.folder, problem=str(error))
    return rendition


def _content(task: Task, file: DicomFile, shader: Shader) -> Rendition:
    try:
        if task.kind == "pdf":
            return Rendition(task.folder, report=pdf_report(Attributes(file.root), task.folder))
        if task.kind == "report":
            return Rendition(task.folder, report=structured_report(Attributes(file.root)))
        image = DicomImage(file, shader)
        # The viewer reads little endian values straight from the file.
        readable = file.transfer_syntax not in (EXPLICIT_BIG, *DEFLATED_SYNTAXES)
        picture = make_picture(image, task.folder, readable=readable and image.native)
    except (OSError, MemoryError):
        raise
    except DiscpubError as error:
        return Rendition(task.folder, problem=str(error))
    except Exception as error:  # noqa: BLE001 - a preview that fails never fails the disc
        # A library's message could quote a value, and so a patient.
        return Rendition(task.folder, problem=f"it cannot be rendered ({type(error).__name__})")
    cut = image.layout.frames > MAX_FRAMES
    problem = f"only the first {MAX_FRAMES:,} frames get previews" if cut else ""
    return Rendition(task.folder, picture, problem=problem)
