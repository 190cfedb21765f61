"""Plans a prepared selection onto discs, and writes each disc's image and labels."""

import dataclasses
import secrets
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

from hardware._files import sync_file, sync_folder
from hardware._orders import MEDIUM_NAMES
from hardware._recorder import SECTOR, Blank, Medium
from publisher._errors import DiscpubError, HeldError
from publisher.content._assemble import disc_content
from publisher.content._previews import render_previews
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID, Instance
from publisher.dicom._meta import read_meta
from publisher.jobs import _usb
from publisher.jobs._job import Disc
from publisher.jobs._labelling import facility, label_path, make_label
from publisher.jobs._prepare import Prepared, Recipe, Stages
from publisher.jobs._stock import Choice
from publisher.media._disc import DiscFacts, DiscFile, FileSet
from publisher.media._existing import read_file_set
from publisher.media._fileset import build_file_set
from publisher.media._image import image_sectors, most_sectors, write_image
from publisher.media._plan import plan_discs
from publisher.media._profiles import profile_for, profile_met

# Crockford's base 32: nothing that can be misread from a label.
_ID_LETTERS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
#: Stands in for a disc's number while the number of discs is still unknown: never shorter.
_WIDEST = 9999


class OversizedError(DiscpubError):
    """More than one disc would be needed, and only one may be made."""


