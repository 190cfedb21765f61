"""The tables of docs/conformance.md, each as its headings and rows, read from the product."""

from types import SimpleNamespace

import numpy as np
from pydicom.datadict import dictionary_description, tag_for_keyword
from pydicom.uid import UID_dictionary

from hardware._recorder import CAPACITY, Medium
from publisher.content import _documents
from publisher.content.privacy._rules import EDITION
from publisher.dicom import _syntaxes, _text
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.dicom._meta import IMPLEMENTATION_VERSION_NAME
from publisher.media import _charsets, _profiles
from publisher.media import _records as records
from publisher.media._disc import SECTOR
from publisher.media._record_types import record_type
from publisher.media._record_writer import PRIVATE_RECORD_UID
from publisher.network import _exchange, _finding, _negotiation, _storage, _tls, _validation
from publisher.network._associate_pdus import APPLICATION_CONTEXT, Rejection
from publisher.network.film import _attributes as film
from publisher.network.inbound import (
    _access,
    _media,
    _media_orders,
    _models,
    _reporter,
    _retrieve,
    _selection,
)
from publisher.network.outbound import _commitment, _search
from publisher.network.workflow import _mpps, _worklist
from publisher.settings._film import FilmSettings


def _name(uid):
    name, _, _, retired, _ = UID_dictionary[uid]
    return name.partition(" SOP Class")[0] + " (retired)" * bool(retired)


def _attribute(tag):
    tag = tag_for_keyword(tag) if isinstance(tag, str) else tag
    return f"{dictionary_description(tag)} ({tag >> 16:04X},{tag & 0xFFFF:04X})"


def _attributes(tags):
    return ", ".join(map(_attribute, tags))


def _syntax(uid):
    return _syntaxes.syntax_name(uid).partition(":")[0]


def _services():
    asked = [
        _search.sop_class(SimpleNamespace(query_model=model), operation)
        for model in _search._ROOTS
        for operation in _search._OPERATIONS
    ]
    used = {_negotiation.VERIFICATION, *asked, _commitment.PUSH_MODEL, film.GRAYSCALE_PRINT}
    peers = sorted((*_models.FIND_CLASSES, *_models.MOVE_CLASSES, *_models.GET_CLASSES))
    provided = {
        _negotiation.VERIFICATION: "Yes",
        **dict.fromkeys((*peers, _reporter.PUSH_MODEL, _media.MEDIA_CREATION), "To peers"),
        **dict.fromkeys((_mpps.MPPS, _worklist.WORKLIST), "Option"),
    }
    scu = dict.fromkeys(used, "Yes") | {_mpps.MPPS: "Forwards"}
    rows = [
        (_name(uid), uid, scu.get(uid, "No"), provided.get(uid, "No"))
        for uid in (*provided, *sorted(used - provided.keys()))
    ]
    count = len(_negotiation.STORAGE_CLASSES)
    storage = (f"Storage: [{count} classes](#storage-sop-classes), and private ones", "")
    rows.insert(1, (*storage, "Yes", "Yes"))
    return ("SOP class", "UID", "SCU", "SCP"), rows


def _media_of(profile):
    return [medium for medium, names in _profiles._BY_MEDIUM.items() if profile in names]


def _media_services():
    return ("Application profile", "Write (FSC)", "Update (FSU)", "Read (FSR)"), [
        (profile, "Yes", "Yes" if Medium.USB in _media_of(profile) else "No", "Yes")
        for profile in _profiles.KEPT_SYNTAXES
    ]


def _application_profiles():
    return ("Application profile", "`media`", "Transfer syntaxes"), [
        (
            profile,
            ", ".join(f"`{medium}`" for medium in _media_of(profile)),
            "; ".join(map(_syntax, sorted(syntaxes))),
        )
        for profile, syntaxes in _profiles.KEPT_SYNTAXES.items()
    ]


def _capacities():
    return ("`media`", "Sectors", "Bytes"), [
        (f"`{medium}`", f"{sectors:,}", f"{sectors * SECTOR:,}")
        for medium, sectors in CAPACITY.items()
    ]


def _identity():
    return ("Item", "Value"), [
        ("Application Context Name", APPLICATION_CONTEXT),
        ("Implementation Class UID", IMPLEMENTATION_CLASS_UID),
        ("Implementation Version Name", f"`{IMPLEMENTATION_VERSION_NAME}`"),
        (
            "Transfer syntaxes accepted for services other than Storage, best first",
            ", ".join(map(_syntax, _negotiation.SERVICE_SYNTAXES)),
        ),
    ]


