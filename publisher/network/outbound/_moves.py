"""Tells what our own C-MOVEs brought from what was sent to us, also after a restart.

Both come to the listener, and the C-STORE need not say which it is. So each move is written down
before it is asked for, as a span of the study's file IDs.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from jobprofiles._profile import Profile
from publisher._errors import UnreadableError
from publisher.archive._archive import Archive
from publisher.archive._arrivals import Arrival
from publisher.archive._files import id_of
from publisher.dicom._instance import Instance
from publisher.dicom._meta import read_meta
from publisher.jobs._completion import Advice, Adviser

#: Seconds for which a peer may go on sending after its move was broken off.
STRAGGLING = 600.0
_KEPT = 30 * 86400
_REMEMBERED = 256


@dataclass(frozen=True, slots=True)
class Origin:
    """The titles of the association that brought a file, in upper case."""

    instance: Instance
    calling: str
    called: str

    @property
    def id(self) -> int:
        return id_of(self.instance.path)


@dataclass(frozen=True, slots=True)
class _Move:
    called_ae: str
    peer_ae: str
    after_id: int
    last_id: int | None
    stragglers_until: float

    def during(self, file_id: int) -> bool:
        return self.after_id < file_id and (self.last_id is None or file_id <= self.last_id)

    def covers(self, file_id: int) -> bool:
        return self.during(file_id) or self.after_id < file_id <= self.stragglers_until * 1e9

    def brought(self, origins: Sequence[Origin]) -> set[int]:
        covered = [o for o in origins if o.called == self.called_ae and self.covers(o.id)]
        # Some archives send under another title than the one that they answer to.
        titles = {each.calling for each in covered if self.during(each.id)}
        if self.peer_ae in titles or not titles:
            titles = {self.peer_ae}
        return {each.id for each in covered if each.calling in titles}


def origins_of(archive: Archive, arrival: Arrival) -> list[Origin]:
    """Of the study's instances that have come since this arrival began."""
    found = []
    for instance in archive.instances(arrival.study_uid):
        if id_of(instance.path) >= arrival.first_id:
            calling, called = "", arrival.called_ae
            with contextlib.suppress(UnreadableError):  # Whoever needs the file will say so.
                meta = read_meta(instance.path)
                calling, called = meta.sending_ae, meta.receiving_ae
            found.append(Origin(instance, calling.upper(), called.upper()))
    return found


class Moves(Adviser):
    def __init__(self, archive: Archive, clock: Callable[[], float] = time.time) -> None:
        self._archive = archive
        self._database = archive.database
        self._clock = clock
        #: Finding out reads every file's header, and the question comes each second.
        self._was_ours = functools.lru_cache(_REMEMBERED)(self._is_ours)

    @contextlib.contextmanager
    def moving(
        self, study_uid: str, own_ae: str, peer_ae: str, finished: Callable[[], bool]
    ) -> Iterator[None]:
        """`finished` says afterwards whether the peer has nothing more to send."""
        with self._database.write() as db:
            after_id = self._archive.newest_file([study_uid])
            (move_id,) = db.execute(
                "INSERT INTO moves (study_uid, called_ae, peer_ae, after_id, began_at)"
                " VALUES (?, ?, ?, ?, ?) RETURNING id",
                (study_uid, own_ae.upper(), peer_ae.upper(), after_id, self._clock()),
            ).fetchone()
        try:
            yield
        finally:
            self._end(move_id, study_uid, finished())

    def resume(self) -> None:
        """At start-up, before anything is received: end the moves of a process that was killed."""
        with self._database.write() as db:
            for row in db.execute("SELECT * FROM moves WHERE last_id IS NULL").fetchall():
                self._end(row["id"], row["study_uid"], finished=False)

    def forget_old(self) -> None:
        with self._database.write(durable=False) as db:
            db.execute(
                "DELETE FROM moves WHERE began_at < ?"
                " AND study_uid NOT IN (SELECT study_uid FROM arrivals)",
                (self._clock() - _KEPT,),
            )

    def advise(self, arrival: Arrival, profile: Profile) -> Advice:
        """What a finished move has brought needs no quiet period, unless others sent some too."""
        moves = () if arrival.requested else self._to(arrival)
        over = all(m.last_id is not None and m.stragglers_until <= self._clock() for m in moves)
        return Advice(whole=bool(moves) and over and self._was_ours(arrival, moves))

    def claims(self, arrival: Arrival) -> bool:
        """Whether all of it is our own doing."""
        if not self._is_ours(arrival, self._to(arrival)):
            return False
        self._archive.arrivals.mark_published({arrival.study_uid: arrival.last_id})
        return True

    def brought_from(self, peer_ae: str, study_uid: str, origins: Sequence[Origin]) -> set[int]:
        moves = (move for move in self._of(study_uid) if move.peer_ae == peer_ae.upper())
        return {file_id for move in moves for file_id in move.brought(origins)}

    def _is_ours(self, arrival: Arrival, moves: tuple[_Move, ...]) -> bool:
        ends = (arrival.first_id, arrival.last_id)
        if not all(any(move.covers(file_id) for move in moves) for file_id in ends):
            return False
        origins = [o for o in origins_of(self._archive, arrival) if o.called == arrival.called_ae]
        return not {o.id for o in origins}.difference(*(move.brought(origins) for move in moves))

    def _to(self, arrival: Arrival) -> tuple[_Move, ...]:
        return tuple(m for m in self._of(arrival.study_uid) if m.called_ae == arrival.called_ae)

    def _of(self, study_uid: str) -> list[_Move]:
        with self._database.read() as db:
            rows = db.execute(
                "SELECT called_ae, peer_ae, after_id, last_id, stragglers_until FROM moves"
                " WHERE study_uid = ?",
                (study_uid,),
            )
            return [_Move(*row) for row in rows]

    def _end(self, move_id: int, study_uid: str, finished: bool) -> None:
        now = self._clock()
        with self._database.write() as db:
            db.execute(
                "UPDATE moves SET last_id = ?, stragglers_until = ? WHERE id = ?",
                (
                    self._archive.newest_file([study_uid]),
                    0 if finished else now + STRAGGLING,
                    move_id,
                ),
            )
            if finished:
                db.execute(
                    "UPDATE moves SET stragglers_until = min(stragglers_until, ?)"
                    " WHERE study_uid = ?",
                    (now, study_uid),
                )
