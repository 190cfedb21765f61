"""A short soak, and proof that its judge can fail."""

import copy
import dataclasses

import pytest

from tests.soak import judge
from tests.soak.run import soak


def doctor_lost(sent, discs, jobs):
    uid = next(uid for uid, each in sent.items() if each.acknowledged)
    for disc in discs:
        disc.instances.pop(uid, None)


def doctor_altered(sent, discs, jobs):
    sent[next(iter(discs[0].instances))].pixels = "other"


def doctor_invented(sent, discs, jobs):
    del sent[next(iter(discs[0].instances))]


def doctor_mixed(sent, discs, jobs):
    (patient_id, name, _), pixels = next(iter(discs[0].instances.values()))
    discs[0].instances["2.25.0"] = (patient_id, name, "18990101"), pixels


def doctor_missing(sent, discs, jobs):
    del discs[0]


def doctor_unaccounted(sent, discs, jobs):
    discs.append(dataclasses.replace(discs[0], name="again.iso"))


def doctor_stuck(sent, discs, jobs):
    jobs[0]["state"] = "mastering"


def doctor_unproved(sent, discs, jobs):
    next(job for job in jobs if job["state"] == "done")["discs"][0]["verified"] = False


def doctor_twice(sent, discs, jobs):
    """Every job is done all over again, with its books in order."""
    for each in sent.values():
        each.times = 1
    discs += [dataclasses.replace(disc, id=disc.id + "2") for disc in discs]
    for job in copy.deepcopy(jobs):
        for each in job["discs"]:
            each["disc_id"] += "2"
        jobs.append(job | {"id": -job["id"]})


DOCTORS = {
    "lost": doctor_lost,
    "altered": doctor_altered,
    "invented": doctor_invented,
    "mixed": doctor_mixed,
    "missing": doctor_missing,
    "unaccounted": doctor_unaccounted,
    "stuck": doctor_stuck,
    "unproved": doctor_unproved,
    "twice": doctor_twice,
}


def kinds(faults):
    return {fault.split(":")[0] for fault in faults}


# One test, since each worker of a parallel run would repeat a shared soak.
@pytest.mark.timeout(900)
def test_a_short_soak_passes_and_would_not_if_doctored(tmp_path):
    result = soak(tmp_path, seed=1, kills=3, senders=4, calm_seconds=2, mount=False)
    assert not result.faults, (tmp_path / "appliance.log").read_text(errors="replace")[-5000:]
    assert result.figures["instances acknowledged"] and result.discs

    for kind, doctor in DOCTORS.items():
        evidence = copy.deepcopy((result.sent, result.discs, result.jobs))
        doctor(*evidence)
        assert kind in kinds(judge.faults(*evidence, result.found))

    home = tmp_path / "disk/home"
    whole = next(tmp_path.rglob(result.discs[0].name)).read_bytes()
    (cut := home / "output/.cut.discpub-part").write_bytes(whole[: 40 * 2048])
    assert kinds(judge.read_discs([cut])[1]) == kinds(judge.leftovers(home)) == {"half-written"}


def test_the_judge_sees_growth():
    before = judge.Usage(megabytes=150, threads=20, handles=25)
    assert not judge.growth(before, before)
    assert len(judge.growth(before, judge.Usage(megabytes=200, threads=25, handles=50))) == 3
