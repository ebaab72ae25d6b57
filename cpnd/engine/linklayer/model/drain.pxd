cimport cython
from libc.stdint cimport int64_t

cdef double LEAST_BYTES, LEAST_NOISE_S, FOLLOWS, MAX_RECEIPT_DELAY_S, INFINITY
cdef int64_t LEAST_TICK, LONGEST_TICK


@cython.final
cdef class Drain:
    cdef double limit, began_at, ended_at, _stepped_at, left_s, _rate, _path_s, _from_s, _depth_s
    cdef double _judged_at, first_s, _low_s, _fell_at
    cdef int64_t _clock

    @cython.locals(tick=int64_t)
    cdef double passed_tick_s(self, int64_t clock) except? -1
    cdef begin(self, double now, double rate, double path_s, double first_s, double from_s, double depth_s)
    cdef _step(self, double now, double from_s, double depth_s)
    cdef bint covers(self, double first_at, double last_at) except -1
    cdef bint is_deep(self) except -1
    cdef slow_to(self, double rate)
    cdef bint is_over(
        self, double now, double round_trip_s, double queue_s, double noise_s, bint is_within
    ) except -1
