"""The settings pages. The TOML files stay the one source of truth."""

import ipaddress
import socket
from dataclasses import asdict
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import Field

from publisher.console._accounts import Role
from publisher.console._context import Context
from publisher.console._department_services import services_view
from publisher.console._editing import PROFILES, Node, change, find, remove
from publisher.console._fields import form_fields, is_table, named_models, table_models, title_of
from publisher.console._pages import page
from publisher.console._section import Body, Link, Section, Site, Who
from publisher.console._toml_file import version_of
from publisher.jobs._views import Json
from publisher.settings._model import Settings

pages, api = APIRouter(), APIRouter()
SECTION = Section("settings", pages, api, Role.ADMINISTRATOR, Link("Settings", "/settings"))

#: Every other table of the settings is listed under "more" by itself.
_TABS = {
    "facility": "Facility",
    "connect": "Connect a modality",
    PROFILES: "Profiles",
    "recorders": "Recorders",
    "peers": "Peers",
    "users": "Users and tokens",
    "dicom": "DICOM",
    "console": "Console",
    "more": "More settings",
}
#: Known to be read afresh at each use, as is all of a listener's table but where it listens.
_FOLLOWED = {PROFILES, "facility", "labels", "jobs", "recorders", "peers"}
_FOLLOWED |= {"printers", "mpps", "worklist"}
_LISTENING = {"console": {"bind", "port", "certificate", "key"}, "hl7": {"enabled", "bind", "port"}}
#: What tells one entry of a list from another, where it has these keys.
_SUMMARY_KEYS = ("description", "driver", "device", "path", "ae_title", "host", "port")


class Change(Body):
    version: str = Field(description="As it was read. A file that has changed since is refused.")
    values: dict[str, Any] = Field(description="Only the keys to change; null removes one.")


def settings_page(request: Request, template: str, tab: str, **values: Any) -> Response:
    tab = tab if tab in _TABS else "more"
    return page(request, template, section=SECTION.name, tabs=_TABS, tab=tab, **values)


@pages.get("/settings")
def first_settings_page() -> Response:
    return RedirectResponse("/settings/facility", 303)


@pages.get("/settings/more")
def more_settings_page(request: Request) -> Response:
    tables = [
        (key, title_of(key), [title_of(k) for model in models for k in model.model_fields])
        for key, info in sorted(Settings.model_fields.items())
        if key not in _TABS
        and (models := table_models(info.annotation) or named_models(info.annotation))
    ]
    return settings_page(request, "settings_more.html", "more", tables=tables)


@pages.get("/settings/connect")
def connect_page(request: Request, site: Site) -> Response:
    return settings_page(request, "connect.html", "connect", **get_connection(request, site))


@pages.get("/settings/{path:path}")
def table_page(
    request: Request, site: Site, path: str, add: str = "", driver: str = ""
) -> Response:
    node = find(site, f"{path}/{add.strip()}" if add.strip() else path)
    return settings_page(
        request,
        "settings_table.html" if node.named is None else "settings_list.html",
        node.path[0],
        node=node,
        view=_view(site, node, driver),
        title_of=title_of,
    )


@api.get("/connection")
def get_connection(request: Request, site: Site) -> Json:
    """What a modality's engineer enters: the address, port and AE titles now in force."""
    dicom = site.started_with.dicom
    everywhere = dicom.bind in ("0.0.0.0", "::")
    # The address at which this request arrived is one that the network can reach.
    reached = (request.scope.get("server") or ("",))[0].removeprefix("::ffff:")
    named = [each for each in (reached, socket.gethostname()) if each and not _is_local(each)]
    return {
        "addresses": named if everywhere else [dicom.bind],
        "this_computer_only": _is_local(dicom.bind),
        "port": site.dicom_port,
        "ae_title": dicom.ae_title,
        "tls": dicom.tls.incoming if dicom.tls.listens else "off",
        "allowed_callers": list(dicom.allowed_callers),
        "allowed_addresses": list(dicom.allowed_addresses),
        "services": services_view(site),
        "titles": [
            {"ae_title": each.name, "description": each.profile.description}
            | each.profile.model_dump(include={"auto_record", "quiet_seconds"})
            for each in site.core.profiles.entries()
            if each.profile
        ],
    }


@api.get("/settings/{path:path}")
def get_settings(site: Site, path: str, driver: str = "") -> Json:
    """A table, such as `facility`, `peers/NAME` or `profiles/NAME`, or a list such as `peers`."""
    return _view(site, find(site, path), driver)


@api.patch("/settings/{path:path}")
def change_settings(site: Site, who: Who, path: str, body: Change) -> Json:
    """Change keys, or add a named table. Comments and all other keys stay as they are."""
    change(site, who.actor, path, body.version, body.values)
    return _view(site, find(site, path), "")


@api.delete("/settings/{path:path}", status_code=204)
def remove_settings(site: Site, who: Who, path: str, version: str) -> None:
    """Remove a named table. A built-in profile goes back to how it came."""
    remove(site, who.actor, path, version)


def _view(site: Context, node: Node, driver: str) -> Json:
    view: Json = {"path": "/".join(node.path), "file": str(node.file), "problem": node.problem}
    view["version"] = "" if node.file.is_dir() else version_of(node.file)
    if node.named is not None:
        entries = [
            {"name": name, "broken": each is None, "summary": _summary(each)}
            for name, each in node.named.items()
        ]
        return view | {"entries": entries, "drivers": list(node.drivers)}
    model = node.model_for(driver)
    section = node.path[0]
    return view | {
        "exists": node.current is not None or bool(node.problem and section == PROFILES),
        "needs_restart": _needs_restart(site, section),
        "fields": [asdict(each) for each in form_fields(model, node.current)],
        "tables": [key for key, info in model.model_fields.items() if is_table(info)],
    }


def _needs_restart(site: Context, section: str) -> bool:
    """Whether the file has changed in a way that the running appliance may not have taken up."""
    if section in _FOLLOWED:
        return False
    keys = {section: _LISTENING[section]} if section in _LISTENING else {section}
    return site.started_with.model_dump(include=keys) != site.home.settings.model_dump(include=keys)


def _summary(table: object) -> str:
    return " · ".join(str(value) for key in _SUMMARY_KEYS if (value := getattr(table, key, "")))


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
