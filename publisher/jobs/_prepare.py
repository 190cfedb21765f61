"""Turns a selection into what can go on a disc, or says which decision that needs."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jobprofiles._profile import Profile
from publisher._errors import HeldError
from publisher._progress import Progress
from publisher.archive._withheld import SUSPECT
from publisher.content._previews import Previews, render_previews
from publisher.dicom._instance import Instance
from publisher.dicom._syntaxes import syntax_name
from publisher.jobs._decisions import Decisions
from publisher.jobs._grouping import by_patient, mixed_studies
from publisher.media._convert import Converted, as_received, convert
from publisher.media._disc import DiscInstance
from publisher.media._profiles import KEPT_SYNTAXES
from publisher.settings._model import Settings

#: Gives the progress callback for a named stage of the work.
Stages = Callable[[str], Progress]

_NAMED_IN_README = 200


def _by_uid(instance: Instance) -> str:
    return f"Instance {instance.sop_uid}"


@dataclass(frozen=True)
class Recipe:
    """Everything, beside the instances, that decides what a disc is like."""

    profile: Profile
    decisions: Decisions
    settings: Settings
    site_labels: Path
    password: str = field(default="", repr=False)
    #: Names an instance to the person who asked for the disc.
    name: Callable[[Instance], str] = _by_uid


@dataclass(frozen=True)
class Prepared:
    #: Both by the SOP Instance UID on the disc, which de-identification changes.
    items: Mapping[str, DiscInstance]
    originals: Mapping[str, Instance]
    previews: Previews | None
    #: For the disc's reader.
    notes: tuple[str, ...]
    #: For whoever asked for the disc.
    warnings: tuple[str, ...]


def prepare(
    instances: Sequence[Instance], recipe: Recipe, spool: Path, preview_cache: Path, stages: Stages
) -> Prepared:
    """Raises HeldError when a person must decide. After omissions, nothing may be left."""
    profile, source_ae = recipe.profile, recipe.settings.dicom.source_ae
    remarks = _Remarks(recipe)
    _check_patients(instances, recipe.decisions)
    _check_identity(recipe.decisions, remarks)
    _check_gaps(recipe.decisions, remarks)
    if profile.deidentify:
        instances = _without_risks(instances, recipe, remarks)
    spool.mkdir(parents=True, exist_ok=True)
    converted = convert(
        instances,
        spool,
        source_ae=source_ae,
        keep_syntaxes=KEPT_SYNTAXES.get(profile.application_profile, ()),
        progress=stages("Converting"),
    )
    pairs = _apply_policy(converted, recipe, spool, remarks)
    items = [item for _, item in pairs]
    if profile.deidentify:
        pairs, items = _deidentified(pairs, recipe, spool, stages("De-identifying"), remarks)
    previews = None
    if profile.web_content or profile.viewer:
        on_disc = [item.instance for item in items]
        previews = render_previews(on_disc, preview_cache, stages("Making previews"))
        remarks.warnings += previews.warnings
    return Prepared(
        {item.instance.sop_uid: item for item in items},
        {item.instance.sop_uid: pair[0] for item, pair in zip(items, pairs, strict=True)},
        previews,
        tuple(remarks.notes),
        tuple(remarks.warnings),
    )


class _Remarks:
    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def note(self, summary: str, details: Sequence[str]) -> None:
        self.notes.append(summary)
        # A UID would lead back to the patient.
        if not self._recipe.profile.deidentify:
            self.notes += details[:_NAMED_IN_README]
            if len(details) > _NAMED_IN_README:
                self.notes.append(f"And {len(details) - _NAMED_IN_README} more.")

    def about(self, fate: str, causes: Sequence[tuple[Instance, str]]) -> None:
        if causes:
            details = [f"{_describe(each)}: {cause}" for each, cause in causes]
            self.note(f"{_count(len(causes))} {fate}.", details)
            self.warnings += [
                f"{self._recipe.name(each)} is {fate}: {cause}" for each, cause in causes
            ]


def _check_patients(instances: Sequence[Instance], decisions: Decisions) -> None:
    patients = len(by_patient(instances))
    if patients > 1 and not decisions.mix_patients:
        mixed = mixed_studies(instances)
        subject = f"The instances of study {', '.join(mixed)}" if mixed else "The selected studies"
        raise HeldError(
            f"{subject} name {patients} different patients (by ID, issuer, name and birth date). "
            "Have the sender correct and resend them, or decide how they go on discs.",
            ("split", "mix"),
        )


def _check_identity(decisions: Decisions, remarks: _Remarks) -> None:
    if not decisions.suspects:
        return
    if not decisions.identity_checked:
        heading = f"{SUSPECT} Check whose they are, or cancel the job."
        details = [f"Study {study}, step {step}." for step, study in decisions.suspects]
        raise HeldError("\n".join([heading, *details]), ("checked",))
    remarks.warnings.append(
        "A step had the wrong worklist entry. A person has checked that these are the patient's."
    )


def _check_gaps(decisions: Decisions, remarks: _Remarks) -> None:
    if decisions.gaps and not decisions.gaps_accepted:
        heading = "The disc would be incomplete. Have the rest sent, or accept it as it is."
        raise HeldError("\n".join([heading, *decisions.gaps]), ("accept",))
    if decisions.gaps:
        remarks.note("Not everything that belongs to these studies is on the disc.", decisions.gaps)
        remarks.warnings += decisions.gaps
    if decisions.doubts:
        remarks.note("These studies may not be complete.", decisions.doubts)
        remarks.warnings += decisions.doubts
    if decisions.selection:
        remarks.note("This is a selection: only part of these studies was asked for.", ())


def _without_risks(
    instances: Sequence[Instance], recipe: Recipe, remarks: _Remarks
) -> list[Instance]:
    from publisher.content.privacy._risks import risks

    found = [(risk.instance, risk.reason) for risk in risks(instances)]
    if found and recipe.decisions.risky == "hold":
        heading = f"{_count(len(found))} likely to identify the patient even when de-identified."
        lines = [f"{recipe.name(each)}: {cause}" for each, cause in found]
        raise HeldError("\n".join([heading, *lines]), ("leave-out", "include"))
    if recipe.decisions.risky == "include":
        remarks.about("included although text in it may identify the patient", found)
        return list(instances)
    remarks.about("left out of this de-identified disc", found)
    risky = {each.sop_uid for each, _ in found}
    return [each for each in instances if each.sop_uid not in risky]


def _deidentified(
    pairs: list[tuple[Instance, DiscInstance]],
    recipe: Recipe,
    spool: Path,
    progress: Progress,
    remarks: _Remarks,
) -> tuple[list[tuple[Instance, DiscInstance]], list[DiscInstance]]:
    """The pairs that could be de-identified, and the de-identified copy of each."""
    from publisher.content.privacy._deidentify import NotDeidentifiableError, deidentify

    source_ae = recipe.settings.dicom.source_ae
    while True:
        items = [item for _, item in pairs]
        try:
            secret = os.urandom(32)
            return pairs, deidentify(
                items, spool, secret=secret, source_ae=source_ae, progress=progress
            )
        except NotDeidentifiableError as error:
            failed = {each.sop_uid for each in error.instances}
            if recipe.decisions.risky != "leave-out" or not failed:
                raise HeldError(str(error), ("leave-out",)) from error
            causes = [
                (each, "it cannot be cleaned.") for each, _ in pairs if each.sop_uid in failed
            ]
            remarks.about("left out of this de-identified disc", causes)
            pairs = [pair for pair in pairs if pair[0].sop_uid not in failed]


def _apply_policy(
    converted: Sequence[Converted], recipe: Recipe, spool: Path, remarks: _Remarks
) -> list[tuple[Instance, DiscInstance]]:
    policy = recipe.profile.unconvertible
    failed = [each for each in converted if each.item is None]
    kept = [each for each in failed if each.keepable and policy == "keep"]
    omitted = [each for each in failed if not (each.keepable and policy == "keep")]
    if omitted and policy != "omit" and not recipe.decisions.omit_damaged:
        keepable = any(each.keepable for each in omitted)
        fault = "in a form that cannot be converted" if keepable else "damaged"
        lines = [f"{recipe.name(each.original)}: {each.problem}" for each in omitted]
        raise HeldError(
            "\n".join([f"{_count(len(omitted))} {fault}.", *lines]),
            ("keep", "omit") if keepable else ("omit",),
        )
    remarks.about("left out", [(each.original, each.problem) for each in omitted])
    remarks.about(
        "kept as received, which not every system can read",
        [(each.original, syntax_name(each.original.transfer_syntax)) for each in kept],
    )
    counts = Counter(warning for each in converted for warning in each.warnings)
    first = {w: each.original for each in reversed(converted) for w in each.warnings}
    for warning, count in counts.items():
        others = f" and {count - 1} more" if count > 1 else ""
        remarks.warnings.append(f"{recipe.name(first[warning])}{others}: {warning}")
    source_ae = recipe.settings.dicom.source_ae
    return [(each.original, each.item) for each in converted if each.item] + [
        (each.original, as_received(each.original, spool, source_ae)) for each in kept
    ]


def _count(number: int) -> str:
    return "1 instance is" if number == 1 else f"{number} instances are"


def _describe(instance: Instance) -> str:
    number = "" if instance.series.number is None else f" series {instance.series.number}"
    return f"{instance.series.modality}{number} instance {instance.sop_uid}".strip()
