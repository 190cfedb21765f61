"""A section of the console, and what its routes are given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request
from pydantic import BaseModel, ConfigDict

from publisher.console._accounts import Account, Role
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.settings._model import Settings


@dataclass(frozen=True)
class Link:
    title: str
    path: str
    #: Whether what it leads to is configured, and so whether it is shown.
    when: Callable[[Settings], object] = lambda _: True


@dataclass(frozen=True)
class Section:
    #: Groups its routes in the OpenAPI description, and marks its entry in the navigation.
    name: str
    pages: APIRouter = field(default_factory=APIRouter)
    #: Mounted under /api/v1.
    api: APIRouter = field(default_factory=APIRouter)
    #: Needed for each of its routes, and for seeing its links.
    role: Role = Role.TECHNICIAN
    navigation: Link | None = None
    #: Offered for what is ticked. Each page is opened with a query that `Chosen` reads.
    actions: tuple[Link, ...] = ()


class Body(BaseModel):
    """A misspelt key is an error: passed over, it could leave a disc identified."""

    model_config = ConfigDict(extra="forbid", frozen=True, str_max_length=2000)


def require(account: Account | None, role: Role) -> None:
    if account and not account.may(role):
        raise RefusedError(403, "forbidden", "Only an administrator may do this.")


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


async def _account(request: Request) -> Account:
    account: Account = request.state.account
    return account


async def _administrator(account: Annotated[Account, Depends(_account)]) -> Account:
    require(account, Role.ADMINISTRATOR)
    return account


Site = Annotated[Context, Depends(_context)]
Who = Annotated[Account, Depends(_account)]
#: For the odd route that needs more than its section's role.
Administrator = Annotated[Account, Depends(_administrator)]
PageNumber = Annotated[int, Query(alias="page", ge=1, le=10**6)]
Offset = Annotated[int, Query(ge=0, le=10**9)]
