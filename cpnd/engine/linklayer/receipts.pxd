cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.wire cimport stamp_of
from cpnd.native.buffer cimport Buffer

cdef int64_t MAX_RANGES, RANGE_BYTES, RECEIPT, RECEIPT_BYTES, MAX_RUN, REPORTS, PROMPT_FRAMES, URGENT_FRAMES
cdef double MAX_RECEIPT_DELAY_S, PROMPT_SPACING_S, URGENT_SPACING_S, INFINITY


@cython.final
cdef class _Range:
    cdef int64_t last, count, reports_left


@cython.final
cdef class Arrivals:
    cdef readonly double due_at
    cdef double _sent_at, _newest_at
    cdef list _ranges
    cdef int64_t _owed

    @cython.locals(newest=_Range, oldest=_Range)
    cpdef bint add(self, int64_t number, int64_t count, double now, bint is_prompt) except -1
    @cython.locals(newest=_Range)
    cdef bint is_gap(self, int64_t number) except -1
    cdef int64_t owed_bytes(self, double now) except -1
    @cython.locals(each=_Range, kept=list)
    cpdef write_receipt(self, Buffer body, double now)
