"""Gives freed memory back to the kernel. Only glibc has these calls, or needs them."""

import ctypes

_M_ARENA_MAX = -8  # from malloc.h
_libc = ctypes.CDLL(None)
_is_glibc = hasattr(_libc, "malloc_trim")


def use_one_heap() -> None:
    """Call it before any thread starts.

    glibc would give the forwarder's thread a heap of its own, whose free end no trim reaches. The
    process would then keep the size of the longest queue that had ever waited for a route.
    """
    if _is_glibc:
        _libc.mallopt(_M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """glibc keeps the pages of a drained queue, so the process would stay at its largest size."""
    if _is_glibc:
        _libc.malloc_trim(ctypes.c_size_t(0))
