"""Takes a multipart upload to disk as it comes."""

import contextlib
import zipfile
from pathlib import Path
from typing import IO

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.concurrency import run_in_threadpool

from publisher._errors import StorageError, UsageError
from publisher.media._extents import MAX_FILES

#: Before every name, so that no upload looks like an office document, which is a ZIP too.
FOLDER = "upload"
_MAX_HEADER_BYTES = 8192


async def receive_files(request: Request, target: Path) -> int:
    """Write the files into a ZIP archive, and return their size.

    There they keep their folders, which a DICOMDIR refers to, and yet no name becomes a path.
    """
    kind, options = parse_options_header(request.headers.get("content-type"))
    if kind != b"multipart/form-data" or not options.get(b"boundary"):
        raise UsageError("Send the files as multipart/form-data.")
    try:
        with zipfile.ZipFile(target, "w") as archive, contextlib.closing(_Parts(archive)) as parts:
            parser = MultipartParser(
                options[b"boundary"],
                {
                    "on_header_field": parts.header,
                    "on_header_value": parts.header,
                    "on_header_end": parts.header_end,
                    "on_headers_finished": parts.begin,
                    "on_part_data": parts.data,
                    "on_part_end": parts.close,
                    "on_end": parts.end,
                },
            )
            async for chunk in request.stream():
                await run_in_threadpool(parser.write, chunk)
    except FormParserError as error:
        raise UsageError("The upload is not well-formed multipart/form-data.") from error
    except OSError as error:
        raise StorageError(f"The upload cannot be stored: {error.strerror}. Make room.") from error
    if not parts.whole:
        raise UsageError("The upload was cut short, so nothing was imported. Send it again.")
    if not parts.names:
        raise UsageError("No file came. Choose files, a folder or a ZIP.")
    return parts.size


class _Parts:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._header = self._disposition = b""
        self._file: IO[bytes] | None = None
        self.names: set[str] = set()
        self.size = 0
        self.whole = False

    def header(self, data: bytes, start: int, end: int) -> None:
        self._header = (self._header + data[start:end])[:_MAX_HEADER_BYTES]

    def header_end(self) -> None:
        name = b"content-disposition"
        if self._header.lower().startswith(name):
            self._disposition = self._header[len(name) :]
        self._header = b""

    def begin(self) -> None:
        given = parse_options_header(self._disposition)[1].get(b"filename")
        self._disposition = b""
        if not given:
            return
        if len(self.names) >= MAX_FILES:
            raise UsageError(f"An upload takes at most {MAX_FILES:,} files. Send it in parts.")
        name = given.decode(errors="replace").replace("\\", "/").replace("\0", "").strip("/")
        while name in self.names or not name:
            name += f" ({len(self.names)})"
        self.names.add(name)
        self._file = self._archive.open(f"{FOLDER}/{name}", "w", force_zip64=True)

    def data(self, data: bytes, start: int, end: int) -> None:
        if self._file:
            self.size += self._file.write(data[start:end])

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def end(self) -> None:
        self.whole = True
