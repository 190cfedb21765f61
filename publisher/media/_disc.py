"""The parts of a disc, as the image writer, the content and the label see them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from publisher.dicom._instance import Instance

SECTOR = 2048


@dataclass(frozen=True, slots=True)
class DiscInstance:
    """An instance as it goes on a disc: `header`, then its file from `data_offset` on."""

    instance: Instance
    #: Preamble, prefix and File Meta Information.
    header: bytes

    @property
    def size(self) -> int:
        return len(self.header) + self.instance.size - self.instance.data_offset


@dataclass(frozen=True, slots=True)
class DiscFile:
    """A file on a disc that is not a DICOM instance."""

    #: From the root, with "/". Names that are not upper-case 8.3 need Joliet or Rock Ridge.
    path: str
    source: bytes | Path


@dataclass(frozen=True, slots=True)
class Entry:
    #: The File ID, with "/".
    file_id: str
    item: DiscInstance


@dataclass(frozen=True)
class FileSet:
    #: The File-set ID, which is also the volume identifier and the disc ID on the label.
    id: str
    dicomdir: bytes
    #: The files to write, in DICOMDIR order.
    entries: Sequence[Entry]
    #: When a File-set is updated: the files that are on the medium already and stay.
    kept: Sequence[Entry] = ()
    #: Files on the medium that stay but are no longer listed, because a new version took over.
    replaced: Sequence[Entry] = ()
    #: SHA-256 by path of the files on the medium that stay, for the new checksum list.
    kept_checksums: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Facility:
    name: str = ""
    address: str = ""
    phone: str = ""
    logo: Path | None = None


@dataclass(frozen=True)
class DiscFacts:
    """What README.TXT, the pages and the label say of one disc."""

    disc_id: str
    #: Local time, with its zone.
    created: datetime
    instances: Sequence[Instance]
    facility: Facility = field(default_factory=Facility)
    number: int = 1
    total: int = 1
    #: The PS3.11 profile that the disc meets, such as "STD-GEN-CD"; empty when it meets none.
    application_profile: str = "STD-GEN-CD"
    web_content: bool = False
    viewer: bool = False
    deidentified: bool = False
    encrypted: bool = False
    #: What the disc's reader must know: instances left out, kept compressed, and so on.
    notes: Sequence[str] = ()