@dataclass(frozen=True)
class Layout:
    """One disc, worked out but not yet written."""

    facts: DiscFacts
    medium: Medium
    file_set: FileSet
    extras: Sequence[DiscFile]
    #: Of an encrypted disc: what lies beside the ZIP files, which hold `file_set` and `extras`.
    outside: Sequence[DiscFile]
    capacity: int
    folder: Path | None

    @cached_property
    def sectors(self) -> int:
        udf = _wants_udf(self.medium)
        if not self.facts.encrypted:
            return image_sectors(self.file_set, self.extras, udf=udf)
        from publisher.content.privacy._encrypt import encrypted_sizes

        # Beside its data each ZIP file costs directory entries and a checksum line.
        zips = encrypted_sizes(self.file_set, self.extras).values()
        return image_sectors(None, self.outside, udf=udf) + sum(size // SECTOR + 4 for size in zips)

    def fits(self) -> bool:
        """The exact size costs as much as laying the image out, and is seldom needed."""
        if not self.facts.encrypted and most_sectors(self.file_set, self.extras) <= self.capacity:
            return True
        return self.sectors <= self.capacity


def image_path(folder: Path, disc_id: str) -> Path:
    # Not "*.iso": that name is for finished discs.
    return folder / f"{disc_id}.image"


def file_set_uid_of(disc_id: str) -> str:
    # Of one length always, so that a disc is the size that it was measured at.
    derived = uuid.uuid5(uuid.NAMESPACE_OID, IMPLEMENTATION_CLASS_UID + disc_id)
    return f"2.25.{derived.int | 1 << 127}"


def plan(
    prepared: Prepared, recipe: Recipe, choice: Choice, now: datetime, preview_cache: Path
) -> list[Layout]:
    """One disc on the first medium that fits, else several. Reads no instance data."""
    planner = _Planner(prepared, recipe, now, choice.folder, preview_cache)
    instances = [item.instance for item in prepared.items.values()]
    previews = prepared.previews
    sizes = {
        uid: item.size + (previews.size_of(item.instance) if previews else 0)
        for uid, item in prepared.items.items()
    }
    moved = recipe.decisions.pinned
    pinned = {
        each.series.uid: moved[series_uid]
        for each in instances
        if (series_uid := prepared.originals[each.sop_uid].series.uid) in moved
    }
    least = sum(item.size for item in prepared.items.values()) if choice.folder is None else 0
    for blank in choice.whole if max(pinned.values(), default=1) == 1 else ():
        if least <= blank.sectors * SECTOR:
            layout = planner.lay_out(instances, blank, 1, 1)
            if layout.fits():
                return [layout]
    blank = choice.span
    if blank.medium == Medium.USB:
        needed, room = sum(sizes.values()) / 1e6, blank.sectors * SECTOR / 1e6
        raise HeldError(
            f"The USB stick has room for {room:.0f} MB, and over {needed:.0f} MB are needed. "
            "Plug in a larger one and try again."
        )

    if not recipe.decisions.allow_spanning:
        raise OversizedError(
            f"It does not fit one {MEDIUM_NAMES[blank.medium]}, and may not be split."
        )

    def measure(some: Sequence[Instance]) -> int:
        return planner.lay_out(some, blank, _WIDEST, _WIDEST).sectors

    discs = plan_discs(instances, sizes, blank.sectors, measure, pinned=pinned or None)
    return [planner.lay_out(d.instances, blank, n, len(discs)) for n, d in enumerate(discs, 1)]


class _Planner:
    def __init__(
        self, prepared: Prepared, recipe: Recipe, now: datetime, folder: Path | None, cache: Path
    ) -> None:
        self._prepared, self._recipe, self._now, self._folder = prepared, recipe, now, folder
        self._existing = read_file_set(folder) if folder else None
        self._previews = prepared.previews
        self._ours = False
        self._notes = prepared.notes
        present = _usb.survey(folder, self._existing) if folder else _usb.Present()
        added = [item.instance for item in prepared.items.values()]
        self._alone = not (self._existing or present.images)
        if recipe.profile.encrypt and not self._alone:
            raise HeldError("An encrypted recording needs an empty USB stick. Plug one in.")
        if folder and not recipe.decisions.mix_patients:
            _usb.check_patients(present, added, recipe.profile.deidentify)
        if folder and self._existing:
            self._notes += _usb.earlier_notes(folder)
            directory = next(p for p in folder.iterdir() if p.name.upper().startswith("DICOMDIR"))
            self._ours = read_meta(directory).implementation_class == IMPLEMENTATION_CLASS_UID
            if self._previews:
                self._previews = render_previews([*present.listed, *added], cache)

    def lay_out(
        self, instances: Sequence[Instance], blank: Blank, number: int, total: int
    ) -> Layout:
        profile, existing = self._recipe.profile, self._existing
        decisions, disc_id = self._recipe.decisions, _new_id()
        file_set = build_file_set(
            [self._prepared.items[each.sop_uid] for each in instances],
            decisions.file_set_id or disc_id,
            (decisions.file_set_uid if number in (1, _WIDEST) else "") or file_set_uid_of(disc_id),
            source_ae=self._recipe.settings.dicom.source_ae,
            application_profile=profile_for(blank.medium, profile.application_profile),
            existing=existing,
        )
        items = [entry.item for entry in (*file_set.kept, *file_set.entries)]
        facts = DiscFacts(
            disc_id=disc_id,
            created=self._now,
            instances=[item.instance for item in items],
            facility=facility(self._recipe.settings),
            number=number,
            total=total,
            application_profile=profile_met(blank.medium, profile.application_profile, items),
            web_content=profile.web_content,
            viewer=profile.viewer,
            deidentified=profile.deidentify and self._alone,
            notes=self._notes,
        )
        extras = disc_content(facts, file_set, self._previews, profile.extra_folders)
        if decisions.dicom_only:
            extras = [each for each in extras if facts.notes and each.path == "README.TXT"]
        outside: list[DiscFile] = []
        if profile.encrypt:
            notes = ("Read the README.TXT inside the ZIP file too.",) if facts.notes else ()
            facts = dataclasses.replace(facts, encrypted=True, application_profile="", notes=notes)
            outside = disc_content(facts, None, None)
            outside += self._set_aside(outside)
        else:
            extras += self._set_aside(extras)
        return Layout(facts, blank.medium, file_set, extras, outside, blank.sectors, self._folder)

    def _set_aside(self, extras: Sequence[DiscFile]) -> list[DiscFile]:
        return _usb.set_aside(self._folder, extras, self._ours) if self._folder else []


def write(
    layout: Layout, prepared: Prepared, recipe: Recipe, folder: Path, stages: Stages, job: int = 0
) -> tuple[Disc, list[str]]:
    """Write a disc's image and its copies' labels into `folder`. Also returns warnings."""
    facts = layout.facts
    which = f" {facts.number} of {facts.total}" if facts.total > 1 else ""
    file_set, extras, zips = layout.file_set, layout.extras, []
    with ThreadPoolExecutor(1, "labels") as pool:
        labelled = pool.submit(_write_labels, facts, recipe, folder)
        if facts.encrypted:
            from publisher.content.privacy._encrypt import encrypt

            zips = encrypt(file_set, extras, folder, recipe.password, stages(f"Encrypting{which}"))
            extras = [*layout.outside, *zips]
        replaces = _usb.replaced_files(layout.folder, extras) if layout.folder else {}
        image = write_image(
            None if facts.encrypted else file_set,
            extras,
            image_path(folder, facts.disc_id),
            volume_id=facts.disc_id if layout.folder else file_set.id,
            created=facts.created,
            udf=_wants_udf(layout.medium),
            progress=stages(f"Writing image{which}"),
        )
        warnings = labelled.result()
    for each in zips:
        if isinstance(each.source, Path):
            each.source.unlink()
    if image.size > layout.capacity * SECTOR:
        raise DiscpubError("A file changed while the disc was mastered, and now it does not fit.")
    _sync(folder, facts.disc_id)
    originals = [
        prepared.originals[e.sop_uid] for e in facts.instances if e.sop_uid in prepared.items
    ]
    disc = Disc(
        id=facts.disc_id,
        job=job,
        number=facts.number,
        total=facts.total,
        medium=layout.medium,
        application_profile=facts.application_profile,
        size=image.size,
        sha256=image.sha256,
        instances=len(originals),
        study_uids=tuple(dict.fromkeys(each.study.uid for each in originals)),
        replaces=replaces,
        folder=str(layout.folder or ""),
    )
    return disc, warnings


def _sync(folder: Path, disc_id: str) -> None:
    """Make a disc's image and labels survive power loss.

    Mastering again gives other disc IDs, so an image that went with the power would waste the
    discs of its set that are burned already.
    """
    for path in folder.glob(f"{disc_id}*"):
        sync_file(path)
    for each in (folder, *folder.parents[:2]):
        sync_folder(each)


def _write_labels(facts: DiscFacts, recipe: Recipe, folder: Path) -> list[str]:
    warnings: list[str] = []
    made: dict[str, bytes] = {}
    for number, recipient in enumerate(recipe.profile.copy_recipients, 1):
        if recipient not in made:
            label = make_label(facts, recipe, recipient)
            made[recipient] = label.png
            warnings += label.warnings
        label_path(folder, facts.disc_id, number).write_bytes(made[recipient])
    return list(dict.fromkeys(warnings))


def _new_id() -> str:
    return "".join(secrets.choice(_ID_LETTERS) for _ in range(10))


def _wants_udf(medium: Medium) -> bool:
    return medium not in (Medium.CD, Medium.USB)
