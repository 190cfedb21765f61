"""Takes Storage Commitment Push Model requests (PS3.4 J.3.2)."""

from pynetdicom import evt
from pynetdicom.events import Event

from publisher.archive._database import Database
from publisher.network._association import link_of
from publisher.network._records import tag_of, text_at
from publisher.network._service import Handlers
from publisher.network.inbound import _access
from publisher.network.inbound._access import Answer, PeerService, RefusedError
from publisher.network.inbound._models import GET_CLASSES
from publisher.network.inbound._reporter import PUSH_MODEL, WELL_KNOWN_INSTANCE, Reporter
from publisher.settings._home import Home

_REQUEST_COMMITMENT = 1


class CommitmentService(PeerService):
    def __init__(self, home: Home, database: Database, reporter: Reporter) -> None:
        super().__init__(home, lambda settings: settings.commitment.enabled)
        self._database, self._reporter = database, reporter

    @property
    def sop_classes(self) -> tuple[str, ...]:
        return (PUSH_MODEL,)

    @property
    def handlers(self) -> Handlers:
        return {evt.EVT_N_ACTION: _access.refusing(self._request)}

    def _request(self, event: Event) -> Answer:
        """Success means that the request is saved, and will be reported on."""
        link, reporter = link_of(event), self._reporter
        name = self.peer_name(link.caller)
        if event.action_type != _REQUEST_COMMITMENT:
            raise RefusedError(_access.NO_SUCH_ACTION, "The only action is 1")
        if _access.requested_uid(event) != WELL_KNOWN_INSTANCE:
            raise RefusedError(_access.NO_SUCH_INSTANCE, f"The instance is {WELL_KNOWN_INSTANCE}")
        information = _access.data_of(event, "ActionInformation")
        uid = text_at(information, tag_of("TransactionUID"))
        if not _access.is_uid(uid):
            raise RefusedError(_access.INVALID_ARGUMENT, "Transaction UID is missing or invalid")
        instances = list(dict.fromkeys(_access.references(information, _access.INVALID_ARGUMENT)))
        # In one transaction, so that the request is not seen before its association is.
        with self._database.write():
            title = self.own_title(link.caller)
            number = reporter.store.add(name, title, uid, instances, reporter.clock())
            # An association carries one request of ours at a time, and a C-GET makes its own.
            if all(each.abstract_syntax not in GET_CLASSES for each in link.accepted_contexts):
                reporter.links[number] = link
        link.after_response(reporter.wake)
        return 0x0000, None
