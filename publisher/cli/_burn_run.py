"""One run of discpub burn, and what it tells the person who started it."""

import contextlib
import dataclasses
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from hardware._drivers import open_recorder
from hardware._orders import MEDIUM_NAMES
from hardware._recorder import SECTOR, Medium, Recorder, Report, Step
from hardware._settings import FolderSettings, RecorderSettings, SimulatedSettings
from jobprofiles._profile import Profile
from publisher._errors import DiscpubError, HeldError
from publisher._progress import Progress, unwatched
from publisher._wording import counted
from publisher.archive._audit import audit
from publisher.cli._options import actor, open_queue
from publisher.cli._terminal import Bar, megabytes, names, say, warn
from publisher.dicom._instance import Instance
from publisher.jobs._decisions import Decisions
from publisher.jobs._direct import DirectRun, Publication
from publisher.jobs._gather import Gathered, gather
from publisher.jobs._grouping import by_patient, mixed_studies
from publisher.jobs._labelling import deliver_label
from publisher.jobs._master import Layout, write
from publisher.jobs._prepare import Recipe
from publisher.jobs._spool import scratch_folder
from publisher.jobs._views import patient_view
from publisher.settings._home import Home

_FLAGS = {
    "keep": "--unconvertible keep puts what is whole on the disc as received.",
    "omit": "--unconvertible omit makes the disc without these files.",
    "split": "--split-patients makes a disc for each patient.",
    "mix": "--mix-patients lets the patients share a disc.",
    "include": "--risky include puts them on the disc, once you have looked at them.",
    "leave-out": "--risky leave-out makes the disc without them.",
}


