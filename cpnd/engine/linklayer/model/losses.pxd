cimport cython
from libc.stdint cimport int64_t

cdef double BRIM, HEAVY, ROOM, OWN_QUEUE_S, MEMORY_S, RECENT_PACKETS, PERIOD_ROUNDS, PERIOD_S
cdef double LEAST_EXCESS, FIRST_EXCESS, LEAST_OVERFLOW, LEAST_GROWTH, INFINITY
cdef int64_t PERIOD_PACKETS, LEAST_GAPS, STRIKES


@cython.final
cdef class Losses:
    cdef double pace, chance, overflowed_at, room_s, _began_at, _slowed_at, _growth, excess, _share
    cdef double _queue_s, _peak_s, _recent_peak_s, _brim_share, _missing
    cdef int64_t unprovoked, _unjudged, _acked, _lost, _gaps, _acked_bytes, _strikes
    cdef bint _has_helped, is_flooded

    cdef bint is_at_brim(self) except -1
    cdef bint is_policed(self) except -1
    cdef bint is_heavy(self) except -1
    cdef on_queue(self, double now, double queue_s, double least_brim_s, bint is_busy, int64_t missing)
    cdef on_loss(self, double sent_at, bint is_loaded, int64_t chance_losses)
    cdef on_acked(
        self, double now, double sent_at, double round_trip_s, int64_t count, int64_t size,
        bint may_pace
    )
    cdef _forget(self, double now, double elapsed_s)
    cdef _slow_down(self, double now, double rate, double share, bint may_pace)
    cdef _speed_up(self, double rate, double share, int64_t sent)
