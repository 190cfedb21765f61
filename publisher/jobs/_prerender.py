"""The thread that renders previews during a study's quiet period, so that mastering need not."""

import logging
import time

from publisher._errors import CancelledError
from publisher.archive._archive import Archive
from publisher.content._previews import render_previews
from publisher.jobs._board import Board
from publisher.jobs._completion import Completer
from publisher.jobs._spool import preview_cache
from publisher.media._profiles import KEPT_SYNTAXES
from publisher.settings._home import Home

_log = logging.getLogger(__name__)


class Prerenderer:
    def __init__(self, home: Home, archive: Archive, completer: Completer, board: Board) -> None:
        self._home, self._archive, self._completer, self._board = home, archive, completer, board
        # What came before this start is left to mastering: it may be what ended the last run.
        self._done = {arrival.last_id for arrival in archive.arrivals.pending()}

    def run(self) -> None:
        self._board.repeat(self.step)

    def step(self) -> bool:
        wanted = [
            (arrival, batch.due_at)
            for batch in self._completer.pending()
            for arrival in batch.arrivals
            if batch.due_at is not None
            and batch.profile.auto_record
            and (batch.profile.web_content or batch.profile.viewer)
            and not batch.profile.deidentify
        ]
        self._done &= {arrival.last_id for arrival, _ in wanted}
        for arrival, due_at in wanted:
            if arrival.last_id not in self._done and time.time() < due_at:
                self._done.add(arrival.last_id)
                self._render(arrival.study_uid, due_at)
                return True
        return False

    def _render(self, study_uid: str, due_at: float) -> None:
        def until_due(done: int, total: int) -> None:
            if self._board.stopping.is_set() or time.time() > due_at:
                raise CancelledError

        # Previews are cached by hash, and only these files reach the disc with the one they have.
        plain = KEPT_SYNTAXES["STD-GEN-CD"]
        instances = [
            each
            for each in self._archive.instances(study_uid)
            if each.verbatim and each.transfer_syntax in plain
        ]
        try:
            render_previews(instances, preview_cache(self._home), until_due)
        except Exception as error:  # noqa: BLE001 - mastering meets it again, and tells the job
            _log.debug("Previews are left to mastering: %s", type(error).__name__)
