cimport cython

from cpnd.routing.cpn.composing cimport overlap
from cpnd.routing.cpn.connection cimport Candidate, Connection, Lane
from cpnd.routing.cpn.decision cimport Forecast, Regret
from cpnd.routing.cpn.finder cimport Finder
from cpnd.routing.cpn.pool cimport Entry, HopPool
from cpnd.routing.cpn.prober cimport Prober
from cpnd.routing.goals cimport strain
from cpnd.routing.paths cimport edges_of


@cython.final
cdef class Lanes:
    cdef object _tags, _router
    cdef HopPool _pool
    cdef Finder _finder
    cdef Prober _prober

    @cython.locals(now=double, regret=Regret)
    cpdef begin(self, Connection connection, tuple path)
    @cython.locals(
        finder=Finder, lane=Lane, is_allowed=bint, forecast=Forecast, w=Candidate, edge=tuple
    )
    cpdef repair(self, Connection connection)
    cpdef withdraw(self, Connection connection)
    @cython.locals(wait_s=double, lane=Lane)
    cpdef double review(self, Connection connection) except? -1
    @cython.locals(
        now=double, forecast=Forecast, rival=tuple, margin=double, hold_s=double, wait_s=double,
        way=Candidate, seen_at=double, entry=Entry
    )
    cdef double _review_lane(self, Connection connection, Lane lane) except? -1
    @cython.locals(
        finder=Finder, forecast=Forecast, rival=tuple, is_second_better=bint, excess_bps=double,
        part=Forecast
    )
    cdef _find_rival(self, Connection connection, Lane lane)
    @cython.locals(lead_ms=double, entry=Entry, queue_s=double, growth_s=double)
    cdef double _hold_s(
        self, Connection connection, Forecast forecast, tuple old, tuple new
    ) except? -1
    cdef _release(self, Connection connection)
    @cython.locals(
        pool=HopPool, lanes=list, first=tuple, duplicate=bint, e=Lane, protected=bint, ways=list,
        lane=Lane, forecast=Forecast, fit=list, w=Candidate, way=Candidate, delays_ms=tuple
    )
    cpdef install(self, Connection connection)
    @cython.locals(lag_ms=double, is_timely=bint, is_within=bint, is_safe=bint)
    cdef bint _is_fit(self, Connection connection, Candidate spare, Forecast forecast) except -1
    @cython.locals(lane=Lane, is_trapped=bint)
    cdef _untrap(self, Connection connection)
    cdef _tag(self, Connection connection, Candidate way)
