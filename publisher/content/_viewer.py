"""The viewer's files, and DISC.JS: the index that it reads in place of a DICOM parser."""

import functools
import json
import zlib
from importlib import resources

from publisher import __version__
from publisher.content._outline import Outline, PatientPart, StackPart, StudyPart
from publisher.content._stacks import Slide
from publisher.content._templates import plain
from publisher.media._disc import DiscFacts, DiscFile

FOLDER = "VIEWER"


def viewer_files(facts: DiscFacts, dicomdir: bytes, outline: Outline) -> list[DiscFile]:
    index = _Index()
    notes = [plain(note) for note in facts.notes]
    if facts.total > 1:
        notes.insert(0, f"This is disc {facts.number} of {facts.total}. More is on the others.")
    if facts.deidentified:
        notes.append("This disc is de-identified: the name and ID shown are not a real patient's.")
    maker = f", made by {plain(facts.facility.name)}" if facts.facility.name else ""
    disc = {
        "id": facts.disc_id,
        "about": f"Disc {facts.disc_id}{maker} with discpub {__version__}.",
        "home": facts.web_content,
        "notes": notes,
        "dicomdir": {"size": len(dicomdir), "crc": zlib.crc32(dicomdir)},
        "patients": [index.patient(patient) for patient in outline.patients],
        "files": index.files,
    }
    # ASCII, because a script on file:// has no declared encoding.
    text = json.dumps(disc, separators=(",", ":"))
    script = f'"use strict";\nconst DISC = {text};\nDISC.views = [{",".join(index.views)}];\n'
    return [*_program(), DiscFile(f"{FOLDER}/DISC.JS", script.encode("ascii"))]


@functools.cache
def _program() -> tuple[DiscFile, ...]:
    files = resources.files("publisher.content").joinpath("viewer").iterdir()
    return tuple(
        DiscFile(f"{FOLDER}/{file.name.upper()}", file.read_bytes())
        for file in sorted(files, key=lambda file: file.name)
        if file.name.endswith((".htm", ".css", ".js"))
    )


class _Index:
    """viewer/catalog.js unpacks these arrays."""

    def __init__(self) -> None:
        self.files: list[tuple[object, ...]] = []
        self.views: dict[str, int] = {}
        self._numbers: dict[str, int] = {}

    def patient(self, patient: PatientPart) -> dict[str, object]:
        return {
            "name": patient.name,
            "id": patient.id,
            "born": patient.born,
            "details": patient.details,
            "studies": [self._study(study) for study in patient.studies],
        }

    def _study(self, study: StudyPart) -> dict[str, object]:
        return {
            "title": study.title,
            "when": study.when,
            "stacks": [self._stack(part) for part in study.stacks],
            "documents": [
                {"title": d.title, "path": d.path, "kind": "PDF" if d.report.pdf else "Report"}
                for d in study.documents
            ],
            "others": study.others,
        }

    def _stack(self, part: StackPart) -> dict[str, object]:
        stack = part.stack
        picture = stack.slides[stack.start].picture
        return {
            "name": part.name,
            "title": part.title,
            "detail": part.detail,
            "count": part.count,
            "space": stack.space,
            "start": stack.start,
            "unshown": stack.unshown,
            "rate": picture.rate if picture else 1,
            "frames": [self._frame(slide) for slide in stack.slides],
        }

    def _frame(self, slide: Slide) -> tuple[object, ...]:
        file, frame = self._file(slide), slide.frame
        if frame is None:
            return file, 0, None, "", None, None
        view = self.views.setdefault(frame.view, len(self.views))
        return file, slide.frame_index, view, slide.path, frame.crc, frame.location

    def _file(self, slide: Slide) -> int:
        file_id, item, picture = slide.entry.file_id, slide.entry.item, slide.picture
        if file_id not in self._numbers:
            self._numbers[file_id] = len(self.files)
            offset, overlays = None, []
            if picture and picture.offset is not None:
                offset = len(item.header) + picture.offset
                overlays = [(len(item.header) + at, *rest) for at, *rest in picture.overlays]
            instance = item.instance
            self.files.append(
                (file_id, item.size, instance.sop_uid, instance.number, offset, overlays)
            )
        return self._numbers[file_id]
