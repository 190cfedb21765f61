"""An order for discs: what it would make, and making it a job once."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from jobprofiles._profile import Profile
from publisher._errors import UsageError
from publisher.console._accounts import Account
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._idempotency import digest_of, key_reused, own_key
from publisher.console._section import Body
from publisher.console._selection import Selection, resolve, still_receiving
from publisher.dicom._instance import Instance, Patient
from publisher.jobs._decisions import Decisions
from publisher.jobs._forecast import DiscForecast, Forecast, forecast, label_facts
from publisher.jobs._grouping import by_patient
from publisher.jobs._job import Job
from publisher.jobs._labelling import make_label
from publisher.jobs._prepare import Recipe
from publisher.jobs._site import adjusted
from publisher.jobs._views import Json, patient_view
from publisher.labels._model import Label
from publisher.network._identity import same_id

_LABEL_DPI = 150
_DECISIONS = {"mix_patients", "pinned", "label_title", "label_note", "label_studies"}


class ForPatient(Body):
    patient_id: str | None = Field(
        default=None, description="Refuse the order unless every instance has this Patient ID."
    )


class Terms(ForPatient):
    """How to record. What is left out follows the profile."""

    profile: str = "DEFAULT"
    media: str | None = Field(default=None, description="auto, cd, dvd, dvd-dl, dvd-ram or usb.")
    copies: int | None = None
    recorder: str | None = None
    priority: int | None = None
    encrypt: bool = Field(default=False, description="Encrypt, even if the profile does not.")
    label_title: str = Field(default="", max_length=80)
    label_note: str = Field(default="", max_length=160)
    mix_patients: bool = Field(default=False, description="Let several patients share a disc.")


class Order(Terms, Selection):
    """A selection, and how to record it. What is left out follows the profile."""

    label_studies: dict[str, Annotated[str, Field(max_length=120)]] = Field(
        default={}, description="By Study Instance UID: words in place of its description."
    )
    pinned: dict[str, Annotated[int, Field(ge=1, le=999)]] = Field(
        default={}, description="The disc number for each Series Instance UID that is moved."
    )
    accept_receiving: bool = Field(
        default=False, description="Record what has come of a study that is still being received."
    )
    fingerprint: str = Field(
        default="", description="From a preview: refuse the order if anything has changed since."
    )


@dataclass(frozen=True)
class Draft:
    profile_name: str
    recipe: Recipe
    instances: Sequence[Instance]
    #: Each patient's instances.
    people: Sequence[Sequence[Instance]]
    #: The UIDs of the studies that are not complete yet.
    receiving: Sequence[str]
    #: Changes with the profile, and with any byte of any instance, so with any patient.
    fingerprint: str

    def forecast(self, site: Context) -> Forecast:
        stocks = site.core.runner.board.stocks()
        return forecast(self.instances, self.recipe.profile, self.recipe.decisions.pinned, stocks)

    def label(self, discs: Sequence[DiscForecast], number: int = 1) -> Label:
        if not 1 <= number <= (total := len(discs) or 1):
            raise UsageError(f"There is no disc {number}: this order makes {total}.")
        on_disc = discs[number - 1].instances if discs else self.instances
        facts = label_facts(on_disc, self.recipe, number, total)
        return make_label(facts, self.recipe, self.recipe.profile.copy_recipients[0], _LABEL_DPI)


def profile_for(site: Context, terms: Terms) -> tuple[str, Profile, Profile]:
    """The profile's name, the profile, and the profile as these terms change it."""
    name, named = site.core.profiles.named(terms.profile)
    changes = terms.model_dump(include={"media", "copies", "recorder", "priority"})
    changes["encrypt"] = terms.encrypt or None
    return name, named, adjusted(site.home, named, changes, "Order")


def check_patient_id(order: ForPatient, patients: Iterable[Patient]) -> None:
    given = order.patient_id
    if given is not None and {same_id(each.id, given) for each in patients} != {True}:
        message = "What is selected has another Patient ID than the order. Check both."
        raise RefusedError(409, "wrong_patient", message)


def check_mixing(terms: Terms, people: int) -> None:
    if people > 1 and not terms.mix_patients:
        message = f"These are {people} different patients. Order each alone, or "
        raise RefusedError(409, "several_patients", message + "confirm that they share a disc.")


