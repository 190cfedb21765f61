"""The C-MOVE and C-GET SCU (PS3.4 C.4.2, C.4.3): one attempt at one study."""

import contextlib
import time
from collections.abc import Callable

from pynetdicom.presentation import build_role

from publisher._errors import CancelledError, DiscpubError, UsageError
from publisher._progress import Progress
from publisher.archive._archive import Archive
from publisher.archive._files import id_of
from publisher.dicom._instance import Instance
from publisher.network._commands import Command
from publisher.network._storage import Storage
from publisher.network.outbound import _search
from publisher.network.outbound._calls import (
    PENDING,
    POLL,
    Call,
    StatusError,
    call,
    service_context,
    status_text,
)
from publisher.network.outbound._found import Wanted
from publisher.network.outbound._get_contexts import storage_contexts
from publisher.network.outbound._moves import Moves
from publisher.network.outbound._tally import Announced, tally
from publisher.settings._model import Settings
from publisher.settings._table import find_name

_UNKNOWN_DESTINATION, _SOME_FAILED = 0xA801, 0xB000
_COUNTS = {
    each: f"NumberOf{each.title()}Suboperations"
    for each in ("remaining", "completed", "failed", "warning")
}


class Retrieval:
    """To the archive, or `to` another peer. `run`, then look at `outcome` and `trouble`."""

    def __init__(
        self,
        settings: Settings,
        archive: Archive,
        wanted: Wanted,
        progress: Progress,
        cancelled: Callable[[], bool],
        to: str = "",
    ) -> None:
        #: What went wrong with the peer, for whoever can mend it.
        self.trouble = ""
        #: The peer was away or fell silent, so the same attempt may well succeed later.
        self.interrupted = False
        self._settings = settings
        self._archive = archive
        self._wanted = wanted
        self._progress = progress
        self._cancelled = cancelled
        self._to = to
        self._announced = Announced()
        #: Only what comes from now on counts: an older copy may have been corrected since.
        self._after_id = archive.newest_file([wanted.study.uid])
        self._last_id = archive.last_file()
        #: By UID, what came and is kept out of the archive.
        self._withheld: dict[str, Instance] = {}
        #: By request, the sub-operations that succeeded.
        self._completed: dict[str, int] = {}
        self._failures = False
        self._finished = False
        self._done = 0
        self._looked_at = 0.0

    def run(self) -> None:
        """Raises only CancelledError."""
        try:
            peers = self._settings.peers
            self._peer = peers[find_name(self._wanted.peer, peers, "peer")]
            moving = self._to or self._peer.retrieve == "move"
            operations = ("find", "move") if moving else ("find",)
            contexts = [service_context(_search.sop_class(self._peer, o)) for o in operations]
            with call(self._settings, self._peer, contexts, self._cancelled) as line:
                self._ask_what_there_is(line)
                if self._to:
                    self._request(line, "move", peers[find_name(self._to, peers, "peer")].ae_title)
                elif moving:
                    self._move_here(line)
            if not moving:
                self._get()
        except CancelledError:
            raise
        except DiscpubError as error:
            self.trouble = str(error)
            self.interrupted = not isinstance(error, StatusError | UsageError)

    @property
    def count(self) -> int:
        """How many instances have got there."""
        return sum(self._completed.values()) if self._to else self._arrived()

    def outcome(self) -> tuple[list[Instance], list[str]]:
        """The instances that may be used, and the gaps. With no gap, the study is whole."""
        uid = self._wanted.study.uid
        if self._to:
            done, total = self.count, self._announced.total
            instances, gaps = list[Instance](), list[str]()
            if self._failures or 0 < done < total or not (done or total):
                gaps.append(f"{done} of the {total} instances of study {uid} were moved.")
        else:
            # A report that was attached here meanwhile must not make up for a missing image.
            ours = set(self._archive.supplements.of([uid]).values())
            files = {id_of(each.path): each for each in self._archive.instances(uid)}
            came = [i for n, i in files.items() if n > self._after_id and n not in ours]
            instances, gaps = tally(self._wanted, self._announced, came, self._barred())
        # A list of UIDs that has been ticked off is proof enough; less than that is not.
        proven = self._announced.instances and not self._to and not self.interrupted
        if self.trouble and not gaps and not proven:
            gaps.append(f"The retrieval of study {uid} did not finish, so some may be missing.")
        return instances, gaps

    def _ask_what_there_is(self, line: Call) -> None:
        """As deep as the peer answers."""
        wanted, announced = self._wanted, self._announced
        if not wanted.series_uids:
            with contextlib.suppress(StatusError):
                announced.study_count = _search.study_count(line, wanted) or 0
        counts: dict[str, int | None] = dict.fromkeys(wanted.series_uids)
        with contextlib.suppress(StatusError):
            for each in _search.series_of(line, wanted):
                if not wanted.series_uids or each.series.uid in counts:
                    counts[each.series.uid] = each.instances
        announced.series = {uid: count or 0 for uid, count in counts.items() if count != 0}
        with contextlib.suppress(StatusError):
            listed: dict[str, str] = {}
            for uid in counts:
                listed |= _search.instances_of(line, wanted, uid)
            announced.instances = listed

    def _move_here(self, line: Call) -> None:
        title = self._settings.dicom.ae_title
        uid, moves = self._wanted.study.uid, Moves(self._archive)
        with moves.moving(uid, title, self._peer.ae_title, lambda: self._finished):
            self._request(line, "move", title)
            # Some archives answer first and send afterwards.
            deadline = time.monotonic() + self._peer.timeout
            while not self._failures and not self._all_here() and time.monotonic() < deadline:
                if self._cancelled():
                    raise CancelledError("The retrieval was cancelled.")
                time.sleep(POLL)
                if self._advanced():
                    deadline = time.monotonic() + self._peer.timeout
            self._finished = self._failures or self._all_here()
        if not self._arrived() and self._announced.total and not self.trouble:
            self.trouble = f"{self._peer.ae_title} sent nothing here. {self._advice(title)}"

    def _all_here(self) -> bool:
        return self._arrived() >= max(self._announced.total, 1)

    def _get(self) -> None:
        request = service_context(_search.sop_class(self._peer, "get"))
        strict = self._settings.dicom.for_title(self._peer.ae_title).strict
        for contexts in storage_contexts(set(self._announced.instances.values())):
            classes = dict.fromkeys(str(each.abstract_syntax) for each in contexts)
            self.trouble, self._failures = "", False
            with call(
                self._settings,
                self._peer,
                [request, *contexts],
                self._cancelled,
                ext_neg=[build_role(each, scp_role=True) for each in classes],
                storage=Storage(self._archive, self._peer.ae_title, "", strict),
            ) as line:
                self._request(line, "get")
            if not self._failures or self._all_here():
                return

    def _request(self, line: Call, operation: str, title: str = "") -> None:
        more = {"MoveDestination": title} if title else {}
        for series_uid in self._wanted.series_uids or ("",):
            keys = _search.study_keys(self._peer, self._wanted)
            if series_uid:
                keys["SeriesInstanceUID"] = series_uid
            identifier = _search.identifier("SERIES" if series_uid else "STUDY", keys)
            sop_class = _search.sop_class(self._peer, operation)
            line.ask(f"C-{operation.upper()}", sop_class, identifier, **more)
            while True:
                response, _ = line.answer(self._peer.retrieve_timeout, self._advanced)
                failed = self._count(series_uid, response)
                self._advanced()
                if (status := response["Status"]) not in PENDING:
                    break
            if failed or status not in (0, _SOME_FAILED):
                self._failures = True
                self.trouble = self._explain(status, failed, title)

    def _count(self, request: str, response: Command) -> int:
        counts = {name: int(response.get(keyword) or 0) for name, keyword in _COUNTS.items()}
        operations = self._announced.operations
        if total := sum(counts.values()):
            # After Success nothing remains, whatever number is left in that field.
            ended = response["Status"] == 0
            operations[request] = total - counts["remaining"] * ended
            self._completed[request] = counts["completed"] + counts["warning"]
        return counts["failed"]

    def _explain(self, status: int, failed: int, title: str) -> str:
        text = f"{self._peer.ae_title} ended the retrieval with {status_text(status)}"
        text += f", having failed to send {failed}." if failed else "."
        unreached = status == _UNKNOWN_DESTINATION or not any(self._completed.values())
        return f"{text} {self._advice(title)}" if title and unreached else text

    def _advice(self, title: str) -> str:
        advice = f"Check that it knows {title}, with the right address and port"
        return f"{advice}." if self._to else f'{advice}, or set `retrieve = "get"`.'

    def _advanced(self) -> bool:
        """Reports the progress, and whether there has been any."""
        if time.monotonic() - self._looked_at < POLL:
            return False
        self._looked_at = time.monotonic()
        before = self._done
        self._done = self.count
        if self._done != before:
            self._progress(self._done, max(self._announced.total, self._done))
        # One large instance may take longer than the time-out.
        receiving = self._archive.intake.sending(2 * POLL)
        return self._done != before or self._wanted.study.uid in receiving

    def _arrived(self) -> int:
        with self._archive.database.read() as db:
            row = db.execute(
                "SELECT count(*) FROM instances INDEXED BY instances_by_study WHERE live"
                " AND study = (SELECT id FROM studies WHERE uid = ?1) AND id > ?2"
                " AND id NOT IN (SELECT file FROM supplements WHERE study_uid = ?1)",
                (self._wanted.study.uid, self._after_id),
            ).fetchone()
        return int(row[0]) + len(self._barred())

    def _barred(self) -> list[Instance]:
        """Remembered, since their files may be purged at once."""
        for each in self._archive.withheld.came_since(self._wanted.study.uid, self._last_id):
            self._withheld[each.sop_uid] = each
        return list(self._withheld.values())
