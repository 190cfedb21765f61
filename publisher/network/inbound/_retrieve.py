"""C-MOVE and C-GET from the archive (PS3.4 C.4.2 and C.4.3)."""

import contextlib
import logging
from abc import abstractmethod
from collections.abc import Generator, Sequence
from io import BytesIO

from pynetdicom import evt
from pynetdicom.presentation import PresentationContext

from publisher._errors import CancelledError, DiscpubError, UnreadableError
from publisher.archive._archive import Archive
from publisher.archive._audit import audit
from publisher.dicom._instance import Instance
from publisher.network._association import Link
from publisher.network._commands import Command, response
from publisher.network._finding import BAD_IDENTIFIER, CANCELLED, PENDING, UNABLE_TO_PROCESS
from publisher.network._matching import QueryError
from publisher.network._peers import peers_titled
from publisher.network._records import encode_record, read_record, tag_of
from publisher.network._sending import Sent, pinned, send_over, send_to_peer
from publisher.network._service import Direct, Handlers
from publisher.network.inbound import _models
from publisher.network.inbound._access import PeerService, RefusedError, actor
from publisher.network.inbound._selection import select
from publisher.settings._home import Home

log = logging.getLogger(__name__)

# PS3.4 Tables C.4-2 and C.4-3.
_NO_SUB_OPERATIONS, _UNKNOWN_DESTINATION = 0xA702, 0xA801
_SUCCESS, _SOME_FAILED = 0x0000, 0xB000
_FAILED_LIST = tag_of("FailedSOPInstanceUIDList")
_SUSPECT = "Held back: a step of the study had the wrong worklist entry"


class _Retrieval:
    """One request, and the count of its sub-operations."""

    def __init__(self, link: Link, context: PresentationContext, request: Command) -> None:
        self.link, self.request = link, request
        self.sop_class, self.syntax = str(context.abstract_syntax), context.transfer_syntax[0]
        self._context = context.context_id or 0
        self.instances: Sequence[Instance] = ()
        self.completed = self.warned = 0
        self.failed: list[Sent] = []

    def cancelled(self) -> bool:
        gone = not self.link.is_established
        return gone or self.request["MessageID"] in self.link.exchange.cancelled

    def count(self, sent: Sent) -> None:
        if not sent.stored:
            self.failed.append(sent)
        elif sent.warned:
            self.warned += 1
        else:
            self.completed += 1
        if self._left:
            self._respond(PENDING)

    def finish(self) -> None:
        if self._left:
            self._respond(CANCELLED)
        elif self.failed:
            some = self.completed or self.warned
            self._respond(_SOME_FAILED if some else _NO_SUB_OPERATIONS, self.failed[0].problem)
        else:
            self._respond(_SOME_FAILED if self.warned else _SUCCESS)

    def refuse(self, code: int, comment: str, **more: object) -> None:
        log.warning("Refused a retrieval by %s: %s.", self.link.caller, comment)
        self.link.send(self._context, response(self.request, code, comment) | more)

    @property
    def _left(self) -> int:
        return len(self.instances) - self.completed - self.warned - len(self.failed)

    def _respond(self, code: int, comment: str = "") -> None:
        command = response(self.request, code, comment) | {
            "NumberOfCompletedSuboperations": self.completed,
            "NumberOfFailedSuboperations": len(self.failed),
            "NumberOfWarningSuboperations": self.warned,
        }
        if code in (PENDING, CANCELLED):
            command["NumberOfRemainingSuboperations"] = self._left
        identifier = None
        if code not in (PENDING, _SUCCESS):
            uids = "\\".join(each.instance.sop_uid for each in self.failed)
            identifier = BytesIO(encode_record({_FAILED_LIST: uids}, self.syntax))
        self.link.send(self._context, command, identifier)


