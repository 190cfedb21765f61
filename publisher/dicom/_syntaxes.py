"""The transfer syntaxes that are accepted (PS3.5 10, PS3.6 A)."""

from publisher.dicom._dictionary import uid_name

IMPLICIT_LITTLE = "1.2.840.10008.1.2"
EXPLICIT_LITTLE = "1.2.840.10008.1.2.1"
EXPLICIT_BIG = "1.2.840.10008.1.2.2"
DEFLATED = "1.2.840.10008.1.2.1.99"
ENCAPSULATED_UNCOMPRESSED = "1.2.840.10008.1.2.1.98"
DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"
RLE = "1.2.840.10008.1.2.5"
#: GE's own: Implicit VR Little Endian, except that the pixel data is big endian.
GE_BIG_ENDIAN_PIXELS = "1.2.840.113619.5.2"


def _compressed(*numbers: int | str) -> tuple[str, ...]:
    return tuple(f"1.2.840.10008.1.2.4.{number}" for number in numbers)


NATIVE_SYNTAXES = (EXPLICIT_LITTLE, IMPLICIT_LITTLE, EXPLICIT_BIG, DEFLATED)
LOSSLESS_SYNTAXES = (
    ENCAPSULATED_UNCOMPRESSED,
    *_compressed(70, 57, 80, 90, 201, 202, 110),
    RLE,
    DEFLATED_FRAMES,
    *_compressed(92),
)
#: Those that may be lossless come before those that never are.
LOSSY_SYNTAXES = _compressed(91, 203, 81, 112, 93, 51, 50, 111, 53, 55)
VIDEO_SYNTAXES = _compressed(*range(100, 109), *(f"{number}.1" for number in range(100, 107)))

#: In the order an SCP should prefer them, so that its choice never makes a sender lose detail.
ACCEPTED_SYNTAXES: tuple[str, ...] = (
    *NATIVE_SYNTAXES,
    *LOSSLESS_SYNTAXES,
    *LOSSY_SYNTAXES,
    *VIDEO_SYNTAXES,
)
#: The whole data set is deflated in these; the last two are JPIP.
DEFLATED_SYNTAXES = frozenset({DEFLATED, *_compressed(95, 205)})

_NEWER_THAN_THE_DICTIONARY = {
    "1.2.840.10008.1.2.4.110": "JPEG XL Lossless",
    "1.2.840.10008.1.2.4.111": "JPEG XL JPEG Recompression",
    "1.2.840.10008.1.2.4.112": "JPEG XL",
    DEFLATED_FRAMES: "Deflated Image Frame Compression",
}


def syntax_name(uid: str) -> str:
    """The standard's name, or the UID itself when it has none."""
    return _NEWER_THAN_THE_DICTIONARY.get(uid) or uid_name(uid) or uid
