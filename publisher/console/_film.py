"""Printing on film: the page with its preview, and the prints that follow from it."""

import base64
import hashlib
import json
import secrets
from collections.abc import Collection
from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from publisher._errors import DiscpubError
from publisher.archive._audit import audit
from publisher.console._accounts import Account
from publisher.console._context import Context
from publisher.console._department_lists import (
    A_PAGE,
    NAME,
    Limit,
    RequestKey,
    list_page,
)
from publisher.console._film_draft import (
    CHOOSABLE,
    FilmDraft,
    FilmRequest,
    draft_films,
    draft_view,
    print_view,
    queue_print,
)
from publisher.console._gate import API
from publisher.console._pages import address, page
from publisher.console._section import Link, Offset, PageNumber, Section, Site, Who
from publisher.console._selection import Chosen, Selection, resolve
from publisher.dicom._instance import Patient
from publisher.jobs._views import Json, patient_view
from publisher.network._errors import PeerError
from publisher.network.film._print_store import PrintStore
from publisher.network.film._printing import PrinterStatus, choose_printer, printer_status

pages, api = APIRouter(), APIRouter()
_ACTION = Link("Print", "/film", when=lambda settings: bool(settings.printers))
SECTION = Section("film", pages, api, actions=(_ACTION,))

#: Pixels: enough to read a film's captions when it is enlarged.
_SHOWN = 1700
#: Seconds that someone at the console waits for a printer's status.
_PATIENCE = 10
_FilmNumber = Annotated[int, Query(ge=1, description="From 1.")]


@pages.get("/film")
def film_page(
    request: Request, site: Site, who: Who, selection: Chosen, printer: str = ""
) -> Response:
    name = printer or next(iter(site.home.settings.printers), None)
    return _form(request, site, who, FilmRequest(**selection.model_dump(), printer=name))


@pages.post("/film")
def film_page_again(
    request: Request, site: Site, who: Who, wanted: FilmRequest, film: _FilmNumber = 1
) -> Response:
    """The parts of the page that follow the choices."""
    return page(request, "film_preview.html", **_preview(site, who, wanted, film))


@pages.get("/prints")
def prints_page(request: Request, site: Site, number: PageNumber = 1) -> Response:
    prints, total = list_prints(site, A_PAGE, (number - 1) * A_PAGE), _store(site).count()
    return list_page(request, "film_prints.html", number, total, prints=prints)


@pages.get("/prints/{print_id}")
def print_page(request: Request, site: Site, print_id: int) -> Response:
    return page(request, "film_print.html", section=NAME, print=get_print(site, print_id))


@pages.get("/prints/{print_id}/again")
def print_again_page(
    request: Request, site: Site, who: Who, print_id: int, printer: str = ""
) -> Response:
    """The same images and layout, with the films ticked that did not come out."""
    earlier, printers = _store(site).get(print_id), site.home.settings.printers
    terms, view = earlier.terms, print_view(earlier)
    name = printer or (
        earlier.printer if earlier.printer in printers else next(iter(printers), None)
    )
    # Another printer has its own media and codes, but the films must keep their numbers.
    kept = (
        CHOOSABLE if name == earlier.printer else ("layout", "film_size", "orientation", "copies")
    )
    wanted = FilmRequest.model_validate(
        {"printer": name, "settings": {key: terms.settings[key] for key in kept}}
        | {"frames": terms.frames, "window": terms.window}
    ).model_copy(update={"sop_uids": tuple(terms.sop_uids)})
    unfinished = any(each["state"] != "accepted" for each in view["films"])
    ticked = [f["number"] for f in view["films"] if f["state"] == "not printed" or not unfinished]
    return _form(request, site, who, wanted, ticked, view)


@api.get("/printers")
def list_printers(site: Site) -> list[Json]:
    """The film printers, each with the settings that a print follows unless it says otherwise."""
    return [
        {"name": name, "settings": each.model_dump(include=set(CHOOSABLE))}
        for name, each in site.home.settings.printers.items()
    ]


@api.get("/printers/{name:path}/status")
def get_printer_status(site: Site, name: str) -> Json:
    """Asks the printer. `state` is NORMAL, WARNING or FAILURE; UNKNOWN if it does not answer."""
    try:
        status = printer_status(site.home.settings, name, _PATIENCE)
    except PeerError as error:
        status = PrinterStatus("UNKNOWN", str(error))
    return asdict(status) | {"name": name, "printer_name": status.name}


