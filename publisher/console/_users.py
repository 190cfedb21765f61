"""Users and API tokens, for administrators."""

from fastapi import APIRouter, Request, Response

from publisher.console._accounts import Role, account_view
from publisher.console._section import Body, Section, Site, Who
from publisher.console._settings import settings_page
from publisher.jobs._views import Json

pages, api = APIRouter(), APIRouter()
SECTION = Section("users", pages, api, Role.ADMINISTRATOR)


class NewToken(Body):
    name: str
    role: Role = Role.TECHNICIAN


class NewUser(NewToken):
    password: str


class UserChange(Body):
    role: Role | None = None
    password: str | None = None


@pages.get("/settings/users")
def users_page(request: Request, site: Site) -> Response:
    users, tokens = site.accounts.all("user"), site.accounts.all("token")
    return settings_page(request, "users.html", "users", users=users, tokens=tokens)


@api.get("/users")
def list_users(site: Site) -> list[Json]:
    return [account_view(each) for each in site.accounts.all("user")]


@api.post("/users", status_code=201)
def add_user(site: Site, who: Who, user: NewUser) -> Json:
    return account_view(site.accounts.add_user(user.name, user.role, user.password, who.actor))


@api.patch("/users/{name}")
def change_user(site: Site, who: Who, name: str, change: UserChange) -> Json:
    """A new password ends the user's logins."""
    with site.database.write():
        if change.role:
            site.accounts.set_role(name, change.role, who.actor)
        if change.password is not None:
            site.accounts.set_password(name, change.password, who.actor)
    return account_view(site.accounts.get("user", name))


@api.delete("/users/{name}", status_code=204)
def remove_user(site: Site, who: Who, name: str) -> None:
    site.accounts.remove("user", name, who.actor)


@api.get("/tokens")
def list_tokens(site: Site) -> list[Json]:
    return [account_view(each) for each in site.accounts.all("token")]


@api.post("/tokens", status_code=201)
def add_token(site: Site, who: Who, new: NewToken) -> Json:
    """The answer's `token` is shown this once."""
    token = site.accounts.add_token(new.name, new.role, who.actor)
    return account_view(site.accounts.get("token", new.name)) | {"token": token}


@api.delete("/tokens/{name}", status_code=204)
def remove_token(site: Site, who: Who, name: str) -> None:
    site.accounts.remove("token", name, who.actor)
