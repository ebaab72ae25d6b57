cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.wire cimport signed32

cdef double MEMORY_S, INFINITY


@cython.final
cdef class Baseline:
    cdef double _least_s, _least_before_s, _ends_at
    cdef int64_t _reading, _reading_before

    cdef double round_trip_s(self) except? -1
    cdef shift(self, double longer_s)
    cdef double excess_s(self, double now, double round_trip_s, int64_t reading) except? -1
