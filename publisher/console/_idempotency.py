"""What makes a repeated request the same request, whatever it orders."""

import hashlib

from pydantic import BaseModel

from publisher.console._accounts import Account
from publisher.console._errors import RefusedError


def own_key(who: Account, key: str | None) -> str | None:
    """An idempotency key as it is stored: each account's are its own."""
    return f"account {who.id}: {key}" if key else None


def digest_of(request: str) -> str:
    return hashlib.sha256(request.encode()).hexdigest()


def keyed(who: Account, key: str | None, body: BaseModel) -> tuple[str, str] | None:
    """The stored key, and a digest of the request."""
    stored = own_key(who, key)
    return (stored, digest_of(body.model_dump_json(exclude_defaults=True))) if stored else None


def key_reused(how: str) -> RefusedError:
    message = f"This Idempotency-Key {how}. Start afresh with a new key."
    return RefusedError(409, "key_reused", message)
