cimport cython
from libc.stdint cimport int64_t

cdef double SPACED, RECENT_PACKETS, LONGEST_GAP_S, FIRST_MARGIN, MARGIN_STEP, MOST_MARGIN, LOSSY_MARGIN, INFINITY


@cython.final
cdef class Spacing:
    cdef double _sent_at, _share, _recent_s, _recent_bytes, _margin
    cdef int64_t _last_lost, chance_losses

    cdef bint is_overrun(self) except -1
    cdef bint on_sent(self, int64_t size, int64_t count, double now) except -1
    cdef on_loss(self, int64_t number, bint is_spaced, bint is_explained)
