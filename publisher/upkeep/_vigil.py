"""Watches for what would keep an unattended appliance from its work without anyone hearing."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime

from publisher.jobs._core import Core
from publisher.upkeep._alerts import Condition
from publisher.upkeep._certificates import RENEW_BEFORE, validity
from publisher.upkeep._health import faults
from publisher.upkeep._stalls import Stalls

#: Long enough for whoever is editing a file or changing a cartridge to finish.
_PATIENCE_SECONDS = 300
_NOT_COMPLETING = "Complete studies are not becoming jobs"


class Vigil:
    """Other threads read its attributes, which are therefore replaced and never changed."""

    def __init__(self, core: Core, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._core, self._monotonic = core, monotonic
        self._stalls = Stalls(core.queue, core.completer, monotonic)
        self._failing_since: dict[str, float] = {}
        #: For the health check.
        self.problems: list[str] = []
        #: For alerts. None until the first look.
        self.conditions: Mapping[str, Condition] | None = None

    def look(self) -> None:
        now, stalls = self._monotonic(), self._stalls.jobs()
        failing = [*faults(self._core), *[_NOT_COMPLETING] * self._stalls.completion()]
        self._failing_since = {each: self._failing_since.get(each, now) for each in failing}
        lasting = [t for t, since in self._failing_since.items() if now - since > _PATIENCE_SECONDS]
        advice = "The console, `discpub doctor` or the log says more."
        found = [Condition("health_failing", title, advice) for title in lasting]
        problems = [f"{_NOT_COMPLETING}. See the log."] * (_NOT_COMPLETING in lasting)
        for stall in stalls:
            title = f"Job {stall.job} has stood still for an hour"
            advice = f"The console, or `discpub jobs show {stall.job}`, says what it waits for."
            found.append(Condition("job_stalled", title, advice, stall.job))
            if stall.hung:
                problems.append(f"{title}. Look at the job, its recorder and the log.")
        self.problems = problems
        self.conditions = {each.title: each for each in (*found, *self._certificates())}

    def _certificates(self) -> Iterator[Condition]:
        settings = self._core.home.settings
        own = {"console": settings.console.certificate, "DICOM": settings.dicom.tls.certificate}
        for name, path in own.items():
            # A file that cannot be read is in the middle of its renewal, or is the doctor's case.
            with contextlib.suppress(OSError, ValueError, IndexError):
                end = min(end for _, end in validity(path)) if path else None
                if end and datetime.now(UTC) > end - RENEW_BEFORE:
                    title = f"The {name} certificate is valid only until {end:%Y-%m-%d}"
                    yield Condition("certificate_expiring", title, "Renew it, and restart discpub.")
