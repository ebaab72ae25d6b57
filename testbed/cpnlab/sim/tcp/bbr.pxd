cimport cython

from cpnlab.sim.tcp.congestion cimport Reno
from cpnlab.sim.tcp.scoreboard cimport Scoreboard

cdef long STARTUP, DRAIN, PROBE_RATE, PROBE_ROUND_TRIP
cdef long RATE_ROUNDS, PHASES, LEAST_WINDOW, POLICED_ROUNDS
cdef double HIGH_GAIN, ROUND_TRIP_MEMORY_S, PROBE_ROUND_TRIP_S, POLICED_LOSS


@cython.final
cdef class Policer:
    cdef bint is_found, _is_sampling
    cdef double rate, _began
    cdef long long _rounds, _delivered, _losses

    cdef reset(self)
    @cython.locals(delivered=cython.longlong, rate=double)
    cdef watch(self, Scoreboard board, double now, bint is_new_round)
    cdef _begin(self, Scoreboard board, double now)


cdef class Bbr(Reno):
    cdef object _random
    cdef Policer _policer
    cdef list _rates
    cdef long long _mode, _phase, _round, _round_ends, _flat_rounds
    cdef double _phase_began, _best, _full_rate, _least_at, _probe_ends, _least_s
    cdef double _bunch_began, _bunched, _extra, _extra_before
    cdef bint _is_conserving, _is_probed

    @cython.locals(is_new_round=bint)
    cdef on_ack(self, Scoreboard board, double now, bint is_recovering, bint has_moved)
    cdef double _rate(self)
    @cython.locals(burst=long)
    cdef long long _target(self, double gain)
    cdef _begin_round(self, Scoreboard board)
    @cython.locals(best_of_round=double)
    cdef _note_rate(self, double rate)
    @cython.locals(expected=double)
    cdef _note_bunch(self, Scoreboard board, double now)
    @cython.locals(is_stale=bint)
    cdef _watch_round_trip(self, Scoreboard board, double now, bint is_new_round)
    cdef _probe_rate(self, double now)
    cdef double _gain(self)
    @cython.locals(is_long=bint, gain=double, in_flight=cython.longlong)
    cdef bint _is_phase_over(self, Scoreboard board, double now)
    @cython.locals(pace=double)
    cdef _set_pace(self)
    @cython.locals(window=cython.longlong, target=cython.longlong, extra=double)
    cdef _set_window(self, Scoreboard board)
    cdef on_loss(self, Scoreboard board)
    cdef on_timeout(self, Scoreboard board, double now)
    cdef on_recovered(self, bint by_timeout)
    cdef undo(self)


cpdef long burst_of(double pace)
