"""Decides Storage Commitment requests and delivers their reports (PS3.4 J.3.3).

What is due is in the catalog. Each peer has its own thread while it has work, so that one that is
down holds up no other.
"""

import contextlib
import logging
import threading
import time
import weakref
from collections.abc import Callable

from pynetdicom.presentation import build_context, build_role

from publisher._errors import CancelledError, DiscpubError
from publisher.archive._ageing import DAY
from publisher.archive._archive import Archive
from publisher.archive._audit import audit
from publisher.dicom._instance import Instance
from publisher.dicom._syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE
from publisher.network._association import Link
from publisher.network._errors import PeerError
from publisher.network._peers import call, outgoing_slot
from publisher.network._records import Value, dataset_of, tag_of
from publisher.network._sending import file_fault
from publisher.network.inbound import _access
from publisher.network.inbound._commitment_store import Commitment, CommitmentStore, pin_owner
from publisher.settings._home import Home

log = logging.getLogger(__name__)

PUSH_MODEL, WELL_KNOWN_INSTANCE = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"
#: Seconds that an association must stay open after a request to be given the report. Most
#: requesters release at once, and a report that crosses their release makes some abort.
SAME_ASSOCIATION_DELAY = 1.0
_LONGEST_SLEEP, _LONGEST_RETRY, _AFTER_A_FAULT = 60.0, 300.0, 5.0
_ALL_COMMITTED, _FAILURES_EXIST = 1, 2


class Reporter:
    def __init__(self, home: Home, archive: Archive, clock: Callable[[], float] = time.time):
        self._home, self._archive, self.clock = home, archive, clock
        self.store = CommitmentStore(archive)
        #: The association that each request came on.
        self.links: weakref.WeakValueDictionary[int, Link] = weakref.WeakValueDictionary()
        self._bell, self._stopping = threading.Event(), threading.Event()
        self._workers: dict[str, threading.Thread] = {}
        self._calls: weakref.WeakSet[Link] = weakref.WeakSet()
        self._thread = threading.Thread(target=self._run, name="commitment", daemon=True)
        self._started_at = clock()

    def start(self) -> None:
        self.store.hurry(self.clock())
        self._thread.start()

    def wake(self) -> None:
        self._bell.set()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        self._stopping.set()
        self.wake()
        self._thread.join()
        for link in list(self._calls):
            link.abort()
        deadline = time.monotonic() + 2
        for worker in list(self._workers.values()):
            worker.join(max(0, deadline - time.monotonic()))

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                seconds = self._dispatch()
            except (DiscpubError, OSError) as error:
                log.error("Storage Commitment is held up: %s", error)
                seconds = _AFTER_A_FAULT
            self._bell.wait(seconds)
            self._bell.clear()

    def _dispatch(self) -> float:
        """Start what is due; returns the seconds until more is."""
        now, seconds = self.clock(), _LONGEST_SLEEP
        self.store.release_expired(now, self._home.settings.commitment.keep_days)
        busy = set(self._workers)  # Taken first: a worker that ends meanwhile changes what is due.
        for peer, number, due_at in self.store.next_reports():
            if due_at > now:
                seconds = min(seconds, due_at - now)
            elif peer not in busy:
                worker = self._workers[peer] = threading.Thread(
                    target=self._work, args=(peer, number), name="commitment-report", daemon=True
                )
                worker.start()
        return seconds

    def _work(self, peer: str, number: int) -> None:
        try:
            self._advance(self.store.get(number))
        except Exception as error:  # The request is saved, and is taken up again.
            if not self._stopping.is_set():
                unexpected = not isinstance(error, DiscpubError)
                log.error("A commitment for %s is held up: %s", peer, error, exc_info=unexpected)
                with contextlib.suppress(DiscpubError):
                    self.store.put_off(number, self.clock() + _AFTER_A_FAULT)
                self._stopping.wait(1)
        finally:
            del self._workers[peer]
            self.wake()

    def _advance(self, request: Commitment) -> None:
        settings = self._home.settings.commitment
        if request.decided_at is None:
            if not self._decide(request, settings.wait_seconds):
                return
            request = self.store.get(request.id)
        link = self.links.get(request.id)
        age = self.clock() - request.requested_at
        if link is not None and link.is_established and 0 <= age < SAME_ASSOCIATION_DELAY:
            self.store.put_off(request.id, self.clock() + 0.05)
            return
        try:
            self._deliver(request)
        except CancelledError:
            raise
        except DiscpubError as error:
            if self.clock() - (request.decided_at or 0) < settings.retry_hours * 3600:
                pause = min(2.0 ** min(request.attempts, 20), _LONGEST_RETRY)
                log.warning("A commitment report is tried again in %g s: %s", pause, error)
                self.store.put_off(request.id, self.clock() + pause, failed=True)
                return
            log.error("Gave up on commitment report %s: %s", request.transaction_uid, error)
            actor, detail = _access.actor(request.peer), f"transaction {request.transaction_uid}"
            audit(self._archive.database, actor, "commitment not reported", detail=detail)
        self.store.close(request.id, self.clock() + settings.keep_days * DAY)

    def _decide(self, request: Commitment, wait_seconds: float) -> bool:
        """False while instances may still come."""
        archive, owner = self._archive, pin_owner(request.id)
        uids = {uid for _, uid in request.instances}
        found = {each.sop_uid: each for each in archive.find(uids)}
        # Nothing could come while the appliance was down, so that time does not count.
        waited = self.clock() - max(request.requested_at, self._started_at)
        if len(found) < len(uids) and waited < wait_seconds:
            pause = min(max(0.2, waited / 5), wait_seconds - waited)
            self.store.put_off(request.id, self.clock() + pause)
            return False
        # Should one be resent meanwhile, pinning fails and the request is decided afresh.
        with archive.database.write(durable=False):
            archive.repin(owner, found.values())
        failures, good = {}, {}
        for index, (sop_class, uid) in enumerate(request.instances):
            if self._stopping.is_set():
                raise CancelledError("The appliance is stopping.")
            if reason := _failure(found.get(uid), sop_class):
                failures[index] = reason
            else:
                good[uid] = found[uid]
        with archive.database.write():
            archive.repin(owner, good.values())
            self.store.decide(request.id, failures, self.clock())
            audit(
                archive.database,
                _access.actor(request.peer),
                "committed",
                [(each.patient, each.study.uid) for each in good.values()],
                detail=f"{len(good)} of {len(uids)} instances in {request.transaction_uid}",
            )
        return True

    def _deliver(self, request: Commitment) -> None:
        settings = self._home.settings
        if (peer := settings.peers.get(request.peer)) is None:
            raise PeerError(f"{request.peer} is no longer in [peers].")
        if (link := self.links.pop(request.id, None)) is not None:
            with contextlib.suppress(PeerError):
                return _report(link, request)
        contexts = [build_context(PUSH_MODEL, [EXPLICIT_LITTLE, IMPLICIT_LITTLE])]
        role = build_role(PUSH_MODEL, scp_role=True)
        with (
            outgoing_slot(settings, peer, cancelled=self._stopping.is_set) as turn,
            # The peer expects to hear from the title that it asked.
            call(settings, peer, contexts, own_title=request.called_ae, ext_neg=[role]) as link,
        ):
            turn.watch(link)
            self._calls.add(link)
            return _report(link, request)


