"""discpub user and discpub token: who may use the console and the API."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from publisher._errors import UsageError
from publisher.cli._options import HomeOption, JsonOption, actor, open_home
from publisher.cli._terminal import say, say_json, table

if TYPE_CHECKING:
    from publisher.console._accounts import Accounts, Kind, Role

_users = typer.Typer(no_args_is_help=True, help="Manage who can log in to the console.")
_tokens = typer.Typer(no_args_is_help=True, help="Manage the tokens of programs that use the API.")

_Name = Annotated[str, typer.Argument(metavar="NAME")]
_FromStdin = Annotated[
    bool, typer.Option("--password-stdin", help="Read the password from standard input.")
]


def register(app: typer.Typer) -> None:
    app.add_typer(_users, name="user")
    app.add_typer(_tokens, name="token")


@_users.command("add")
def add_user(
    name: _Name,
    role: Annotated[
        str | None,
        typer.Option("--role", metavar="ROLE", help="technician; the first is an administrator."),
    ] = None,
    from_stdin: _FromStdin = False,
    home: HomeOption = None,
) -> None:
    """Add a technician or an administrator."""
    with _accounts(home) as accounts:
        chosen = _role(role or ("technician" if accounts.administrators() else "administrator"))
        account = accounts.add_user(name, chosen, _password(from_stdin), actor())
    say(f"Added {account.role} {account.name}.")


@_users.command("list")
def list_users(as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the users."""
    _list("user", as_json, home)


@_users.command("remove")
def remove_user(name: _Name, home: HomeOption = None) -> None:
    """Remove a user, and end their logins."""
    with _accounts(home) as accounts:
        accounts.remove("user", name, actor())
    say(f"Removed {name}.")


@_users.command()
def password(name: _Name, from_stdin: _FromStdin = False, home: HomeOption = None) -> None:
    """Give a user a new password, and end their logins."""
    with _accounts(home) as accounts:
        accounts.set_password(accounts.get("user", name).name, _password(from_stdin), actor())
    say(f"The password of {name} is changed.")


@_tokens.command("add")
def add_token(
    name: _Name,
    role: Annotated[
        str, typer.Option("--role", metavar="ROLE", help="technician or administrator.")
    ] = "technician",
    home: HomeOption = None,
) -> None:
    """Make a token and print it, this once."""
    with _accounts(home) as accounts:
        say(accounts.add_token(name, _role(role), actor()))


@_tokens.command("list")
def list_tokens(as_json: JsonOption = False, home: HomeOption = None) -> None:
    """List the tokens' names."""
    _list("token", as_json, home)


@_tokens.command("remove")
def remove_token(name: _Name, home: HomeOption = None) -> None:
    """Refuse a token from now on."""
    with _accounts(home) as accounts:
        accounts.remove("token", name, actor())
    say(f"Removed {name}.")


@contextlib.contextmanager
def _accounts(home: Path | None) -> Iterator["Accounts"]:
    from publisher.archive._archive import Archive
    from publisher.console._accounts import Accounts

    with contextlib.closing(Archive(open_home(home).archive)) as archive:
        yield Accounts(archive.database)


def _list(kind: "Kind", as_json: bool, home: Path | None) -> None:
    from publisher.console._accounts import account_view

    with _accounts(home) as accounts:
        views = [account_view(each) for each in accounts.all(kind)]
    if as_json:
        say_json(views)
    else:
        rows = [list(each.values()) for each in views]
        table(("Name", "Role", "Added"), rows, f"None yet. Use `discpub {kind} add NAME`.")


def _role(typed: str) -> "Role":
    from publisher.console._accounts import Role
    from publisher.settings._table import find_name

    return Role(find_name(typed, list(Role), "role"))


def _password(from_stdin: bool) -> str:
    if from_stdin:
        return sys.stdin.readline().rstrip("\r\n")
    if not sys.stdin.isatty():
        raise UsageError("There is no terminal to ask for a password. Give --password-stdin.")
    return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True))