def draft(site: Context, order: Order) -> Draft:
    name, named, profile = profile_for(site, order)
    instances = resolve(site.archive, order)
    check_patient_id(order, (each.patient for each in instances))
    series = {each.series.uid for each in instances}
    if unknown := order.pinned.keys() - series:
        raise UsageError(f"Series {min(unknown)!r} is moved to a disc, but is not selected.")
    if unknown := order.label_studies.keys() - {each.study.uid for each in instances}:
        raise UsageError(f"Study {min(unknown)!r} is worded for the label, but is not selected.")
    decisions = Decisions(**order.model_dump(include=_DECISIONS))
    seen = [named.model_dump_json(), *sorted(each.sha256 for each in instances)]
    return Draft(
        name,
        Recipe(profile, decisions, site.home.settings, site.home.labels),
        instances,
        by_patient(instances),
        still_receiving(site.archive, instances),
        hashlib.sha256(" ".join(seen).encode()).hexdigest(),
    )


def place(site: Context, who: Account, order: Order, key: str | None) -> tuple[Job, bool]:
    """The job, and whether it is new."""

    def submit(request_key: str | None) -> Job:
        drafted = draft(site, order)
        _check(site, order, drafted)
        return site.queue.submit(
            drafted.instances,
            drafted.profile_name,
            drafted.recipe.profile,
            who.actor,
            decisions=drafted.recipe.decisions,
            request_key=request_key,
        )

    return once(site, who, key, order.model_dump_json(exclude_defaults=True), submit)


def once(
    site: Context, who: Account, key: str | None, request: str, make: Callable[[str | None], Job]
) -> tuple[Job, bool]:
    """Make a job unless this key has made it already. Nothing is cataloged meanwhile."""
    with site.database.write():
        if earlier := earlier_job(site, who, key, request):
            return earlier, False
        request_key = own_key(who, key)
        if request_key:
            _note(site, request_key, request)
        return make(request_key), True


def earlier_job(site: Context, who: Account, key: str | None, request: str) -> Job | None:
    request_key = own_key(who, key)
    if not (request_key and (earlier := site.queue.jobs.for_request(request_key))):
        return None
    if _noted(site, request_key) != digest_of(request):
        raise key_reused(f"made job {earlier.id}, which is another order")
    return earlier


def is_repeat(site: Context, request_key: str, request: str) -> bool:
    """For what makes no job. Call it in the transaction that carries the request out."""
    noted = _noted(site, request_key)
    if noted not in ("", digest_of(request)):
        raise key_reused("belongs to another request")
    _note(site, request_key, request)
    return bool(noted)


def _note(site: Context, request_key: str, request: str) -> None:
    with site.database.write() as db:
        db.execute("REPLACE INTO order_digests VALUES (?, ?)", (request_key, digest_of(request)))


def _noted(site: Context, request_key: str) -> str:
    with site.database.read() as db:
        rows = db.execute("SELECT digest FROM order_digests WHERE request_key = ?", (request_key,))
        return "".join(digest for (digest,) in rows)


def preview_view(drafted: Draft, expected: Forecast) -> Json:
    return {
        "fingerprint": drafted.fingerprint,
        "patients": [patient_view(each[0].patient) for each in drafted.people],
        "instances": len(drafted.instances),
        "receiving": list(drafted.receiving),
        "problem": expected.problem,
        "waits_for": expected.waits_for,
        "recorders": list(expected.recorders),
        "discs": [
            {
                "number": number,
                "medium": disc.medium.value,
                "size": disc.size,
                "capacity": disc.capacity,
                "series": _series_views(disc.instances),
            }
            for number, disc in enumerate(expected.discs, 1)
        ],
    }


def _series_views(instances: Sequence[Instance]) -> list[Json]:
    counts: Counter[tuple[str, str]] = Counter()
    sizes: Counter[tuple[str, str]] = Counter()
    examples = {}
    for each in instances:
        key = (each.study.uid, each.series.uid)
        counts[key] += 1
        sizes[key] += each.explicit_size
        examples[key] = each
    return [
        {
            "study_uid": each.study.uid,
            "series_uid": each.series.uid,
            "number": each.series.number,
            "modality": each.series.modality,
            "description": each.series.description,
            "instances": counts[key],
            "size": sizes[key],
        }
        for key, each in sorted(
            examples.items(), key=lambda e: (e[1].study.date, e[0][0], e[1].series.number or 0)
        )
    ]


def _check(site: Context, order: Order, drafted: Draft) -> None:
    if order.fingerprint and order.fingerprint != drafted.fingerprint:
        message = "The patient, images or profile changed after the preview. Check it again."
        raise RefusedError(409, "changed", message)
    check_mixing(order, len(drafted.people))
    if drafted.receiving and not order.accept_receiving:
        message = "A study is still being received. Wait, or accept a disc of what has come."
        raise RefusedError(409, "receiving", message)
    if order.pinned and (problem := drafted.forecast(site).problem):
        raise RefusedError(409, "does_not_fit", problem)
