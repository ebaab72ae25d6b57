cimport cython
from libc.stdint cimport int64_t

from cpnd.engine.linklayer.model.drain cimport Drain
from cpnd.engine.linklayer.model.fellows cimport Fellows
from cpnd.engine.linklayer.model.line cimport Line
from cpnd.engine.linklayer.model.pacer cimport Pacer

cdef double LEAST_ROUND_S, LEAST_WINDOW_BYTES, OWN_QUEUE_S, INTERVAL_S, MOST_WANDER_S, COMPANY_S
cdef double LOSSY_SHARE, KEPT_RATE, FIRST_ROUND_TRIP_S, REST_ROUNDS, REST_S, SOON_S, LONGEST_REST_S
cdef double CLEARED_S, REST_DRAINS, LONGEST_TRY_S, HOLD_MEMORY_S, INFINITY
cdef int64_t STRIKES


@cython.final
cdef class Ownership:
    cdef Line _line
    cdef Pacer _pacer
    cdef Drain drain
    cdef Fellows fellows
    cdef double company_at, _short_at, _tried_at, _kept_rate, _standing_s, _first_standing_s, _left_s
    cdef int64_t _surges, _tries, _steady, _strikes
    cdef bint _has_stalled

    cdef use_as_spare(self, bint is_spare, double now)
    cdef on_round(self, double now)
    cdef on_measured(self, double now, int64_t stamp, bint is_draining, bint is_stalled)
    cdef bint takes_report(self, double now) except -1
    cdef bint _is_crowded(self, double now) except -1
    cdef double _tolerated_s(self, double now) except? -1
    cdef bint _is_urgent(self, double now) except -1
    @cython.locals(is_queued=bint)
    cdef double _drain_every_s(self, double now) except? -1
    cdef join_drain(self, double now)
    cdef bint _has_yielded(self, double now) except -1
    cdef _judge(self, double now)
    cdef _judge_together(self, double left_s, double left_before_s, double now)
    cdef double _rebase(self, double left_s, bint has_overflowed) except? -1
    cdef _give_way(self, double now)
