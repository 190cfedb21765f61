"""Keeps glibc from holding on to memory that jobs have freed. Elsewhere this does nothing."""

import ctypes

_M_ARENA_MAX = -8  # mallopt(3)
_libc = ctypes.CDLL(None)


def share_heaps() -> None:
    """To be called before threads start.

    By default there are eight heaps a core. Short-lived threads take turns at them, and each heap
    ends up keeping a rendered label's worth of memory, which `give_back` frees only in the first.
    """
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def give_back() -> None:
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
