"""Studies as JSON, with what each one waits for."""

from collections.abc import Sequence

from publisher.archive._studies import StudySummary
from publisher.console._context import Context
from publisher.jobs._views import Json, study_views
from publisher.jobs._waits import with_waits


def live_views(site: Context, summaries: Sequence[StudySummary]) -> list[Json]:
    views = study_views(site.queue, site.core.profiles, summaries)
    return with_waits(views, site.core.completer.pending)