def _rejections():
    causes = {
        Rejection.NO_REASON: "The address is not allowed, TLS is required, or the caller's "
        "largest PDU could hold no data",
        Rejection.APPLICATION_CONTEXT: "Another application context",
        Rejection.CALLING_TITLE: "The calling title is not allowed, or not from this address",
        Rejection.PROTOCOL_VERSION: "Another protocol version",
        Rejection.TRY_LATER: "The `before_association` program failed",
        Rejection.CONGESTION: "`max_hosts` is reached",
        Rejection.LOCAL_LIMIT: "`max_associations` is reached",
    }
    return ("Result", "Source", "Reason", "Cause"), [(*r.value, causes[r]) for r in Rejection]


def _statuses(*rows):
    return lambda: (("Status", "Cause"), [(f"{code:04X}H", cause) for code, cause in rows])


def _transfer_syntaxes():
    def on_disc(uid):
        if uid == _syntaxes.EXPLICIT_LITTLE:
            return "Copied"
        if uid in _syntaxes.NATIVE_SYNTAXES:
            return "Rewritten"
        if uid in _syntaxes.VIDEO_SYNTAXES:
            return "Not converted"
        keeping = [name for name, kept in _profiles.KEPT_SYNTAXES.items() if uid in kept]
        families = " and ".join(sorted({"-" + name.rpartition("-")[2] for name in keeping}))
        return "Decompressed" + f", or kept by the {families} profiles" * bool(keeping)

    return ("Transfer syntax", "UID", "For a disc"), [
        (_syntax(uid), uid, on_disc(uid)) for uid in _syntaxes.ACCEPTED_SYNTAXES
    ]


def _storage_classes():
    def record(uid):
        image = "Image Storage" in _name(uid)
        kind = record_type(SimpleNamespace(sop_class=uid, frames=image, transfer_syntax=""))
        return "By content" if kind == "PRIVATE" else kind

    uids = sorted(_negotiation.STORAGE_CLASSES, key=lambda uid: [*map(int, uid.split("."))])
    return ("SOP class", "UID", "Directory record"), [(_name(u), u, record(u)) for u in uids]


def _query_keys():
    rows, above = [], {_models.LEVEL, _models.RETRIEVE_TITLE, _models.AVAILABILITY}
    for level, tags in _models.KEYS.items():
        unique = _models.UNIQUE_KEYS[level]
        rows.append((level.name, _attribute(unique), _attributes(sorted(tags - above - {unique}))))
        above |= tags
    return ("Level", "Unique key", "Other keys"), rows


def _asked_keys():
    return ("Level", "Keys"), [
        ("PATIENT, or STUDY in Study Root", _attributes(_search._PATIENT_KEYS)),
        ("STUDY", _attributes(_search._STUDY_KEYS)),
        ("SERIES", _attributes(_search._SERIES_KEYS)),
        ("IMAGE", _attributes(("SOPInstanceUID", "SOPClassUID"))),
    ]


def _requested_profiles():
    return ("Requested Media Application Profile", "Media, the usual one first"), [
        (name, ", ".join(f"`{each}`" for each in media))
        for name, (media, _) in _media_orders.APPLICATION_PROFILES.items()
    ]


def _execution():
    states = {}
    for state, answer in _media.EXECUTION.items():
        states.setdefault(answer, []).append(f"`{state}`")
    return ("Job", "Execution Status", "Execution Status Info"), [
        (", ".join(sorted(names)), *answer) for answer, names in states.items()
    ]


class _Blank:
    """Has every attribute, empty: a worklist entry has the same keys whatever its order says."""

    def __getattr__(self, name):
        return self if name == "details" else ""


def _worklist_keys():
    def row(tag, prefix=""):
        return prefix + _attribute(tag), "Yes" if tag in _worklist._MATCHED else "No"

    entry = _worklist.record_of_order(_Blank(), ())
    (step,) = entry[_worklist._STEPS]
    return ("Key returned", "Matched"), [
        (_attribute(_worklist._STEPS), "By its item"),
        *(row(tag, "> ") for tag in sorted(step)),
        *(row(tag) for tag in sorted(entry.keys() - {_worklist._STEPS})),
    ]


