"""Reads what must be known of a file, once, without loading its pixel data."""

import hashlib
import re
import sys
from pathlib import Path

from publisher._errors import UnreadableError
from publisher.dicom._dataset import DataSet, DicomFile, open_source, parse_file
from publisher.dicom._identity import identify, whole_number
from publisher.dicom._instance import Instance
from publisher.dicom._keys import encode_keys
from publisher.dicom._parser import PIXEL_DATA
from publisher.dicom._pixels import PIXEL_TAGS, PixelLayout, encapsulated_items, pixel_layout
from publisher.dicom._source import Source
from publisher.dicom._syntaxes import GE_BIG_ENDIAN_PIXELS, NATIVE_SYNTAXES, VIDEO_SYNTAXES

_SOP_CLASS, _SOP_INSTANCE, _INSTANCE_NUMBER = 0x00080016, 0x00080018, 0x00200013
#: Wider than PS3.5 9.1: anonymisers write hexadecimal and over-long UIDs, and they still identify.
_USABLE_UID = re.compile(r"[0-9A-Za-z][0-9A-Za-z._+-]{0,127}")
#: Our preamble and File Meta Information, without the two SOP UIDs.
_HEADER_SIZE = 300


def read_instance(path: Path, sha256: str | None = None) -> Instance:
    """Raises NotDicomError or UnreadableError with the cause; the caller names the file."""
    try:
        with open_source(path) as source:
            return _describe(path, parse_file(source), sha256)
    except OSError as error:
        raise UnreadableError(f"the file cannot be read: {error.strerror}") from error


def hash_source(source: Source) -> str:
    digest = hashlib.sha256()
    for chunk in source.chunks(0, source.size):
        digest.update(chunk)
    return digest.hexdigest()


def _describe(path: Path, file: DicomFile, sha256: str | None) -> Instance:
    root, parser = file.root, file.root.parser
    sop_class = _uid(root, _SOP_CLASS, "SOP Class UID")
    sop_uid = _uid(root, _SOP_INSTANCE, "SOP Instance UID")
    patient, study, series = identify(root, sop_class, sop_uid)
    layout = pixel_layout(root)

    size = parser.source.size - (file.data_offset if parser.source is file.source else 0)
    size += _HEADER_SIZE + len(sop_class) + len(sop_uid) + parser.growth
    if root.encapsulated:
        size += layout.decoded_length - root.elements[PIXEL_DATA][2]
    defect = _defect(file, layout)
    return Instance(
        path=path,
        size=file.source.size,
        data_offset=file.data_offset,
        sop_class=sys.intern(sop_class),
        sop_uid=sop_uid,
        transfer_syntax=sys.intern(file.transfer_syntax),
        patient=patient,
        study=study,
        series=series,
        number=whole_number(root, _INSTANCE_NUMBER),
        frames=layout.frames if any(tag in root.elements for tag in PIXEL_TAGS) else 0,
        verbatim=parser.regular and not defect,
        keys=encode_keys(root),
        # A header can claim more than a database's integer holds.
        explicit_size=min(size, 2**50),
        defect=defect,
        sha256=sha256 or hash_source(file.source),
    )


def _uid(root: DataSet, tag: int, name: str) -> str:
    uid = root.code(tag)
    if not _USABLE_UID.fullmatch(uid):
        raise UnreadableError(f"the {name} is not a UID" if uid else f"the data set has no {name}")
    return uid


def _defect(file: DicomFile, layout: PixelLayout) -> str:
    root = file.root
    if root.encapsulated:
        fragments = sum(1 for _ in encapsulated_items(root)[1])
        if fragments < (1 if file.transfer_syntax in VIDEO_SYNTAXES else layout.frames):
            return f"its pixel data is cut short: {fragments:,} of {layout.frames:,} frames"
    elif file.transfer_syntax in (*NATIVE_SYNTAXES, GE_BIG_ENDIAN_PIXELS):
        length = max((root.elements[t][2] for t in PIXEL_TAGS if t in root.elements), default=None)
        if length is not None and length < layout.native_length:
            return f"its pixel data is cut short: {length:,} of {layout.native_length:,} bytes"
    return ""
