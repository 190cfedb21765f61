"""An association with a printer: Basic Grayscale Print Management as SCU (PS3.4 Annex H)."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import BytesIO
from typing import Any, NamedTuple

from pydicom.datadict import dictionary_description, dictionary_has_tag
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.tag import Tag
from pydicom.uid import ImplicitVRLittleEndian, generate_uid
from pynetdicom import build_context, evt
from pynetdicom.dsutils import decode, encode
from pynetdicom.events import Event
from pynetdicom.status import PRINT_JOB_MANAGEMENT_SERVICE_CLASS_STATUS as MEANINGS

from publisher.labels._shaping import plain
from publisher.network._association import Link
from publisher.network._commands import OPERATIONS, Command
from publisher.network._errors import ConnectionLostError, PeerError
from publisher.network._outgoing import associate
from publisher.network._peers import destination, outgoing_slot
from publisher.network.film._attributes import (
    FILM_BOX,
    FILM_SESSION,
    GRAYSCALE_PRINT,
    IMAGE_BOX,
    PRINTER,
    PRINTER_INSTANCE,
)
from publisher.settings._film import PrinterSettings
from publisher.settings._model import Settings
from publisher.settings._peers import PeerSettings

_FIELDS = {name: field for field, name in OPERATIONS.items()}
_PRINT = 1  # PS3.4 H.4.2.2.4
_EVENT_STATES = {2: "WARNING", 3: "FAILURE"}  # PS3.4 H.4.6.2.1
_WARNINGS = frozenset({0x0001, 0x0107, 0x0116, *range(0xB000, 0xC000)})  # PS3.7 Annex C
#: Only warnings to the standard, but the first cuts off the patient's name, and the second is a
#: blank film.
_CROPPED, _EMPTY_PAGE = 0xB609, 0xB603
_SIZE_ADVICE = "Lower the printer's `dpi`."
_QUEUE_ADVICE = "Try again when it has caught up."
_SETTINGS_ADVICE = (
    "Compare the film size, medium and other settings with what it offers, and list those that it "
    "does not know in `omit`."
)
_ADVICE = {
    **dict.fromkeys((_CROPPED, 0xC603, 0xC605, 0xC613), _SIZE_ADVICE),
    **dict.fromkeys((0x0213, 0xC601, 0xC602), _QUEUE_ADVICE),
    **dict.fromkeys((0x0105, 0x0106, 0x0120, 0x0121), _SETTINGS_ADVICE),
}
_MINIMAL = {"state": "PrinterStatus", "info": "PrinterStatusInfo"}
_FULL = _MINIMAL | {
    "name": "PrinterName",
    "manufacturer": "Manufacturer",
    "model": "ManufacturerModelName",
    "serial_number": "DeviceSerialNumber",
    "software": "SoftwareVersions",
    "calibration_date": "DateOfLastCalibration",
    "calibration_time": "TimeOfLastCalibration",
}
_LONGEST_TEXT = 200


@dataclass(frozen=True, slots=True)
class PrinterStatus:
    """In the printer's own words (PS3.3 C.13.9); empty where it has none."""

    #: NORMAL, WARNING or FAILURE.
    state: str = ""
    #: Such as SUPPLY LOW or FILM JAM.
    info: str = ""
    name: str = ""
    manufacturer: str = ""
    model: str = ""
    serial_number: str = ""
    software: str = ""
    calibration_date: str = ""
    calibration_time: str = ""


class RefusedError(PeerError):
    """The printer answered, and the answer was no."""


class _Answer(NamedTuple):
    uid: str
    attributes: Dataset


