"""What the studies that are not yet complete wait for, beyond their quiet period."""

import time
from collections.abc import Callable, Sequence

from publisher.jobs._cautions import NO_FINAL_REPORT, UNFINISHED
from publisher.jobs._completion import Batch
from publisher.jobs._views import Json, timestamp

#: By what the disc would have to say, were it made now.
_AWAITED = {UNFINISHED: "procedure step", NO_FINAL_REPORT: "report"}


def with_waits(views: Sequence[Json], pending: Callable[[], list[Batch]]) -> list[Json]:
    """These study views, with `waits_for` and `waits_until`."""
    waits = _waits(pending()) if any(each["state"] == "receiving" for each in views) else {}
    idle: Json = {"waits_for": [], "waits_until": None}
    return [each | waits.get(each["study_uid"], idle) for each in views]


def _waits(pending: Sequence[Batch]) -> dict[str, Json]:
    waits, now = {}, time.time()
    for batch in pending:
        hurried = {each.study_uid for each in batch.arrivals if each.hurried}
        for uid, advice in batch.advice:
            awaited = [what for caveat, what in _AWAITED.items() if caveat in advice.caveats]
            if awaited and advice.not_before > now and uid not in hurried:
                waits[uid] = {"waits_for": awaited, "waits_until": timestamp(advice.not_before)}
    return waits
