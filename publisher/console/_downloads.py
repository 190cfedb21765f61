"""A job's image, files, label and password."""

import contextlib
import io
import threading
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse, StreamingResponse
from PIL import Image

from publisher._errors import NotFoundError
from publisher.console._accounts import Account
from publisher.console._context import Context, Recent
from publisher.console._errors import RefusedError
from publisher.console._section import Section, Site, Who
from publisher.content.privacy._password_sheet import password_sheet
from publisher.jobs._job import Disc
from publisher.jobs._labelling import facility, label_path
from publisher.jobs._master import image_path
from publisher.jobs._memory import give_back
from publisher.jobs._spool import job_folder
from publisher.jobs._views import Json
from publisher.labels._pdf import label_pdf
from publisher.media._volume import open_volume
from publisher.network.workflow._recall import is_recalled

pages, api = APIRouter(), APIRouter()
SECTION = Section("downloads", pages, api)

_SMALL_LABEL = 4
_CopyNumber = Annotated[int, Query(ge=1)]

_small_labels: Recent[bytes] = Recent(8)
#: A label is 30 MB while it is open, and a job's page may ask for many.
_reducing = threading.Lock()


def has_image(site: Context, disc: Disc) -> bool:
    kept = disc.current and image_path(job_folder(site.home, disc.job), disc.id).exists()
    return kept and not is_recalled(site.queue.jobs.get(disc.job))


def attachment(name: str) -> dict[str, str]:
    """`name` is always of our own making."""
    return {"Content-Disposition": f'attachment; filename="{name}"'}


@pages.get("/labels/{disc_id}")
def small_label(site: Site, disc_id: str, copy: _CopyNumber = 1) -> Response:
    label = _label(site, _kept(site, disc_id), copy)
    with _reducing:
        png = _small_labels.get(label) or _small_labels.put(label, _reduced(label))
    return Response(png, media_type="image/png")


@api.get("/discs/{disc_id}/iso", response_class=FileResponse)
def download_image(site: Site, who: Who, disc_id: str) -> Response:
    """The disc's image. 410 once `[jobs] keep_images_minutes` have passed."""
    disc = _kept(site, disc_id)
    _audit(site, who, disc, "image")
    image = image_path(job_folder(site.home, disc.job), disc.id)
    headers = attachment(f"{disc.id}.iso")
    return FileResponse(image, media_type="application/x-iso9660-image", headers=headers)


@api.get("/discs/{disc_id}/zip", response_class=StreamingResponse)
def download_files(site: Site, who: Who, disc_id: str) -> Response:
    """The files of the disc's image."""
    disc = _kept(site, disc_id)
    _audit(site, who, disc, "ZIP")
    chunks = _zipped(image_path(job_folder(site.home, disc.job), disc.id))
    headers = attachment(f"{disc.id}.zip")
    return StreamingResponse(chunks, media_type="application/zip", headers=headers)


@api.get("/discs/{disc_id}/label", response_class=Response)
def download_label(
    site: Site,
    who: Who,
    disc_id: str,
    copy: _CopyNumber = 1,
    format: Literal["png", "pdf"] = "png",
) -> Response:
    disc = _kept(site, disc_id)
    png = _label(site, disc, copy).read_bytes()
    _audit(site, who, disc, "label")
    content, kind = (png, "image/png") if format == "png" else (label_pdf(png), "application/pdf")
    return Response(content, media_type=kind, headers=attachment(f"{disc.id}-{copy}.{format}"))


@api.post("/jobs/{job_id}/password")
def reveal_password(site: Site, who: Who, job_id: int) -> Json:
    """The password of an encrypted job's discs. Each request is in the audit record."""
    return {"password": site.queue.reveal_password(job_id, who.actor)}


@api.get("/jobs/{job_id}/password-sheet", response_class=Response)
def download_password_sheet(site: Site, who: Who, job_id: int) -> Response:
    """A PDF with the password and the disc IDs, and nothing of the patient."""
    password = site.queue.reveal_password(job_id, who.actor)
    disc_ids = list(dict.fromkeys(copy.disc.id for copy in site.queue.discs.of_job(job_id)))
    pdf = password_sheet(password, disc_ids, facility(site.home.settings))
    return Response(pdf, media_type="application/pdf", headers=attachment(f"password-{job_id}.pdf"))


def _kept(site: Context, disc_id: str) -> Disc:
    copies = site.queue.discs.of_disc(disc_id)
    if not copies:
        raise NotFoundError("No job has a disc with this ID.")
    disc = copies[0].disc
    if is_recalled(site.queue.jobs.get(disc.job)):
        message = f"Job {disc.job} was recalled, so its image is not handed out. Its page says why."
        raise RefusedError(410, "gone", message)
    if not has_image(site, disc):
        message = f"The image of disc {disc.id} is no longer kept. Reprint job {disc.job} for one."
        raise RefusedError(410, "gone", message)
    return disc


def _label(site: Context, disc: Disc, copy: int) -> Path:
    if copy not in (each.number for each in site.queue.discs.of_disc(disc.id)):
        raise NotFoundError(f"Disc {disc.id} has no copy {copy}.")
    return label_path(job_folder(site.home, disc.job), disc.id, copy)


def _reduced(label: Path) -> bytes:
    out = io.BytesIO()
    with contextlib.closing(Image.open(label)) as image:
        image.reduce(_SMALL_LABEL).save(out, "PNG", compress_level=1)
    give_back()
    return out.getvalue()


def _audit(site: Context, who: Account, disc: Disc, what: str) -> None:
    site.queue.audit(site.queue.jobs.get(disc.job), who.actor, "downloaded", disc.id, what)


class _Pipe(io.RawIOBase):
    """Cannot seek, so that zipfile writes straight through."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._chunks.append(bytes(data))
        return len(data)

    def drain(self) -> bytes:
        chunks, self._chunks = self._chunks, []
        return b"".join(chunks)


def _zipped(image: Path) -> Iterator[bytes]:
    pipe, made = _Pipe(), time.localtime(image.stat().st_mtime)[:6]
    with open_volume(image) as volume, zipfile.ZipFile(pipe, "w") as archive:
        for name, size in volume.sizes.items():
            member = zipfile.ZipInfo(name, made)
            member.file_size, member.external_attr = size, 0o100644 << 16
            with archive.open(member, "w") as file:
                for chunk in volume.chunks(name):
                    file.write(chunk)
                    yield pipe.drain()
    yield pipe.drain()
