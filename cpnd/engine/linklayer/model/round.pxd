cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.wire cimport signed32

cdef double INFINITY


@cython.final
cdef class Round:
    cdef double began_at, sent_s, arrived_s, least_s, most_s, oldest_s
    cdef int64_t sent_bytes, acked_bytes, _first_stamp, _first_offset
    cdef bint has_waited, has_overflowed, has_dropout

    cdef begin(self, double sent_at, int64_t stamp, int64_t offset)
    cdef add(self, double sent_at, int64_t stamp, int64_t offset, double wait_s)
    cdef double delivered_rate(self) except? -1
    cdef double served_rate(self) except? -1
    cdef double offered_rate(self) except? -1
