cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.wire cimport signed32

cdef double OWN_QUEUE_S, FOREIGN_GAIN, LEAST_WINDOW_BYTES, LEAST_DRAIN_BYTES, LEAST_ROUND_S
cdef double BASE_MEMORY_S, HOLD_MEMORY_S, RATE_MEMORY_S, PEAK_MEMORY_S, LEAST_BRIM_S, BRIM_SHARE
cdef double DRAIN_TO, LEAST_REST_ROUNDS, REST_ROUNDS, INFINITY


@cython.final
cdef class Line:
    cdef double round_trip_s, variation_s, standing_s, foreign_s, rate, window, drain_window
    cdef double filled_at, drained_at, _least_s, _least_before_s, _base_ends, _round_began
    cdef double _round_least_s, _first_standing_s, _queued_at, _drained_s, _in_flight, _latest_s
    cdef double _recent_s, _peak_s, _brim_share, _settles_at
    cdef int64_t _base, _base_before, _round_bytes
    cdef bint is_spare, _is_foreign_unsure

    cdef double least_round_trip_s(self)
    cdef double limit(self)
    cdef double allowance_s(self)
    cdef double _least_rest_s(self)
    cdef bint overflows(self)
    cdef bint is_shallow(self)
    cdef double measure(self, double now, double round_trip_s, int64_t reading)
    cdef learn(self, double now, double round_trip_s, double queue_s, int64_t in_flight, int64_t acked)
    cdef _end_round(self, double now, double round_s, bint is_full, double rate)
    cdef on_loss(self, double now)
    cdef use_as_spare(self, bint is_spare, double now)
    cdef _hold(self, double now, double rate)
    cdef drain(self, double now)
    cdef join_drain(self, double now)
    cdef on_drained(self, double now, double queue_s)
