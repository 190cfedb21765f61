"""Thumbnails, larger pictures and documents of instances."""

import threading
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydicom import dcmread

from publisher._errors import NotFoundError
from publisher.archive._finding import typical_image
from publisher.console._accounts import Account
from publisher.console._context import Context, Recent
from publisher.console._section import Section, Site, Who
from publisher.content._previews import ENCAPSULATED_PDF
from publisher.content._thumbnail import thumbnail
from publisher.dicom._instance import Instance

pages, api = APIRouter(), APIRouter()
SECTION = Section("pictures", pages, api)

#: Up to this a picture is part of a list; beyond it, someone is looking at the study.
_THUMBNAIL = 160
_NO_PICTURE = (Path(__file__).with_name("static") / "document.svg").read_bytes()

_Size = Annotated[int, Query(ge=16, le=2048)]
_Frame = Annotated[int | None, Query(ge=0, description="From 0; else the middle one.")]
_Job = Annotated[int | None, Query(description="Take the version that this job has frozen.")]

_thumbnails: Recent[bytes] = Recent(400)
#: A page of thumbnails must not take every core, or hold many frames at once.
_rendering = threading.BoundedSemaphore(2)


@pages.get("/picture")
def picture_or_sign(
    site: Site,
    who: Who,
    study: str = "",
    series: str = "",
    instance: str = "",
    size: _Size = _THUMBNAIL,
    frame: _Frame = None,
    job: _Job = None,
) -> Response:
    """Always something to show, so that no list has a broken image."""
    try:
        sop_uid = instance or typical_image(site.database, study, series) or ""
        return get_picture(site, who, sop_uid, size, frame, job)
    except NotFoundError:
        return Response(_NO_PICTURE, media_type="image/svg+xml")


@api.get("/instances/{sop_uid:path}/picture", response_class=Response)
def get_picture(
    site: Site,
    who: Who,
    sop_uid: str,
    size: _Size = _THUMBNAIL,
    frame: _Frame = None,
    job: _Job = None,
) -> Response:
    """A JPEG of at most `size` a side. Not for diagnosis."""
    instance = _find(site, sop_uid, job, who if size > _THUMBNAIL else None)
    key = (instance.sha256, size, frame)
    if (jpeg := _thumbnails.get(key)) is None and instance.frames:
        with _rendering:
            jpeg = thumbnail(instance, size, frame) or b""
        if size <= _THUMBNAIL:
            _thumbnails.put(key, jpeg)
    if not jpeg:
        raise NotFoundError("This instance has no such picture.")
    return Response(jpeg, media_type="image/jpeg")


@api.get("/instances/{sop_uid:path}/document", response_class=Response)
def get_document(site: Site, who: Who, sop_uid: str, job: _Job = None) -> Response:
    """The PDF inside an Encapsulated PDF instance."""
    instance = _find(site, sop_uid, job, who)
    if instance.sop_class != ENCAPSULATED_PDF or instance.defect:
        raise NotFoundError("This instance holds no whole PDF.")
    pdf = dcmread(instance.path, force=True).get("EncapsulatedDocument") or b""
    headers = {"Content-Disposition": 'attachment; filename="document.pdf"'}
    return Response(pdf, media_type="application/pdf", headers=headers)


def _find(site: Context, sop_uid: str, job: int | None, viewer: Account | None) -> Instance:
    if job is None:
        found = site.archive.find([sop_uid])
    else:
        frozen = site.archive.pinned(site.queue.jobs.get(job).owner)
        found = [each for each in frozen if each.sop_uid == sop_uid]
    if not found:
        raise NotFoundError("The archive has no such instance.")
    if viewer:
        site.note_view(viewer, [(found[0].patient, found[0].study.uid)])
    return found[0]
