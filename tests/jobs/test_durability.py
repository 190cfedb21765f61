"""What a job's later discs need is on the disk before its first one is burned."""

import os
from pathlib import Path

from publisher.jobs._spool import job_folder
from tests.support.samples import image


def test_images_and_labels_are_synced_before_the_job_counts_as_mastered(bench, monkeypatch):
    bench.restart(recorders={"small": {"driver": "simulated", "capacity_mb": 1}})
    job = bench.order(*(image(512, seed) for seed in range(2)), copies=2)
    bench.stations["small"].step()
    synced, sync = set(), os.fsync

    def spy(descriptor):
        sync(descriptor)
        if not bench.queue.jobs.get(job.id).mastered:
            synced.add(Path(os.readlink(f"/proc/self/fd/{descriptor}")))

    monkeypatch.setattr(os, "fsync", spy)
    assert bench.masterer.step()
    folder = job_folder(bench.home, job.id)
    assert sorted(path.suffix for path in folder.iterdir()) == [".image"] * 2 + [".label"] * 4
    assert synced >= {*folder.iterdir(), folder, folder.parent, bench.home.spool}
