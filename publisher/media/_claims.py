"""What a medium's DICOMDIRs and checksum lists say of its files."""

import posixpath
from dataclasses import dataclass, field

from publisher._errors import UnreadableError
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.media._checksums import CHECKSUM_FILE, MAX_LIST_BYTES, parse_checksums
from publisher.media._dicomdir import MAX_DICOMDIR_BYTES, parse_directory, walk
from publisher.media._volume import Volume, folded

ABSENT = "DICOMDIR lists it, but it is absent"
#: The File Meta Information ends before this.
_HEADER_BYTES = 1024


@dataclass
class Claims:
    """Files go by the names that they have on the volume."""

    #: The files that a DICOMDIR lists as instances.
    instances: set[str] = field(default_factory=set)
    checksums: dict[str, str] = field(default_factory=dict)
    #: The README.TXT beside each DICOMDIR.
    readmes: set[str] = field(default_factory=set)
    #: (path, what is wrong) of what is listed in vain, and of lists that cannot be read.
    problems: list[tuple[str, str]] = field(default_factory=list)


def read_claims(volume: Volume, *, only_root: bool = False) -> Claims:
    claims = Claims()
    places = [(name, *posixpath.split(name)) for name in volume.sizes]
    places = [place for place in places if not (only_root and place[1])]
    ours = {
        folder
        for name, folder, base in places
        if folded(base) == "DICOMDIR" and _add_directory(claims, volume, name)
    }
    for name, folder, base in places:
        if folded(base) == CHECKSUM_FILE:
            _add_checksums(claims, volume, name, folder in ours)
    return claims


def _beside(name: str, path: str) -> str:
    return f"{posixpath.dirname(name)}/{path}".lstrip("/")


def _add_directory(claims: Claims, volume: Volume, name: str) -> bool:
    """Returns whether we wrote it."""
    if readme := volume.find(_beside(name, "README.TXT")):
        claims.readmes.add(readme)
    try:
        data = volume.read(name, MAX_DICOMDIR_BYTES)
        records = [record for record, _ in walk(parse_directory(data).roots) if record.file_id]
    except UnreadableError as error:
        problem = f"{str(error).rstrip('.')}, so nothing shows whether files are missing"
        claims.problems.append((name, problem))
        return False
    for record in records:
        path = _beside(name, record.file_id)
        if not (found := volume.find(path)):
            claims.problems.append((path, ABSENT))
        # A PRIVATE record may reference a file of any kind.
        elif "ReferencedSOPInstanceUIDInFile" in record.says:
            claims.instances.add(found)
    return IMPLEMENTATION_CLASS_UID.encode() in data[:_HEADER_BYTES]


def _add_checksums(claims: Claims, volume: Volume, name: str, ours: bool) -> None:
    try:
        listed, damaged = parse_checksums(volume.read(name, MAX_LIST_BYTES))
    except UnreadableError:
        listed, damaged = {}, []
    # Another writer's file of this name may be in any format.
    if ours and (damaged or not listed):
        claims.problems.append((name, "it is damaged, so nothing shows whether the images are"))
    for path, digest in listed.items():
        if found := volume.find(_beside(name, path)):
            claims.checksums[found] = digest
