"""Sends archived instances with C-STORE, for C-MOVE, C-GET and routing."""

import collections
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pynetdicom.presentation import PresentationContext, build_context

from publisher._errors import AlteredError, DiscpubError, StorageError, UnreadableError
from publisher.archive._archive import Archive
from publisher.dicom._dictionary import uid_name
from publisher.dicom._instance import Instance
from publisher.dicom._syntaxes import EXPLICIT_LITTLE, IMPLICIT_LITTLE, syntax_name
from publisher.media._convert import convert
from publisher.network._association import Link, StoredInstance
from publisher.network._errors import PeerError
from publisher.network._implicit import as_implicit
from publisher.network._outgoing import MAX_CONTEXTS
from publisher.network._peers import Turn, call, outgoing_slot
from publisher.settings._model import Settings
from publisher.settings._peers import PeerSettings

_PIN_OWNER, _SPOOL = "sending:", "sending"
#: Instances are converted a few at a time, so that neither the spool nor the peer's wait grows.
_RUN_COUNT, _RUN_BYTES = 32, 64 << 20
_FALLBACKS = (EXPLICIT_LITTLE, IMPLICIT_LITTLE)
_OUT_OF_RESOURCES = 0xA7
#: Associations that may break off with nothing stored between them.
_MAX_BREAKS = 3
_WITHHELD = "It is withheld: it was made under the wrong worklist entry."


#: Asked of each instance just before it goes: why it must not, or nothing.
Objection = Callable[[Instance], str]


@dataclass(frozen=True, slots=True)
class Sent:
    """What became of one instance."""

    instance: Instance
    #: The peer's C-STORE status; None if it gave none.
    status: int | None = None
    #: Why the peer does not have the instance; empty if it does.
    problem: str = ""
    #: The same attempt may well succeed later: the peer was away, busy or full.
    transient: bool = False

    @property
    def stored(self) -> bool:
        return not self.problem

    @property
    def warned(self) -> bool:
        return self.stored and bool(self.status)


@dataclass(frozen=True, slots=True)
class Batch:
    """As much as one association can carry."""

    contexts: list[PresentationContext]
    instances: list[Instance]


def batches(instances: Sequence[Instance]) -> list[Batch]:
    """Each syntax has a context of its own, so that the peer's preference converts nothing."""
    syntaxes: dict[str, dict[str, None]] = {}
    for each in instances:
        syntaxes.setdefault(each.sop_class, dict.fromkeys(_FALLBACKS))[each.transfer_syntax] = None
    found: list[Batch] = []
    batch_of: dict[str, Batch] = {}
    for sop_class, offered in syntaxes.items():
        if not found or len(found[-1].contexts) + len(offered) > MAX_CONTEXTS:
            found.append(Batch([], []))
        for syntax in offered:
            # An invalid UID cannot be proposed, and its instances fail as not accepted.
            with contextlib.suppress(ValueError):
                found[-1].contexts.append(build_context(sop_class, syntax))
        batch_of[sop_class] = found[-1]
    for each in instances:
        batch_of[each.sop_class].instances.append(each)
    return found


def send_to_peer(
    settings: Settings,
    peer: PeerSettings,
    archive: Archive,
    instances: Sequence[Instance],
    *,
    originator: tuple[str, int] | None = None,
    cancelled: Callable[[], bool] = lambda: False,
    objection: Objection = lambda instance: "",
) -> Generator[Sent, None, None]:
    """A result for each instance as it goes, over as many associations as that takes.

    It takes its own `outgoing_slot` and pins the files. A peer that cannot be reached shows in
    the results, which end early only once `cancelled()` is true. `originator` is the calling
    title and message ID of a C-MOVE. Raises CancelledError while it waits for a slot,
    NotFoundError if an instance has left the archive, and UsageError for unusable certificates.
    """
    moving = originator is not None
    with (
        pinned(archive, instances),
        outgoing_slot(settings, peer, cancelled=cancelled, sub_association=moving) as turn,
    ):
        for batch in batches(instances):
            connect = functools.partial(call, settings, peer, batch.contexts)
            send = functools.partial(
                send_over,
                archive=archive,
                originator=originator,
                cancelled=cancelled,
                objection=objection,
            )
            yield from _persist(batch, turn, connect, send, cancelled)


