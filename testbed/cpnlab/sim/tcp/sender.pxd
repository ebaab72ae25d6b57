cimport cython

from cpnlab.sim.tcp.bbr cimport burst_of
from cpnlab.sim.tcp.congestion cimport Reno
from cpnlab.sim.tcp.scoreboard cimport Scoreboard
from cpnlab.sim.tcp.segments cimport Segment, Writer, stamp_of

cdef double NEVER, FIRST_TIMEOUT_S, LEAST_MARGIN_S, LONGEST_TIMEOUT_S
cdef long SEND_BUFFER_BYTES, OPEN, RECOVERING, TIMED_OUT


@cython.final
cdef class Sender:
    cdef object _clock, _send, _on_done
    cdef Writer _writer
    cdef Reno _control
    cdef Segment _segment
    cdef readonly Scoreboard board
    cdef readonly double round_trip_s
    cdef readonly long long repeats
    cdef public bint is_closed
    cdef long long _size, _total, _echo, _backoff, _state, _recovered_by
    cdef long long _first_repeat_stamp, _unexplained
    cdef bint _can_undo, _has_probed
    cdef double _variation_s, _quiet_since, _free_at, _look_at, _armed_at, _pace_at

    @cython.locals(
        segment=Segment, board=Scoreboard, now=double, has_moved=bint, place=long,
        size=cython.longlong, before=cython.longlong, start=cython.longlong, end=cython.longlong,
    )
    cpdef receive(self, bytes packet)
    @cython.locals(segment=Segment)
    cdef bint _is_duplicate(self, long long start, long long end)
    @cython.locals(error_s=double, rounds=cython.longlong)
    cdef _measure(self, double sample_s)
    @cython.locals(board=Scoreboard)
    cdef _find_losses(self, double now)
    cdef _begin_recovery(self)
    @cython.locals(was_late=bint)
    cdef _end_recovery(self, bint has_moved)
    @cython.locals(board=Scoreboard, size=cython.longlong, is_buffered=bint)
    cdef bint _has_new_data(self)
    @cython.locals(board=Scoreboard, control=Reno, burst=long, number=cython.longlong)
    cdef _transmit(self, double now)
    @cython.locals(board=Scoreboard, start=cython.longlong)
    cdef _emit(self, long long number, double now)
    @cython.locals(timeout_s=double)
    cdef double _timeout_at(self)
    @cython.locals(board=Scoreboard, margin_s=double)
    cdef double _probe_at(self)
    @cython.locals(due_at=double)
    cdef _arm(self)
    @cython.locals(board=Scoreboard)
    cdef _on_time(self, double now)
