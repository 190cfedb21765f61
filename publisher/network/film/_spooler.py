"""Sends queued prints, one at a time to each printer. Nothing is ever sent twice."""

import logging
import threading
import time

from publisher._errors import CancelledError, DiscpubError
from publisher.archive._archive import Archive
from publisher.network._part import Part
from publisher.network.film._account import account
from publisher.network.film._print_store import Print, PrintState, PrintStore
from publisher.settings._film import FilmSettings
from publisher.settings._home import Home

log = logging.getLogger(__name__)

INTERRUPTED = "The appliance stopped during this print."
WITHHELD = "The modality has since said that these images were made under the wrong worklist entry."
_POLL_SECONDS = 0.5
_STOP_SECONDS = 5


class Spooler(Part):
    def __init__(self, home: Home, archive: Archive) -> None:
        self._home = home
        self._archive = archive
        self.store = PrintStore(archive)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="film", daemon=True)
        self._senders: dict[str, threading.Thread] = {}

    def start(self, dicom_port: int) -> None:
        # Not taken up again: whoever asked has gone, and the film would lie in the open.
        for left in self.store.open():
            self._fail(left.id, INTERRUPTED)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()
        deadline = time.monotonic() + _STOP_SECONDS
        for sender in self._senders.values():
            sender.join(max(deadline - time.monotonic(), 0))

    def dead(self) -> list[str]:
        return [] if self._thread.is_alive() else ["film printing"]

    def _send(self, queued: Print) -> None:
        if not self.store.begin(queued.id):
            return
        try:
            self._print(queued)
        except CancelledError as error:
            if self.store.stop_wanted(queued.id):
                self.store.end(queued.id, PrintState.CANCELLED, self._account(queued.id))
            else:
                log.warning("Print %d: %s", queued.id, error)
                self._fail(queued.id, INTERRUPTED)
        except DiscpubError as error:
            # Without the reason, which may quote the printer quoting a film.
            log.warning("Print %d on %s has failed.", queued.id, queued.printer)
            self._fail(queued.id, str(error))
        except Exception:
            log.exception("Print %d has met a fault.", queued.id)
            self._fail(queued.id, "A fault in discpub. The log has the details.")
        else:
            self.store.end(queued.id, PrintState.DONE)

    def _run(self) -> None:
        while not self._stopping.wait(_POLL_SECONDS):
            try:
                self._dispatch()
            except DiscpubError as error:
                log.error("%s", error)
                self._stopping.wait(30)

    def _dispatch(self) -> None:
        # Looked at first, so that a print that is open below has not merely ended in between.
        busy = {name for name, sender in self._senders.items() if sender.is_alive()}
        for each in self.store.open():
            if each.printer in busy:
                continue
            if each.state == PrintState.PRINTING:  # Its thread could not write the outcome.
                self._fail(each.id, "The end of this print could not be noted.")
                continue
            busy.add(each.printer)
            sender = threading.Thread(target=self._send, args=(each,), name="print", daemon=True)
            self._senders[each.printer] = sender
            sender.start()

    def _print(self, queued: Print) -> None:
        # Drawing needs libraries that an appliance without a printer should not load.
        from publisher.jobs._memory import give_back
        from publisher.network.film._printing import plan_films, print_films

        store, terms, shown = self.store, queued.terms, 0

        def progress(done: int, total: int) -> None:
            nonlocal shown
            if self._stopping.is_set() or store.stop_wanted(queued.id):
                raise CancelledError("Printing was stopped.")
            # Withholding an instance takes every other owner's pin off it.
            if store.pins(queued) < len(terms.sop_uids):
                raise DiscpubError(WITHHELD)
            if done != shown:
                store.set_progress(queued.id, (shown := done) / total)

        instances = self._archive.pinned(queued.owner)
        progress(0, 1)
        plan = plan_films(
            instances,
            FilmSettings.model_validate(terms.settings),
            frames=terms.frames,
            window=(terms.window[0], terms.window[1]) if terms.window else None,
            facility=terms.facility,
        )
        try:
            print_films(
                *(self._home, self._archive.database, queued.printer, plan, queued.actor),
                numbers=queued.numbers,
                progress=progress,
                warn=lambda warning: store.warn(queued.id, warning),
                note=lambda so_far: store.set_films(queued.id, so_far.films, so_far.in_doubt),
            )
        finally:
            give_back()

    def _account(self, print_id: int) -> str:
        now = self.store.get(print_id)
        return account(now.numbers, now.accepted, now.in_doubt)

    def _fail(self, print_id: int, cause: str) -> None:
        so_far = self._account(print_id)
        self.store.end(print_id, PrintState.FAILED, f"{cause.removesuffix(' ' + so_far)} {so_far}")
