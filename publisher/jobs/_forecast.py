"""What a selection's discs will be like, from the catalog alone. Mastering has the last word."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from hardware._recorder import SECTOR, Blank, Medium
from jobprofiles._profile import Profile
from publisher._errors import HeldError
from publisher.dicom._instance import Instance
from publisher.jobs._labelling import facility
from publisher.jobs._prepare import Recipe
from publisher.jobs._stock import Stock, choose, usable, waiting_reason
from publisher.media._disc import DiscFacts
from publisher.media._plan import estimate_sectors, plan_discs
from publisher.media._profiles import KEPT_SYNTAXES

#: What previews add to images, and what the pages and the viewer add to any disc.
_PREVIEW_SHARE = 0.1
_PAGES_SECTORS = 150
#: A disc gets its ID when it is mastered.
_NO_ID_YET = "XXXXXXXXXX"


@dataclass(frozen=True)
class DiscForecast:
    instances: Sequence[Instance]
    medium: Medium
    size: int
    capacity: int


@dataclass(frozen=True)
class Forecast:
    discs: Sequence[DiscForecast] = ()
    #: Why the discs cannot be made as asked.
    problem: str = ""
    #: What the job would wait for; empty when a recorder has the right blank.
    waits_for: str = ""
    #: The titles of the recorders that have it.
    recorders: Sequence[str] = ()


def forecast(
    instances: Sequence[Instance],
    profile: Profile,
    pinned: Mapping[str, int],
    stocks: Sequence[Stock],
) -> Forecast:
    choice = choose(profile, stocks)
    if choice is None:
        return Forecast(waits_for=waiting_reason(profile, stocks, Medium.USB, 0))
    try:
        discs, problem = _plan(instances, profile, pinned, choice.whole, choice.span), ""
    except HeldError as error:
        # The unmoved split is still shown, so that the move can be taken back.
        discs = list(forecast(instances, profile, {}, stocks).discs) if pinned else []
        problem = str(error)
    if not discs:
        return Forecast(problem=problem)
    medium, size = discs[0].medium, discs[0].size
    ready = [each.title for each in usable(profile, stocks) if each.takes(medium, size)]
    waits_for = "" if ready else waiting_reason(profile, stocks, medium, size)
    return Forecast(discs, problem, waits_for, ready)


def label_facts(
    instances: Sequence[Instance], recipe: Recipe, number: int = 1, total: int = 1
) -> DiscFacts:
    profile = recipe.profile
    return DiscFacts(
        disc_id=_NO_ID_YET,
        created=datetime.now().astimezone(),
        instances=instances,
        facility=facility(recipe.settings),
        number=number,
        total=total,
        web_content=profile.web_content,
        viewer=profile.viewer,
        deidentified=profile.deidentify,
        encrypted=profile.encrypt,
    )


def _plan(
    instances: Sequence[Instance],
    profile: Profile,
    pinned: Mapping[str, int],
    whole: Sequence[Blank],
    span: Blank,
) -> list[DiscForecast]:
    kept = KEPT_SYNTAXES.get(profile.application_profile, ())
    share = _PREVIEW_SHARE if profile.web_content or profile.viewer else 0
    sizes = {
        each.sop_uid: (each.size if each.transfer_syntax in kept else each.explicit_size)
        + int(each.explicit_size * share)
        for each in instances
    }

    def measure(some: Sequence[Instance], blank: Blank = span) -> int:
        plain = estimate_sectors(some, udf=blank.medium not in (Medium.CD, Medium.USB))
        more = sum(sizes[each.sop_uid] - each.explicit_size for each in some)
        return plain + more // SECTOR + _PAGES_SECTORS * bool(share)

    def disc(some: Sequence[Instance], blank: Blank) -> DiscForecast:
        size = measure(some, blank) * SECTOR
        return DiscForecast(some, blank.medium, size, blank.sectors * SECTOR)

    for blank in whole if max(pinned.values(), default=1) == 1 else ():
        if measure(instances, blank) <= blank.sectors:
            return [disc(instances, blank)]
    if span.medium == Medium.USB:
        raise HeldError("This does not fit on the USB stick. Plug in a larger one, or select less.")
    planned = plan_discs(instances, sizes, span.sectors, measure, pinned=pinned or None)
    return [disc(each.instances, span) for each in planned]