def _persist(
    batch: Batch,
    turn: Turn,
    connect: Callable[[], contextlib.AbstractContextManager[Link]],
    send: Callable[..., Generator[Sent, None, None]],
    cancelled: Callable[[], bool],
) -> Iterator[Sent]:
    """Some peers abort over an instance that they dislike, which must not cost the others."""
    left, breaks = collections.deque(batch.instances), 0
    try:
        if not batch.contexts:
            raise PeerError("The SOP Class UID is invalid.")
        while left and not cancelled():
            with connect() as link, contextlib.closing(send(link, instances=list(left))) as results:
                turn.watch(link)
                for sent in results:
                    left.popleft()
                    yield sent
                    breaks = 0 if sent.stored else breaks
                    if not link.is_established:
                        break
            breaks += 1
            if left and breaks == _MAX_BREAKS and not cancelled():
                raise PeerError(f"The association broke off {breaks} times in a row.")
    except PeerError as error:
        for each in left:
            yield Sent(each, problem=str(error), transient=True)


@contextlib.contextmanager
def pinned(archive: Archive, instances: Sequence[Instance]) -> Iterator[None]:
    """Keep these files meanwhile. Raises NotFoundError if one has gone already."""
    owner = _PIN_OWNER + uuid.uuid4().hex
    with archive.database.write(durable=False):
        archive.pin(owner, instances)
    try:
        yield
    finally:
        with archive.database.write(durable=False):
            archive.unpin(owner)


def clear_leftovers(archive: Archive) -> None:
    """At start-up, before anything is sent: the pins and copies of a process that was killed."""
    with archive.database.read() as db:
        rows = db.execute("SELECT DISTINCT owner FROM pins WHERE owner GLOB ?", (_PIN_OWNER + "*",))
        owners = [row["owner"] for row in rows]
    for owner in owners:
        archive.unpin(owner)
    shutil.rmtree(archive.folder / _SPOOL, ignore_errors=True)


def file_fault(instance: Instance, *, uncached: bool = False) -> str:
    """Why the file on disk is not what was received; empty if it is."""
    try:
        with instance.path.open("rb") as file:
            if uncached and hasattr(os, "posix_fadvise"):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            if hashlib.file_digest(file, "sha256").hexdigest() == instance.sha256:
                return ""
    except OSError as error:
        return f"Its file cannot be read: {error.strerror}."
    return "Its file has changed since it was received."


def send_over(
    link: Link,
    archive: Archive,
    instances: Sequence[Instance],
    *,
    originator: tuple[str, int] | None = None,
    cancelled: Callable[[], bool] = lambda: False,
    objection: Objection = lambda instance: "",
) -> Generator[Sent, None, None]:
    """Like `send_to_peer`, on an association that is there. The caller pins the instances."""
    accepted: dict[str, set[str]] = {}
    for context in link.accepted_contexts:
        if context.as_scu:
            accepted.setdefault(str(context.abstract_syntax), set()).add(context.transfer_syntax[0])
    count = 0
    for run in _runs(instances):
        with contextlib.ExitStack() as stack:
            forms = _Forms(archive, run if link.is_established else (), accepted, stack)
            for instance in run:
                if cancelled():
                    return
                count += 1
                # The modality may have owned up since these were chosen.
                if problem := _WITHHELD if archive.withheld.bars(instance) else objection(instance):
                    yield Sent(instance, problem=problem)
                else:
                    yield _store(link, instance, forms, count % 0x10000, originator)


def _runs(instances: Sequence[Instance]) -> Iterator[list[Instance]]:
    run: list[Instance] = []
    for instance in instances:
        run.append(instance)
        if len(run) == _RUN_COUNT or sum(each.explicit_size for each in run) >= _RUN_BYTES:
            yield run
            run = []
    yield run


