cimport cython
from libc.stdint cimport int64_t

from cpnd.protocol.monitor.liveness cimport Liveness
from cpnd.routing.tables cimport TokenBucket


@cython.final
cdef class Pace:
    cdef public double asked_at, wanted_at, data_at
    cdef double _stream_at
    cdef object _our_turn_at, _link, _owner
    cdef TokenBucket _extra
    cdef bint _is_curious
    cdef Liveness _liveness
    cdef int64_t _packets

    cpdef want(self, double now)
    cpdef on_data(self, int64_t packets, bint is_unbroken, double now)
    cpdef on_asked(self, double now)
    cpdef take_turn(self, double chance, double now)
    cpdef be_curious(self, double now)
    @cython.locals(is_in_use=bint)
    cpdef double retry_s(self, double now) except? -1
    cdef bint _is_watched(self, double now) except -1
    @cython.locals(is_shunned=bint, is_earned=bint)
    cpdef double interval_s(self, model, double now) except? -1
    @cython.locals(asked_at=double, keepalive_s=double)
    cpdef double due_while_alive(self, double interval_s, double now) except? -1
    @cython.locals(out_s=double, longest_s=double)
    cpdef double due_while_dead(self, double since, double now) except? -1
    cpdef double absent_interval_s(self, double out_s, double now) except? -1
