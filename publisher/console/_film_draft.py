"""From a selection and a person's choices to films, and from those to a queued print."""

import hashlib
import json
import threading
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

from pydantic import Field, FiniteFloat

from publisher._errors import UsageError
from publisher.archive._withheld import SUSPECT
from publisher.console._accounts import Account
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._idempotency import key_reused, keyed
from publisher.console._selection import Selection, resolve
from publisher.dicom._instance import Instance
from publisher.jobs._memory import give_back
from publisher.jobs._views import Json, patient_view, timestamp
from publisher.network._identity import same_id
from publisher.network.film._page import Page
from publisher.network.film._preview import Preview
from publisher.network.film._print_store import Print, PrintState, PrintStore, Sheet, Terms
from publisher.network.film._printing import (
    Plan,
    choose_printer,
    film_settings,
    plan_films,
    preview_png,
)
from publisher.network.workflow._studies import is_arriving
from publisher.settings._film import FilmSettings

#: The rest are the printer's own, and an administrator's to set.
CHOOSABLE = tuple(k for k in FilmSettings.model_fields if k not in ("dpi", "bits", "max_films"))
_LEAST_DPI = 72
_Number = Annotated[int, Field(ge=1, le=10**6)]

#: A whole film is tens of megabytes while it is drawn.
_drawing = threading.Lock()


class FilmRequest(Selection):
    """A selection, and how to print it. What is left out follows the printer's settings."""

    patient_id: str | None = Field(
        default=None, description="Refuse unless every instance has this Patient ID."
    )
    printer: str | None = Field(default=None, description="Needed when there are several.")
    settings: dict[str, str | int | bool | None] = Field(
        default={}, description=f"Any of: {', '.join(CHOOSABLE)}."
    )
    window: tuple[FiniteFloat, FiniteFloat] | None = Field(
        default=None, description="Centre and width, in place of each grey image's own."
    )
    frames: dict[str, Annotated[tuple[_Number, ...], Field(max_length=50_000)]] = Field(
        default={}, description="By SOP Instance UID, the frames to print, from 1; else all."
    )
    films: tuple[_Number, ...] | None = Field(
        default=None, min_length=1, max_length=500, description="Only these films, from 1."
    )
    fingerprint: str = Field(
        default="", description="From a preview: refuse if the films would now be different."
    )


@dataclass(frozen=True)
class FilmDraft:
    printer: str
    instances: Sequence[Instance]
    plan: Plan
    terms: Terms
    #: Every film of the plan.
    sheets: Sequence[Sheet]
    warnings: Sequence[str]
    #: Changes with the printer, any setting, and any byte of any instance.
    fingerprint: str

    def picture(self, site: Context, who: Account, number: int, longest: int | None) -> Preview:
        """A small one is drawn small, which is many times quicker than reducing the whole film."""
        plan, first = self.plan, self.plan.film(number).first
        site.note_view(who, [(first.patient, first.study.uid)])
        if longest:
            page = Page.of(plan.settings)
            enough = max(int(longest * 25.4 / max(page.width, page.height)), _LEAST_DPI)
            update = {"dpi": min(enough, plan.settings.dpi)}
            plan = replace(plan, settings=plan.settings.model_copy(update=update))
        with _drawing:
            try:
                return preview_png(plan, number, longest)
            finally:
                give_back()


