"""discpub serve."""

import signal
import threading
from typing import TYPE_CHECKING

from publisher.cli._options import HomeOption, open_home
from publisher.cli._terminal import say

if TYPE_CHECKING:
    from publisher.appliance import Appliance


def serve(home: HomeOption = None) -> None:
    """Run the appliance until SIGTERM or Ctrl-C."""
    from publisher.appliance import Appliance
    from publisher.cli._logging import follow_log_settings, start_logging

    start_logging()
    site = open_home(home)
    follow_log_settings(site.settings.log)
    appliance = Appliance(site)
    stop = stop_on_signals(appliance)
    with appliance:
        announce(appliance)
        appliance.run(stop)


def stop_on_signals(appliance: "Appliance") -> threading.Event:
    """The first signal lets drives finish their discs; a second does not."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        # In a thread, since the interrupted one may hold the event's lock.
        threading.Thread(target=(appliance.impatient if stop.is_set() else stop).set).start()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
    return stop


def announce(appliance: "Appliance") -> None:
    settings = appliance.home.settings
    titles = ", ".join(entry.name for entry in appliance.profiles.entries())
    recorders = ", ".join(f"{name} ({each.driver})" for name, each in settings.recorders.items())
    say(f"Home       {appliance.home.path}")
    say(f"DICOM      {settings.dicom.bind} port {appliance.dicom.port}; called AE titles {titles}")
    if hl7 := appliance.workflow.hl7:
        say(f"HL7        {settings.hl7.bind} port {hl7.port}")
    say(f"Console    {appliance.console.url}")
    if link := appliance.console.setup_link():
        say(f"           Make the first administrator at {link}")
    say(f"Recorders  {recorders}")