class BurnRun:
    def __init__(
        self, home: Home, profile: Profile, decisions: Decisions, output: Path | None
    ) -> None:
        self._home, self._profile, self._decisions, self._output = home, profile, decisions, output
        self._bar = Bar()
        self._waiting_for = ""

    def run(self, paths: Sequence[Path], *, plan_only: bool, split: bool) -> None:
        # So that the scratch folder is removed, and a burner is stopped, as on Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with scratch_folder(self._home) as scratch, self._bar:
            gathered = gather(paths, scratch / "unpacked", self._bar.stage("Reading"))
            try:
                recipe = self._recipe(gathered, split)
                recorders = self._recorders(plan_only)
                run = DirectRun(recipe, recorders, scratch, self._bar.stage, self._wait)
                publications = run.plan_all(self._groups(gathered))
            except HeldError as error:
                flags = [_FLAGS[each] for each in error.choices if each in _FLAGS]
                raise DiscpubError(
                    "\n".join([str(error), "Nothing was written.", *flags])
                ) from error
            for publication in publications:
                for warning in publication.prepared.warnings:
                    warn(warning)
            if not any(each.layouts for each in publications):
                say("Every file was left out, so there is no disc.")
            for publication in publications:
                if self._profile.encrypt and not plan_only:
                    recipe = _with_new_password(recipe, publication)
                for layout in publication.layouts:
                    if plan_only:
                        self._describe(layout, layout.sectors * SECTOR, in_detail=True)
                    else:
                        self._record(run, publication, layout, recipe, scratch)

    def _recipe(self, gathered: Gathered, split: bool) -> Recipe:
        if gathered.not_dicom:
            say(f"Passed over as not DICOM: {counted(gathered.not_dicom, 'file')}.")
        if gathered.duplicates:
            say(f"Passed over {counted(gathered.duplicates, 'exact duplicate')}.")
        if not gathered.instances and not gathered.unreadable:
            raise DiscpubError("There are no DICOM instances in what you named.")
        gaps = self._unreadable(gathered) + self._displaced(gathered)
        if (mixed := mixed_studies(gathered.instances)) and not self._decisions.mix_patients:
            if not split:
                raise HeldError(_mixed_message(gathered, mixed), ("split", "mix"))
            gaps.append("A study that named several patients was divided among their discs.")
        lacks = {"gaps": tuple(gaps), "gaps_accepted": True, "doubts": tuple(gathered.source_notes)}
        decisions = self._decisions.model_copy(update=lacks)
        home = self._home
        return Recipe(self._profile, decisions, home.settings, home.labels, name=gathered.name)

    def _unreadable(self, gathered: Gathered) -> list[str]:
        if not gathered.unreadable:
            return []
        files = counted(len(gathered.unreadable), "DICOM file")
        if self._profile.unconvertible != "omit":
            raise HeldError(
                "\n".join([f"{files} cannot be read.", *gathered.unreadable]), ("omit",)
            )
        for line in gathered.unreadable:
            warn(f"Left out: {line}")
        return [f"{files} given for this recording could not be read, whoever's they were."]

    def _displaced(self, gathered: Gathered) -> list[str]:
        if not gathered.displaced:
            return []
        lines = [
            f"{gathered.name(old)} differs from {gathered.name(new)} but has its SOP Instance UID."
            for old, new in gathered.displaced
        ]
        # Within one series it is a corrected copy. Elsewhere an image would go missing.
        clash = any(old.series.uid != new.series.uid for old, new in gathered.displaced)
        if clash and self._profile.unconvertible != "omit":
            raise HeldError("\n".join(["A disc can hold each UID once.", *lines]), ("omit",))
        for line in lines:
            warn(f"Left out, as the older: {line}")
        files = counted(len(lines), "file")
        return [f"{files} with the SOP Instance UID of a newer file gave way to that one."]

    def _groups(self, gathered: Gathered) -> list[list[Instance]]:
        if self._decisions.mix_patients and gathered.instances:
            return [gathered.instances]
        return by_patient(gathered.instances, self._profile.group_by)

    def _recorders(self, plan_only: bool) -> list[Recorder]:
        home, wanted = self._home, self._profile.recorder.lower()
        settings: dict[str, RecorderSettings] = {
            name: each
            for name, each in home.settings.recorders.items()
            if wanted in ("any", name.lower())
        }
        if output := self._output and self._output.absolute():
            if self._profile.media == "usb":
                if not plan_only:
                    output.mkdir(parents=True, exist_ok=True)
                settings = {"output": FolderSettings(path=output)}
            elif self._profile.media == "dvd-ram":
                settings = {"output": SimulatedSettings(media=("dvd-ram",))}
            else:
                settings = {"output": SimulatedSettings()}
        return [
            open_recorder(name, each, output=output or home.output, state=home.state)
            for name, each in settings.items()
        ]

    def _wait(self, reason: str) -> None:
        if not (sys.stdin and sys.stdin.isatty()):
            raise DiscpubError(reason)
        if reason != self._waiting_for:
            self._waiting_for = reason
            say(f"{reason} (Ctrl-C gives up.)")

    def _describe(self, layout: Layout, size: int, in_detail: bool = False) -> None:
        facts = layout.facts
        people = [patient_view(group[0].patient) for group in by_patient(facts.instances)]
        say(
            f"Disc {facts.number} of {facts.total} for {names(people)}: "
            f"{counted(len(facts.instances), 'instance')}, {megabytes(size)} of "
            f"{megabytes(layout.capacity * SECTOR)} on {MEDIUM_NAMES[layout.medium]}, "
            f"{facts.application_profile or 'no application profile'}"
        )
        if in_detail:
            series: dict[tuple[str, str], list[Instance]] = {}
            for instance in facts.instances:
                series.setdefault((instance.study.uid, instance.series.uid), []).append(instance)
            for members in series.values():
                study, each = members[0].study, members[0].series
                words = (
                    study.date,
                    study.description,
                    each.modality,
                    f"series {each.number or '-'}",
                )
                title = " ".join(filter(None, (*words, each.description)))
                say(f"  {title}: {counted(len(members), 'instance')}")

    def _record(
        self,
        run: DirectRun,
        publication: Publication,
        layout: Layout,
        recipe: Recipe,
        scratch: Path,
    ) -> None:
        prepared = publication.prepared
        disc, warnings = write(layout, prepared, recipe, scratch, self._bar.stage)
        self._describe(layout, disc.size)
        for warning in warnings:
            warn(warning)
        subjects = {
            (each.patient, each.study.uid)
            for each in prepared.originals.values()
            if each.study.uid in disc.study_uids
        }
        recipients = self._profile.copy_recipients[: 1 if layout.folder else None]
        for number in range(1, len(recipients) + 1):
            with _signals_set(run.cancel):
                order, receipt = run.record(disc, number, self._reporter(), warn)
            self._waiting_for = ""
            read = "recorded and read back" if receipt.verified else "recorded, not read back"
            text = f"Disc {disc.id} is {read}. It is {receipt.place}"
            say(f"  {text}")
            if order.label and not receipt.labelled and order.medium != Medium.USB:
                say(f"  {deliver_label(self._home, order.label, order.token)}")
            with open_queue(self._home) as queue:
                audit(queue.database, actor(), "recorded", subjects, disc_id=disc.id, detail=text)
        order.image.unlink()

    def _reporter(self) -> Report:
        shown = ""
        progress: Progress = unwatched

        def report(step: Step) -> None:
            nonlocal shown, progress
            if (title := step.message or step.phase.capitalize()) != shown:
                shown, progress = title, self._bar.stage(title)
            if step.fraction is not None:
                progress(int(step.fraction * 1000), 1000)

        return report


def _with_new_password(recipe: Recipe, publication: Publication) -> Recipe:
    """Each patient has their own, so that none can open another's disc."""
    from publisher.content.privacy._encrypt import new_password

    password = new_password()
    if disc_ids := ", ".join(layout.facts.disc_id for layout in publication.layouts):
        say(f"Password: {password}")
        say(f"It opens {disc_ids}, and is shown only now. Keep it apart from the disc.")
    return dataclasses.replace(recipe, password=password)


@contextlib.contextmanager
def _signals_set(cancel: threading.Event) -> Iterator[None]:
    """Ctrl-C cancels the burn properly, as a robot would otherwise go on. A second one aborts."""

    def handle(*_: object) -> None:
        if cancel.is_set():
            raise KeyboardInterrupt
        threading.Thread(target=cancel.set).start()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _mixed_message(gathered: Gathered, study_uids: Sequence[str]) -> str:
    lines = []
    for uid in study_uids:
        lines.append(f"The files of study {uid} name different patients:")
        for group in by_patient(each for each in gathered.instances if each.study.uid == uid):
            patient = group[0].patient
            born = f", born {patient.birth_date}" if patient.birth_date else ""
            files = f"{counted(len(group), 'file')}, such as {gathered.name(group[0])}"
            lines.append(f"  {names([patient_view(patient)])}{born}: {files}")
    return "\n".join(lines)
