"""Everything that goes on a disc beside the DICOM files."""

from collections.abc import Sequence
from pathlib import Path

from publisher.content._extra_folders import extra_files
from publisher.content._previews import Previews
from publisher.content._readme import readme
from publisher.media._disc import DiscFacts, DiscFile, FileSet


def disc_content(
    facts: DiscFacts,
    file_set: FileSet | None,
    previews: Previews | None,
    extra_folders: Sequence[Path] = (),
) -> list[DiscFile]:
    """The disc's other files. Without a File-set, the outside of an encrypted disc."""
    files = extra_files(extra_folders)
    layout = [("DICOMDIR", "The index of the DICOM files."), ("DICOM", "The DICOM files.")]
    layout = layout if file_set else [("*.ZIP", "The encrypted files.")]
    return [DiscFile("README.TXT", readme(facts, layout)), *files]
