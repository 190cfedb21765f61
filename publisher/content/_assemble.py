"""Everything that goes on a disc beside the DICOM files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from publisher.content import _pages, _viewer
from publisher.content._extra_folders import extra_files
from publisher.content._outline import PDF_FOLDER, Outline
from publisher.content._previews import Previews
from publisher.content._readme import readme
from publisher.media._disc import DiscFacts, DiscFile, FileSet

#: What README.TXT says of each name in the root that a disc may have.
_DESCRIPTIONS = {
    "INDEX.HTM": "The start page, for a web browser.",
    _pages.FOLDER: "Web pages with previews of the images, and reports.",
    _viewer.FOLDER: "An image viewer that runs in a web browser.",
    PDF_FOLDER: "Documents, as PDF files.",
}


def disc_content(
    facts: DiscFacts,
    file_set: FileSet | None,
    previews: Previews | None,
    extra_folders: Sequence[Path] = (),
) -> list[DiscFile]:
    """The disc's other files. It reads no image, and the same arguments give the same bytes.

    Without a File-set this is the outside of an encrypted disc, which shows nothing of a patient.
    """
    facts = replace(facts, encrypted=file_set is None)
    entries = [*file_set.kept, *file_set.entries] if file_set else []
    dicom_names = sorted({_root_name(entry.file_id) for entry in entries})
    extras = extra_files(extra_folders, taken=dicom_names)
    extra_names = list(dict.fromkeys(_root_name(file.path) for file in extras))

    files: list[DiscFile] = []
    if file_set and entries and (facts.web_content or facts.viewer):
        folder = _pages.FOLDER if facts.web_content else _viewer.FOLDER
        outline = Outline(entries, previews.renditions if previews else {}, folder)
        if facts.web_content:
            files += _pages.web_pages(facts, outline, extra_names)
        if facts.viewer:
            files += _viewer.viewer_files(facts, file_set.dicomdir, outline)
        files += [*_pages.report_pages(facts, outline), *outline.files]

    names = {_root_name(file.path) for file in files}
    layout = [
        ("DICOMDIR", "The index of the DICOM files.")
        if file_set
        else ("*.ZIP", "The images and everything else, encrypted."),
        *((name, "The original images and other DICOM files.") for name in dicom_names),
        *((name, words) for name, words in _DESCRIPTIONS.items() if name in names),
        *((name, "Added by the facility that made the disc.") for name in extra_names),
        ("SHA256.TXT", "Checksums of the other files."),
        ("README.TXT", "This file."),
    ]
    return [DiscFile("README.TXT", readme(facts, layout)), *files, *extras]


def _root_name(path: str) -> str:
    return path.partition("/")[0]
