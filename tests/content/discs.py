"""Builds discs with content, by the same calls as the job runner."""

from dataclasses import replace
from datetime import UTC, datetime

from publisher.content._assemble import disc_content
from publisher.content._previews import render_previews
from publisher.dicom._scan import read_instance
from publisher.media._convert import as_received, convert
from publisher.media._disc import DiscFacts, Facility
from publisher.media._fileset import build_file_set
from publisher.media._image import write_image
from tests.support import samples

FACTS = DiscFacts(
    disc_id="D0001",
    created=datetime(2024, 3, 1, 9, 30, tzinfo=UTC),
    instances=(),
    facility=Facility("Example Hospital", "1 Example Road\nExampleton", "555 0100"),
    web_content=True,
    viewer=True,
)


def saved(folder, *datasets):
    return [samples.save(each, folder / f"{each.SOPInstanceUID}.dcm") for each in datasets]


def file_set_of(paths, folder, uid="2.25.1", **options):
    instances = [read_instance(path) for path in paths]
    converted = convert(instances, folder / "spool", source_ae="TEST", **options)
    items = [c.item or as_received(c.original, folder / "spool", "TEST") for c in converted]
    return build_file_set(items, FACTS.disc_id, uid, source_ae="TEST")


def content_of(file_set, folder, **facts):
    instances = [entry.item.instance for entry in file_set.entries]
    previews = render_previews(instances, folder / "cache")
    return disc_content(replace(FACTS, instances=instances, **facts), file_set, previews)


def master(paths, folder, uid="2.25.1", **facts):
    """The path of a disc image."""
    file_set = file_set_of(paths, folder, uid)
    files = content_of(file_set, folder, **facts)
    path = folder / "disc.iso"
    write_image(file_set, files, path, volume_id=file_set.id, created=FACTS.created, udf=False)
    return path


def by_path(files):
    return {
        file.path: file.source if isinstance(file.source, bytes) else file.source.read_bytes()
        for file in files
    }
