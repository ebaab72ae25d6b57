cimport cython
from libc.stdint cimport int64_t

cdef double LEAST_BRIM_S, BRIM, BUSY_SHARE, PEAK_MEMORY_S, BRIM_MEMORY_S, PERIOD_ROUNDS, PERIOD_S
cdef double LEAST_EXCESS, SHORT_QUEUE_S, STEP, LEAST_GROWTH, INFINITY
cdef int64_t PERIOD_BYTES, LEAST_GAPS, STRIKES


@cython.final
cdef class Losses:
    cdef double pace, chance, _began_at, _slowed_at, _growth, _excess, _queue_s, _peak_s
    cdef double _brim_share, _busy_share, _heard_at
    cdef int64_t _acked, _lost, _gaps, _acked_bytes, _strikes
    cdef bint _has_helped

    cdef bint is_at_brim(self) except -1
    cdef bint is_flooded(self) except -1
    cdef bint is_policed(self) except -1
    cdef on_queue(self, double now, double queue_s, bint is_after_gap, bint is_held)
    cdef on_loss(self, double sent_at)
    cdef on_acked(self, double now, double round_trip_s, int64_t count, int64_t size, bint is_bulk)
    cdef _slow_down(self, double rate, double share, bint is_bulk)
    cdef _speed_up(self, double rate, double share)
