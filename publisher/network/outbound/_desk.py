"""What people do with peers, for the console and the command line. It works from any process.

Echoes and searches call the peer there and then, and block. Orders and routes are written to the
catalog, and carried out by the appliance.
"""

import dataclasses
import time
from collections.abc import Sequence

from jobprofiles._profile import Profile
from publisher._errors import NotFoundError, UsageError
from publisher.archive._audit import audit
from publisher.dicom._instance import Instance
from publisher.jobs._decisions import Decisions
from publisher.jobs._grouping import mixed_studies
from publisher.jobs._job import Job
from publisher.jobs._queue import Queue
from publisher.network._errors import PeerError
from publisher.network.outbound import _calls, _search
from publisher.network.outbound._criteria import Criteria
from publisher.network.outbound._found import FoundSeries, FoundStudy, Wanted
from publisher.network.outbound._orders import place_order
from publisher.network.outbound._routes import Route, Routes
from publisher.network.outbound._search import DEFAULT_LIMIT, Results
from publisher.settings._home import Home
from publisher.settings._peers import PeerSettings
from publisher.settings._table import find_name


class Desk:
    """Peers are named as in [peers.NAME], in any letter case. _views.py turns results to JSON."""

    def __init__(self, home: Home, queue: Queue) -> None:
        self._home = home
        self._queue = queue
        #: `all(limit, offset)`, `get(id)`, `retry(id, actor)` and `cancel(id, actor)`.
        self.routes = Routes(queue.archive)

    def echo(self, peer: str) -> float:
        """The seconds that it took. Raises a PeerError that says what is wrong."""
        began = time.monotonic()
        _calls.echo(self._home.settings, self._peer(peer)[1])
        return time.monotonic() - began

    def search(
        self, criteria: Criteria, actor: str, peers: Sequence[str] = (), limit: int = DEFAULT_LIMIT
    ) -> Results:
        results = _search.search(self._home.settings, criteria, peers, limit)
        keys = [f"{key} {value}" for key, value in dataclasses.asdict(criteria).items() if value]
        detail = f"{', '.join(keys)}: {len(results.studies)} studies"
        audit(self._queue.database, actor, "searched peers", detail=detail)
        return results

    def study(self, peer: str, study_uid: str, patient_id: str = "") -> FoundStudy:
        """One result again, for a caller that has kept only its keys."""
        criteria = Criteria(study_uid=study_uid, patient_id=patient_id)
        results = _search.search(self._home.settings, criteria, [peer])
        for error in results.errors.values():
            raise PeerError(error)
        found = [each for each in results.studies if each.study.uid == study_uid]
        if not found:
            raise NotFoundError(f"{peer} has no study {study_uid!r}. Search again.")
        if len(found) > 1:
            raise UsageError(f"{peer} lists that study under several patients. Correct it there.")
        return found[0]

    def series(self, found: FoundStudy) -> list[FoundSeries]:
        peer = self._peer(found.peer)[1]
        contexts = [_calls.service_context(_search.sop_class(peer, "find"))]
        with _calls.call(self._home.settings, peer, contexts) as line:
            return _search.series_of(line, found.wanted())

    def order(
        self,
        wanted: Sequence[Wanted],
        profile_name: str,
        profile: Profile,
        actor: str,
        *,
        decisions: Decisions | None = None,
        request_key: str | None = None,
    ) -> Job:
        """One job for `found.wanted()` or `found.wanted(*series_uids)` of each chosen result."""
        wanted = [dataclasses.replace(each, peer=self._peer(each.peer)[0]) for each in wanted]
        return place_order(
            self._queue, wanted, profile_name, profile, actor, decisions or Decisions(), request_key
        )

    def send(
        self,
        peer: str,
        instances: Sequence[Instance],
        actor: str,
        *,
        request_key: str | None = None,
        mix_patients: bool = False,
    ) -> list[Route]:
        """Archived instances, as they were received: a route for each study."""
        name = self._peer(peer)[0]
        studies: dict[str, list[Instance]] = {}
        for instance in instances:
            studies.setdefault(instance.study.uid, []).append(instance)
        if not studies:
            raise UsageError("Nothing is selected, so there is nothing to send.")
        if not mix_patients and (mixed := mixed_studies(instances)):
            raise UsageError(
                f"The instances of study {', '.join(mixed)} name different patients. Have the "
                "sender correct them, or give --mix-patients."
            )
        with self._queue.database.write():
            return [
                self.routes.enqueue_send(
                    name, group, actor, request_key=request_key and f"{request_key}/{name}/{uid}"
                )
                for uid, group in studies.items()
            ]

    def _peer(self, wanted: str) -> tuple[str, PeerSettings]:
        peers = self._home.settings.peers
        name = find_name(wanted, peers, "peer")
        return name, peers[name]
