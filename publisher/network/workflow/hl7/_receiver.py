"""Acts on one HL7 message, all or nothing, and says what to answer."""

import hashlib
import json
import logging
import re

from publisher._errors import DiscpubError, UsageError
from publisher.jobs._queue import Queue
from publisher.network.workflow._orders import Orders
from publisher.network.workflow._reports import Reports
from publisher.network.workflow.hl7 import _message
from publisher.network.workflow.hl7._acks import acknowledgements
from publisher.network.workflow.hl7._message import Hl7Error, Message
from publisher.network.workflow.hl7._ordering import take_orders
from publisher.network.workflow.hl7._results import read_reports
from publisher.settings._home import Home

log = logging.getLogger(__name__)

EVENTS = {"ORM": "O01", "OMI": "O23", "ORU": "R01"}
#: Seconds for which a message is known when it is repeated.
REMEMBERED = 30 * 86400


class Receiver:
    def __init__(self, home: Home, queue: Queue) -> None:
        self._home = home
        self._database = queue.database
        self._clock = queue.archive.intake.clock
        self._orders = Orders(home, queue)
        self._reports = Reports(queue)
        self._forgot_at = 0.0

    def answer(self, data: bytes, address: str) -> list[bytes]:
        """A message is accepted only once what it says would survive power loss."""
        try:
            self._take(Message(data, self._home.settings.hl7.encoding), data, address)
            return acknowledgements(data, None)
        except Hl7Error as error:
            fault = error
        except UsageError as error:
            fault = Hl7Error(_message.DATA_TYPE, str(error))
        except DiscpubError as error:
            log.error("%s", error)
            fault = Hl7Error(_message.INTERNAL, "It cannot be stored now. Send it again later.")
        except Exception as error:  # One message must not stop the others.
            log.exception("An HL7 message met a fault in discpub.")
            fault = Hl7Error(_message.INTERNAL, f"A fault in discpub ({type(error).__name__}).")
        return refusal(data, address, fault)

    def _take(self, message: Message, data: bytes, address: str) -> None:
        header, kind = message.header, _kind(message)
        if len(list(message.all("MSH"))) > 1:
            raise Hl7Error(
                _message.SEGMENT, "Send each message in a frame of its own.", reject=True
            )
        # A sender may stamp a repeat with a new time, and may use a control ID again for news.
        digest = hashlib.sha256(json.dumps([header.get(n) for n in (3, 4, 9, 10)]).encode())
        digest.update(re.split(rb"[\r\n]", data.strip(), maxsplit=1)[-1])
        actor, now = f"{header.get(3)[:40] or 'sender'} at {address} (HL7)", self._clock()
        with self._database.write() as db:
            if abs(now - self._forgot_at) > 3600:
                db.execute("DELETE FROM hl7_messages WHERE at < ?", (now - REMEMBERED,))
                self._forgot_at = now
            noted = "INSERT OR IGNORE INTO hl7_messages VALUES (?, ?)"
            if not db.execute(noted, (digest.hexdigest(), now)).rowcount:
                return
            if kind == "ORU":
                # Read in full first: a stored file cannot be rolled back.
                for report in list(read_reports(message, self._orders.store)):
                    self._reports.receive(*report, actor)
            else:
                take_orders(message, self._orders, self._home.settings.hl7, actor)


def refusal(data: bytes, address: str, fault: Hl7Error) -> list[bytes]:
    log.warning("Refused an HL7 message from %s: %s", address, fault)
    return acknowledgements(data, fault)


def _kind(message: Message) -> str:
    header = message.header
    kind, event, version = header.get(9).upper(), header.get(9, 2).upper(), header.get(12)
    if not kind or not header.get(10):
        raise Hl7Error(_message.REQUIRED, "MSH-9 or MSH-10 is empty.", reject=True)
    if not re.fullmatch(r"2\.[2-9](\.[0-9])?", version):
        raise Hl7Error(
            _message.VERSION, "The version in MSH-12 is not supported. Use 2.3 to 2.5.1."
        )
    if kind not in EVENTS or event not in ("", EVENTS[kind]):
        code = _message.EVENT if kind in EVENTS else _message.MESSAGE_TYPE
        raise Hl7Error(code, "Only ORM O01, OMI O23 and ORU R01 messages are taken.")
    return kind
