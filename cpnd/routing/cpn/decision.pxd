cimport cython
from libc.stdint cimport int64_t

from cpnd.routing.cpn.pool cimport Entry, HopPool
from cpnd.routing.goals cimport expected_cost, in_series, make_quality
from cpnd.routing.paths cimport edges_of


@cython.final
cdef class Forecast:
    cdef public double delay_ms, loss, risk, overflow, moving_bps
    cdef public HopPool pool
    cdef public object rules, packet_bits, carrying, root
    cdef public dict suspicion
    cdef public bint spills, hopeful

    @cython.locals(
        is_reluctant=bint, doubt=double, room_bps=double, load_bps=double, overflow=double
    )
    cpdef examine(self, tuple edge, Entry entry)
    cpdef link(self, tuple edge, Entry entry)
    @cython.locals(
        delay_ms=double, variance=double, risk=double, overflow=double, delivered=double,
        hops=int64_t, edge=tuple, entry=Entry
    )
    cpdef path(self, tuple path, shared=*)
    @cython.locals(risk=double, overflow=double)
    cpdef double price(self, outlook) except? -1
    cpdef double cost(self, tuple path, shared=*) except? -1
    @cython.locals(entry=Entry, queue_ms=double)
    cpdef double backlog(self, tuple path, double hold_s) except? -1


@cython.final
cdef class Fading:
    cdef double _half_life_s, _level, _at
    cdef int64_t _doublings

    cpdef double level(self, double now) except? -1
    cpdef renew(self, double level, double now)


@cython.final
cdef class Regret:
    cdef public Fading penalty
    cdef public double since, total_s, price_s, toll_s, gain
    cdef public bint is_guess
    cdef public object promise
    cdef double _at

    @cython.locals(backlog=double, whole=double, gain=double, is_free=bint)
    cpdef weigh(
        self, Forecast forecast, tuple path, tuple rival, double margin, double chance, double now,
        double hold_s=*
    )
    cdef double _gain(
        self, Forecast forecast, tuple path, tuple rival, double margin, double now, double backlog
    ) except? -1
    cpdef double wait_s(self) except? -1
    @cython.locals(entry=Entry, regret=Regret)
    cpdef Regret after_move(self, Forecast forecast, tuple path, tuple rival, double now)
    cpdef learn(self, Forecast forecast, tuple path, double now)