def _print_attributes():
    def rows(message, dataset, keys):
        setting_of = {tag_for_keyword(keyword): f"`{key}`" for key, keyword in keys.items()}
        for tag in sorted({*setting_of, *dataset.keys()}):
            yield message, _attribute(tag), value(dataset.get(tag)), setting_of.get(tag, "")

    def value(element):
        if element is None:
            return "Not sent"
        if element.VR == "SQ":
            return "One item"
        if element.keyword in ("Rows", "Columns", "PixelData"):
            return "Of the page"
        return "`{}`".format(
            "\\".join(map(str, element.value)) if element.VM > 1 else element.value
        )

    settings = FilmSettings()
    image_box = film.image_box(settings, np.zeros((1, 1), np.uint16))
    (image,) = image_box.BasicGrayscaleImageSequence
    bits = rows("Image Box N-SET, in that item", image, {"bits": "BitsStored"})
    return ("Message", "Attribute", "By default", "Setting"), [
        *rows("Film Session N-CREATE", film.film_session(settings, ()), film._SESSION_KEYWORDS),
        *rows("Film Box N-CREATE", film.film_box(settings, (), "1.2"), film._BOX_KEYWORDS),
        *rows("Image Box N-SET", image_box, {"polarity": "Polarity"}),
        *bits,
    ]


def _keys_by_need(table):
    def row(kind, keys):
        tags = [sorted(key.tag for key in keys if key.need is need) for need in records.Need]
        always, even_if_empty, present, valued = tags
        cells = (always, even_if_empty, sorted(present + valued))
        return kind + " (root)" * (kind in records.ROOT_RECORDS), *map(_attributes, cells)

    headings = ("Record", "Always, with a value", "Always, perhaps empty", "If the instance has it")
    return headings, [row(kind, keys) for kind, keys in table.items()]


def _character_sets():
    def listed(terms):
        return ", ".join(f"`{term.decode()}`" for term in terms if term)

    extensions = (term.decode().rpartition(" ")[2] for term in _charsets._ESCAPES if term)
    numbers = ", ".join(sorted({*_text._CODECS, *extensions}, key=int))
    others = (name.encode() for name in ("GB18030", "GBK") if name in _text._OTHER_NAMES)
    return ("Use", "Character sets"), [
        ("Read, for matching, labels, pages and films", f"ISO-IR {numbers}; {listed(others)}"),
        ("Written in a directory record", listed(_charsets._CODECS)),
        ("Kept in a directory record, as code extensions", listed(_charsets._ESCAPES)),
    ]


def _security():
    return ("Item", "Value"), [
        ("TLS 1.2 cipher suites, as OpenSSL names them", f"`{_tls._CIPHERS}`"),
        ("Edition of PS3.15 Table E.1-1", EDITION),
    ]


def _attached_pdf():
    copied = _documents._COPIED
    return ("Copied from the study", "Attributes"), [
        ("Always, perhaps empty", _attributes(key for key in copied if copied[key])),
        ("If it has them", _attributes(key for key in copied if not copied[key])),
    ]


_NO_LONGER_A_PEER = (_access.NOT_AUTHORIZED, "The service or the peer was removed meanwhile")

