cimport cython

from cpnlab.sim.tcp.scoreboard cimport Scoreboard

cdef long FIRST_WINDOW, HYSTART_WINDOW, HYSTART_SAMPLES
cdef double CUBIC_C, CUBIC_BETA, HYSTART_ACK_GAP_S


cdef class Reno:
    cdef readonly long long window, threshold
    cdef readonly double pace
    cdef long long _before, _threshold_before, _acked, _delivered_before, _sendings_before

    cdef on_ack(self, Scoreboard board, double now, bint is_recovering, bint has_moved)
    @cython.locals(needed=cython.longlong)
    cdef _grow(self, Scoreboard board, double now)
    cdef long long _acks_per_step(self, Scoreboard board, double now)
    @cython.locals(delivered=cython.longlong, sent=cython.longlong, count=cython.longlong)
    cdef _reduce(self, Scoreboard board, bint has_moved)
    cdef on_loss(self, Scoreboard board)
    cdef long long _after_loss(self)
    cdef on_timeout(self, Scoreboard board, double now)
    cdef on_recovered(self, bint by_timeout)
    cdef undo(self)


cdef class Cubic(Reno):
    cdef double _peak, _origin, _reno, _epoch, _plateau_s
    cdef double _round_began, _last_ack_at, _round_least_s
    cdef long long _round_ends, _samples

    cdef _grow(self, Scoreboard board, double now)
    @cython.locals(least_s=double, is_queued=bint, is_long=bint)
    cdef _hystart(self, Scoreboard board, double now)
    @cython.locals(
        window=double, late_s=double, target=double, ahead=cython.longlong, needed=cython.longlong
    )
    cdef long long _acks_per_step(self, Scoreboard board, double now)
    cdef long long _after_loss(self)
    cdef on_timeout(self, Scoreboard board, double now)
