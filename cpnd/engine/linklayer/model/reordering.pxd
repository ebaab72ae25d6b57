cimport cython
from libc.stdint cimport int64_t

cdef double MARGIN, LONGEST_S, MEMORY_S
cdef int64_t NONE


@cython.final
cdef class Reordering:
    cdef double _late_s, _late_at, _watched_sent_at
    cdef int64_t _watched

    cdef double window_s(self, double least_round_trip_s) except? -1
    cdef on_late(self, double now, double late_s)
    cdef on_lost(self, double now, int64_t number, double sent_at)
    cdef on_range(self, double now, int64_t start, int64_t stop, double round_trip_s)