def draft_films(site: Context, wanted: FilmRequest, instances: Sequence[Instance]) -> FilmDraft:
    now = site.home.settings
    name, printer = choose_printer(now, wanted.printer)
    if unknown := wanted.settings.keys() - CHOOSABLE:
        raise UsageError(f"settings: {min(unknown)!r} is not one of: {', '.join(CHOOSABLE)}.")
    if stray := wanted.frames.keys() - {each.sop_uid for each in instances}:
        raise UsageError(f"frames: instance {min(stray)!r} is not in the selection.")
    if wanted.patient_id is not None and not all(
        same_id(each.patient.id, wanted.patient_id) for each in instances
    ):
        raise RefusedError(409, "wrong_patient", "The selection has another patient's images.")
    settings = film_settings(printer, wanted.settings)
    frames, facility = wanted.frames, now.facility.name
    plan = plan_films(instances, settings, frames=frames, window=wanted.window, facility=facility)
    uids = sorted(each.sop_uid for each in instances)
    terms = Terms(uids, settings.model_dump(), frames, wanted.window, facility)
    decisive = json.dumps([name, asdict(terms), sorted(each.sha256 for each in instances)])
    sheets = [
        Sheet(
            number,
            **patient_view(film.first.patient),
            study_uid=film.first.study.uid,
            description=film.first.study.description,
            layout="{}x{}".format(*film.grid),
            images=len(film.slots),
        )
        for number, film in enumerate(plan.films, 1)
    ]
    # A person knows an image by its numbers; its UID would fill the page.
    brief = {str(e): str(e).replace(f" ({e.instance.sop_uid})", "") for e in plan.left_out}
    warnings = [*_gaps(site, instances), *(brief.get(each, each) for each in plan.warnings)]
    if site.archive.withheld.suspects({each.study.uid for each in instances}):
        warnings.insert(0, SUSPECT)
    fingerprint = hashlib.sha256(decisive.encode()).hexdigest()[:32]
    return FilmDraft(name, instances, plan, terms, sheets, warnings, fingerprint)


def queue_print(
    site: Context, who: Account, wanted: FilmRequest, key: str | None
) -> tuple[Print, bool]:
    """The print, and whether it is new. Nothing is cataloged meanwhile."""
    store, request = PrintStore(site.archive), keyed(who, key, wanted)
    with site.database.write():
        if request and (earlier := store.for_request(request[0])):
            if earlier.request_digest != request[1]:
                raise key_reused(f"made print {earlier.id}, from another request")
            return earlier, False
        drafted = draft_films(site, wanted, resolve(site.archive, wanted))
        if wanted.fingerprint and wanted.fingerprint != drafted.fingerprint:
            message = "The patient, images or settings changed after the preview. Check it again."
            raise RefusedError(409, "changed", message)
        for number in wanted.films or ():
            drafted.plan.film(number)
        sheets = [s for s in drafted.sheets if not wanted.films or s.number in wanted.films]
        what = (drafted.printer, drafted.instances, drafted.terms, sheets, drafted.warnings)
        return store.add(*what, who.actor, request), True


def draft_view(drafted: FilmDraft) -> Json:
    return {
        "fingerprint": drafted.fingerprint,
        "printer": drafted.printer,
        "settings": _chosen(drafted.terms),
        "films": [asdict(each) for each in drafted.sheets],
        "warnings": list(drafted.warnings),
    }


def print_view(each: Print) -> Json:
    return {
        "id": each.id,
        "state": each.state.value,
        "reason": each.reason,
        "printer": each.printer,
        "ordered_by": each.actor,
        "progress": 1.0 if each.state == PrintState.DONE else each.progress,
        "settings": _chosen(each.terms),
        "films": [asdict(s) | {"state": _film_state(each, s.number)} for s in each.sheets],
        "warnings": list(each.warnings),
        "created_at": timestamp(each.created_at),
        "updated_at": timestamp(each.updated_at),
    }


def _film_state(of: Print, number: int) -> str:
    if number in of.accepted:
        return "accepted"
    if of.state in (PrintState.QUEUED, PrintState.PRINTING):
        return "waiting"
    return "in doubt" if number == of.in_doubt else "not printed"


def _chosen(terms: Terms) -> dict[str, Any]:
    return {key: terms.settings[key] for key in CHOOSABLE}


def _gaps(site: Context, instances: Sequence[Instance]) -> Iterator[str]:
    study_uids = dict.fromkeys(each.study.uid for each in instances)
    if is_arriving(site.archive, study_uids):
        yield "A study is still being received. Images that come later are not on these films."
    for uid in study_uids:
        if lacking := len(site.archive.departures(uid)):
            yield f"Study {uid} lacks {lacking} of the instances that it should have."
