"""Puts generated data sets into an archive, as an association would."""

import tempfile
from pathlib import Path

from publisher.dicom._scan import read_instance
from tests.support import samples


def store(archive, *datasets, title="AUTO", delivery=None):
    """The stored instances. Without a `delivery`, the association ends afterwards."""
    through = delivery or archive.intake.open("MODALITY", title)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file"
        stored = [through.copy(read_instance(samples.save(each, path))) for each in datasets]
    if not delivery:
        through.close()
    return stored
