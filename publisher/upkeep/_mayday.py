"""The one alert that needs no catalog: it says that the others cannot be raised."""

import logging
import time
from collections.abc import Callable

from publisher.settings._home import Home
from publisher.upkeep._alerts import channels, compose

_RETRY_SECONDS = 60
#: A disk on the brink fails and recovers by turns, and that is one event.
_CALM_SECONDS = 3600
_ADVICE = (
    "Discs may have stopped too, and no other alert will say so. The disk may be full, read-only "
    "or failing: run `discpub doctor`."
)

_log = logging.getLogger(__name__)


class Mayday:
    def __init__(
        self,
        home: Home,
        channel: str,
        in_distress: Callable[[], bool],
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._home, self._channel = home, channel
        self._in_distress, self._monotonic = in_distress, monotonic
        self._told = False
        self._not_before = 0.0

    def send_if_needed(self) -> None:
        if not self._in_distress():
            return
        now, settings = self._monotonic(), self._home.settings
        if now >= self._not_before and self._channel in channels(settings):
            from publisher.upkeep._channels import UndeliveredError, deliver

            title = "Alerts cannot be recorded"
            alert = compose(settings, "upkeep_failed", title, _ADVICE, time.time())
            try:
                deliver(self._channel, settings.alerts, alert)
            except UndeliveredError as error:
                _log.warning("%s", error)
                self._told, self._not_before = False, now + _RETRY_SECONDS
            else:
                self._told = True
        if self._told:
            self._not_before = now + _CALM_SECONDS
