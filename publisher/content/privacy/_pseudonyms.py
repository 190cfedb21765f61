"""Replacements that are the same wherever a value occurs, and that only the secret ties to it."""

import base64
import hmac
import json

from publisher.dicom._dictionary import uid_name
from publisher.dicom._instance import PatientKey

#: The bits of a UUID that give its version and variant, and those of version 8 (RFC 9562 5.8).
_UUID_MASK, _UUID_BITS = 0xF << 76 | 0b11 << 62, 0x8 << 76 | 0b10 << 62


class Pseudonyms:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def patient(self, key: PatientKey) -> str:
        return self._token(b"patient", json.dumps(key).encode())

    def text(self, original: bytes) -> str:
        return self._token(b"text", original)

    def uid(self, original: str) -> str:
        """A UUID-derived UID (PS3.5 B.2). Those that the standard itself defines stay."""
        if uid_name(original):
            return original
        number = int.from_bytes(self._digest(b"uid", original.encode())[:16])
        return f"2.25.{number & ~_UUID_MASK | _UUID_BITS}"

    def _token(self, purpose: bytes, value: bytes) -> str:
        """Sixteen characters, which fit every text VR; they hold 60 bits of the hash."""
        return "ANON" + base64.b32encode(self._digest(purpose, value))[:12].decode()

    def _digest(self, purpose: bytes, value: bytes) -> bytes:
        return hmac.digest(self._secret, purpose + b"\0" + value, "sha256")
