"""Chooses a medium from what the recorders have, and says what they lack."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hardware._orders import MEDIUM_NAMES
from hardware._recorder import CAPACITY, SECTOR, Blank, Medium, Status
from jobprofiles._profile import Profile


def recorder_title(name: str, simulated: bool) -> str:
    return f"{name} (simulated)" if simulated and "simulated" not in name.lower() else name


@dataclass(frozen=True)
class Stock:
    """One recorder, as it was last seen."""

    name: str
    hand_fed: bool
    simulated: bool
    status: Status
    busy: bool = False

    @property
    def title(self) -> str:
        return recorder_title(self.name, self.simulated)

    def takes(self, medium: Medium, size: int) -> bool:
        return any(b.medium == medium and b.sectors * SECTOR >= size for b in self.status.blanks)


@dataclass(frozen=True)
class Choice:
    #: To try in this order for a single disc.
    whole: tuple[Blank, ...]
    #: For what fits none of those.
    span: Blank
    folder: Path | None = None


def usable(profile: Profile, stocks: Sequence[Stock]) -> list[Stock]:
    return [each for each in stocks if profile.recorder.lower() in ("any", each.name.lower())]


def allowed_media(profile: Profile, stocks: Sequence[Stock]) -> list[Medium]:
    if profile.media != "auto":
        return [Medium(profile.media)]
    supported = {medium for each in usable(profile, stocks) for medium in each.status.media}
    if supported == {Medium.USB}:
        return [Medium.USB]
    # The DVD application profiles cover neither CD nor DVD-RAM (PS3.11 H).
    plain = profile.application_profile == "auto"
    optical = list(CAPACITY) if plain else [Medium.DVD, Medium.DVD_DL]
    usual: list[Medium] = [each for each in optical if each in (Medium.CD, Medium.DVD)]
    return [each for each in optical if each in supported] or usual


def choose(profile: Profile, stocks: Sequence[Stock], first: str = "") -> Choice | None:
    """None when the medium is a USB stick and none is plugged in. `first` is a medium to prefer."""
    media = allowed_media(profile, stocks)
    stocks = usable(profile, stocks)
    limit = int(profile.capacity_mb * 1e6) // SECTOR if profile.capacity_mb else 2**62

    def blanks(among: Sequence[Stock]) -> list[Blank]:
        found = (b for each in among for b in each.status.blanks if b.medium in media)
        clipped = {
            Blank(b.medium, min(b.sectors, limit, CAPACITY.get(b.medium, limit))) for b in found
        }
        return sorted(clipped, key=lambda b: (b.medium != first, media.index(b.medium), b.sectors))

    if media == [Medium.USB]:
        for stock in stocks:
            for blank in blanks([stock]):
                return Choice((blank,), blank, stock.status.folder)
        return None
    at_hand = blanks(stocks)
    if unattended := blanks([each for each in stocks if not each.hand_fed]):
        return Choice(tuple(at_hand), max(unattended, key=lambda blank: blank.sectors))
    # Someone has to load each disc anyway, so one DVD is asked for rather than three CDs.
    on_request = [Blank(medium, min(limit, CAPACITY[medium])) for medium in media]
    likely = {Medium.CD, Medium.DVD, *(blank.medium for blank in at_hand)}
    common = [blank for blank in on_request if blank.medium in likely] or on_request
    whole = tuple(dict.fromkeys([*at_hand, *on_request]))
    return Choice(whole, max(common, key=lambda blank: blank.sectors))


def waiting_reason(profile: Profile, stocks: Sequence[Stock], medium: Medium, size: int) -> str:
    """What would let a disc of this medium and size be recorded."""
    kind = MEDIUM_NAMES[medium]
    stocks = usable(profile, stocks)
    if not stocks:
        return f"There is no recorder {profile.recorder!r}. Add it to discpub.toml."
    able = [each for each in stocks if medium in each.status.media or not each.status.media]
    if not able:
        names = " or ".join(each.title for each in stocks)
        return f"{names} cannot record a {kind}. Add a recorder that can, or cancel the job."
    if free := [each for each in able if each.busy or each.takes(medium, size)]:
        return f"Waiting for {' or '.join(each.title for each in free)} to be free."
    requests = []
    for stock in able:
        if stock.status.problem:
            requests.append(stock.status.problem)
        elif any(blank.medium == medium for blank in stock.status.blanks):
            needed = -(-size // 10**6)
            requests.append(f"The {kind} in {stock.title} is too small. Put in one of {needed} MB.")
        elif medium == Medium.USB:
            requests.append(f"Plug a {kind} into {stock.title}.")
        else:
            requests.append(f"Put a blank {kind} in {stock.title}.")
    return " Or: ".join(requests)
