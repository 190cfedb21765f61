"""Takes gathered files into the archive. An import never leads to an automatic disc."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from publisher._errors import UnreadableError
from publisher._progress import Progress, unwatched
from publisher.archive._archive import Archive
from publisher.archive._audit import audit
from publisher.archive._withheld import WITHHELD
from publisher.dicom._instance import Instance
from publisher.jobs._gather import Gathered


@dataclass
class Imported:
    instances: list[Instance] = field(default_factory=list)
    #: A line for each DICOM file that was not imported, with the cause.
    refused: list[str] = field(default_factory=list)


def import_files(
    archive: Archive, gathered: Gathered, actor: str, progress: Progress = unwatched
) -> Imported:
    imported = Imported(refused=list(gathered.unreadable))
    for older, newer in gathered.displaced:
        imported.refused.append(
            f"{gathered.name(older)}: has the SOP Instance UID of {gathered.name(newer)}, "
            "which is newer."
        )
    present = {each.sop_uid: each for each in archive.find(i.sop_uid for i in gathered.instances)}
    delivery = archive.import_delivery()
    try:
        for done, instance in enumerate(gathered.instances, 1):
            try:
                _check_replaces_its_own(instance, present.get(instance.sop_uid))
                if archive.withheld.bars(instance):
                    raise UnreadableError(
                        f"it is one of a step's withheld images: {WITHHELD}. See `discpub steps`."
                    )
                imported.instances.append(delivery.copy(instance))
            except UnreadableError as error:
                imported.refused.append(f"{gathered.name(instance)}: {error}")
            progress(done, len(gathered.instances))
    finally:
        delivery.close()
        _audit(archive, imported.instances, actor)
    return imported


def _check_replaces_its_own(instance: Instance, present: Instance | None) -> None:
    """Another site's file must not take an image away from one of our patients."""
    if present and present.patient_key != instance.patient_key:
        raise UnreadableError(
            "the archive has this instance under another patient. Delete that study first "
            "if this file is the right one."
        )


def _audit(archive: Archive, instances: Sequence[Instance], actor: str) -> None:
    if instances:
        audit(archive.database, actor, "imported", [(i.patient, i.study.uid) for i in instances])
