"""A thumbnail's picture before it is made small and lossy, so that its values can be compared."""

from publisher.content._thumbnail import _picture


def rendered_frame(instance, frame=None):
    return _picture(instance, frame, 16384)
