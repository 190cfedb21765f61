import dataclasses
import random
from collections import Counter

import pytest

from publisher._errors import HeldError
from publisher.dicom._instance import Series, Study
from publisher.media._disc import SECTOR, DiscInstance
from publisher.media._image import image_sectors
from publisher.media._plan import estimate_sectors, plan_discs
from tests.media.mastering import NO_PIXELS, STORAGE, file_set, nested, reference, stored

BASE = 30


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    template = stored(tmp_path_factory.mktemp("plan")).instance

    def series(study, number, sectors):
        uid = f"2.25.{study}.{number}"
        return [
            dataclasses.replace(
                template,
                sop_uid=f"{uid}.{n}",
                study=Study(f"2.25.{study}"),
                series=Series(uid, number),
                number=n,
                size=size * SECTOR,
                explicit_size=size * SECTOR,
                data_offset=0,
            )
            for n, size in enumerate(sectors)
        ]

    return series


def simple(instances):
    return BASE + sum(-(-each.size // SECTOR) for each in instances)


def real(instances, udf=False):
    return image_sectors(file_set([DiscInstance(each, b"") for each in instances]), [], udf=udf)


def plan(instances, capacity, measure=simple, error=1, **options):
    sizes = {each.sop_uid: int(each.size * error) for each in instances}
    discs = plan_discs(instances, sizes, capacity, measure, **options)
    placed = Counter(each.sop_uid for disc in discs for each in disc.instances)
    assert placed == Counter(each.sop_uid for each in instances)
    return discs


def spread(discs, members):
    uids = {each.sop_uid for each in members}
    return sum(any(each.sop_uid in uids for each in disc.instances) for disc in discs)


def random_job(make, chance, most):
    return [
        [
            make(study, number, [chance.randint(1, 60)] * chance.randint(1, most))
            for number in range(chance.randint(1, 4))
        ]
        for study in range(chance.randint(1, 6))
    ]


@pytest.mark.parametrize("seed", range(60))
def test_any_plan_fits_and_splits_only_what_must_be_split(make, seed):
    chance = random.Random(seed)
    studies = random_job(make, chance, 30)
    instances = [each for study in studies for series in study for each in series]
    chance.shuffle(instances)
    capacity, calls = chance.randint(100, 3000), []

    def measure(some):
        calls.append(some)
        return simple(some)

    discs = plan(instances, capacity, measure, error=chance.choice([0.5, 1, 1, 1.5]))
    assert all(disc.sectors == simple(disc.instances) <= capacity for disc in discs)
    for study in studies:
        for group in (*study, [each for series in study for each in series]):
            assert spread(discs, group) == 1 or simple(group) > capacity
    assert len(calls) <= 4 * len(discs) + 2
    # No two discs could have been one.
    smallest = sorted(disc.sectors for disc in discs)[:2]
    assert len(discs) == 1 or sum(smallest) - BASE > capacity


@pytest.mark.parametrize("seed", range(8))
def test_plans_fit_real_images(make, seed):
    chance = random.Random(seed)
    instances = [each for study in random_job(make, chance, 12) for one in study for each in one]
    udf, capacity = bool(seed % 2), chance.randint(400, 900)
    for disc in plan(instances, capacity, lambda some: real(some, udf)):
        assert disc.sectors == real(disc.instances, udf) <= capacity
        assert estimate_sectors(disc.instances, udf=udf) == pytest.approx(disc.sectors, rel=0.1)


def test_what_just_fits_is_measured_once(make):
    instances, calls = make(1, 1, [10] * 7), []
    (disc,) = plan(instances, 100, lambda some: calls.append(some) or simple(some))
    assert (disc.sectors, len(calls)) == (100, 1)


def test_a_split_series_has_no_gaps(make):
    instances = make(1, 1, [40, 40, 40, 5, 40, 5])
    discs = plan(instances[::-1], 120)
    assert [sorted(each.number for each in d.instances) for d in discs] == [[0, 1], [2, 3, 4, 5]]


@pytest.mark.parametrize("capacity", [120, 70])
def test_presentation_states_and_key_objects_stay_with_their_images(make, tmp_path, capacity):
    first, second = make(100, 1, [20] * 4), make(100, 2, [20] * 4)
    shown = [nested(ReferencedImageSequence=[reference(second[3].sop_uid)])]
    noted = [nested(ReferencedSOPSequence=[reference(first[2].sop_uid)])]
    state, note = (
        stored(tmp_path, SOPClassUID=STORAGE + end, **NO_PIXELS, **keys).instance
        for end, keys in {
            "1.1.11.1": {"SeriesInstanceUID": "2.25.8", "ReferencedSeriesSequence": shown},
            "1.1.88.59": {
                "SeriesInstanceUID": "2.25.9",
                "CurrentRequestedProcedureEvidenceSequence": [
                    nested(ReferencedSeriesSequence=noted)
                ],
            },
        }.items()
    )
    instances = [state, note, *first, *second]
    discs = plan(instances, capacity + 1)
    assert len(discs) > 1
    assert spread(discs, [state, second[3]]) == spread(discs, [note, first[2]]) == 1
    discs = plan(instances, 1000, pinned={second[0].series.uid: 2})
    assert [list(disc.instances) for disc in discs] == [[note, *first], [state, *second]]


def test_pinned_series_go_where_they_are_put(make):
    one, two, three = (make(1, number, [20, 20]) for number in (1, 2, 3))
    pinned = {one[0].series.uid: 5, three[0].series.uid: 1}
    discs = plan(one + two + three, 120, pinned=pinned)
    assert [list(disc.instances) for disc in discs] == [two + three, one]
    with pytest.raises(HeldError, match=r"disc 2 \(2\.25\.1\.1, 2\.25\.1\.2\)"):
        plan(one + two, 100, pinned={"2.25.1.1": 2, "2.25.1.2": 2})


@pytest.mark.parametrize("size", [71, 5000])
def test_an_instance_larger_than_the_medium_holds_the_job(make, size):
    with pytest.raises(HeldError, match=r"2\.25\.1\.1\.1 is larger than the medium"):
        plan(make(1, 1, [10, size, 10]), 100)
