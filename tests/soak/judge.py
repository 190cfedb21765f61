"""Judges a soak from its discs, what the senders were told, and `discpub jobs --json`.

It imports nothing of the product.
"""

import hashlib
import os
import struct
from collections import Counter, defaultdict
from dataclasses import dataclass

from tests.support import check_disc

_MEMORY_GROWTH_MB = 25
#: Pools of threads and of catalog connections fill up to their limits.
_THREAD_GROWTH, _HANDLE_GROWTH = 2, 12


@dataclass
class Sent:
    study: str
    patient: tuple
    pixels: str
    #: How many its profile makes.
    copies: int
    #: How often a sender began to send it.
    times: int = 0
    acknowledged: bool = False


@dataclass(frozen=True)
class Disc:
    name: str
    id: str
    sha256: str
    #: By SOP Instance UID: the patient, and the hash of the pixels.
    instances: dict


@dataclass(frozen=True)
class Usage:
    megabytes: float
    threads: int
    handles: int


def patient_of(dataset):
    return str(dataset.PatientID), str(dataset.PatientName), str(dataset.PatientBirthDate)


def read_disc(path):
    """Raises if the image is not whole."""
    image = check_disc.Image(path)
    with image.data:
        if any(
            at * check_disc.SECTOR + size > len(image.data) for at, size in image.files.values()
        ):
            raise ValueError("it is cut short")
        instances = {}
        for uid, name in check_disc.instances(image):
            dataset = image.dataset(name)
            if dataset.SOPInstanceUID != uid or uid in instances:
                raise ValueError(f"its DICOMDIR is wrong about {name}")
            instances[uid] = patient_of(dataset), hashlib.sha256(dataset.PixelData).hexdigest()
        # A burner pads the track, so the volume's own size counts (ECMA-119 8.4.8).
        (sectors,) = struct.unpack_from("<I", image.data, 16 * check_disc.SECTOR + 80)
        sha256 = hashlib.sha256(image.data[: sectors * check_disc.SECTOR]).hexdigest()
        return Disc(path.name, image.volume_id, sha256, instances)


def read_discs(paths):
    """The discs, and the faults of those that cannot be read."""
    discs, faults = [], []
    for path in paths:
        try:
            discs.append(read_disc(path))
        except Exception as error:  # noqa: BLE001 - whatever a damaged image makes a reader raise
            faults.append(f"half-written: {path.name} cannot be read: {error!r}")
    return discs, faults


def faults(sent, discs, jobs, found=()):
    """`found` names the whole discs of held jobs, which the operator kept instead of retrying."""
    return [
        *_contents(sent, discs),
        *_records(discs, jobs, found),
        *_repeats(sent, discs, jobs),
    ]


def _contents(sent, discs):
    for disc in discs:
        if len({patient for patient, _ in disc.instances.values()}) != 1:
            yield f"mixed: {disc.name} does not hold one patient"
        for uid, content in disc.instances.items():
            if uid not in sent:
                yield f"invented: {uid} on {disc.name} was never sent whole"
            elif content != (sent[uid].patient, sent[uid].pixels):
                yield f"altered: {uid} on {disc.name} is not as it was sent"
    recorded = {uid for disc in discs for uid in disc.instances}
    for uid, each in sent.items():
        if each.acknowledged and uid not in recorded:
            yield f"lost: {uid} of study {each.study} was acknowledged and is on no disc"


def _records(discs, jobs, found):
    claimed = Counter()
    for job in jobs:
        done = [copy for copy in job["discs"] if copy["state"] == "done"]
        claimed.update((copy["disc_id"], copy["sha256"]) for copy in done)
        if job["state"] not in ("done", "cancelled"):
            yield f"stuck: job {job['id']} is {job['state']}: {job['reason']}"
        elif job["state"] == "done" and sum(copy["verified"] for copy in done) != job["copies"]:
            yield f"unproved: job {job['id']} is done without a verified disc for each copy"
    present = Counter((disc.id, disc.sha256) for disc in discs if disc.name not in found)
    for disc_id, _ in claimed - present:
        yield f"missing: disc {disc_id} is done, and has no image"
    for disc_id, _ in present - claimed:
        yield f"unaccounted: there is an image of {disc_id} that no job knows of"


def _repeats(sent, discs, jobs):
    """Only a person, or a sender who sends all of it again, may cause the same disc again."""
    job_of = {copy["disc_id"]: job for job in jobs for copy in job["discs"]}
    alike, current = defaultdict(list), defaultdict(dict)
    for disc in discs:
        job, uids = job_of.get(disc.id), frozenset(disc.instances.keys() & sent.keys())
        if not uids or (job and job["ordered_by"] != "appliance"):
            continue
        alike[uids].append(disc.name)
        if job and not job["superseded_by"]:
            for uid in uids:
                current[sent[uid].study].setdefault(job["id"], []).append(sent[uid].times)
    for uids, names in alike.items():
        if len(names) > min(sent[uid].copies * sent[uid].times for uid in uids):
            yield f"twice: {', '.join(sorted(names))} have the same content"
    for study, times_by_job in current.items():
        if len(times_by_job) > max(map(min, times_by_job.values())):
            yield f"twice: jobs {sorted(times_by_job)} have study {study}, and none is superseded"


def leftovers(home):
    """What an appliance with nothing to do, and no images to keep, should not have."""
    output = home / "output"
    paths = [
        *(home / "archive/incoming").iterdir(),
        *(home / "archive").glob("quarantine/*"),
        *(home / "spool").glob("jobs/*"),
        *(home / "spool").glob("scratch-*"),
        *(each for each in output.iterdir() if not each.with_suffix(".iso").exists()),
        *(each for each in output.glob("*.iso") if not each.with_suffix(".png").exists()),
        # os.walk, unlike rglob, bears a folder being swept away as it looks.
        *(
            home / folder / name
            for folder, _, names in os.walk(home)
            for name in names
            if name.endswith((".tmp", ".part"))
        ),
    ]
    return [f"half-written: {path.relative_to(home)} is left" for path in paths]


def growth(before, after):
    limits = {"megabytes": _MEMORY_GROWTH_MB, "threads": _THREAD_GROWTH, "handles": _HANDLE_GROWTH}
    return [
        f"growing: {what} went from {getattr(before, what):.0f} to {getattr(after, what):.0f}"
        for what, limit in limits.items()
        if getattr(after, what) - getattr(before, what) > limit
    ]