class Printer:
    """Each method raises PeerError when the print must stop."""

    _link: Link

    def __init__(self, settings: PrinterSettings, warn: Callable[[str], None]) -> None:
        self._settings = settings
        self._warn = warn
        self._message_ids = itertools.count(1)
        #: A failure stays, even if the printer is well again by the time that we ask.
        self.failure = ""

    @contextlib.contextmanager
    def connected(
        self, site: Settings, cancelled: Callable[[], bool], attended: bool = False
    ) -> Iterator[None]:
        own = self._settings
        peer = PeerSettings(ae_title=own.ae_title, host=own.host, port=own.port, tls=own.tls)
        changes = {
            "ae_title": own.calling_ae_title or site.dicom.ae_title,
            "request_timeout": min(own.timeout, site.dicom.request_timeout),
            "read_timeout": own.timeout,
        }
        with (
            outgoing_slot(
                site, peer, timeout=own.timeout, cancelled=cancelled, attended=attended
            ) as turn,
            associate(
                site.dicom.model_copy(update=changes),
                destination(site, peer),
                [build_context(GRAYSCALE_PRINT, ImplicitVRLittleEndian)],
                handlers={evt.EVT_N_EVENT_REPORT: self._on_event},
                response_timeout=own.timeout,
            ) as self._link,
        ):
            turn.watch(self._link)
            try:
                yield
            except RefusedError:
                self._link.release()  # It is still talking to us, and discards the session.
                raise

    def status(self) -> PrinterStatus:
        try:
            return self._status(_FULL)
        except RefusedError:  # Some refuse the whole request for one optional attribute.
            return self._status(_MINIMAL)

    def _status(self, keywords: dict[str, str]) -> PrinterStatus:
        found = self._ask(
            "the status request",
            "N-GET",
            PRINTER,
            PRINTER_INSTANCE,
            AttributeIdentifierList=sorted(map(Tag, keywords.values())),
        ).attributes
        return PrinterStatus(**{name: _text(found.get(key)) for name, key in keywords.items()})

    def check(self) -> None:
        """Pass on a warning, and stop at a failure, whether it is reported or found by asking."""
        status = self._status(_MINIMAL)
        self._note(status.state.upper(), status.info)
        if self.failure:
            raise RefusedError(
                f"The printer reports a failure: {self.failure}. See to it, then print again."
            )

    def create_session(self, attributes: Dataset) -> str:
        uid = generate_uid(prefix=None)
        what = "the film session"
        return self._ask(what, "N-CREATE", FILM_SESSION, uid, attributes).uid

    def load_film(self, film_box: Dataset, image_box: Dataset) -> str:
        uid = generate_uid(prefix=None)
        box = self._ask("the film box", "N-CREATE", FILM_BOX, uid, film_box)
        try:
            (reference,) = box.attributes.ReferencedImageBoxSequence
            image_uid = reference.ReferencedSOPInstanceUID.encode("ascii").decode()
        except (AttributeError, TypeError, ValueError):
            image_uid = ""
        if not 0 < len(image_uid) <= 64:
            raise RefusedError("The printer did not make one image box for the film. See its log.")
        self._ask("the image", "N-SET", IMAGE_BOX, image_uid, image_box)
        return box.uid

    def print_film(self, uid: str) -> None:
        self._ask("the order to print", "N-ACTION", FILM_BOX, uid, ActionTypeID=_PRINT)

    def delete(self, sop_class: str, uid: str) -> None:
        try:
            self._ask("the clearing up", "N-DELETE", sop_class, uid)
        except RefusedError as error:  # Releasing the association clears up as well.
            self._warn(str(error))

    def _on_event(self, event: Event) -> tuple[int, None]:
        state = _EVENT_STATES.get(event.request.EventTypeID or 0, "")  # type: ignore[union-attr]
        info = ""
        with contextlib.suppress(Exception):  # A failure counts even if its cause is garbled.
            info = _text(event.event_information.get("PrinterStatusInfo"))
        self._note(state, info)
        return 0, None

    def _note(self, state: str, info: str) -> None:
        if state == "FAILURE":
            self.failure = self.failure or info or "no cause given"
        elif state == "WARNING":
            self._warn(f"The printer warns: {info or 'no cause given'}.")

    def _ask(
        self,
        what: str,
        operation: str,
        sop_class: str,
        uid: str,
        dataset: Dataset | None = None,
        **more: Any,
    ) -> _Answer:
        """Not through send_n_create() and its like, which drop a UID that the printer assigns."""
        link, message_id = self._link, next(self._message_ids)
        role = "Affected" if operation == "N-CREATE" else "Requested"
        command: Command = {
            "CommandField": _FIELDS[operation],
            "MessageID": message_id,
            f"{role}SOPClassUID": sop_class,
            f"{role}SOPInstanceUID": uid,
        } | more
        data = None if dataset is None else BytesIO(encode(dataset, True, True) or b"")
        link.send(link.accepted_contexts[0].context_id or 0, command, data)
        response: Any = link.dimse.get_msg(block=True)[1]
        if response is None:
            cause = f"It had reported a failure: {self.failure}. " if self.failure else ""
            raise ConnectionLostError(
                f"The printer did not answer {what}: {link.fault or 'it ended the association'}. "
                f"{cause}Check its panel and the network."
            )
        if response.Status is None or response.MessageIDBeingRespondedTo != message_id:
            raise PeerError(f"The printer's answer to {what} makes no sense. See its log.")
        self._judge(what, response)
        attributes = Dataset()
        if operation in ("N-GET", "N-CREATE") and response.AttributeList:
            try:
                attributes = decode(response.AttributeList, True, True)
                list(attributes.iterall())  # Values are read late, and fail then.
            except Exception as error:  # The decoder raises what it happens to meet.
                raise PeerError(f"The printer's answer to {what} cannot be read.") from error
        return _Answer(response.AffectedSOPInstanceUID or uid, attributes)

    def _judge(self, what: str, response: Any) -> None:
        if (code := response.Status) == 0:
            return
        tags = getattr(response, "AttributeIdentifierList", None) or []
        names = (
            dictionary_description(tag)
            for tag in (tags if isinstance(tags, list) else [tags])
            if dictionary_has_tag(tag)
        )
        meaning = MEANINGS.get(code, ("", ""))[1] or "A status of its own"
        parts = (f"{meaning} ({code:04X}H)", _text(response.ErrorComment), _text(", ".join(names)))
        said = "; ".join(filter(None, parts))
        if code in _WARNINGS and code not in (_CROPPED, _EMPTY_PAGE):
            self._warn(f"The printer warns about {what}: {said}.")
        else:
            advice = _ADVICE.get(code, "Check its panel.")
            raise RefusedError(f"The printer did not accept {what}: {said}. {advice}")


def _text(value: object) -> str:
    values = value if isinstance(value, MultiValue) else [value or ""]
    return plain(" ".join(map(str, values)))[:_LONGEST_TEXT]