TABLES = {
    "network-services": _services,
    "media-services": _media_services,
    "implementation": _identity,
    "rejections": _rejections,
    "general-statuses": _statuses(
        (_exchange._CLASS_NOT_SUPPORTED, "The command names another SOP class than its context"),
        _NO_LONGER_A_PEER,
        (_exchange._UNRECOGNIZED_OPERATION, "The operation is not offered for that SOP class"),
    ),
    "store-statuses": _statuses(
        (_storage.SUCCESS, "The file and its folder are synced to disk"),
        (_storage.OUT_OF_RESOURCES, "The disk is too full, or cannot be written"),
        (
            _validation.DOES_NOT_MATCH,
            "The UIDs of data set, command and context differ; with `strict`, an identifying "
            "attribute is missing or invalid",
        ),
        (
            _validation.CANNOT_UNDERSTAND,
            "The data set cannot be read; with `strict`, its pixel data is not whole",
        ),
        (_storage.INTERNAL_ERROR, "An internal error"),
    ),
    "find-statuses": _statuses(
        (_finding.PENDING, "A match"),
        (_finding.PENDING_WITHOUT_SOME_KEYS, "A match, without the keys that are not supported"),
        (_finding.CANCELLED, "Cancelled"),
        (_finding.OUT_OF_RESOURCES, "More than `max_results` match; that many were sent"),
        (_finding.BAD_IDENTIFIER, "The model has no such level, or a key is malformed"),
        (_finding.UNABLE_TO_PROCESS, "The identifier or the catalog cannot be read"),
    ),
    "retrieve-statuses": _statuses(
        (_retrieve._SUCCESS, "Everything was stored, or nothing matched"),
        (_finding.PENDING, "After each sub-operation but the last"),
        (_finding.CANCELLED, "Cancelled"),
        (_retrieve._SOME_FAILED, "Some sub-operations failed or drew a warning"),
        (_selection.TOO_MANY_MATCHES, f"Over {_selection.MAX_INSTANCES:,} instances match"),
        (_retrieve._NO_SUB_OPERATIONS, "No instance was stored, or all are of a suspect study"),
        (_retrieve._UNKNOWN_DESTINATION, "Move Destination does not name one registered peer"),
        (
            _finding.BAD_IDENTIFIER,
            "The level or its unique key is missing or wrong, or the patient is in doubt",
        ),
        (_finding.UNABLE_TO_PROCESS, "The identifier cannot be read"),
    ),
    "commitment-statuses": _statuses(
        (_access.PROCESSING_FAILURE, "The request cannot be read"),
        (_access.NO_SUCH_INSTANCE, f"The instance is not {_reporter.WELL_KNOWN_INSTANCE}"),
        (_access.INVALID_ARGUMENT, "No Transaction UID, or an incomplete Referenced SOP Sequence"),
        (_access.NO_SUCH_ACTION, "An action other than 1"),
        (_access.RESOURCE_LIMITATION, "It cannot be saved, or too many reports are undelivered"),
    ),
    "media-statuses": _statuses(
        (_media._SOME_UNSUPPORTED, "N-GET asked for an attribute that the request does not have"),
        (_access.INVALID_VALUE, "An invalid File-set ID, File-set UID or YES/NO flag"),
        (_access.PROCESSING_FAILURE, "The data set cannot be read, or the job profile is broken"),
        (_access.DUPLICATE_INSTANCE, "A request with that UID exists"),
        (_access.NO_SUCH_INSTANCE, "This peer has no such request"),
        (_access.INVALID_ARGUMENT, "An invalid Number of Copies or Request Priority"),
        (_access.MISSING_ATTRIBUTE, "An empty or incomplete Referenced SOP Sequence"),
        (_access.NO_SUCH_ACTION, "An action other than 1 and 2"),
        (_access.RESOURCE_LIMITATION, "The request cannot be saved"),
        (_media._ALREADY_INITIATED, "It has been initiated already"),
        (_media._ALREADY_COMPLETED, "It has ended, and cannot be cancelled"),
    ),
    "mpps-statuses": _statuses(
        (_mpps.SUCCESS, "The message, and the duty to forward it, are on disk"),
        (_mpps.DUPLICATE, "A second N-CREATE"),
        (_mpps.NO_SUCH_STEP, "An N-SET with no N-CREATE before it"),
        (_mpps.MISSING_ATTRIBUTE, "A required attribute is absent or empty"),
        (
            _mpps.UNABLE_TO_PROCESS,
            "A new step that is not IN PROGRESS, an unknown status, an N-SET after the step has "
            "ended, or a fault here",
        ),
    ),
    "query-keys": _query_keys,
    "asked-keys": _asked_keys,
    "requested-profiles": _requested_profiles,
    "execution-status": _execution,
    "worklist-keys": _worklist_keys,
    "print-attributes": _print_attributes,
    "application-profiles": _application_profiles,
    "capacities": _capacities,
    "character-sets": _character_sets,
    "security": _security,
    "attached-pdf": _attached_pdf,
    "record-keys": lambda: _keys_by_need(records.RECORD_KEYS),
    "compression-record-keys": lambda: _keys_by_need(records.COMPRESSION_PROFILE_KEYS),
    "private-identifiers": lambda: (
        ("Item", "Value"),
        [("Private Record UID (0004,1432) of `PRIVATE` records", PRIVATE_RECORD_UID)],
    ),
    "transfer-syntaxes": _transfer_syntaxes,
    "storage-classes": _storage_classes,
}
