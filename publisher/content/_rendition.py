"""What the pages and the viewer need of one instance, without opening its file again."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from publisher.media._disc import SECTOR

#: A file also costs directory records, a checksum, a link and a line of the viewer's index.
LISTING_BYTES = 1024


class Blob(NamedTuple):
    """A file in the instance's cache folder."""

    name: str
    size: int
    crc: int


class Frame(NamedTuple):
    preview: Blob
    #: JSON for the viewer: pixel layout, display and scale. Frames that agree share one string.
    view: str
    #: Of the frame's bytes in the file; None when they are compressed.
    crc: int | None
    #: "Axial" and so on; a key that parallel frames share; and millimetres along their normal.
    plane: str
    plane_key: str
    location: float | None
    #: What sets the frame apart in its series, such as ("TE 90 ms", "Phase").
    traits: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Picture:
    frames: tuple[Frame, ...]
    #: Of native pixel data, from the start of the data set.
    offset: int | None
    #: Of each overlay plane: offset as above, rows, columns, top and left.
    overlays: tuple[tuple[int, ...], ...]
    #: Frames a second.
    rate: float
    frame_of_reference: str
    #: A radiograph's side and projection, such as "L CC".
    projection: str


@dataclass(frozen=True, slots=True)
class Report:
    title: str
    #: For a structured report: the XHTML of its content, and the instances that it refers to.
    body: str = ""
    references: tuple[str, ...] = ()
    pdf: Blob | None = None


@dataclass(frozen=True, slots=True)
class Rendition:
    folder: Path
    picture: Picture | None = None
    report: Report | None = None
    #: Why something that should be shown is not. It names no patient.
    problem: str = ""

    @property
    def blobs(self) -> list[Blob]:
        if self.picture:
            return [frame.preview for frame in self.picture.frames]
        return [self.report.pdf] if self.report and self.report.pdf else []

    @property
    def size(self) -> int:
        """The bytes that it adds to a disc."""
        sizes = [blob.size for blob in self.blobs]
        if self.report and self.report.body:
            sizes.append(len(self.report.body.encode()) + SECTOR)
        return sum(size + -size % SECTOR + LISTING_BYTES for size in sizes)