@api.post("/film-previews")
def preview_films(site: Site, who: Who, wanted: FilmRequest) -> Json:
    """What a print would make: its films, warnings and a `fingerprint`. Nothing is sent."""
    drafted = _draft(site, wanted)
    site.note_view(who, {(each.patient, each.study.uid) for each in drafted.instances})
    return draft_view(drafted)


@api.post("/film-previews/picture", response_class=Response)
def preview_film_picture(
    site: Site,
    who: Who,
    wanted: FilmRequest,
    film: _FilmNumber = 1,
    size: Annotated[int | None, Query(ge=16, le=4096, description="The longer side.")] = None,
) -> Response:
    """One film as a PNG. Without `size`, the printer's own pixels, in eight bits."""
    png = _draft(site, wanted).picture(site, who, film, size).png
    return Response(png, media_type="image/png")


@api.post("/prints", status_code=201)
def order_print(
    response: Response,
    site: Site,
    who: Who,
    wanted: FilmRequest,
    idempotency_key: RequestKey = None,
) -> Json:
    """Queue a print. Answers 201 at once with the print, or 200 with the one this key made."""
    queued, new = queue_print(site, who, wanted, idempotency_key)
    response.status_code = 201 if new else 200
    response.headers["Location"] = f"{API}/prints/{queued.id}"
    return print_view(queued)


@api.get("/prints")
def list_prints(site: Site, limit: Limit = 100, offset: Offset = 0) -> list[Json]:
    """The newest first."""
    return [print_view(each) for each in _store(site).all(limit, offset)]


@api.get("/prints/{print_id}")
def get_print(site: Site, print_id: int) -> Json:
    return print_view(_store(site).get(print_id))


@api.post("/prints/{print_id}/cancel")
def cancel_print(site: Site, who: Who, print_id: int) -> Json:
    """Stop before the next film. Those that the printer has accepted still come out."""
    with site.database.write():
        stopped = _store(site).cancel(print_id)
        subjects = [
            (Patient(s.patient_id, "", s.patient_name), s.study_uid) for s in stopped.sheets
        ]
        audit(site.database, who.actor, "stopped print", subjects, detail=f"print {print_id}")
    return print_view(stopped)


def _store(site: Context) -> PrintStore:
    return PrintStore(site.archive)


def _draft(site: Context, wanted: FilmRequest) -> FilmDraft:
    return draft_films(site, wanted, resolve(site.archive, wanted))


def _form(
    request: Request,
    site: Context,
    who: Account,
    wanted: FilmRequest,
    ticked: Collection[int] | None = None,
    earlier: Json | None = None,
) -> Response:
    name, printer = choose_printer(site.home.settings, wanted.printer)
    query = dict(request.query_params)
    shown = _preview(site, who, wanted, min(ticked or [1]))
    shown["ticked"] = ticked
    fixed = {*Selection.model_fields, "frames"}
    return page(
        request,
        "film.html",
        section="studies",
        fixed=wanted.model_dump(mode="json", include=fixed, exclude_defaults=True),
        printer=name,
        printers={
            each: address(request.url.path, **query | {"printer": each})
            for each in site.home.settings.printers
        },
        settings=printer.model_dump(include=set(CHOOSABLE)) | wanted.settings,
        window=wanted.window,
        earlier=earlier,
        key=secrets.token_urlsafe(16),
        **shown,
    )


def _preview(site: Context, who: Account, wanted: FilmRequest, number: int) -> dict[str, Any]:
    """A choice that cannot be printed is shown as such, so that the form can mend it."""
    instances = resolve(site.archive, wanted)
    site.note_view(who, {(each.patient, each.study.uid) for each in instances})
    patients = {each.patient_key: patient_view(each.patient) for each in instances}
    shown: dict[str, Any] = {"ticked": None, "problem": "", "picture": ""}
    shown["patients"] = list(patients.values())
    try:
        drafted = draft_films(site, wanted, instances)
    except DiscpubError as error:
        return shown | {"preview": None, "problem": str(error)}
    number, view = min(number, len(drafted.sheets)), draft_view(drafted)
    # The ticks stand for as long as each number means the same images.
    slots = [[(s.instance.sop_uid, s.frame) for s in film.slots] for film in drafted.plan.films]
    numbering = hashlib.sha256(json.dumps(slots).encode()).hexdigest()[:12]
    shown |= {"preview": view, "number": number, "numbering": numbering}
    try:
        picture = drafted.picture(site, who, number, _SHOWN)
    except DiscpubError as error:
        return shown | {"problem": f"Film {number} cannot be drawn. {error}"}
    view["warnings"] += picture.warnings
    return shown | {"picture": base64.b64encode(picture.png).decode()}
