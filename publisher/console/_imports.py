"""Bringing in files, folders, ZIPs and disc images, and attaching a PDF to a study."""

from datetime import datetime
from pathlib import Path

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from publisher._errors import UsageError
from publisher.archive._audit import audit
from publisher.console._accounts import Account
from publisher.console._context import Context
from publisher.console._errors import RefusedError
from publisher.console._gate import limit_body
from publisher.console._pages import page
from publisher.console._section import Link, Section, Site, Who
from publisher.console._studies import instance_view
from publisher.console._study_views import live_views
from publisher.console._upload import FOLDER, receive_files
from publisher.content._documents import MAX_PDF_BYTES, encapsulate_pdf
from publisher.dicom._scan import read_instance
from publisher.jobs._gather import gather
from publisher.jobs._grouping import by_patient
from publisher.jobs._import import import_files
from publisher.jobs._memory import give_back
from publisher.jobs._spool import scratch_folder
from publisher.jobs._views import Json

pages, api = APIRouter(), APIRouter()
SECTION = Section("import", pages, api, navigation=Link("Import", "/import"))

_FILE = {"type": "string", "format": "binary"}
_FILES = {"type": "object", "properties": {"files": {"type": "array", "items": _FILE}}}


def _takes(media_type: str, schema: Json) -> Json:
    return {"requestBody": {"required": True, "content": {media_type: {"schema": schema}}}}


@pages.get("/import")
def import_page(request: Request, site: Site) -> Response:
    return page(request, "import.html", limit=int(site.home.settings.console.max_upload_mb * 1e6))


@pages.post("/import")
async def import_report(request: Request, site: Site, who: Who) -> Response:
    result = await import_upload(request, site, who)
    return await run_in_threadpool(page, request, "import_report.html", result=result)


@api.post("/imports", openapi_extra=_takes("multipart/form-data", _FILES))
async def import_upload(request: Request, site: Site, who: Who) -> Json:
    """Import DICOM files, ZIPs or disc images. `refused` names each file that was not taken."""
    limit_body(request, int(site.home.settings.console.max_upload_mb * 1e6))
    with scratch_folder(site.home) as scratch:
        size = await receive_files(request, scratch / "upload.zip")
        result = await run_in_threadpool(_import, site, who, scratch / "upload.zip", size)
    give_back()
    return result


@api.post(
    "/studies/{study_uid:path}/documents",
    status_code=201,
    openapi_extra=_takes("application/pdf", _FILE),
)
async def attach_pdf(
    request: Request,
    site: Site,
    who: Who,
    study_uid: str,
    title: str,
    patient_id: str | None = None,
) -> Json:
    """Add a PDF to a study as a new series. `patient_id`, if given, must be the study's."""
    limit_body(request, min(MAX_PDF_BYTES, int(site.home.settings.console.max_upload_mb * 1e6)))
    pdf = await request.body()
    return await run_in_threadpool(_attach, site, who, study_uid, patient_id, title, pdf)


def _import(site: Context, who: Account, upload: Path, size: int) -> Json:
    allowed = size + int(site.home.settings.console.max_unpacked_mb * 1e6)
    gathered = gather([upload], upload.with_name("unpacked"), max_unpacked=allowed)
    imported = import_files(site.archive, gathered, who.actor)
    summaries = site.archive.studies({each.study.uid for each in imported.instances})
    return {
        "instances": len(imported.instances),
        "studies": live_views(site, summaries),
        "not_dicom": gathered.not_dicom,
        "refused": [line.replace(f"{upload}/{FOLDER}/", "") for line in imported.refused],
    }


def _attach(
    site: Context, who: Account, study_uid: str, patient_id: str | None, title: str, pdf: bytes
) -> Json:
    site.archive.study(study_uid)
    instances = site.archive.instances(study_uid)
    if len(by_patient(instances)) != 1:
        raise UsageError("This study names different patients, so nothing shows whose PDF it is.")
    like = instances[-1]
    if patient_id is not None and patient_id.strip().lower() != like.patient.id.strip().lower():
        raise RefusedError(409, "wrong_patient", "The study has another Patient ID. Check both.")
    with scratch_folder(site.home) as scratch:
        encapsulate_pdf(pdf, title, like, scratch / "document.dcm", datetime.now())
        delivery = site.archive.import_delivery()
        try:
            stored = delivery.copy(read_instance(scratch / "document.dcm"))
        finally:
            delivery.close()
    audit(site.database, who.actor, "attached", [(like.patient, study_uid)], detail=title)
    return instance_view(stored)