class RetrieveService(PeerService):
    """What C-MOVE and C-GET share."""

    def __init__(self, home: Home, archive: Archive) -> None:
        super().__init__(home, lambda settings: settings.query_retrieve.enabled)
        self._archive = archive

    def _answer(
        self, link: Link, context: PresentationContext, request: Command, data: bytes
    ) -> None:
        retrieval = _Retrieval(link, context, request)
        try:
            name = self.peer_name(link.caller)
            receiver = self._receiver(retrieval, name)
            identifier = read_record(data, retrieval.syntax)
            retrieval.instances = select(self._archive, identifier, retrieval.sop_class)
            if instances := self._hold_back(retrieval, name):
                self._transfer(retrieval, instances, name, receiver)
        except RefusedError as error:
            retrieval.refuse(error.code, str(error))
        except QueryError as error:
            retrieval.refuse(BAD_IDENTIFIER, str(error), OffendingElement=[error.tag])
        except DiscpubError as error:
            unreadable = isinstance(error, UnreadableError)
            retrieval.refuse(UNABLE_TO_PROCESS if unreadable else _NO_SUB_OPERATIONS, str(error))
        else:
            retrieval.finish()

    @abstractmethod
    def _receiver(self, retrieval: _Retrieval, name: str) -> str:
        """The name of the peer that is to get the instances."""

    @abstractmethod
    def _send(
        self, retrieval: _Retrieval, instances: Sequence[Instance], receiver: str
    ) -> Generator[Sent, None, None]: ...

    def _objection(self, instance: Instance) -> str:
        """A job or a route asks a person whose the images are. Here there is nobody to ask."""
        return _SUSPECT if self._archive.withheld.suspects([instance.study.uid]) else ""

    def _hold_back(self, retrieval: _Retrieval, name: str) -> list[Instance]:
        """Count the instances of suspect studies as failed, and return the others."""
        suspects = self._archive.withheld.suspect_studies()
        if barred := [each for each in retrieval.instances if each.study.uid in suspects]:
            retrieval.failed += [Sent(each, problem=_SUSPECT) for each in barred]
            detail = f"{len(barred)} instances of a suspect study"
            log.warning("Held %s back from %s. `discpub steps` lists the step.", detail, name)
            subjects = [(each.patient, each.study.uid) for each in barred]
            audit(self._archive.database, actor(name), "retrieval refused", subjects, detail=detail)
        return [each for each in retrieval.instances if each.study.uid not in suspects]

    def _transfer(
        self, retrieval: _Retrieval, instances: Sequence[Instance], name: str, receiver: str
    ) -> None:
        database, total = self._archive.database, len(instances)
        subjects = [(each.patient, each.study.uid) for each in instances]
        # Beforehand, so that nothing leaves unrecorded.
        audit(
            database, actor(name), "retrieved", subjects, detail=f"{total} instances to {receiver}"
        )
        try:
            with (
                contextlib.suppress(CancelledError),
                contextlib.closing(self._send(retrieval, instances, receiver)) as results,
            ):
                for sent in results:
                    retrieval.count(sent)
        finally:
            if (stored := retrieval.completed + retrieval.warned) < total:
                detail = f"{stored} of {total} instances reached {receiver}"
                why = retrieval.failed[-1].problem if retrieval.failed else "It was stopped."
                log.warning("Only %s. %s", detail, why)
                audit(database, actor(name), "retrieval incomplete", subjects, detail=detail)


class MoveService(RetrieveService):
    @property
    def sop_classes(self) -> tuple[str, ...]:
        return _models.MOVE_CLASSES

    @property
    def handlers(self) -> Handlers:
        return {evt.EVT_C_MOVE: Direct(self._answer)}

    def _receiver(self, retrieval: _Retrieval, name: str) -> str:
        title = retrieval.request.get("MoveDestination", "")
        names = [each for each, _ in peers_titled(self.home.settings, title)]
        if name in names:
            return name
        if len(names) != 1:
            fault = "the title of several peers" if names else "no registered peer"
            raise RefusedError(_UNKNOWN_DESTINATION, f"{title[:16]!r} is {fault}")
        return names[0]

    def _send(
        self, retrieval: _Retrieval, instances: Sequence[Instance], receiver: str
    ) -> Generator[Sent, None, None]:
        settings, title = self.home.settings, retrieval.link.caller.title
        if receiver not in settings.peers:
            raise RefusedError(_UNKNOWN_DESTINATION, "The destination is no longer registered")
        return send_to_peer(
            settings,
            settings.peers[receiver],
            self._archive,
            instances,
            originator=(title, retrieval.request["MessageID"]),
            cancelled=retrieval.cancelled,
            objection=self._objection,
        )


class GetService(RetrieveService):
    @property
    def sop_classes(self) -> tuple[str, ...]:
        return _models.GET_CLASSES

    @property
    def handlers(self) -> Handlers:
        return {evt.EVT_C_GET: Direct(self._answer)}

    @property
    def sends_instances(self) -> bool:
        return True

    def _receiver(self, retrieval: _Retrieval, name: str) -> str:
        return name

    def _send(
        self, retrieval: _Retrieval, instances: Sequence[Instance], receiver: str
    ) -> Generator[Sent, None, None]:
        with pinned(self._archive, instances):
            yield from send_over(
                retrieval.link,
                self._archive,
                instances,
                cancelled=retrieval.cancelled,
                objection=self._objection,
            )
