"""Spreads instances over discs: whole studies, else whole series, else instances."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from publisher._errors import HeldError, UsageError
from publisher.dicom._instance import Instance
from publisher.media._disc import SECTOR
from publisher.media._layout import sectors_for
from publisher.media._record_types import record_type

Measure = Callable[[Sequence[Instance]], int]

#: Objects that show nothing without the images that they reference.
_COMPANIONS = {"PRESENTATION", "WF PRESENTATION", "KEY OBJECT DOC"}
#: The tag and VR of Referenced SOP Instance UID, and its length.
_REFERENCE = re.compile(rb"\x08\x00\x55\x11UI(.)\x00", re.DOTALL)
#: What seems this much too large for a disc is measured before it is split.
_DOUBT = 1.25


@dataclass(frozen=True)
class PlannedDisc:
    instances: Sequence[Instance]
    sectors: int


def plan_discs(
    instances: Sequence[Instance],
    sizes: Mapping[str, int],
    capacity: int,
    measure: Measure,
    *,
    pinned: Mapping[str, int] | None = None,
) -> list[PlannedDisc]:
    """Discs of at most `capacity` sectors, each with its instances in the order given.

    `sizes` are bytes by SOP Instance UID and only guide the search; `measure` has the last word
    on every disc. `pinned` puts series on discs, counted from 1; a disc left empty is dropped.
    """
    if any(number < 1 for number in (pinned or {}).values()):
        raise UsageError("Discs are numbered from 1.")
    return _Planner(instances, sizes, capacity, measure).plan(pinned or {}) if instances else []


def estimate_sectors(instances: Sequence[Instance], *, udf: bool) -> int:
    """About the size of a disc of these instances once converted, without pages or viewer."""
    folders = len({each.study.uid for each in instances})
    folders += len({each.series.uid for each in instances})
    files = sum(sectors_for(each.explicit_size) for each in instances)
    # A record in the DICOMDIR, a line in the checksum list and a name in each file system.
    listings = sectors_for((560 if udf else 470) * len(instances) + 200 * folders)
    if udf:
        return 290 + files + listings + len(instances) + 4 * folders
    return 34 + files + listings + 2 * folders


class _Level(Enum):
    STUDY = auto()
    SERIES = auto()
    INSTANCE = auto()


@dataclass(frozen=True, eq=False)
class _Unit:
    """Instances, by their place in the input, that stay together if they can."""

    members: tuple[int, ...]
    level: _Level
    weight: float
    #: The series that this is a piece of. Pieces are taken in order, so that a disc has no gaps.
    piece_of: "_Unit | None" = None


class _Planner:
    def __init__(
        self, instances: Sequence[Instance], sizes: Mapping[str, int], capacity: int, exact: Measure
    ) -> None:
        self._instances, self._capacity, self._exact = instances, capacity, exact
        self._weights: list[float] = [
            max(1, sectors_for(sizes.get(each.sop_uid, each.explicit_size))) for each in instances
        ]
        self._measured: dict[tuple[int, ...], int] = {}
        self._hosts: dict[int, int] = {}
        self._room = float(capacity)

    def plan(self, pinned: Mapping[str, int]) -> list[PlannedDisc]:
        everything = range(len(self._instances))
        for index in everything:
            if self._weights[index] > self._capacity and not self._fits([index]):
                raise self._too_large(index)
        if not pinned and self._fits(everything):
            return [self._disc(everything)]
        self._calibrate()
        self._hosts = _hosts(self._instances)
        fixed = self._pin(pinned)
        placed = {index for members in fixed.values() for index in members}
        queue = self._queue(index for index in everything if index not in placed)
        discs, number = [], 0
        while queue or fixed:
            number = number + 1 if queue else min(fixed)
            members, queue = self._fill(fixed.pop(number, []), queue)
            discs.append(self._disc(members))
        return discs

    def _measure(self, members: Iterable[int]) -> int:
        key = tuple(sorted(members))
        if key not in self._measured:
            self._measured[key] = self._exact([self._instances[index] for index in key])
        return self._measured[key]

    def _fits(self, members: Iterable[int]) -> bool:
        return self._measure(members) <= self._capacity

    def _disc(self, members: Sequence[int]) -> PlannedDisc:
        return PlannedDisc(
            tuple(self._instances[n] for n in sorted(members)), self._measure(members)
        )

    def _calibrate(self) -> None:
        """Learn what any disc costs, and what each instance costs beyond its guide size."""
        weights = self._weights
        smallest = weights.index(min(weights))
        if not self._fits([smallest]):
            raise self._too_large(smallest)
        base = max(0, self._measure([smallest]) - weights[smallest])
        real, guide = max(1, self._measure(range(len(weights))) - base), sum(weights)
        scale, extra = min(1, real / guide), max(0, real - guide) / len(weights)
        self._weights = [weight * scale + extra for weight in weights]
        self._room = self._capacity - base

    def _pin(self, pinned: Mapping[str, int]) -> dict[int, list[int]]:
        numbers = [pinned.get(each.series.uid) for each in self._instances]
        fixed = defaultdict(list)
        for index, number in enumerate(numbers):
            if number:
                fixed[number].append(index)
        for number, members in fixed.items():
            if (excess := self._measure(members) - self._capacity) > 0:
                uids = dict.fromkeys(self._instances[index].series.uid for index in members)
                raise HeldError(
                    f"The series put on disc {number} ({', '.join(uids)}) are "
                    f"{_megabytes(excess)} too much for it. Move some, or choose a larger medium."
                )
            hosted = self._hosts.items()
            followers = [n for n, host in hosted if numbers[host] == number and not numbers[n]]
            if self._fits(members + followers):
                members += followers
        return fixed

    def _queue(self, members: Iterable[int]) -> list[_Unit]:
        """The largest first, which leaves the small ones to fill the gaps."""
        studies = _grouped(members, lambda index: self._instances[index].study.uid)
        units = [self._unit(study, _Level.STUDY) for study in studies]
        return self._small_enough(sorted(units, key=lambda unit: -unit.weight))

    def _unit(self, members: Sequence[int], level: _Level, piece_of: _Unit | None = None) -> _Unit:
        return _Unit(tuple(members), level, sum(self._weights[n] for n in members), piece_of)

    def _small_enough(self, units: Iterable[_Unit]) -> list[_Unit]:
        return [
            part
            for unit in units
            for part in ([unit] if self._may_fit(unit) else self._split(unit))
        ]

    def _may_fit(self, unit: _Unit) -> bool:
        if unit.weight <= self._room or len(unit.members) == 1:
            return True
        return unit.weight <= self._room * _DOUBT and self._fits(unit.members)

    def _split(self, unit: _Unit) -> list[_Unit]:
        def host(index: int) -> int:
            return self._hosts.get(index, index)

        if len(unit.members) == 1:
            raise self._too_large(unit.members[0])
        if unit.level is _Level.STUDY:
            series = _grouped(unit.members, lambda index: self._instances[host(index)].series.uid)
            parts = [self._unit(each, _Level.SERIES) for each in series]
            return self._small_enough(sorted(parts, key=lambda part: -part.weight))
        if unit.level is _Level.INSTANCE:
            return [self._unit([n], _Level.INSTANCE, unit.piece_of) for n in unit.members]
        # A whole series matters more than the company of its presentation states.
        halves = _grouped(unit.members, self._hosts.__contains__)
        parts = [self._unit(half, _Level.SERIES) for half in halves]
        if len(parts) == 2 and all(self._may_fit(part) for part in parts):
            return sorted(parts, key=lambda part: -part.weight)
        ordered = sorted(
            unit.members, key=lambda n: (self._instances[host(n)].number or 0, host(n))
        )
        pieces = (self._unit(each, _Level.INSTANCE, unit) for each in _grouped(ordered, host))
        return self._small_enough(pieces)

    def _fill(self, fixed: list[int], queue: list[_Unit]) -> tuple[list[int], list[_Unit]]:
        """The members of one disc, and what is left for the next."""
        room = self._room
        if fixed:
            room = self._capacity - self._measure(fixed)
        caution = 1
        while True:
            taken = _first_fit(queue, room, at_least_one=not fixed)
            excess = self._measure(_members(fixed, taken)) - self._capacity
            if excess <= 0:
                break
            if len(taken) == 1 and not fixed:
                queue = self._split(queue[0]) + queue[1:]
            else:
                used = sum(unit.weight for unit in taken)
                room = used * (self._room / (self._room + excess)) ** caution - 1
                caution += 1
        # The guide may have been too careful: try once to use what is really left.
        more = _first_fit(_without(queue, taken), -excess, at_least_one=False)
        if more and self._fits(_members(fixed, taken + more)):
            taken += more
        return _members(fixed, taken), _without(queue, taken)

    def _too_large(self, index: int) -> HeldError:
        return HeldError(
            f"Instance {self._instances[index].sop_uid} is larger than the medium: a disc with it "
            f"alone takes {_megabytes(self._measure([index]))} and the medium holds "
            f"{_megabytes(self._capacity)}. Order it again on a larger medium, or without "
            "that instance."
        )


def _first_fit(queue: Sequence[_Unit], room: float, *, at_least_one: bool) -> list[_Unit]:
    taken: list[_Unit] = []
    broken_off = set()
    for unit in queue:
        if unit.piece_of in broken_off:
            continue
        if unit.weight <= room or (at_least_one and not taken):
            taken.append(unit)
            room -= unit.weight
        elif unit.piece_of:
            broken_off.add(unit.piece_of)
    return taken


def _members(fixed: list[int], units: Iterable[_Unit]) -> list[int]:
    return fixed + [index for unit in units for index in unit.members]


def _without(queue: Iterable[_Unit], taken: Iterable[_Unit]) -> list[_Unit]:
    gone = set(taken)
    return [unit for unit in queue if unit not in gone]


def _grouped(members: Iterable[int], key: Callable[[int], object]) -> list[list[int]]:
    groups = defaultdict(list)
    for index in members:
        groups[key(index)].append(index)
    return list(groups.values())


def _hosts(instances: Sequence[Instance]) -> dict[int, int]:
    """For each companion, an image of its study in the series that it references most."""
    companions = {n for n, each in enumerate(instances) if record_type(each) in _COMPANIONS}
    images = {
        (each.study.uid, each.sop_uid): n for n, each in enumerate(instances) if n not in companions
    }
    hosts = {}
    for index in sorted(companions):
        keys, study = instances[index].keys, instances[index].study.uid
        values = (keys[at.end() : at.end() + at[1][0]] for at in _REFERENCE.finditer(keys))
        named = ((study, value.rstrip(b"\0 ").decode("latin-1")) for value in values)
        if targets := [images[name] for name in named if name in images]:
            ((series, _),) = Counter(instances[n].series.uid for n in targets).most_common(1)
            hosts[index] = next(n for n in targets if instances[n].series.uid == series)
    return hosts


def _megabytes(sectors: int) -> str:
    return f"{max(0.1, sectors * SECTOR / 1e6):,.1f} MB"
