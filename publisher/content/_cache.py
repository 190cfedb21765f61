"""Renditions on disk: a folder for each instance, named by the SHA-256 of its file.

Nothing is locked and nothing is synced. Every file appears by a rename, and two writers write the
same bytes, so they cannot hurt each other. The record is written last and holds the checksum of
itself and of every other file, so whatever a power cut leaves is noticed and made again.
"""

import dataclasses
import json
import os
import re
import sys
import uuid
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from publisher import __version__
from publisher.content._rendition import Blob, Frame, Picture, Rendition, Report

#: Raise the number whenever rendering or the record changes, so that old entries are made again.
_STAMP = f"{__version__}/2".encode()
_RECORD = "record"
_SHA256 = re.compile("[0-9a-f]{64}")


def entry_folder(cache: Path, sha256: str) -> Path:
    if not _SHA256.fullmatch(sha256):
        raise ValueError(f"{sha256!r} is not a SHA-256")
    return cache / sha256


def write_blob(folder: Path, name: str, chunks: Iterable[bytes]) -> Blob:
    size = crc = 0
    part = f"{folder}/{uuid.uuid4().hex}.part"
    try:
        with open(part, "wb") as file:
            for chunk in chunks:
                size, crc = size + file.write(chunk), zlib.crc32(chunk, crc)
        os.replace(part, f"{folder}/{name}")
    except BaseException:
        Path(part).unlink(missing_ok=True)
        raise
    return Blob(name, size, crc)


def save(rendition: Rendition) -> None:
    record: dict[str, Any] = {"problem": rendition.problem}
    if rendition.report:
        record["report"] = dataclasses.astuple(rendition.report)
    if picture := rendition.picture:
        views: dict[str, int] = {}
        record["frames"] = [
            (frame.preview, views.setdefault(frame.view, len(views)), *frame[2:])
            for frame in picture.frames
        ]
        record["views"] = list(views)
        record["picture"] = [getattr(picture, f.name) for f in dataclasses.fields(picture)[1:]]
    body = json.dumps(record).encode()
    write_blob(rendition.folder, _RECORD, [_seal(body), b"\n", body])


def load(folder: Path) -> Rendition | None:
    """None unless the entry is there and every byte of it is as it was written."""
    try:
        with open(f"{folder}/{_RECORD}", "rb", buffering=0) as file:
            seal, _, body = file.read().partition(b"\n")
        if seal != _seal(body):
            return None
        rendition = _parse(folder, json.loads(body))
        return rendition if all(_intact(folder, blob) for blob in rendition.blobs) else None
    except OSError:
        return None


def _seal(body: bytes) -> bytes:
    return b"%s %d" % (_STAMP, zlib.crc32(body))


def _intact(folder: Path, blob: Blob) -> bool:
    size = crc = 0
    with open(f"{folder}/{blob.name}", "rb", buffering=0) as file:
        while chunk := file.read(min(blob.size + 1, 2**20)):
            size, crc = size + len(chunk), zlib.crc32(chunk, crc)
    return (size, crc) == (blob.size, blob.crc)


def _parse(folder: Path, record: dict[str, Any]) -> Rendition:
    picture = report = None
    if "report" in record:
        title, body, references, pdf = record["report"]
        report = Report(title, body, tuple(references), pdf and Blob(*pdf))
    if "picture" in record:
        views = [sys.intern(view) for view in record["views"]]
        frames = tuple(
            Frame(Blob(*blob), views[view], crc, plane, key, location, tuple(traits))
            for blob, view, crc, plane, key, location, traits in record["frames"]
        )
        offset, overlays, *rest = record["picture"]
        picture = Picture(frames, offset, tuple(map(tuple, overlays)), *rest)
    return Rendition(folder, picture, report, record["problem"])
