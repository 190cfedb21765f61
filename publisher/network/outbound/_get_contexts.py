"""The storage contexts of a C-GET, which must be proposed before we see what is to come."""

from collections.abc import Collection, Iterator

from pydicom import uid
from pynetdicom.presentation import (
    PresentationContext,
    StoragePresentationContexts,
    build_context,
)

from publisher.dicom._syntaxes import ACCEPTED_SYNTAXES, EXPLICIT_LITTLE, IMPLICIT_LITTLE
from publisher.network._negotiation import STORAGE_CLASSES, is_storage_class
from publisher.network._outgoing import MAX_CONTEXTS

_ROOM = MAX_CONTEXTS - 1  # The request needs one itself.
_USUAL_CLASSES = [str(each.abstract_syntax) for each in StoragePresentationContexts]
_OFTEN_COMPRESSED = (
    uid.CTImageStorage,
    uid.MRImageStorage,
    uid.ComputedRadiographyImageStorage,
    uid.DigitalXRayImageStorageForPresentation,
    uid.DigitalMammographyXRayImageStorageForPresentation,
    uid.UltrasoundImageStorage,
    uid.UltrasoundMultiFrameImageStorage,
    uid.XRayAngiographicImageStorage,
    uid.SecondaryCaptureImageStorage,
    uid.VLPhotographicImageStorage,
)
_USUAL_SYNTAXES = (
    uid.ImplicitVRLittleEndian,
    uid.JPEGLosslessSV1,
    uid.JPEGLossless,
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
    uid.RLELossless,
    uid.JPEGBaseline8Bit,
    uid.JPEGExtended12Bit,
    uid.JPEGLSNearLossless,
    uid.JPEG2000,
)


def storage_contexts(announced: Collection[str]) -> Iterator[list[PresentationContext]]:
    """One association's worth after another, the likeliest first. "" is a class not told.

    A compressed syntax has a context of its own, beside an uncompressed one: offered together,
    the peer could settle on a lossy syntax for everything.
    """
    known = sorted({each for each in announced if is_storage_class(each)})
    if known:
        others = [s for s in ACCEPTED_SYNTAXES if s != EXPLICIT_LITTLE]
        roomy = len(known) * (len(others) + 1) <= _ROOM
        yield from _packed(known, others if roomy else _USUAL_SYNTAXES)
    if not announced or "" in announced:
        yield from _packed(_USUAL_CLASSES, ())
        yield from _packed(_OFTEN_COMPRESSED, _USUAL_SYNTAXES)
        yield from _packed(sorted(STORAGE_CLASSES.difference(_USUAL_CLASSES)), ())


def _packed(
    classes: Collection[str], syntaxes: Collection[str]
) -> Iterator[list[PresentationContext]]:
    contexts: list[PresentationContext] = []
    for sop_class in classes:
        if len(contexts) + len(syntaxes) >= _ROOM:
            yield contexts
            contexts = []
        contexts.append(build_context(sop_class, [EXPLICIT_LITTLE, IMPLICIT_LITTLE]))
        contexts += [build_context(sop_class, syntax) for syntax in syntaxes]
    yield contexts