class _Forms:
    """A few instances in the syntaxes that the peer takes. Copies last as long as `stack`."""

    def __init__(
        self,
        archive: Archive,
        run: Sequence[Instance],
        accepted: dict[str, set[str]],
        stack: contextlib.ExitStack,
    ) -> None:
        self._archive, self._run, self._accepted, self._stack = archive, run, accepted, stack
        self._folder: Path | None = None
        self._explicit: dict[Path, Instance | str] = {}

    def of(self, instance: Instance) -> Instance:
        """Raises an error of ours that says why there is none."""
        syntaxes = self._accepted.get(instance.sop_class, set())
        if len(instance.sop_uid) > 64:
            raise UnreadableError("Its UID is too long for a C-STORE request (PS3.5 9.1).")
        if fault := file_fault(instance):
            raise AlteredError(fault)
        if instance.transfer_syntax in syntaxes:
            return instance
        if not self._converts(instance):
            name = uid_name(instance.sop_class) or instance.sop_class
            how = f" in {syntax_name(instance.transfer_syntax)} or uncompressed" * bool(syntaxes)
            raise PeerError(f"The peer does not take {name}{how}.")
        try:
            explicit = self._as_explicit(instance)
            if EXPLICIT_LITTLE in syntaxes:
                return explicit
            return as_implicit(explicit, self._spool() / "implicit")
        except OSError as error:
            raise StorageError(f"A converted copy cannot be written: {error.strerror}.") from error
        except UnreadableError as error:
            raise UnreadableError(
                f"The peer does not take {syntax_name(instance.transfer_syntax)}, and {error}."
            ) from error

    def _converts(self, instance: Instance) -> bool:
        syntaxes = self._accepted.get(instance.sop_class, set())
        return instance.transfer_syntax not in syntaxes and not syntaxes.isdisjoint(_FALLBACKS)

    def _as_explicit(self, instance: Instance) -> Instance:
        if not self._explicit:
            with contextlib.suppress(AlteredError):  # One bad file must not fail its neighbours.
                self._convert([each for each in self._run if self._converts(each)])
        if instance.path not in self._explicit:
            self._convert([instance])
        outcome = self._explicit[instance.path]
        if isinstance(outcome, str):
            raise UnreadableError(outcome)
        return outcome

    def _convert(self, instances: Sequence[Instance]) -> None:
        # The copies' meta headers are never sent, so their title does not matter.
        for each in convert(instances, self._spool(), source_ae=""):
            self._explicit[each.original.path] = each.item.instance if each.item else each.problem

    def _spool(self) -> Path:
        if self._folder is None:
            parent = self._archive.folder / _SPOOL
            parent.mkdir(mode=0o700, exist_ok=True)
            self._folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))
        return self._folder


def _store(
    link: Link, instance: Instance, forms: _Forms, number: int, originator: tuple[str, int] | None
) -> Sent:
    status = None
    try:
        if link.is_established:
            form = StoredInstance(forms.of(instance))
            title, message_id = originator or (None, None)
            with contextlib.suppress(RuntimeError):  # The association ended in the meantime.
                status = link.send_c_store(form, number, 0, title, message_id).get("Status")
    except DiscpubError as error:
        return Sent(instance, problem=str(error), transient=isinstance(error, StorageError))
    except OSError as error:
        return Sent(instance, problem=f"Its file cannot be read: {error.strerror}.")
    if status is None:
        problem = f"The association broke off: {link.fault or 'the peer released it'}."
        return Sent(instance, problem=problem, transient=True)
    # PS3.4 Table B.2-1 and PS3.7 C.3: with a warning the instance is stored all the same.
    if status in (0x0000, 0x0001, 0x0107, 0x0116) or status >> 12 == 0xB:
        return Sent(instance, status)
    problem = f"The peer refused it with status {status:04X}H."
    return Sent(instance, status, problem, transient=status >> 8 == _OUT_OF_RESOURCES)
