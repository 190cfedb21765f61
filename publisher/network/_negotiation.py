"""Which presentation contexts are accepted, in which transfer syntax and roles."""

from collections.abc import Collection, Sequence

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]
from pynetdicom import evt

from publisher._errors import UsageError
from publisher.dicom._syntaxes import (
    ACCEPTED_SYNTAXES,
    DEFLATED,
    EXPLICIT_BIG,
    EXPLICIT_LITTLE,
    IMPLICIT_LITTLE,
    LOSSLESS_SYNTAXES,
    LOSSY_SYNTAXES,
    VIDEO_SYNTAXES,
    syntax_name,
)
from publisher.network._associate_pdus import Answer, Proposal, Request, Result, Roles
from publisher.network._service import Handlers, Service
from publisher.network._trace import uid_name
from publisher.settings._dicom import DicomSettings

VERIFICATION = "1.2.840.10008.1.1"
#: For Verification and every service other than Storage.
SERVICE_SYNTAXES = (EXPLICIT_LITTLE, IMPLICIT_LITTLE, EXPLICIT_BIG)
#: Current and retired. A DICOMDIR's class is for media only.
STORAGE_CLASSES = frozenset(
    uid
    for uid, (name, kind, *_) in UID_dictionary.items()
    if kind == "SOP Class" and " Storage" in name and not name.startswith("Media Storage")
)

_STANDARD_ROOT = "1.2.840.10008."
_STORAGE_BRANCH = "1.2.840.10008.5.1.4.1.1."
_COMPRESSED_WITHOUT_LOSS = frozenset({DEFLATED, *LOSSLESS_SYNTAXES})
_LOSSY = frozenset({*LOSSY_SYNTAXES, *VIDEO_SYNTAXES})


def is_storage_class(uid: str) -> bool:
    """Private classes count, as do new ones where the standard numbers its storage classes."""
    if uid in STORAGE_CLASSES:
        return True
    if uid.startswith(_STANDARD_ROOT):
        nameless = uid not in UID_dictionary or not UID_dictionary[uid][0]
        return nameless and uid.startswith(_STORAGE_BRANCH)
    return 0 < len(uid) <= 64 and not uid.strip("0123456789.")


def check_settings(settings: DicomSettings) -> None:
    """Refuse lists with entries that could never take effect."""
    for title in ("", *settings.callers):
        own, table = settings.for_title(title), f"dicom.callers.{title}" if title else "dicom"
        for uid in own.sop_classes:
            if not is_storage_class(uid) and uid != VERIFICATION:
                raise UsageError(
                    f"{uid_name(uid)} is no storage class. "
                    f"Take it out of `sop_classes` in [{table}]."
                )
        for uid in own.transfer_syntaxes:
            if uid not in ACCEPTED_SYNTAXES:
                raise UsageError(
                    f"Data sets in {syntax_name(uid)} cannot be read. "
                    f"Take it out of `transfer_syntaxes` in [{table}]."
                )


def handlers_by_class(services: Sequence[Service]) -> dict[str, Handlers]:
    handlers: dict[str, Handlers] = {VERIFICATION: {evt.EVT_C_ECHO: lambda event: 0x0000}}
    for service in services:
        for uid in service.sop_classes:
            handlers[uid] = {**handlers.get(uid, {}), **service.handlers}
    return handlers


def negotiate(
    request: Request, settings: DicomSettings, services: Sequence[Service]
) -> list[Answer]:
    """An answer for each proposal. `settings` and `services` are those for this caller."""
    alone = {(each.sop_class, *each.syntaxes) for each in request.proposals}
    retrieves = any(service.sends_instances for service in services)

    def answer(proposal: Proposal) -> Answer:
        uid, asked = proposal.sop_class, request.roles.get(proposal.sop_class)
        ours = {service.role for service in services if uid in service.sop_classes}
        if ours or uid == VERIFICATION:
            allowed = Roles(scu="scp" in ours or not ours, scp="scu" in ours)
            syntax = _first(SERVICE_SYNTAXES, proposal.syntaxes)
        elif _stores(uid, settings):
            allowed = Roles(scu=True, scp=retrieves)
            if settings.transfer_syntaxes:
                syntax = _first(settings.transfer_syntaxes, proposal.syntaxes)
            elif asked and asked.scp and retrieves:
                syntax = _first(ACCEPTED_SYNTAXES, proposal.syntaxes)
            else:
                syntax = _for_sender(proposal, alone)
        else:
            return Answer(proposal.id, uid, Result.CLASS_NOT_SUPPORTED)
        if syntax is None:
            return Answer(proposal.id, uid, Result.SYNTAXES_NOT_SUPPORTED)
        # Many an SCP that calls back with a report proposes no roles; it is let in all the same.
        roles = asked and Roles(asked.scu and allowed.scu, asked.scp and allowed.scp)
        if roles and not (roles.scu or roles.scp):
            return Answer(proposal.id, uid, Result.USER_REJECTION)
        return Answer(proposal.id, uid, Result.ACCEPTED, syntax, roles)

    return [answer(proposal) for proposal in request.proposals]


def _stores(uid: str, settings: DicomSettings) -> bool:
    if settings.sop_classes:
        return uid in settings.sop_classes
    return is_storage_class(uid) and (settings.private_classes or uid.startswith(_STANDARD_ROOT))


def _for_sender(proposal: Proposal, alone: Collection[tuple[str, ...]]) -> str | None:
    """Our own order, unless the sender's shows how it holds the instance.

    Senders list that syntax first, and many cannot convert from it. It is taken when that cannot
    lose detail, and unless another context offers it alone, which leaves this one for the rest.
    """
    offered = [syntax for syntax in proposal.syntaxes if syntax in ACCEPTED_SYNTAXES]
    if not offered:
        return None
    if _LOSSY.issuperset(offered):
        return offered[0]
    if offered[0] in _COMPRESSED_WITHOUT_LOSS and (proposal.sop_class, offered[0]) not in alone:
        return offered[0]
    return _first(ACCEPTED_SYNTAXES, offered)


def _first(preferred: Sequence[str], offered: Collection[str]) -> str | None:
    return next((syntax for syntax in preferred if syntax in offered), None)