def _failure(instance: Instance | None, sop_class: str) -> int:
    if instance is None:
        return _access.NO_SUCH_INSTANCE
    if instance.sop_class != sop_class:
        return _access.CLASS_CONFLICT
    if fault := instance.defect or file_fault(instance, uncached=True):
        log.error(
            "Instance %r is not committed, and must be sent again: %s", instance.sop_uid, fault
        )
        return _access.PROCESSING_FAILURE
    return 0


def _report(link: Link, request: Commitment) -> None:
    report: dict[int, Value] = {tag_of("TransactionUID"): request.transaction_uid}
    items = [
        _access.reference_item(each, request.failures.get(index))
        for index, each in enumerate(request.instances)
    ]
    if committed := [item for index, item in enumerate(items) if index not in request.failures]:
        report[_access.REFERENCED_SOPS] = committed
        report[tag_of("RetrieveAETitle")] = request.called_ae
    if request.failures:
        report[_access.FAILED_SOPS] = [items[index] for index in sorted(request.failures)]
    kind = _FAILURES_EXIST if request.failures else _ALL_COMMITTED
    code = None
    with contextlib.suppress(RuntimeError):  # The association has ended.
        answer, _ = link.send_n_event_report(
            dataset_of(report), kind, PUSH_MODEL, WELL_KNOWN_INSTANCE
        )
        code = answer.get("Status")
    if code is None:
        raise PeerError(f"{request.peer} did not answer: {link.fault or 'it released'}.")
    if code not in (0x0000, 0x0107, 0x0116):
        raise PeerError(f"{request.peer} refused the report with status {code:04X}H.")
