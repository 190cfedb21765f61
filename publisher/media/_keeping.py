"""Whether compressed pixel data is fit to go on a disc as it is (PS3.11 H.3.1, PS3.5 8.2)."""

from publisher._errors import UnreadableError
from publisher.dicom._dataset import DataSet
from publisher.dicom._pixels import PixelLayout, pixel_layout
from publisher.media._codestreams import (
    BASELINE,
    DHT,
    DQT,
    EXTENDED,
    JPEG,
    JPEG_2000,
    LOSSLESS,
    Codestream,
    read_codestream,
)
from publisher.media._frames import Frames

#: For each syntax of the -JPEG and -J2K profiles: the kind of frame, its SOF markers, and the
#: tables that every frame must carry itself.
_CONDITIONS: dict[str, tuple[str, set[int], set[int]]] = {
    "1.2.840.10008.1.2.4.50": (JPEG, {BASELINE}, {DHT, DQT}),
    "1.2.840.10008.1.2.4.51": (JPEG, {BASELINE, EXTENDED}, {DHT, DQT}),
    "1.2.840.10008.1.2.4.70": (JPEG, {LOSSLESS}, {DHT}),
    "1.2.840.10008.1.2.4.90": (JPEG_2000, {0}, set()),
    "1.2.840.10008.1.2.4.91": (JPEG_2000, {0}, set()),
}


def fit_to_keep(root: DataSet, syntax: str) -> bool:
    """Every frame is whole, stands alone, and is what the data set says it is."""
    if syntax not in _CONDITIONS or not root.encapsulated:
        return True
    kind, processes, tables = _CONDITIONS[syntax]
    layout = pixel_layout(root)
    try:
        return all(
            stream.kind == kind
            and stream.process in processes
            and tables <= {marker for marker, _ in stream.tables}
            and stream.ended
            and not stream.wrapped
            and _agrees(stream, layout)
            for stream in (read_codestream(frame, 0) for frame in Frames(root, layout.frames))
        )
    except UnreadableError:
        return False


def _agrees(stream: Codestream, layout: PixelLayout) -> bool:
    if stream.kind == JPEG:
        colour_agrees = layout.photometric.startswith(stream.colour)
    else:
        colour_agrees = bool(stream.colour) == (layout.photometric in ("YBR_RCT", "YBR_ICT"))
    return (
        colour_agrees
        and (stream.rows, stream.columns) == (layout.rows, layout.columns)
        and stream.samples == layout.samples
        and (stream.precision + 7) // 8 == (layout.bits_allocated + 7) // 8
        and (stream.kind == JPEG or stream.signed == layout.signed)
    )
