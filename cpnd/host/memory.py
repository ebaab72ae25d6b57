"""Keeps the daemon small without stalling it. Only glibc has the heap's calls, or needs them."""

import ctypes
import gc
import sys
from collections import deque

MAX_GROWTH = 1.1  # of the heap, between full collections
READINGS = 6  # that must all show it, as a reload holds two networks for a moment

_NEVER = 2**31 - 1
_M_TRIM_THRESHOLD, _M_ARENA_MAX = -1, -8  # from malloc.h
_libc = ctypes.CDLL(None)
_is_glibc = hasattr(_libc, "malloc_trim")


def set_up_heap() -> None:
    """Call it before any thread starts.

    glibc would give the forwarder's thread a heap of its own, whose free end no trim reaches. The
    process would then keep the size of the longest queue that had ever waited for a route.
    It would also trim whenever a link's window is confirmed, and fault the pages in again.
    """
    if _is_glibc:
        _libc.mallopt(_M_ARENA_MAX, 1)
        _libc.mallopt(_M_TRIM_THRESHOLD, _NEVER)


def release_freed_memory() -> None:
    """glibc keeps the pages of a drained queue, so the process would stay at its largest size."""
    if _is_glibc:
        _libc.malloc_trim(ctypes.c_size_t(0))


class Sweeper:
    """Takes over Python's full collections, which stop the forwarder for 0.1 s at 10,000 nodes.

    Python runs one when many objects are new, as in every reload. Only lasting growth needs one.
    """

    def __init__(self) -> None:
        gc.freeze()  # or a collection would walk every module
        gc.set_threshold(*gc.get_threshold()[:2], _NEVER)
        self._live = sys.getallocatedblocks()
        self._readings = deque([self._live], READINGS)

    def sweep(self) -> None:
        self._readings.append(sys.getallocatedblocks())
        self._live = min(self._live, self._readings[-1])
        if min(self._readings) > MAX_GROWTH * self._live:
            gc.collect()
            self._live = sys.getallocatedblocks()
        release_freed_memory()
