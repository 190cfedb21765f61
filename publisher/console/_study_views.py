"""Studies as JSON, with what only the running appliance knows: what each one waits for."""

import time
from collections.abc import Sequence

from publisher.archive._studies import StudySummary
from publisher.console._context import Context
from publisher.jobs._cautions import UNFINISHED
from publisher.jobs._views import Json, study_views, timestamp
from publisher.network.workflow._reports import NO_FINAL_REPORT

#: By what the disc would have to say, were it made now.
_AWAITED = {UNFINISHED: "procedure step", NO_FINAL_REPORT: "report"}


def live_views(site: Context, summaries: Sequence[StudySummary]) -> list[Json]:
    views = study_views(site.queue, site.core.profiles, summaries)
    waits = _waits(site) if any(each["state"] == "receiving" for each in views) else {}
    idle: Json = {"waits_for": [], "waits_until": None}
    return [each | waits.get(each["study_uid"], idle) for each in views]


def _waits(site: Context) -> dict[str, Json]:
    waits, now = {}, time.time()
    for batch in site.core.completer.pending():
        hurried = {each.study_uid for each in batch.arrivals if each.hurried}
        for uid, advice in batch.advice:
            awaited = [what for caveat, what in _AWAITED.items() if caveat in advice.caveats]
            if awaited and advice.not_before > now and uid not in hurried:
                waits[uid] = {"waits_for": awaited, "waits_until": timestamp(advice.not_before)}
    return waits
