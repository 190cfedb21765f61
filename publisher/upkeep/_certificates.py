"""When the certificates in a PEM file are valid. The ssl module tells that only of a peer's."""

import base64
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

RENEW_BEFORE = timedelta(days=30)

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----(.*?)-----END CERTIFICATE-----", re.DOTALL)
_VERSION, _UTC_TIME = 0xA0, 0x17


def validity(path: Path) -> list[tuple[datetime, datetime]]:
    """Not before and not after, for each certificate of a file that OpenSSL has accepted."""
    periods = []
    for text in _PEM.findall(path.read_bytes()):
        certificate = _elements(base64.b64decode(text))[0][1]
        # RFC 5280 4.1: after the optional version come serial number, signature, issuer, validity.
        fields = [
            value for tag, value in _elements(_elements(certificate)[0][1]) if tag != _VERSION
        ]
        start, end = (_time(*each) for each in _elements(fields[3]))
        periods.append((start, end))
    return periods


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    found, at = [], 0
    while at < len(der):
        tag, length = der[at : at + 2]
        at += 2
        if length > 127:
            at, length = at + length - 128, int.from_bytes(der[at : at + length - 128])
        found.append((tag, der[at : at + length]))
        at += length
    return found


def _time(tag: int, value: bytes) -> datetime:
    text = value.decode("ascii")
    if tag == _UTC_TIME:  # RFC 5280 4.1.2.5.1
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%SZ").replace(tzinfo=UTC)
