"""Who may use the console: users with passwords, programs with tokens, and their sessions."""

import functools
import hashlib
import re
import secrets
import sqlite3
import threading
import time
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Literal

from publisher._errors import NotFoundError, StorageError, UsageError
from publisher.archive._audit import audit
from publisher.archive._database import Database
from publisher.jobs._views import Json, timestamp

if TYPE_CHECKING:
    from argon2 import PasswordHasher

Kind = Literal["user", "token"]

MIN_PASSWORD, MAX_PASSWORD = 10, 256
#: However busy a session is.
_LONGEST_SESSION = 24 * 3600
#: Use is written down no more often than this.
_ACTIVITY_STEP = 5
#: Each hash takes 19 MiB, so a crowd of logins queues.
_hashing = threading.BoundedSemaphore(2)


class Role(StrEnum):
    TECHNICIAN = "technician"
    ADMINISTRATOR = "administrator"


@dataclass(frozen=True, slots=True)
class Account:
    id: int
    kind: Kind
    name: str
    role: Role
    created_at: float

    @property
    def actor(self) -> str:
        """As the audit record names it."""
        return self.name if self.kind == "user" else f"{self.name} (token)"

    def may(self, role: Role) -> bool:
        return self.role in (role, Role.ADMINISTRATOR)


class Accounts:
    def __init__(self, database: Database, clock: Callable[[], float] = time.time) -> None:
        self._database = database
        self.clock = clock

    def all(self, kind: Kind) -> list[Account]:
        with self._database.read() as db:
            rows = db.execute("SELECT * FROM accounts WHERE kind = ? ORDER BY key", (kind,))
            return [_account(row) for row in rows]

    def get(self, kind: Kind, name: str) -> Account:
        if row := self._row(kind, name):
            return _account(row)
        raise NotFoundError(f"There is no {kind} {name!r}.")

    def administrators(self) -> list[Account]:
        return [each for each in self.all("user") if each.role == Role.ADMINISTRATOR]

    def add_user(self, name: str, role: Role, password: str, actor: str) -> Account:
        return self._add("user", name, role, _hash_password(password), actor)

    def add_first_administrator(self, name: str, password: str) -> Account:
        secret = _hash_password(password)
        with self._database.write():
            if self.administrators():
                raise UsageError("This link has been used. Log in instead.")
            return self._add("user", name, Role.ADMINISTRATOR, secret, name.strip())

    def add_token(self, name: str, role: Role, actor: str) -> str:
        """The token, which is not kept and cannot be shown again."""
        token = "discpub_" + secrets.token_urlsafe(32)
        self._add("token", name, role, _digest(token), actor)
        return token

    def remove(self, kind: Kind, name: str, actor: str) -> None:
        with self._database.write() as db:
            account = self.get(kind, name)
            self._keep_an_administrator(account)
            db.execute("DELETE FROM accounts WHERE id = ?", (account.id,))
            db.execute("DELETE FROM sessions WHERE account = ?", (account.id,))
            audit(self._database, actor, f"removed {kind}", detail=account.name)

    def set_role(self, name: str, role: Role, actor: str) -> None:
        with self._database.write() as db:
            account = self.get("user", name)
            if role != account.role:
                self._keep_an_administrator(account)
                db.execute("UPDATE accounts SET role = ? WHERE id = ?", (role, account.id))
                audit(self._database, actor, "changed role", detail=f"{account.name}: {role}")

    def set_password(self, name: str, password: str, actor: str, keep_session: str = "") -> None:
        """Ends the user's sessions, but for the one that asked."""
        secret = _hash_password(password)
        with self._database.write() as db:
            account = self.get("user", name)
            db.execute("UPDATE accounts SET secret = ? WHERE id = ?", (secret, account.id))
            db.execute(
                "DELETE FROM sessions WHERE account = ? AND secret != ?",
                (account.id, _digest(keep_session)),
            )
            audit(self._database, actor, "changed password", detail=account.name)

    def by_password(self, name: str, password: str) -> Account | None:
        from argon2.exceptions import InvalidHashError, VerificationError

        row = self._row("user", name)
        # An unknown name takes as long as a wrong password.
        secret = row["secret"] if row else _decoy()
        try:
            with _hashing:
                _hasher().verify(secret, _normal(password))
        except (VerificationError, InvalidHashError):
            return None
        return _account(row) if row else None

    def by_token(self, token: str) -> Account | None:
        with self._database.read() as db:
            query = "SELECT * FROM accounts WHERE kind = 'token' AND secret = ?"
            row = db.execute(query, (_digest(token),)).fetchone()
        return _account(row) if row else None

    def start_session(self, account: Account) -> str:
        cookie, now = secrets.token_urlsafe(32), self.clock()
        with self._database.write() as db:
            db.execute("DELETE FROM sessions WHERE started_at < ?", (now - _LONGEST_SESSION,))
            db.execute(
                "INSERT INTO sessions VALUES (?, ?, ?, ?)", (_digest(cookie), account.id, now, now)
            )
            audit(self._database, account.actor, "logged in")
        return cookie

    def by_session(self, cookie: str, idle_seconds: float, *, active: bool) -> Account | None:
        """`active` is false for what a page fetches by itself, which must not keep a login."""
        now, secret = self.clock(), _digest(cookie)
        with self._database.read() as db:
            row = db.execute(
                "SELECT a.*, active_at FROM sessions s JOIN accounts a ON a.id = s.account"
                " WHERE s.secret = ? AND active_at > ? AND started_at > ?",
                (secret, now - idle_seconds, now - _LONGEST_SESSION),
            ).fetchone()
        if row and active and abs(now - row["active_at"]) > _ACTIVITY_STEP:
            try:
                with self._database.write(durable=False) as db:
                    db.execute("UPDATE sessions SET active_at = ? WHERE secret = ?", (now, secret))
            except StorageError:
                pass  # with the disk full, a person needs the console all the more
        return _account(row) if row else None

    def end_session(self, cookie: str, actor: str) -> None:
        with self._database.write() as db:
            db.execute("DELETE FROM sessions WHERE secret = ?", (_digest(cookie),))
            audit(self._database, actor, "logged out")

    def _add(self, kind: Kind, name: str, role: Role, secret: str, actor: str) -> Account:
        name = _normal(name).strip()
        if not re.fullmatch(r"\w[\w .@-]{0,39}", name) or name_key(name) == "appliance":
            raise UsageError(f"{name!r} cannot be a name: use up to 40 letters, digits and . @ -")
        with self._database.write() as db:
            if self._row(kind, name):
                raise UsageError(f"There is a {kind} {name!r} already. Choose another name.")
            db.execute(
                "INSERT INTO accounts (kind, key, name, role, secret, created_at)"
                " VALUES (?, ?, ?, ?, ?, ?)",
                (kind, name_key(name), name, role, secret, self.clock()),
            )
            audit(self._database, actor, f"added {kind}", detail=f"{name}: {role}")
            return self.get(kind, name)

    def _row(self, kind: Kind, name: str) -> sqlite3.Row | None:
        with self._database.read() as db:
            query = "SELECT * FROM accounts WHERE kind = ? AND key = ?"
            row: sqlite3.Row | None = db.execute(query, (kind, name_key(name))).fetchone()
        return row

    def _keep_an_administrator(self, leaving: Account) -> None:
        if self.administrators() == [leaving]:
            raise UsageError(f"{leaving.name} is the only administrator. Add another one first.")


def account_view(account: Account) -> Json:
    return {"name": account.name, "role": account.role, "created_at": timestamp(account.created_at)}


def name_key(name: str) -> str:
    return _normal(name).strip().casefold()


def _account(row: sqlite3.Row) -> Account:
    return Account(row["id"], row["kind"], row["name"], Role(row["role"]), row["created_at"])


def _normal(text: str) -> str:
    """Keyboards differ in how they compose an accent."""
    return unicodedata.normalize("NFKC", text.encode(errors="replace").decode())


def _digest(secret: str) -> str:
    """Enough for 256 random bits, which nobody can guess."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


@functools.cache
def _hasher() -> "PasswordHasher":
    from argon2 import PasswordHasher

    return PasswordHasher(time_cost=3, memory_cost=19 * 1024, parallelism=1)


@functools.cache
def _decoy() -> str:
    return _hash_password(secrets.token_hex())


def _hash_password(password: str) -> str:
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
        raise UsageError(f"A password needs {MIN_PASSWORD} to {MAX_PASSWORD} characters.")
    with _hashing:
        return _hasher().hash(_normal(password))
