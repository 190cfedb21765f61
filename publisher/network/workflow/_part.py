"""The workflow services, each off until it is configured."""

import logging
import threading
from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING

from publisher._errors import DiscpubError
from publisher.jobs._core import Core
from publisher.network._part import Part
from publisher.network._service import Service
from publisher.network.film._spooler import Spooler
from publisher.network.workflow._expiry import delete_expired
from publisher.network.workflow._mpps import Mpps
from publisher.network.workflow._order_store import OrderStore
from publisher.network.workflow._ordered_discs import OrderedDiscs
from publisher.network.workflow._prefetch import Prefetcher
from publisher.network.workflow._reports import Reports
from publisher.network.workflow._steps import Steps
from publisher.network.workflow._worklist import Worklist

if TYPE_CHECKING:
    from publisher.network.workflow.hl7._mllp import MllpServer

log = logging.getLogger(__name__)

#: Days for which orders, steps, reports and prints are listed. A report stays with its study.
KEPT_DAYS = 90
#: Other processes place orders without telling us.
_POLL_SECONDS = 1


class Workflow(Part):
    def __init__(self, core: Core) -> None:
        self._core = core
        self._steps, self._reports = Steps(core.home, core.queue), Reports(core.queue)
        # Reports first: one that is detached may be all that made a study look mixed.
        core.completer.advisers += [self._reports, self._steps, OrderedDiscs(core.queue)]
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="workflow", daemon=True)
        self.hl7: MllpServer | None = None
        self._spooler = Spooler(core.home, core.archive)

    @property
    def services(self) -> Sequence[Service]:
        core = self._core
        return Mpps(core.home, core.queue, self._steps), Worklist(core.home, core.archive)

    def start(self, dicom_port: int) -> None:
        home = self._core.home
        if home.settings.hl7.enabled:
            from publisher.network.workflow.hl7._mllp import MllpServer
            from publisher.network.workflow.hl7._receiver import Receiver

            self.hl7 = MllpServer(lambda: home.settings.hl7, Receiver(home, self._core.queue))
            self.hl7.start()
        self._spooler.start(dicom_port)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self.hl7:
            self.hl7.stop()
        self._spooler.stop()
        self._thread.join()

    def dead(self) -> list[str]:
        alive = {"prefetching": self._thread.is_alive(), "HL7": not self.hl7 or self.hl7.alive()}
        return [name for name in alive if not alive[name]] + self._spooler.dead()

    def forget_old(self) -> None:
        archive = self._core.archive
        before = archive.ageing.days_ago(KEPT_DAYS)
        OrderStore(archive).forget_before(before, f"{date.fromtimestamp(before):%Y%m%d}")
        delete_expired(archive)
        self._steps.store.forget_before(before)
        self._spooler.store.forget_before(before)
        self._reports.store.forget_before(before)

    def _run(self) -> None:
        prefetcher, tidied_on = Prefetcher(self._core.home, self._core.archive), None
        while not self._stopping.wait(_POLL_SECONDS):
            try:
                prefetcher.step(self._stopping.is_set)
                if tidied_on != date.today():
                    self.forget_old()
                    tidied_on = date.today()
            except DiscpubError as error:
                log.error("%s", error)
                self._stopping.wait(30)
